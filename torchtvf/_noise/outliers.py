"""Winsorising outliers, so that one or two of them cannot buy a segment."""

from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array, Signal
from .._base.ragged import quantile, quotient

# Spikes are rare if three of them are less likely than this to fall into any one window.
_RARE = 0.02


class Winsorised(NamedTuple):
    x: Array
    square: Array  # (B, m): each node's squared distance from its neighbours, as it is now
    spike: Array  # (B,): how much farther the farthest node in a hundred lay than the usual one


def winsorise(signal: Signal, precision: Array) -> Winsorised:
    """Each node moved to within a fence about its neighbours.

    Distances are multiplied by the root of ``precision``, so that a noisy stretch is left alone.
    """
    centre = host.running_centres(signal)
    away = signal.x - centre
    square = np.einsum("bmd,bmd->bm", away, away)
    distance = np.sqrt(square * precision)

    lower, median, upper, farthest = quantile(distance, signal.valid, [0.25, 0.5, 0.75, 0.99]).T
    fence = _fence(distance, lower, median, upper, signal)
    # At a turn, or an end, a line's own points lie a step or two away.
    fence = np.maximum(fence, 2 * signal.cost.steepness(signal) * np.sqrt(precision))
    shrink = np.minimum(quotient(fence, distance), 1)
    # In many dimensions, two neighbours at the fence would still be enough to buy a segment.
    beyond = np.pad((distance > fence) & (signal.x.shape[2] > 1), [(0, 0), (1, 1)])
    paired = beyond[:, 1:-1] & (beyond[:, :-2] | beyond[:, 2:])
    away *= np.where(paired, shrink / 2, shrink)[..., None]
    # In many dimensions all nodes lie about equally far, and none of them is a spike.
    return Winsorised(centre + away, square * shrink**2, farthest - median)


def _fence(distance: Array, lower: Array, median: Array, upper: Array, signal: Signal) -> Array:
    continuous = upper + 2 * (upper - median)

    # In counts many distances are 0. A low fence would erase the noise and keep its clusters.
    spikes = signal.valid & (distance > 0)
    discrete = 2 * quantile(distance, spikes, [0.75])[:, 0]
    # Of the ten ways to put three spikes into a window, six begin at its first node.
    clusters = 6 * signal.length * (spikes.sum(1) / signal.length) ** 3
    counts = (lower == 0) & (clusters > _RARE)
    return np.maximum(continuous, discrete * counts)[:, None]
