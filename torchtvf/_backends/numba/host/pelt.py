"""Exact change points of vectors, by dynamic programming over where the last segment starts."""

import numpy as np

from ..runtime import Array, allocating_helper, bits_of, float_of, helper
from .costs import Nodes, costs_to, extend, new_tails

# Costs this many floats apart are a tie, which the earlier place takes whatever the round-off.
TIE = 512


@helper
def _least_sum(a: Array, b: Array) -> float:
    """Floats that are not negative are ordered as their bits are, and loops on those vectorise."""
    least = bits_of(np.inf)
    for k in range(len(a)):
        least = min(least, bits_of(a[k] + b[k]))
    return float_of(least)


@helper
def _best_start(
    nodes: Nodes, before: Array, first: int, stop: int, cost: Array, scratch: Array
) -> int:
    """Where to start a segment that ends at ``stop``, if ``before[s - first]`` is paid up to ``s``.

    Finding this afresh for the few segments of the answer is cheaper than keeping it for all.
    """
    costs_to(nodes, first, stop, cost, scratch)
    best, least = first, np.inf
    for s in range(min(stop, first + len(before)) - 1, first - 1, -1):
        if bits_of(before[s - first] + cost[s]) <= bits_of(least) + TIE:
            best, least = s, min(least, before[s - first] + cost[s])
    return best


@allocating_helper
def best_for_penalty(nodes: Nodes, penalty: float, min_size: int) -> Array:
    """The edges that minimise the cost plus ``penalty`` for each jump: the Potts model.

    This is PELT (Killick, Fearnhead and Eckley 2012), which prunes starts that cannot win.
    """
    m, seen, tails = len(nodes.x), nodes.seen, new_tails(nodes)
    entry = np.zeros(m + 1)  # the least cost of all before a start, with the jump into it
    starts = np.zeros((m + 1, 2), np.int64)  # the range that was open to each stop
    beaten_by = np.zeros(m + 1, np.int64)  # a later start that is always better, or 0
    first = ripe = np.int64(0)  # Starts below `ripe` leave the segment enough observations.
    for stop in range(1, m + 1):
        while seen[stop] - seen[ripe] >= min_size:
            ripe += 1
        while 0 < beaten_by[first] < ripe:
            first += 1
        extend(nodes, tails, first, stop - 1)
        entry[stop] = _least_sum(entry[first:ripe], tails.cost[first:ripe]) + penalty
        starts[stop, 0], starts[stop, 1] = first, ripe
        for s in range(first, ripe):
            if bits_of(entry[s] + tails.cost[s]) <= bits_of(entry[stop]) + TIE:
                break
            beaten_by[s] = beaten_by[s] or stop

    edges, j, scratch = np.empty(m + 1, np.int64), m, np.empty((2, nodes.x.shape[1]))
    edges[j] = m
    while edges[j]:
        first, ripe = starts[edges[j], 0], starts[edges[j], 1]
        edges[j - 1] = _best_start(nodes, entry[first:ripe], first, edges[j], tails.cost, scratch)
        j -= 1
    return edges[j:]


@allocating_helper
def best_for_count(nodes: Nodes, count: int, min_size: int) -> Array:
    """The edges of least cost with ``count`` jumps, which must fit (Auger and Lawrence 1989)."""
    m, seen, tails = len(nodes.x), nodes.seen, new_tails(nodes)
    # j segments cover from j to j + spare nodes, so the tables hold only that band.
    spare = m - count - 1
    least = np.full((count + 2, spare + 1), np.inf)
    ripe_at = np.zeros(m + 1, np.int64)
    least[0, 0], ripe = 0.0, 0
    for stop in range(1, m + 1):
        while seen[stop] - seen[ripe] >= min_size:
            ripe += 1
        ripe_at[stop] = ripe
        extend(nodes, tails, max(stop - spare - 1, 0), stop - 1)
        most = min(ripe, count + 1 if stop == m else count)
        for j in range(max(stop - spare, 1), most + 1):
            starts = ripe - j + 1 if j > 1 else 1
            before, last = least[j - 1, :starts], tails.cost[j - 1 : j - 1 + starts]
            least[j, stop - j] = _least_sum(before, last)

    edges, scratch = np.empty(count + 2, np.int64), np.empty((2, nodes.x.shape[1]))
    edges[count + 1] = m
    for j in range(count + 1, 0, -1):
        before = least[j - 1, : ripe_at[edges[j]] - j + 1]
        edges[j - 1] = _best_start(nodes, before, j - 1, edges[j], tails.cost, scratch)
    return edges


@allocating_helper
def best_for_each_count(nodes: Nodes, most: int, min_size: int, cut: Array) -> None:
    """Mark ``cut[k]`` as `best_for_count` would, for each ``k`` up to ``most``.

    So many are traced back that every segment's cost is kept, which suits only a short series.
    """
    m, seen, tails = len(nodes.x), nodes.seen, new_tails(nodes)
    cost, least = np.empty((m + 1, m)), np.full((most + 2, m + 1), np.inf)
    least[0, 0], ripe = 0.0, 0
    for stop in range(1, m + 1):
        while seen[stop] - seen[ripe] >= min_size:
            ripe += 1
        extend(nodes, tails, np.int64(0), stop - 1)
        for s in range(stop):
            cost[stop, s] = tails.cost[s]
        for j in range(1, min(ripe, most + 1) + 1):
            least[j, stop] = _least_sum(least[j - 1, j - 1 : ripe], tails.cost[j - 1 : ripe])

    start = np.zeros(least.shape, np.int64)  # of the last segment; 0 until it has been sought
    for count in range(1, most + 1):
        stop = m
        for j in range(count + 1, 1, -1):
            s = max(start[j, stop], j - 1)
            while bits_of(least[j - 1, s] + cost[stop, s]) > bits_of(least[j, stop]) + TIE:
                s += 1
            start[j, stop], cut[count, s] = s, True
            stop = s
