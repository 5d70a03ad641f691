"""How well each change point is placed: the profile of the cost about it (Siegmund 1988)."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, helper, kernel, launch
from .costs import find_direction, find_residuals, pooled, split_gains
from .signal import Signal, edges_of, nodes_of, room

# The noise along a jump is read from its two segments, and from at least this far on each side.
_CONTEXT = 32


@HOST.register
def profile_falls(
    signal: Signal,
    scale: Array,
    cut: Array,
    min_size: int,
    variance: Array,
    variance_ratio: Array,
    estimated: Array,
) -> Array:
    """``(B, m, 2)``: twice the log-likelihood's fall if the next jump, or the last, moved here.

    If the noise's ``variance_ratio`` is only ``estimated``, that along each jump may raise it.
    """
    fall = np.full((*cut.shape, 2), np.inf, np.float32)
    given, noise = (scale, cut, min_size), (variance, variance_ratio, estimated)
    launch(_falls, len(cut), 20 * signal.x[0].size, signal, given, noise, fall)
    return fall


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
def _falls(start: int, stop: int, signal: Signal, given: tuple, noise: tuple, fall: Array) -> None:
    scale, cut, min_size = given
    total_variance, variance_ratio, estimated = noise
    _, longest, d = signal.x.shape
    gain, scratch, residual = np.empty(longest), np.empty((2, d)), np.empty((d, longest))
    parameters = signal.cost.parameters
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        m, edges = len(nodes.x), edges_of(cut[row], len(nodes.x))
        fits = pooled(nodes, edges)
        find_residuals(nodes, edges, fits, residual)
        earliest = latest = 0  # the segments that the context reaches
        for j in range(len(edges) - 2):
            low, now, high = edges[j], edges[j + 1], edges[j + 2]
            first, end = min(low, max(now - _CONTEXT, 0)), max(high, min(now + _CONTEXT, m))
            while edges[earliest + 1] <= first:
                earliest += 1
            while edges[latest + 1] < end:
                latest += 1
            find_direction(fits, j, scratch[0])
            energy, rho = _along(residual, scale[row], scratch[0], first, end)
            variance = energy / max(end - first - parameters * (latest - earliest + 1), 1)
            tau = variance_ratio[row]
            if estimated[row]:
                tau = max(tau, (1 + rho) / (1 - rho))

            split_gains(nodes, low, high, gain, scratch)
            # Noise in the other directions lengthens the jump, but does not help to place it.
            chance = max(total_variance[row] - variance, 0.0) * variance_ratio[row] * parameters
            real = max(1 - chance / gain[now], 0.1) if gain[now] > 0 else 1.0
            for i in range(low + 1, high):
                if i != now and room(nodes, low, i, high) >= min_size:
                    lost = (gain[now] - gain[i]) * real
                    fall[row, i, int(i > now)] = lost / (variance * tau) if lost > 0 else 0.0
