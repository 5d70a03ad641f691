"""Ward's clustering of weighted vectors, which SciPy's does not take."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, helper, kernel, launch
from .costs.levels import square_distance


@HOST.register
def ward_merges(x: Array, mass: Array, allowance: float) -> tuple[Array, Array]:
    """``(S − 1, 2)``: a member of each side of every merge; and the merges' heights.

    A height is the rise in misfit, less an ``allowance`` for each member beyond two. It is no lower
    than those within the two sides, which come earlier.
    """
    pairs, height = np.empty((len(x) - 1, 2), np.int64), np.empty(len(x) - 1)
    launch(_merge, 1, x.size * len(x), x.copy(), mass.copy(), allowance, pairs, height)
    return pairs, height


@helper
def _rise(x: Array, mass: Array, a: int, b: int) -> float:
    return square_distance(x, a, b) / (1 / mass[a] + 1 / mass[b])


@kernel
def _merge(
    start: int, stop: int, x: Array, mass: Array, allowance: float, pairs: Array, height: Array
) -> None:
    """By a chain of nearest neighbours (Murtagh 1983), in quadratic time and linear memory."""
    size, within = np.ones(len(x), np.int64), np.full(len(x), -np.inf)
    chain, length = np.zeros(len(x), np.int64), 0  # Cluster 0 is never merged away.
    for merge in range(len(height) * (stop - start)):
        if length == 0:
            chain[0], length = 0, 1
        while True:
            last = chain[length - 1]
            nearest = chain[length - 2] if length > 1 else -1  # It wins a tie.
            least = _rise(x, mass, last, nearest) if length > 1 else np.inf
            for other in range(len(x)):
                if size[other] and other != last:
                    rise = _rise(x, mass, last, other)
                    if rise < least or nearest < 0:
                        nearest, least = other, rise
            if length > 1 and nearest == chain[length - 2]:
                break
            chain[length], length = nearest, length + 1

        a, b, length = min(last, nearest), max(last, nearest), length - 2
        mass[a] += mass[b]
        for c in range(x.shape[1]):
            x[a, c] += (x[b, c] - x[a, c]) * mass[b] / mass[a]
        size[a], size[b] = size[a] + size[b], 0
        within[a] = max(least - allowance * (size[a] - 2), within[a], within[b])
        pairs[merge, 0], pairs[merge, 1], height[merge] = a, b, within[a]
