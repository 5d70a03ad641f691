"""Confidence intervals for change points, from the profile of the cost (Siegmund 1988)."""

import math

import numpy as np

from ...registry import HOST
from ..runtime import Array, helper, kernel, launch
from .costs import find_direction, find_residuals, pooled, split_gains
from .signal import Signal, edges_of, nodes_of, room

# The noise along a jump is read from its two segments, and from at least this far on each side.
_CONTEXT = 32


@HOST.register
def confidence_intervals(
    signal: Signal,
    scale: Array,
    cut: Array,
    min_size: int,
    variance: float,
    variance_ratio: float,
    estimated: bool,
    level: float,
) -> Array:
    """``(k, 2)``: the earliest and the latest node for each jump of one series.

    If the noise's ``variance_ratio`` is only ``estimated``, that along each jump may raise it.
    """
    # The profile's fall at the true place has the distribution (1 − exp(−c / 2))².
    critical = -2 * math.log1p(-math.sqrt(level))
    edges = np.flatnonzero(cut)
    out = np.column_stack([edges, edges])
    noise = variance, variance_ratio, estimated
    launch(_intervals, 1, 0, signal, (scale, cut, min_size, critical), noise, out)
    return out


@helper
def _along(
    residual: Array, scale: Array, direction: Array, low: int, high: int
) -> tuple[float, float]:
    """The sum of squares and the lag-1 autocorrelation of the residuals in this direction."""
    energy = lagged = last = length = 0.0
    for c in range(len(direction)):
        length += direction[c] * direction[c]
    for i in range(low, high):
        along = 0.0
        for c in range(len(direction)):
            along += residual[c, i] * direction[c]
        along *= scale[i]
        energy += along * along
        lagged += along * last
        last = along
    return (energy / length, lagged / energy) if energy > 0 else (0.0, 0.0)


@kernel
def _intervals(
    start: int, stop: int, signal: Signal, given: tuple, noise: tuple, out: Array
) -> None:
    scale, cut, min_size, critical = given
    total_variance, variance_ratio, estimated = noise
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        m, edges = len(nodes.x), edges_of(cut, len(nodes.x))
        segments, segment = pooled(nodes, edges), np.cumsum(cut)
        gain, scratch = np.empty(m), np.empty((2, nodes.x.shape[1]))
        residual, parameters = np.empty((nodes.x.shape[1], m)), signal.cost.parameters
        find_residuals(nodes, edges, segments, residual)
        for j in range(len(out)):
            low, now, high = edges[j], edges[j + 1], edges[j + 2]
            first, end = min(low, max(now - _CONTEXT, 0)), max(high, min(now + _CONTEXT, m))
            find_direction(segments, j, scratch[0])
            energy, rho = _along(residual, scale, scratch[0], first, end)
            fitted = parameters * (segment[end - 1] - segment[first] + 1)
            variance = energy / max(end - first - fitted, 1)
            tau = max(variance_ratio, (1 + rho) / (1 - rho)) if estimated else variance_ratio

            split_gains(nodes, low, high, gain, scratch)
            # Noise in the other directions lengthens the jump, but does not help to place it.
            chance = max(total_variance - variance, 0.0) * variance_ratio * parameters
            real = max(1 - chance / gain[now], 0.1) if gain[now] > 0 else 1.0
            least = gain[now] - critical * variance * tau / real
            for i in range(low + 1, high):
                if gain[i] >= least and room(nodes, low, i, high) >= min_size:
                    out[j, 0], out[j, 1] = min(out[j, 0], i), max(out[j, 1], i)
