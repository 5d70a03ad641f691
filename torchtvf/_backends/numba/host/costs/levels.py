"""The cost of a segment about its mean."""

from typing import NamedTuple

import numpy as np

from ....signal import Level, Signal
from ...runtime import Array, allocating_helper, helper

# Loops over the starts run on to a multiple of this, since their scalar remainders are slow.
_STRIDE = 16


class LevelNodes(NamedTuple):
    x: Array
    weight: Array
    seen: Array


class LevelTails(NamedTuple):
    """Running means (Welford 1962), since prefix sums lose the noise beside a huge jump."""

    mean: Array  # (d, m), so that loops over the starts are contiguous
    mass: Array
    cost: Array
    share: Array  # scratch, as is `pull`
    pull: Array


@allocating_helper
def select_nodes(cost: Level, signal: Signal, row: int) -> LevelNodes:
    m = signal.length[row]
    return LevelNodes(signal.x[row, :m], signal.weight[row, :m], signal.seen[row, : m + 1])


@helper
def average(nodes: LevelNodes, start: int, stop: int, mean: Array) -> float:
    """Write these nodes' mean, and return their weight. Equal nodes give their exact value."""
    x, mass = nodes.x, 0.0
    mean[:] = 0.0
    for i in range(start, stop):
        mass += nodes.weight[i]
        for c in range(len(mean)):
            mean[c] += nodes.weight[i] * (x[i, c] - x[start, c])
    for c in range(len(mean)):
        mean[c] = x[start, c] + mean[c] / mass
    return mass


@helper
def square_distance(x: Array, i: int, j: int) -> float:
    total = 0.0
    for c in range(x.shape[1]):
        total += (x[i, c] - x[j, c]) ** 2
    return total


@allocating_helper
def pooled(nodes: LevelNodes, edges: Array) -> LevelNodes:
    count, d = len(edges) - 1, nodes.x.shape[1]
    means, mass, seen = np.empty((count, d)), np.empty(count), np.empty(count + 1, np.int64)
    seen[0] = nodes.seen[edges[0]]
    for s in range(count):
        seen[s + 1] = nodes.seen[edges[s + 1]]
        mass[s] = average(nodes, edges[s], edges[s + 1], means[s])
    return LevelNodes(means, mass, seen)


@helper
def find_residuals(nodes: LevelNodes, edges: Array, fits: LevelNodes, residual: Array) -> None:
    for s in range(len(edges) - 1):
        for i in range(edges[s], edges[s + 1]):
            for c in range(len(residual)):
                residual[c, i] = nodes.x[i, c] - fits.x[s, c]


@allocating_helper
def merging_costs(fits: LevelNodes) -> Array:
    gain = np.empty(len(fits.x) - 1)
    for j in range(len(gain)):
        left, right = fits.weight[j], fits.weight[j + 1]
        gain[j] = square_distance(fits.x, j, j + 1) * left * right / (left + right)
    return gain


@helper
def find_direction(fits: LevelNodes, j: int, direction: Array) -> None:
    for c in range(len(direction)):
        direction[c] = fits.x[j + 1, c] - fits.x[j, c]


@helper
def split_gains(nodes: LevelNodes, start: int, stop: int, gain: Array, scratch: Array) -> None:
    mean, running = scratch[0], scratch[1]
    total = average(nodes, start, stop, mean)
    # Each side's weight is summed from its own end, since a difference would lose a light one.
    after = before = 0.0
    for i in range(stop - 1, start, -1):
        after += nodes.weight[i]
        gain[i] = after
    running[:] = 0.0
    for i in range(start + 1, stop):
        weight, square = nodes.weight[i - 1], 0.0
        before += weight
        for c in range(len(mean)):
            running[c] += weight * (nodes.x[i - 1, c] - mean[c])
            square += running[c] * running[c]
        gain[i] = square * total / (before * gain[i])


@allocating_helper
def new_tails(nodes: LevelNodes) -> LevelTails:
    m, d = len(nodes.x) + _STRIDE, nodes.x.shape[1]
    return LevelTails(np.zeros((d, m)), np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m))


@helper
def extend(nodes: LevelNodes, tails: LevelTails, first: int, node: int) -> None:
    tails.mass[node] = tails.cost[node] = 0.0
    tails.mean[:, node] = 0.0
    weight = nodes.weight[node]
    live = slice(first, node + _STRIDE - (node - first) % _STRIDE)
    mass, cost = tails.mass[live], tails.cost[live]
    share, pull = tails.share[live], tails.pull[live]
    for s in range(len(mass)):
        share[s] = weight / (mass[s] + weight)
        pull[s] = mass[s] * share[s]
        mass[s] += weight
    for c in range(len(tails.mean)):
        value, mean = nodes.x[node, c], tails.mean[c, live]
        for s in range(len(mass)):
            residual = value - mean[s]
            cost[s] += pull[s] * residual * residual
            mean[s] += share[s] * residual


@helper
def costs_to(nodes: LevelNodes, first: int, stop: int, cost: Array, scratch: Array) -> None:
    mean, mass, total = scratch[0], 0.0, 0.0
    mean[:] = 0.0
    for s in range(stop - 1, first - 1, -1):
        share = nodes.weight[s] / (mass + nodes.weight[s])
        for c in range(len(mean)):
            residual = nodes.x[s, c] - mean[c]
            total += mass * share * residual * residual
            mean[c] += share * residual
        mass += nodes.weight[s]
        cost[s] = total
