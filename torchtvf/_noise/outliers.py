"""Winsorising outliers, so that one or two of them cannot buy a segment."""

from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array, Signal
from .._base.ragged import quantile, quotient, segment_sums

# Spikes are rare if three of them are less likely than this to fall into any one window.
_RARE = 0.02
# In nodes. Winsorising leaves three or four spikes in a row alone.
_LONGEST_BURST = 4


class Winsorised(NamedTuple):
    x: Array
    square: Array  # (B, m): each node's squared distance from its neighbours, as it is now
    spike: Array  # (B,): the same as it was, for the one node in a hundred that lay farthest


def winsorise(signal: Signal, precision: Array) -> Winsorised:
    """Each node moved to within a fence about its neighbours.

    Distances are multiplied by the root of ``precision``, so that a noisy stretch is left alone.
    """
    centre = host.running_centres(signal)
    away = signal.x - centre
    square = np.einsum("bmd,bmd->bm", away, away)
    distance = np.sqrt(square * precision)

    distances = quantile(distance, signal.valid, [0.25, 0.5, 0.75, 0.99])
    fence = _fence(distance, distances[:, :3], signal)
    # At a turn, or an end, a line's own points lie a step or two away.
    fence = np.maximum(fence, 2 * signal.cost.steepness(signal) * np.sqrt(precision))
    shrink = np.minimum(quotient(fence, distance), 1)
    # In many dimensions, two neighbours at the fence would still be enough to buy a segment.
    beyond = np.pad((distance > fence) & (signal.x.shape[2] > 1), [(0, 0), (1, 1)])
    paired = beyond[:, 1:-1] & (beyond[:, :-2] | beyond[:, 2:])
    away *= np.where(paired, shrink / 2, shrink)[..., None]
    return Winsorised(centre + away, square * shrink**2, distances[:, -1] ** 2)


def _fence(distance: Array, quartiles: Array, signal: Signal) -> Array:
    lower, median, upper = quartiles.T
    continuous = upper + 2 * (upper - median)

    # In counts many distances are 0. A low fence would erase the noise and keep its clusters.
    spikes = signal.valid & (distance > 0)
    discrete = 2 * quantile(distance, spikes, [0.75])[:, 0]
    # Of the ten ways to put three spikes into a window, six begin at its first node.
    clusters = 6 * signal.length * (spikes.sum(1) / signal.length) ** 3
    counts = (lower == 0) & (clusters > _RARE)
    return np.maximum(continuous, discrete * counts)[:, None]


def bursts(signal: Signal, cut: Array, spike: Array) -> Array:
    """``(B, m)``: the nodes of short segments that stand out less than the series' lone spikes."""
    size = segment_sums(signal.valid.astype(float), cut)
    short = (size <= _LONGEST_BURST) & signal.valid
    if not short.any():
        return short
    step = np.diff(signal.x - host.residuals(signal, cut), axis=1) * signal.valid[:, 1:, None]
    large = np.einsum("bmd,bmd->bm", step, step) >= spike[:, None]
    touches = np.pad(large, [(0, 0), (1, 0)]) | np.pad(large, [(0, 0), (0, 1)])
    return short & (segment_sums(touches.astype(float), cut) == 0)
