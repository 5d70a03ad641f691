"""Which segments are alike: Ward's merging, for as long as the noise explains the difference."""

from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array
from .._base import EPS
from .._noise import USUAL_ALPHA, Noise


class Centres(NamedTuple):
    """The ``S`` segments of a batch, by series and then by time."""

    x: Array  # (S, d): their mean vectors
    mass: Array  # (S,): such that noise alone adds 1 to the misfit at a merge, on average
    threshold: float  # what a change must gain, in that unit
    dimension: float  # of the noise

    @classmethod
    def of(cls, noise: Noise, cut: Array, unit: Array) -> "Centres":
        """``unit (B,)`` is the length that is 1 in each series' signal."""
        signal, begins = noise.whitened.signal, cut.copy()
        begins[:, 0] = True
        first, row = np.flatnonzero(begins), np.nonzero(begins)[0]
        mass = np.add.reduceat(signal.weight.ravel(), first)
        weighted = (signal.weight[..., None] * signal.x).reshape(cut.size, -1)
        means = np.add.reduceat(weighted, first) / mass[:, None]

        # Where too few points show the noise, only round-off is allowed for.
        threshold = noise.threshold(USUAL_ALPHA)
        shown = np.isfinite(threshold)
        least = np.maximum(signal.round_off, (16 * EPS) ** 2)
        usual = np.maximum(noise.variance * noise.variance_ratio * shown, least)
        ratio = np.median(np.maximum(threshold / usual, 1)[shown]) if shown.any() else 1
        scale = (unit / unit.max())[row]
        mass = mass / usual[row] / np.maximum(scale, EPS) ** 2
        return cls(means * scale[:, None], mass, float(ratio), float(np.median(noise.dimension)))


def group(centres: Centres, n_states: int | None) -> Array:
    """``(S,)``: each segment's state, counted in the order in which they first appear."""
    from scipy.sparse import coo_array  # Slow to import.
    from scipy.sparse.csgraph import connected_components

    count = len(centres.x)
    # The best split of many like segments gains a share of all their noise: that along one axis.
    allowance = centres.dimension**-0.5 if n_states is None else 0.0
    pairs, height = host.ward_merges(centres.x, centres.mass, allowance)
    merges = (height <= centres.threshold).sum() if n_states is None else count - n_states
    joined = pairs[np.argsort(height, kind="stable")[:merges]]
    graph = coo_array((np.ones(merges), tuple(joined.T)), (count, count))
    _, first, state = np.unique(connected_components(graph, False)[1], True, True)
    return first.argsort().argsort()[state]
