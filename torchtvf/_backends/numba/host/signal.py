"""One series of a `Signal`, as compiled code sees it.

Its partition is held as ``edges``: 0, the nodes that begin a new segment, and the number of nodes.
"""

import numpy as np

from ...signal import Signal as Signal
from ..runtime import Array, allocating_helper, helper
from .costs import Nodes, select_nodes


@allocating_helper
def nodes_of(signal: Signal, row: int) -> Nodes:
    return select_nodes(signal.cost, signal, row)


@allocating_helper
def edges_of(cut: Array, length: int) -> Array:
    edges, count = np.empty(length + 1, np.int64), 0
    for i in range(length + 1):
        if i == 0 or i == length or cut[i]:
            edges[count] = i
            count += 1
    return edges[:count]


@helper
def mark(edges: Array, cut: Array) -> None:
    """The inverse of `edges_of`."""
    cut[:] = False
    for j in range(1, len(edges) - 1):
        cut[edges[j]] = True


@helper
def room(nodes: Nodes, start: int, place: int, stop: int) -> int:
    """How many observations a change point at ``place`` leaves on its shorter side."""
    return min(nodes.seen[place] - nodes.seen[start], nodes.seen[stop] - nodes.seen[place])
