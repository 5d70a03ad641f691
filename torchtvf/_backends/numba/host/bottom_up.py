"""Bottom-up segmentation, in linear time: cut everywhere, drop the weakest jumps, move the rest."""

import numpy as np

from ..runtime import Array, allocating_helper, bits_of, helper
from .costs import Nodes, merging_costs, pooled, split_gains
from .signal import room

# A round drops at most one jump in this many, so that the others can move to fill the gaps.
_ONE_IN = 4
# A move must gain this much, relatively, so that round-off cannot cause one.
_WORTH_MOVING = 1e-10


@allocating_helper
def finest(nodes: Nodes, min_size: int) -> Array:
    """The edges of as many segments as fit."""
    m = len(nodes.x)
    edges, count = np.zeros(m + 1, np.int64), 1
    for i in range(1, m):
        if room(nodes, edges[count - 1], i, m) >= min_size:
            edges[count] = i
            count += 1
    edges[count] = m
    return edges[: count + 1]


@helper
def best_place(nodes: Nodes, start: int, now: int, stop: int, gain: Array, min_size: int) -> int:
    """The allowed place of most gain, or ``now`` if none is clearly better."""
    best, needed = now, gain[now] + _WORTH_MOVING * abs(gain[now])
    for i in range(start + 1, stop):
        if gain[i] > needed and room(nodes, start, i, stop) >= min_size:
            best, needed = i, gain[i] + _WORTH_MOVING * abs(gain[i])
    return best


@allocating_helper
def settle(nodes: Nodes, edges: Array, loose: Array, min_size: int) -> None:
    """Move each ``loose`` edge to its best place between its neighbours, until none moves."""
    gain, scratch = np.empty(len(nodes.x)), np.empty((2, nodes.x.shape[1]))
    for _ in range(100):  # Smooth trends creep, and round-off must not keep them going for ever.
        moved = False
        for j in range(1, len(edges) - 1):
            if loose[j]:
                split_gains(nodes, edges[j - 1], edges[j + 1], gain, scratch)
                place = best_place(nodes, edges[j - 1], edges[j], edges[j + 1], gain, min_size)
                loose[j] = False
                if place != edges[j]:
                    edges[j] = place
                    moved = loose[j - 1] = loose[j + 1] = True
        if not moved:
            return


@helper
def is_too_short_to_split(nodes: Nodes, edges: Array, j: int, min_size: int) -> bool:
    return nodes.seen[edges[j + 1]] - nodes.seen[edges[j]] < 2 * min_size


@helper
def one_for_two(
    nodes: Nodes, edges: Array, min_size: int, gain: Array, scratch: Array
) -> tuple[int, float]:
    """The best place for one jump between the middle two of four edges, and what that loses."""
    low, start, stop, high = edges[0], edges[1], edges[2], edges[3]
    split_gains(nodes, start, high, gain, scratch)
    second = gain[stop]
    split_gains(nodes, low, high, gain, scratch)
    place = best_place(nodes, low, start, high, gain, min_size)
    if not start < place < stop:
        return place, np.inf
    return place, (gain[start] + second) * (1 + _WORTH_MOVING) - gain[place]


@allocating_helper
def unstraddled(nodes: Nodes, edges: Array, limit: float, keep: int, min_size: int) -> Array:
    """Put one jump for the two of a short segment, where that fits better.

    A segment too short to split can lie across a sharp change. Neither of its ends can then move.
    So can a line of any length. With a ``limit``, every segment is tried, and may lose that much.
    """
    kept, size = np.zeros(len(edges), np.int64), 1
    spare = len(edges) - 2 - keep  # how many jumps may go
    gain, scratch = np.empty(len(nodes.x)), np.empty((2, nodes.x.shape[1]))
    j, around = 1, np.empty(4, np.int64)
    while j < len(edges):
        kept[size] = start = edges[j]
        size, j = size + 1, j + 1
        if j + 1 >= len(edges) or spare <= 0 or edges[j] - start < 2:
            continue
        if not (limit or is_too_short_to_split(nodes, edges, j - 1, min_size)):
            continue
        around[0], around[1], around[2], around[3] = kept[size - 2], start, edges[j], edges[j + 1]
        place, loss = one_for_two(nodes, around, min_size, gain, scratch)
        if loss < limit:
            kept[size - 1] = place
            j += 1
            spare -= 1
    return kept[:size]


@allocating_helper
def drop_weakest(nodes: Nodes, edges: Array, limit: float, keep: int, min_size: int) -> Array:
    """One round: drop jumps that gain at most ``limit``, leaving ``keep`` or more."""
    jumps = len(edges) - 2
    fewest = max(jumps - max(jumps // _ONE_IN, 1), keep)
    edges = unstraddled(nodes, edges, 0.0, keep, min_size)
    gain, count = merging_costs(pooled(nodes, edges)), len(edges) - 2

    dropped = np.zeros(count + 2, np.bool_)
    for j in _smallest(gain, count - fewest):
        # Once a neighbour has gone, this jump's gain is no longer known.
        dropped[j + 1] = gain[j] <= limit and not (dropped[j] or dropped[j + 2])

    kept, loose, size = np.empty(count + 2, np.int64), np.zeros(count + 2, np.bool_), 0
    for j in range(count + 2):
        if dropped[j]:
            loose[size - 1] = loose[size] = True
        else:
            kept[size] = edges[j]
            size += 1
    settle(nodes, kept[:size], loose, min_size)
    return kept[:size]


@allocating_helper
def _smallest(values: Array, count: int) -> Array:
    """The indices of the smallest values, rising. Ties go by position, whatever the round-off."""
    # Floats that are not negative are ordered as their bits are. The index replaces the lowest.
    heap = np.empty(len(values), np.int64)
    for k in range(len(values)):
        heap[k] = ((bits_of(values[k]) + 2**31) >> 32 << 32) | k
    for k in range(len(heap) // 2 - 1, -1, -1):
        _sift_down(heap, k, len(heap))
    found = np.empty(max(count, 0), np.int64)
    for k in range(count):
        last = len(heap) - 1 - k
        found[k] = heap[0] % 2**32
        heap[0] = heap[last]
        _sift_down(heap, np.int64(0), last)
    return found


@helper
def _sift_down(heap: Array, parent: int, size: int) -> None:
    """numba's own sort would add seconds to the first use."""
    while 2 * parent + 1 < size:
        child = 2 * parent + 1
        child += child + 1 < size and heap[child + 1] < heap[child]
        if heap[parent] <= heap[child]:
            return
        heap[parent], heap[child] = heap[child], heap[parent]
        parent = child


@allocating_helper
def merge_down(nodes: Nodes, limit: float, keep: int, min_size: int) -> Array:
    """From the finest partition, until each jump gains over ``limit`` or only ``keep`` are left."""
    edges = finest(nodes, min_size)
    settle(nodes, edges, np.ones(len(edges), np.bool_), min_size)
    while True:
        fewer = drop_weakest(nodes, edges, limit, keep, min_size)
        if len(fewer) == len(edges):
            return edges
        edges = fewer
