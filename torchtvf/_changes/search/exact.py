"""The best partition of vectors, by dynamic programming over where the last segment starts."""

from typing import NamedTuple

import numpy as np

from ..._kernels.compiled.runtime import Array, allocating_helper, bits_of, helper
from .signal import Nodes

# Costs this many floats apart are a tie, which the earlier place takes whatever the round-off.
TIE = 512


class Tails(NamedTuple):
    """For each start, the segment from there to the node that was last added.

    These are running means, since differences of prefix sums lose the noise beside a huge jump.
    """

    mean: Array  # (d, m), so that loops over the starts are contiguous
    mass: Array
    cost: Array
    share: Array  # scratch, as is `pull`
    pull: Array


@allocating_helper
def _new_tails(nodes: Nodes) -> Tails:
    m, d = nodes.x.shape
    return Tails(np.zeros((d, m)), np.zeros(m), np.zeros(m), np.zeros(m), np.zeros(m))


@helper
def _extend(tails: Tails, nodes: Nodes, first: int, node: int) -> None:
    """Add a node to the segments that start from ``first`` on."""
    weight, live = nodes.weight[node], slice(first, node + 1)
    mass, cost, share, pull = (
        tails.mass[live],
        tails.cost[live],
        tails.share[live],
        tails.pull[live],
    )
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
def _least_sum(a: Array, b: Array, scratch: Array) -> tuple[float, int]:
    """The least of ``a + b``, and the first index that ties with it.

    Floats that are not negative are ordered as their bits are, and loops over those vectorise.
    """
    least = bits_of(np.inf)
    for k in range(len(a)):
        scratch[k] = a[k] + b[k]
        least = min(least, bits_of(scratch[k]))
    first = len(a)
    for k in range(len(a)):
        first = min(first, k if bits_of(scratch[k]) <= least + TIE else len(a))
    return (scratch[first], first) if len(a) else (np.inf, 0)


@allocating_helper
def best_for_penalty(nodes: Nodes, penalty: float, min_size: int) -> Array:
    """The edges that minimise the cost plus ``penalty`` for each jump.

    Starts are pruned as in Killick, Fearnhead and Eckley (2012).
    """
    m, seen, tails = len(nodes.x), nodes.seen, _new_tails(nodes)
    entry = np.zeros(m + 1)  # the least cost of all before a start, with the jump into it
    start_of = np.zeros(m + 1, np.int64)
    beaten_by = np.zeros(m + 1, np.int64)  # a later start that is always better, or 0
    first = ripe = np.int64(0)  # Starts below `ripe` leave the segment enough observations.
    for stop in range(1, m + 1):
        while seen[stop] - seen[ripe] >= min_size:
            ripe += 1
        while 0 < beaten_by[first] < ripe:
            first += 1
        _extend(tails, nodes, first, stop - 1)
        before, last = entry[first:ripe], tails.cost[first:ripe]
        least, best = _least_sum(before, last, tails.pull)
        entry[stop], start_of[stop] = least + penalty, first + best
        for s in range(first, ripe):
            if bits_of(entry[s] + tails.cost[s]) <= bits_of(entry[stop]) + TIE:
                break
            beaten_by[s] = beaten_by[s] or stop

    edges, j = np.empty(m + 1, np.int64), m
    edges[j] = m
    while edges[j]:
        edges[j - 1] = start_of[edges[j]]
        j -= 1
    return edges[j:]


@allocating_helper
def best_for_count(nodes: Nodes, count: int, min_size: int) -> Array:
    """The edges of least cost with ``count`` jumps, which must fit."""
    m, seen, tails = len(nodes.x), nodes.seen, _new_tails(nodes)
    # j segments cover from j to j + spare nodes, so the tables hold only that band.
    spare = m - count - 1
    least = np.full((count + 2, spare + 1), np.inf)
    start_of = np.zeros((count + 2, spare + 1), np.int64)
    least[0, 0], ripe = 0.0, 0
    for stop in range(1, m + 1):
        while seen[stop] - seen[ripe] >= min_size:
            ripe += 1
        _extend(tails, nodes, max(stop - spare - 1, 0), stop - 1)
        most = min(ripe, count + 1 if stop == m else count)
        for j in range(max(stop - spare, 1), most + 1):
            starts = ripe - j + 1 if j > 1 else 1
            before, last = least[j - 1, :starts], tails.cost[j - 1 : j - 1 + starts]
            least[j, stop - j], best = _least_sum(before, last, tails.pull)
            start_of[j, stop - j] = j - 1 + best

    edges = np.empty(count + 2, np.int64)
    edges[count + 1] = m
    for j in range(count + 1, 0, -1):
        edges[j - 1] = start_of[j, edges[j] - j]
    return edges
