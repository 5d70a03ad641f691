"""The best partitions of a batch: exact for short series, among bottom-up candidates for long."""

import math

import numpy as np

from ...registry import HOST
from ..runtime import Array, allocating_helper, kernel, launch
from .bottom_up import drop_weakest, finest, merge_down, settle, unstraddled
from .costs import Nodes, pooled
from .pelt import best_for_count, best_for_penalty
from .signal import Signal, edges_of, mark, nodes_of

EXHAUSTIVE = 2048  # nodes
# Steps of dynamic programming that a long series may spend on each node.
_STEPS_PER_NODE = 64
# With segments this long on average, dropping jumps hardly changes what the residuals say.
_LONG_SEGMENT = 1024


@HOST.register
def partition_for_penalty(
    signal: Signal, penalty: Array, min_size: int, exhaustive: bool = True
) -> Array:
    """Unless ``exhaustive``, short series too are searched in linear time."""
    cut = np.empty(signal.weight.shape, bool)
    launch(_for_penalty, len(cut), _work(signal), signal, penalty, min_size, exhaustive, cut)
    return cut


@HOST.register
def partition_for_count(signal: Signal, count: Array, min_size: int) -> Array:
    cut = np.empty(signal.weight.shape, bool)
    launch(_for_count, len(cut), _work(signal), signal, count, min_size, cut)
    return cut


@HOST.register
def finest_partition(signal: Signal, min_size: int) -> Array:
    """As many jumps as fit."""
    cut = np.empty(signal.weight.shape, bool)
    launch(_finest, len(cut), signal.weight[0].size, signal, min_size, cut)
    return cut


@HOST.register
def coarsen(signal: Signal, rows: Array, cut: Array, threshold: Array, min_size: int) -> Array:
    """Drop some jumps from each of ``cut[rows]``, unless it is best as it is at its threshold.

    Returns which of the rows changed.
    """
    changed = np.empty(len(rows), bool)
    given = rows, threshold, min_size
    launch(_coarsen, len(rows), 30 * signal.x[0].size, signal, given, cut, changed)
    return changed


@HOST.register
def best_subset(signal: Signal, cut: Array, penalty: Array) -> Array:
    """The best of each partition's jumps at this penalty, and at least one. None of them moves."""
    cut = cut.copy()
    launch(_subset, len(cut), 30 * signal.x[0].size, signal, penalty, cut)
    return cut


def _work(signal: Signal) -> int:
    return signal.x[0].size * min(signal.x.shape[1], EXHAUSTIVE)


@allocating_helper
def _chosen(nodes: Nodes, candidates: Array, picks: Array, min_size: int) -> Array:
    """The candidates that were picked, each then moved to its best place."""
    for j in range(len(picks)):
        picks[j] = candidates[picks[j]]
    settle(nodes, picks, np.ones(len(picks), np.bool_), min_size)
    return picks


@kernel
def _for_penalty(
    start: int, stop: int, signal: Signal, penalty: Array, min_size: int, exact: bool, cut: Array
) -> None:
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        if exact and len(nodes.x) <= EXHAUSTIVE:
            edges = best_for_penalty(nodes, penalty[row], min_size)
        else:
            candidates = merge_down(nodes, penalty[row] / 2, np.int64(0), min_size)
            picks = best_for_penalty(pooled(nodes, candidates), penalty[row], min_size)
            edges = _chosen(nodes, candidates, picks, min_size)
            if signal.cost.can_straddle:
                edges = unstraddled(nodes, edges, penalty[row], np.int64(0), min_size)
        mark(edges, cut[row])


@kernel
def _for_count(
    start: int, stop: int, signal: Signal, count: Array, min_size: int, cut: Array
) -> None:
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        if len(nodes.x) <= EXHAUSTIVE:
            edges = best_for_count(nodes, count[row], min_size)
        else:
            spare = int(math.sqrt(_STEPS_PER_NODE * len(nodes.x) / (count[row] + 1)))
            candidates = merge_down(nodes, np.inf, count[row] + spare, min_size)
            picks = best_for_count(pooled(nodes, candidates), count[row], min_size)
            edges = _chosen(nodes, candidates, picks, min_size)
        mark(edges, cut[row])


@kernel
def _finest(start: int, stop: int, signal: Signal, min_size: int, cut: Array) -> None:
    for row in range(start, stop):
        mark(finest(nodes_of(signal, row), min_size), cut[row])


@kernel
def _coarsen(
    start: int, stop: int, signal: Signal, given: tuple, cut: Array, changed: Array
) -> None:
    rows, threshold, min_size = given
    for k in range(start, stop):
        nodes = nodes_of(signal, rows[k])
        edges = edges_of(cut[rows[k]], len(nodes.x))
        fewer = drop_weakest(nodes, edges, threshold[k], np.int64(0), min_size)
        count = len(edges)
        while len(fewer) < count <= len(nodes.x) // _LONG_SEGMENT:
            count = len(fewer)
            fewer = drop_weakest(nodes, fewer, threshold[k], np.int64(0), min_size)
        if len(fewer) == len(edges) and signal.cost.can_straddle:
            fewer = unstraddled(nodes, edges, threshold[k], np.int64(0), min_size)
        if len(fewer) == len(edges):
            # Each jump pays for itself, but the two ends of a bump may not pay for both.
            picks = best_for_penalty(pooled(nodes, edges), threshold[k], min_size)
            fewer = _chosen(nodes, edges, picks, min_size)
        changed[k] = len(fewer) < len(edges)
        mark(fewer, cut[rows[k]])


@kernel
def _subset(start: int, stop: int, signal: Signal, penalty: Array, cut: Array) -> None:
    for row in range(start, stop):
        nodes, one = nodes_of(signal, row), np.int64(1)
        edges = edges_of(cut[row], len(nodes.x))
        segments = pooled(nodes, edges)
        picks = best_for_penalty(segments, penalty[row], one)
        if len(picks) == 2 < len(edges):
            picks = best_for_count(segments, one, one)
        for j in range(len(picks)):
            picks[j] = edges[picks[j]]
        mark(picks, cut[row])
