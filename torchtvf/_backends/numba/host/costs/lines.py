"""The cost of a segment about its line of least squares."""

from typing import NamedTuple

import numpy as np

from ....signal import Line, Signal
from ...runtime import Array, allocating_helper, helper


class LineNodes(NamedTuple):
    x: Array
    weight: Array
    seen: Array
    time: Array
    spread: Array  # Σ w (t − time)² within each node; empty unless they are pooled, as is `slope`
    slope: Array


class Sums(NamedTuple):
    """Of one line. Its mean and slope are vectors, and are kept beside it."""

    mass: float
    time: float
    spread: float
    cost: float


class LineTails(NamedTuple):
    mass: Array
    time: Array
    spread: Array
    cost: Array
    vectors: Array  # (m, 2, d): each line's mean and slope


@allocating_helper
def select_nodes(cost: Line, signal: Signal, row: int) -> LineNodes:
    m = signal.length[row]
    x, weight = signal.x[row, :m], signal.weight[row, :m]
    return LineNodes(x, weight, signal.seen[row, : m + 1], cost.time[row, :m], weight[:0], x[:0])


@helper
def _no_line(mean: Array, slope: Array) -> Sums:
    for c in range(len(mean)):
        mean[c] = slope[c] = 0.0
    return Sums(0.0, 0.0, 0.0, 0.0)


@helper
def _absorb(line: Sums, mean: Array, slope: Array, nodes: LineNodes, i: int) -> Sums:
    """The line through one more node.

    The line's slope, that between the two means, and the node's own each estimate the new one. The
    cost grows by their weighted variance, which no cancellation can make negative.
    """
    mass = line.mass + nodes.weight[i]
    share, apart = nodes.weight[i] / mass, nodes.time[i] - line.time
    lever = line.mass * share
    spread = line.spread + lever * apart * apart
    turn, resisted = (lever * apart / spread, line.spread / spread) if spread > 0 else (0.0, 1.0)
    cost = line.cost
    for c in range(len(mean)):
        step = nodes.x[i, c] - mean[c]
        miss = step - slope[c] * apart
        cost += lever * resisted * miss * miss
        mean[c] += share * step
        slope[c] += turn * miss
    if len(nodes.spread) and nodes.spread[i] > 0:
        own = nodes.spread[i] / (spread + nodes.spread[i])
        for c in range(len(mean)):
            miss = nodes.slope[i, c] - slope[c]
            cost += spread * own * miss * miss
            slope[c] += own * miss
        spread += nodes.spread[i]
    return Sums(mass, line.time + share * apart, spread, cost)


@allocating_helper
def pooled(nodes: LineNodes, edges: Array) -> LineNodes:
    count, d = len(edges) - 1, nodes.x.shape[1]
    means, mass, seen = np.empty((count, d)), np.empty(count), np.empty(count + 1, np.int64)
    time, spread, slope = np.empty(count), np.empty(count), np.empty((count, d))
    seen[0] = nodes.seen[edges[0]]
    for s in range(count):
        seen[s + 1] = nodes.seen[edges[s + 1]]
        line = _no_line(means[s], slope[s])
        for i in range(edges[s], edges[s + 1]):
            line = _absorb(line, means[s], slope[s], nodes, i)
        mass[s], time[s], spread[s] = line.mass, line.time, line.spread
    return LineNodes(means, mass, seen, time, spread, slope)


@helper
def find_residuals(nodes: LineNodes, edges: Array, fits: LineNodes, residual: Array) -> None:
    for s in range(len(edges) - 1):
        for i in range(edges[s], edges[s + 1]):
            since = nodes.time[i] - fits.time[s]
            for c in range(len(residual)):
                residual[c, i] = nodes.x[i, c] - fits.x[s, c] - fits.slope[s, c] * since


@allocating_helper
def merging_costs(fits: LineNodes) -> Array:
    gain, scratch = np.empty(len(fits.x) - 1), np.empty((2, fits.x.shape[1]))
    mean, slope = scratch[0], scratch[1]
    for j in range(len(gain)):
        first = _absorb(_no_line(mean, slope), mean, slope, fits, j)
        gain[j] = _absorb(first, mean, slope, fits, j + 1).cost
    return gain


@helper
def find_direction(fits: LineNodes, j: int, direction: Array) -> None:
    """The lines' difference, at whichever one's middle that is larger."""
    apart, early, late = fits.time[j + 1] - fits.time[j], 0.0, 0.0
    for c in range(len(direction)):
        direction[c] = fits.x[j + 1, c] - fits.x[j, c]
        early += (direction[c] - fits.slope[j + 1, c] * apart) ** 2
        late += (direction[c] - fits.slope[j, c] * apart) ** 2
    for c in range(len(direction)):
        direction[c] -= fits.slope[j + (early > late), c] * apart


@helper
def split_gains(nodes: LineNodes, start: int, stop: int, gain: Array, scratch: Array) -> None:
    costs_to(nodes, start, stop, gain, scratch)
    mean, slope = scratch[0], scratch[1]
    whole, line = gain[start], _no_line(mean, slope)
    for i in range(start + 1, stop):
        line = _absorb(line, mean, slope, nodes, i - 1)
        gain[i] = whole - line.cost - gain[i]


@allocating_helper
def new_tails(nodes: LineNodes) -> LineTails:
    m, d = nodes.x.shape
    return LineTails(np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m), np.zeros((m, 2, d)))


@helper
def extend(nodes: LineNodes, tails: LineTails, first: int, node: int) -> None:
    tails.mass[node] = tails.cost[node] = 0.0
    for s in range(first, node + 1):
        line = Sums(tails.mass[s], tails.time[s], tails.spread[s], tails.cost[s])
        line = _absorb(line, tails.vectors[s, 0], tails.vectors[s, 1], nodes, node)
        tails.mass[s], tails.time[s], tails.spread[s], tails.cost[s] = line


@helper
def costs_to(nodes: LineNodes, first: int, stop: int, cost: Array, scratch: Array) -> None:
    mean, slope = scratch[0], scratch[1]
    line = _no_line(mean, slope)
    for s in range(stop - 1, first - 1, -1):
        line = _absorb(line, mean, slope, nodes, s)
        cost[s] = line.cost
