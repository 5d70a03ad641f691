"""The best partitions of short series, from a table of every segment's cost.

``table[b, s, t]`` is the cost of the nodes from ``s`` up to ``t``, and infinite if those may not be
a segment. ``price[b, k]`` is what ``k`` jumps cost.
"""

import numpy as np

from ...registry import HOST
from ..runtime import Array, kernel, launch
from .costs import extend, new_tails
from .signal import Signal, nodes_of


@HOST.register
def flat_segment_costs(signal: Signal, min_size: int) -> Array:
    batch, m, d = signal.x.shape
    table = np.full((batch, m + 1, m + 1), np.inf)
    launch(_flat_table, batch, m * m * d, signal, min_size, table)
    return table


@HOST.register
def search_cost_table(table: Array, price: Array, length: Array) -> tuple[Array, Array]:
    """The best partitions, and for each segment the least objective of one that holds it."""
    batch, m = len(table), table.shape[1] - 1
    cut, through = np.zeros((batch, m), bool), np.full(table.shape, np.inf)
    launch(_survey, batch, m**3, table, price, length, cut, through)
    return cut, through


@kernel
def _flat_table(start: int, stop: int, signal: Signal, min_size: int, table: Array) -> None:
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        tails = new_tails(nodes)
        for t in range(1, len(nodes.x) + 1):
            extend(nodes, tails, np.int64(0), t - 1)
            for s in range(t):
                if nodes.seen[t] - nodes.seen[s] >= min_size:
                    table[row, s, t] = tails.cost[s]


@kernel
def _survey(
    start: int, stop: int, table: Array, price: Array, length: Array, cut: Array, through: Array
) -> None:
    for row in range(start, stop):
        m, cost = length[row], table[row]
        most = 1  # segments
        for k in range(m):
            most = k + 1 if price[row, k] < np.inf else most

        # With j segments before node s: the least cost of all before s, and of all from s on.
        before, after = np.full((most + 1, m + 1), np.inf), np.full((most + 1, m + 1), np.inf)
        following = np.full((most, m + 1), m)
        before[0, 0] = 0.0
        for j in range(1, most + 1):
            after[j, m] = price[row, j - 1]
            for s in range(j - 1, m):
                for t in range(s + 1, m + 1):
                    before[j, t] = min(before[j, t], before[j - 1, s] + cost[s, t])
        for j in range(most - 1, -1, -1):
            for s in range(j, m):
                for t in range(s + 1, m + 1):
                    rest = cost[s, t] + after[j + 1, t]
                    through[row, s, t] = min(through[row, s, t], before[j, s] + rest)
                    if rest < after[j, s]:
                        after[j, s], following[j, s] = rest, t

        j, s = 1, following[0, 0]
        while s < m:
            cut[row, s] = True
            j, s = j + 1, following[j, s]
