"""What a partition leaves unexplained, and what each of its jumps gains."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, kernel, launch
from .costs import find_residuals, merging_costs, pooled
from .signal import Signal, edges_of, nodes_of


@HOST.register
def residuals(signal: Signal, cut: Array) -> Array:
    """``(B, m, d)``, and zero in the padding."""
    return _examine(signal, cut, len(cut))[0].swapaxes(1, 2)


@HOST.register
def jump_gains(signal: Signal, cut: Array) -> Array:
    """``(B, m)``: how far the misfit would rise without each jump."""
    return _examine(signal, cut, 0)[1]


@HOST.register
def misfit(signal: Signal, cut: Array) -> Array:
    """``(B,)``: that of the nodes, without their scatter."""
    return _examine(signal, cut, 0)[2]


def _examine(signal: Signal, cut: Array, kept: int) -> tuple[Array, Array, Array]:
    """Only the residuals of the first ``kept`` rows are stored."""
    batch, m, d = signal.x.shape
    out = np.zeros((kept, d, m)), np.zeros((batch, m)), np.zeros(batch)
    launch(_examine_rows, batch, 5 * m * d, signal, cut, *out)
    return out


@kernel
def _examine_rows(
    start: int, stop: int, signal: Signal, cut: Array, kept: Array, gain: Array, misfit: Array
) -> None:
    scratch = np.empty(kept.shape[1:])
    for row in range(start, stop):
        nodes, residual = nodes_of(signal, row), kept[row] if row < len(kept) else scratch
        edges = edges_of(cut[row], len(nodes.x))
        fits = pooled(nodes, edges)
        find_residuals(nodes, edges, fits, residual)
        for j, cost in enumerate(merging_costs(fits)):
            gain[row, edges[j + 1]] = cost
        total = 0.0
        for c in range(len(residual)):
            for i in range(len(nodes.x)):
                total += nodes.weight[i] * residual[c, i] ** 2
        misfit[row] = total
