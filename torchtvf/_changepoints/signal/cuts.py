"""From the vectors of a recording's windows to the changes between them, with their evidence."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.host import Array
from ..._noise import Noise
from ..._segmentation import Request, critical_fall, noise_about, segment, signal_of, weigh
from .features import Cuts

# Each change is sought over the interval of windows that misses it with this chance.
_MISS = 0.001


class Weighed(NamedTuple):
    cuts: Cuts
    p_values: Tensor  # (k,), as is `shares`
    shares: Tensor
    fall: Array  # (windows, 2), as in `Evidence`
    noise: Noise  # about `cuts`, with a node for each window


def find_cuts(vectors: Array, request: Request) -> Weighed:
    signal = signal_of(vectors)
    cut, _, noise = segment(signal, request)
    noise = noise or noise_about(signal, cut, request)
    evidence = weigh(signal, cut, noise, request.min_size)

    jumps, regime, fall = np.flatnonzero(cut[0]), cut[0].cumsum(), evidence.fall[0]
    earliest, latest = jumps.copy(), jumps.copy()
    early, late = (np.flatnonzero(side <= critical_fall(_MISS)) for side in fall.T)
    np.minimum.at(earliest, regime[early], early)
    np.maximum.at(latest, regime[late] - 1, late)
    cuts = Cuts(
        regime, jumps.tolist(), np.c_[earliest, latest].tolist(), int(evidence.gap[0]) + 1, fall
    )
    p_values, shares = (torch.from_numpy(part[cut]) for part in (evidence.p_value, evidence.share))
    return Weighed(cuts, p_values, shares, fall, noise)
