"""Which moves of one change point might lower an objective that the vectors only approximate."""

from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array, Signal

# The means follow a move, and the vectors say what that saves. The true saving may be larger: by
# this many times the share of the misfit that the vectors miss, and at most fourfold.
_DOUBT = 16.0
# In a round, a change point tries places until it has read this many nodes, and at least this many.
_NODES, _TRIES = 2**14, 4


class Relocations(NamedTuple):
    """In series ``row``, the change between ``low`` and ``high`` goes from ``now`` to ``to``."""

    row: Array
    low: Array
    now: Array
    high: Array
    to: Array

    def where(self, index: Array) -> "Relocations":
        return Relocations(*(part[index] for part in self))

    def best(self, saving: Array, count: Array | int) -> Array:
        """The indices, in time order, of each change point's ``count`` moves of most saving."""
        order = np.lexsort((-saving, self.now, self.row))
        is_new = np.diff([self.row[order], self.now[order]], prepend=-1).any(0)
        change = is_new.cumsum()
        rank = np.empty_like(order)
        rank[order] = np.arange(len(order)) - np.searchsorted(change, change)
        return order[(rank < count)[order]]


def hopeful_moves(
    signal: Signal, cut: Array, costs: Array, missed: Array, convex: bool, min_size: int
) -> Relocations:
    """``costs (B, m, 2, 2)`` are a node's true costs, in its segment and in the next on each side.

    ``missed`` is the share of each series' misfit that the vectors miss, and ``convex`` says that
    no curvature is positive.
    """
    optimism = 1 + np.minimum(_DOUBT * missed, 3)
    saving, edges = host.estimate_moves(signal, cut, costs, optimism, convex, min_size)
    index = row, node, side = np.nonzero(saving > -np.inf)
    low, now, high = edges[index].T
    moves = Relocations(row, low, now, high, to=node + 1 - side)
    return moves.where(moves.best(saving[index], np.maximum(_NODES // (high - low), _TRIES)))
