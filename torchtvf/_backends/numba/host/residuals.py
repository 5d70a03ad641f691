"""What a partition leaves unexplained, and what each of its jumps gains."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, kernel, launch
from .costs import find_residuals, merging_costs, pooled
from .signal import Signal, edges_of, nodes_of


@HOST.register
def residuals(signal: Signal, cut: Array) -> Array:
    """``(B, m, d)``, and zero in the padding."""
    return _examine(signal, cut)[0].swapaxes(1, 2)


@HOST.register
def jump_gains(signal: Signal, cut: Array) -> Array:
    """``(B, m)``: how far the misfit would rise without each jump."""
    return _examine(signal, cut)[1]


def _examine(signal: Signal, cut: Array) -> tuple[Array, Array]:
    batch, m, d = signal.x.shape
    out = np.zeros((batch, d, m)), np.zeros((batch, m))
    launch(_residuals_and_gains, batch, 5 * m * d, signal, cut, *out)
    return out


@kernel
def _residuals_and_gains(
    start: int, stop: int, signal: Signal, cut: Array, residual: Array, gain: Array
) -> None:
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        edges = edges_of(cut[row], len(nodes.x))
        fits = pooled(nodes, edges)
        find_residuals(nodes, edges, fits, residual[row])
        for j, cost in enumerate(merging_costs(fits)):
            gain[row, edges[j + 1]] = cost
