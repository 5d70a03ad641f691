"""What a partition leaves unexplained, and what each of its jumps gains."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, allocating_helper, kernel, launch
from .costs import Nodes, costs_to, find_residuals, merging_costs, pooled
from .signal import Signal, edges_of, nodes_of


@HOST.register
def residuals(signal: Signal, cut: Array) -> Array:
    """``(B, m, d)``, and zero in the padding."""
    return _examine(signal, cut, len(cut))[0].swapaxes(1, 2)


@HOST.register
def jump_gains(signal: Signal, cut: Array) -> Array:
    """``(B, m)``: how far the misfit would rise without each jump."""
    return _examine(signal, cut, 0)[1][0]


@HOST.register
def own_gains(signal: Signal, cut: Array) -> Array:
    """``(B, m)``: as `gains_of_their_own`."""
    return _examine(signal, cut, 0)[1][1]


@HOST.register
def misfit(signal: Signal, cut: Array) -> Array:
    """``(B,)``: that of the nodes, without their scatter."""
    return _examine(signal, cut, 0)[2]


@allocating_helper
def gains_of_their_own(fits: Nodes) -> Array:
    """What each jump between pooled segments gains, where the ends of a bump get half of it each.

    Either end alone seems to gain all of it, though the search chose both to fit one excursion.
    """
    gain = merging_costs(fits)
    own, cost, scratch = gain.copy(), np.empty(len(fits.x)), np.empty((2, fits.x.shape[1]))
    for j in range(len(gain) - 1):
        costs_to(fits, j, j + 3, cost, scratch)
        if cost[j] / 2 < min(gain[j], gain[j + 1]):
            own[j], own[j + 1] = min(own[j], cost[j] / 2), cost[j] / 2
    return own


def _examine(signal: Signal, cut: Array, kept: int) -> tuple[Array, Array, Array]:
    """Only the residuals of the first ``kept`` rows are stored."""
    batch, m, d = signal.x.shape
    out = np.zeros((kept, d, m)), np.zeros((2, batch, m)), np.zeros(batch)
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
        whole, own = merging_costs(fits), gains_of_their_own(fits)
        for j in range(len(own)):
            gain[0, row, edges[j + 1]], gain[1, row, edges[j + 1]] = whole[j], own[j]
        total = 0.0
        for c in range(len(residual)):
            for i in range(len(nodes.x)):
                total += nodes.weight[i] * residual[c, i] ** 2
        misfit[row] = total
