"""A running median for vectors, against which outliers are judged."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, kernel, launch
from .costs.levels import square_distance
from .signal import Signal, nodes_of

_OFFSETS = (0, -1, 1, -2, 2)
# The window's majority. Beside a clean step these all lie on the node's own side.
_CENTRAL = 3


@HOST.register
def running_centres(signal: Signal) -> Array:
    centre = np.zeros_like(signal.x)
    launch(_running_centres, len(centre), 30 * centre[0].size, signal, centre)
    return centre


@kernel
def _running_centres(start: int, stop: int, signal: Signal, centre: Array) -> None:
    """The mean of the most central nodes in a window that is mirrored at the ends.

    A median of each coordinate would depend on the axes.
    """
    size = len(_OFFSETS)
    window, remoteness = np.empty(size, np.int64), np.empty(size)
    central = np.empty(_CENTRAL, np.int64)
    for row in range(start, stop):
        x = nodes_of(signal, row).x
        for i in range(len(x)):
            for a, offset in enumerate(_OFFSETS):
                j = abs(i + offset)
                window[a] = max(min(j, 2 * len(x) - 2 - j), 0)
                remoteness[a] = 0.0
                for b in range(a):
                    distance = np.sqrt(square_distance(x, window[a], window[b]))
                    remoteness[a] += distance
                    remoteness[b] += distance

            for k in range(_CENTRAL):
                best = 0
                for a in range(1, size):
                    # A tie goes to the nearer in time, whatever the round-off.
                    if remoteness[a] < remoteness[best] * (1 - 1e-9):
                        best = a
                central[k], remoteness[best] = window[best], np.inf

            for c in range(x.shape[1]):
                first, excess = x[central[0], c], 0.0
                for k in range(1, _CENTRAL):
                    excess += x[central[k], c] - first
                centre[row, i, c] = first + excess / _CENTRAL
