"""The partitions among which the automatic count chooses.

They are ``cut (C, m)``, with the ``rows (C,)`` of their series. A partition's *support* is the
highest penalty at which it beats those with fewer jumps.
"""

import numpy as np

from ...registry import HOST
from ..runtime import Array, allocating_helper, kernel, launch
from .bottom_up import drop_weakest, is_too_short_to_split, one_for_two, unstraddled
from .costs import Nodes, extend, new_tails, pooled
from .partition import chosen
from .pelt import best_for_each_count, best_for_penalty
from .signal import Signal, edges_of, mark, nodes_of

# With segments this long on average, dropping jumps hardly changes what the residuals say.
_LONG_SEGMENT = 1024


@HOST.register
def partitions_for_counts(signal: Signal, rows: Array, most: Array, min_size: int) -> Array:
    """``(R, K, m)``: the best with 0 to ``most`` jumps, which must fit."""
    cut = np.zeros((len(rows), most.max() + 1, signal.x.shape[1]), bool)
    work = signal.length[rows].max() ** 2 * (signal.x.shape[2] + cut.shape[1])
    launch(_for_counts, len(rows), work, signal, (rows, most, min_size), cut)
    return cut


@HOST.register
def support(signal: Signal, rows: Array, cut: Array, min_size: int) -> Array:
    """Against the partitions that `coarsen` can reach in one step."""
    out = np.empty(len(rows))
    launch(_support, len(rows), 10 * signal.x[0].size, signal, rows, cut, min_size, out)
    return out


@HOST.register
def coarsen(
    signal: Signal, rows: Array, cut: Array, penalty: Array, keep: Array, min_size: int
) -> Array:
    """Each partition without some jumps that do not pay this penalty, but with ``keep`` or more."""
    cut = cut.copy()
    launch(_coarsen, len(rows), 30 * signal.x[0].size, signal, (rows, penalty, keep, min_size), cut)
    return cut


@kernel
def _for_counts(start: int, stop: int, signal: Signal, given: tuple, cut: Array) -> None:
    rows, most, min_size = given
    for k in range(start, stop):
        best_for_each_count(nodes_of(signal, rows[k]), most[k], min_size, cut[k])


@allocating_helper
def _cheapest_run(fits: Nodes, longest: int) -> float:
    """The least cost, for each jump, of dropping up to ``longest`` jumps in a row."""
    tails, least = new_tails(fits), np.inf
    for last in range(len(fits.x)):
        first = max(last - longest, 0)
        extend(fits, tails, first, last)
        for s in range(first, last):
            least = min(least, tails.cost[s] / (last - s))
    return least


@kernel
def _support(
    start: int, stop: int, signal: Signal, rows: Array, cut: Array, min_size: int, out: Array
) -> None:
    gain, scratch = np.empty(cut.shape[1]), np.empty((2, signal.x.shape[2]))
    for k in range(start, stop):
        nodes = nodes_of(signal, rows[k])
        edges = edges_of(cut[k], len(nodes.x))
        # Each jump may pay for itself, while the two ends of a bump do not pay for both. Longer
        # runs are tried as far as that takes about one pass over the nodes.
        out[k] = _cheapest_run(pooled(nodes, edges), max(len(nodes.x) // len(edges), 16))
        for j in range(1, len(edges) - 2):
            if signal.cost.can_straddle or is_too_short_to_split(nodes, edges, j, min_size):
                _, loss = one_for_two(nodes, edges[j - 1 : j + 3], min_size, gain, scratch)
                if signal.cost.can_straddle or loss < 0:
                    out[k] = min(out[k], loss)


@kernel
def _coarsen(start: int, stop: int, signal: Signal, given: tuple, cut: Array) -> None:
    rows, penalty, keep, min_size = given
    for k in range(start, stop):
        nodes = nodes_of(signal, rows[k])
        edges = edges_of(cut[k], len(nodes.x))
        fewer, count = drop_weakest(nodes, edges, penalty[k], keep[k], min_size), len(edges)
        while len(fewer) < count <= len(nodes.x) // _LONG_SEGMENT:
            count = len(fewer)
            fewer = drop_weakest(nodes, fewer, penalty[k], keep[k], min_size)
        if len(fewer) == len(edges) and signal.cost.can_straddle:
            fewer = unstraddled(nodes, edges, penalty[k], keep[k], min_size)
        if len(fewer) == len(edges):
            picks = best_for_penalty(pooled(nodes, edges), penalty[k], min_size)
            fewer = chosen(nodes, edges, picks, min_size)
        mark(fewer, cut[k])
