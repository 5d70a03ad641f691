"""Which moves of one change point might lower an objective that the vectors only approximate."""

import numpy as np

from ...registry import HOST
from ..runtime import Array, helper, kernel, launch
from .costs import Nodes, split_gains
from .costs.levels import average
from .signal import Signal, edges_of, nodes_of, room


@HOST.register
def within_reach(signal: Signal, cut: Array, slack: Array) -> Array:
    """``(B, m, 2)``: who joins the segment before, or after, in a move of cost below ``slack``."""
    reach = np.zeros((*cut.shape, 2), bool)
    launch(_within_reach, len(cut), 10 * signal.x[0].size, signal, cut, slack, reach)
    return reach


@HOST.register
def estimate_moves(
    signal: Signal, cut: Array, costs: Array, optimism: Array, convex: bool, min_size: int
) -> tuple[Array, Array]:
    """The likely saving ``(B, m, 2)`` of handing over each node, and the three edges about it."""
    saving, edges = np.full((*cut.shape, 2), -np.inf), np.empty((*cut.shape, 2, 3), np.int32)
    given = cut, costs, optimism, convex, min_size
    launch(_estimate, len(cut), 10 * signal.x[0].size, signal, given, saving, edges)
    return saving, edges


@helper
def _cost_about(nodes: Nodes, i: int, mean: Array) -> float:
    total = 0.0
    for c in range(len(mean)):
        total += (nodes.x[i, c] - mean[c]) ** 2
    return nodes.weight[i] * total


@kernel
def _within_reach(
    start: int, stop: int, signal: Signal, cut: Array, slack: Array, reach: Array
) -> None:
    gain, scratch = np.empty(cut.shape[1]), np.empty((2, signal.x.shape[2]))
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        edges = edges_of(cut[row], len(nodes.x))
        for j in range(1, len(edges) - 1):
            low, now, high = edges[j - 1], edges[j], edges[j + 1]
            split_gains(nodes, low, high, gain, scratch)
            earliest = latest = now
            for i in range(low + 1, high):
                if gain[i] >= gain[now] - slack[row]:
                    earliest, latest = min(earliest, i), max(latest, i)
            for i in range(earliest, latest):
                reach[row, i, int(i < now)] = True


@kernel
def _estimate(
    start: int, stop: int, signal: Signal, given: tuple, saving: Array, around: Array
) -> None:
    """At the last node that a hopeful move hands over: its likely saving, and its three edges."""
    cut, costs, optimism, convex, min_size = given
    gain, means = np.empty(cut.shape[1]), np.empty((2, signal.x.shape[2]))
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        edges = edges_of(cut[row], len(nodes.x))
        for j in range(1, len(edges) - 1):
            low, now, high = edges[j - 1], edges[j], edges[j + 1]
            split_gains(nodes, low, high, gain, means)
            mass = average(nodes, low, now, means[0]), average(nodes, now, high, means[1])
            for side in range(2):
                i = now - side
                here = there = moved = flat_rise = 0.0
                while costs[row, i, side, 0] < np.inf:
                    to = i + 1 - side
                    if room(nodes, low, to, high) < min_size:
                        break
                    here += costs[row, i, side, 0]
                    there += costs[row, i, side, 1]
                    moved += nodes.weight[i]
                    flat_rise += _cost_about(nodes, i, means[side])
                    flat_rise -= _cost_about(nodes, i, means[1 - side])
                    following = gain[to] - gain[now] + flat_rise
                    # Strong convexity bounds what the means can gain by following.
                    relief = here * mass[1 - side] * (mass[side] + moved)
                    burden = there * mass[side] * (mass[1 - side] - moved)
                    possible = relief > burden or not convex
                    if possible and optimism[row] * following > there - here:
                        saving[row, i, side] = following - (there - here)
                        for k in range(3):
                            around[row, i, side, k] = edges[j - 1 + k]
                    i += 1 - 2 * side
