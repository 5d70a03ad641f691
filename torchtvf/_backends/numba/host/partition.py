"""The best partitions of a batch: exact for short series, among bottom-up candidates for long."""

import math

import numpy as np

from ...registry import HOST
from ..runtime import Array, allocating_helper, kernel, launch
from .bottom_up import finest, merge_down, settle, unstraddled
from .costs import Nodes, pooled
from .pelt import best_for_count, best_for_penalty
from .signal import Signal, edges_of, mark, nodes_of

EXHAUSTIVE = 2048  # nodes
# Steps of dynamic programming that a long series may spend on each node.
_STEPS_PER_NODE = 64


@HOST.register
def partition_for_penalty(signal: Signal, penalty: Array, min_size: int) -> Array:
    cut = np.empty(signal.weight.shape, bool)
    launch(_for_penalty, len(cut), _work(signal), signal, penalty, min_size, cut)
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
def best_subset(signal: Signal, cut: Array, penalty: Array) -> Array:
    """The best of each partition's jumps at this penalty, and at least one. None of them moves."""
    cut = cut.copy()
    launch(_subset, len(cut), 30 * signal.x[0].size, signal, penalty, cut)
    return cut


def _work(signal: Signal) -> int:
    return signal.x[0].size * min(signal.x.shape[1], EXHAUSTIVE)


@allocating_helper
def chosen(nodes: Nodes, candidates: Array, picks: Array, min_size: int) -> Array:
    """The candidates that were picked, each then moved to its best place."""
    for j in range(len(picks)):
        picks[j] = candidates[picks[j]]
    settle(nodes, picks, np.ones(len(picks), np.bool_), min_size)
    return picks


@kernel
def _for_penalty(
    start: int, stop: int, signal: Signal, penalty: Array, min_size: int, cut: Array
) -> None:
    for row in range(start, stop):
        nodes = nodes_of(signal, row)
        if len(nodes.x) <= EXHAUSTIVE:
            edges = best_for_penalty(nodes, penalty[row], min_size)
        else:
            candidates = merge_down(nodes, penalty[row] / 2, np.int64(0), min_size)
            picks = best_for_penalty(pooled(nodes, candidates), penalty[row], min_size)
            edges = chosen(nodes, candidates, picks, min_size)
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
            edges = chosen(nodes, candidates, picks, min_size)
        mark(edges, cut[row])


@kernel
def _finest(start: int, stop: int, signal: Signal, min_size: int, cut: Array) -> None:
    for row in range(start, stop):
        mark(finest(nodes_of(signal, row), min_size), cut[row])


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
