"""Bursts: a few outliers in a row, which winsorising leaves alone."""

import numpy as np

from .._backends import host
from .._backends.host import Array
from .._base.ragged import segment_sums
from .whitened import Whitened

_LONGEST = 4  # nodes
_WEIGHT = 0.1


def discount_bursts(whitened: Whitened, cut: Array) -> tuple[Whitened, Array]:
    """Less weight for each short segment that stands out less than its series' lone spikes do.

    Also gives the rows that had one.
    """
    signal = whitened.signal
    short = (segment_sums(signal.valid.astype(float), cut) <= _LONGEST) & signal.valid
    rows = np.flatnonzero(short.any(1) & cut.any(1))
    if not len(rows):
        return whitened, rows
    part, found = signal.rows(rows), np.zeros_like(cut)
    step = np.diff(part.x - host.residuals(part, cut[rows]), axis=1) * part.valid[:, 1:, None]
    large = np.einsum("bmd,bmd->bm", step, step) >= whitened.spike[rows, None] ** 2
    touches = np.pad(large, [(0, 0), (1, 0)]) | np.pad(large, [(0, 0), (0, 1)])
    found[rows] = short[rows] & (segment_sums(touches.astype(float), cut[rows]) == 0)

    factor = np.where(found, _WEIGHT, 1)
    signal, scale = signal._replace(weight=signal.weight * factor), whitened.scale * factor
    return whitened._replace(signal=signal, scale=scale), np.flatnonzero(found.any(1))
