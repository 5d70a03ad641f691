"""Our detector and its peers, each as ``(y, space) -> changes`` at its defaults.

The peers get tangent coordinates. Their defaults assume variance 1, so each is standardised.
"""

import numpy as np
import ruptures
from changeforest import changeforest
from skchange.detectors import PELT, SeededBinarySegmentation

import torchtvf as tvf

from .noise import tangents


def _on_vectors(method):
    def run(y, space):
        x = tangents(y.cpu()) if space == "spd" else y.cpu().numpy()
        return [int(place) for place in method((x - x.mean(0)) / x.std(0))]

    return run


def _ruptures(x):
    """It has no default penalty, so this is Schwarz's."""
    penalty = (x.shape[1] + 1) * np.log(len(x))
    return ruptures.KernelCPD("linear").fit(x).predict(pen=penalty)[:-1]


def ours(y, space):
    return tvf.detect(y, space, progress=False).jumps.tolist()


PEERS = {
    "ruptures": _on_vectors(_ruptures),
    "skchange PELT": _on_vectors(lambda x: PELT().fit(x).predict(x)),
    "skchange seeded": _on_vectors(lambda x: SeededBinarySegmentation().fit(x).predict(x)),
    "changeforest": _on_vectors(lambda x: changeforest(x).split_points()),
}
