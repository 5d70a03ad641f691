"""Stretches that are noisier, or quieter, than the rest of their series."""

import numpy as np

from .._backends import host
from .._backends.host import Array, Signal
from .._base.ragged import quantile, quotient, segment_sums

# BIC's 2 log n for each jump, and half as much again since neighbouring steps share a point.
_PENALTY = 3.0
_SHORTEST = 8  # steps; fewer say little of a variance
# A step this many times the usual one is a change or an outlier, and counts as no longer.
_REACH = 3.0
_MARGIN = 0.1  # The nodes beside a noisier stretch go this far to its variance, in logarithms.
_STILL = 0.1  # A stretch with fewer moving steps than this, beside the busiest, is constant.


def relative_variance(signal: Signal) -> Array:
    """``(B, m)``: the variance of the noise about each node, over the series' median variance.

    The lengths of the steps between neighbours are themselves partitioned. A series whose spread
    shows no change therefore gets exactly 1, where a running estimate would add noise.
    """
    square, steps = _steps(signal), np.maximum(signal.length - 1, 1)
    valid = np.arange(square.shape[1]) < steps[:, None]
    length = np.sqrt(square)
    length = np.minimum(length, _REACH * quantile(length, length > 0, [0.75]))

    mean = length.sum(1, keepdims=True) / steps[:, None]
    variance = (valid * (length - mean) ** 2).sum(1) / steps
    lengths = Signal.of(length[..., None], steps)
    # Steps of one length, up to round-off, must not be partitioned.
    penalty = _PENALTY * np.log(steps) * np.maximum(variance, (1e-6 * mean[:, 0]) ** 2)
    cut = host.partition_for_penalty(lengths, penalty, _SHORTEST)

    count = segment_sums(valid.astype(float), cut)
    level = segment_sums(length**2, cut) / count
    for _ in range(5):  # Each round lets a very noisy stretch outgrow the cap on its steps.
        level = segment_sums(np.minimum(square, (_REACH + 1) ** 2 * level), cut) / count
    # A constant stretch may have taken in a step or two from its neighbour.
    moving = segment_sums(1.0 * (square > 0), cut) / count
    counted = moving > _STILL * moving.max(1, keepdims=True)
    return _with_margins(quotient(level, _weighted_median(level, signal.weight * counted), 1))


def _with_margins(variance: Array) -> Array:
    """A noisy stretch is often found too short, and the rest of it would pass for a change."""
    from scipy.ndimage import maximum_filter1d  # Slow to import.

    nearby = maximum_filter1d(variance, _SHORTEST + 1, mode="nearest")
    return variance ** (1 - _MARGIN) * nearby**_MARGIN


def _steps(signal: Signal) -> Array:
    """The cost of merging each node with the next."""
    step, weight = np.diff(signal.x, axis=1), signal.weight
    square = np.zeros(weight.shape)
    square[:, :-1] = np.einsum("bmd,bmd->bm", step, step)
    square[:, :-1] *= quotient(weight[:, :-1] * weight[:, 1:], weight[:, :-1] + weight[:, 1:])
    return square


def _weighted_median(values: Array, weight: Array) -> Array:
    order = np.argsort(values, 1, kind="stable")
    mass = np.take_along_axis(weight, order, 1).cumsum(1)
    middle = (mass >= (0.5 - 1e-9) * mass[:, -1:]).argmax(1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, 1), 1)
