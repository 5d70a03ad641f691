"""In a curved space, from the best partition of the vectors to the best of the true objective."""

import numpy as np
import torch
from torch import Tensor

from .._kernels.compiled.runtime import Array, array
from .._kernels.rows import pool, take
from .._solvers import Solution
from .exhaustive import GAIN, SMALL, exhaust
from .search.partition import best_moves, within_reach
from .vectors import Flattened

_MOST_ROUNDS = 50


def refine(flat: Flattened, cut: Array, penalty: Array | None, min_size: int) -> Solution:
    """The means of the best partition that can be found from ``cut``.

    ``penalty`` is in the signal's units. Without one, the number of jumps stays.
    """
    if flat.problem.space._is_flat:
        return flat.means(cut)
    cut, means = _descend(flat, cut, min_size)
    length, observations = flat.signal.length.astype(float), flat.signal.seen[:, -1]
    numbers = length**2 * observations / 6 * flat.problem.y[0, 0].numel()
    rows = np.flatnonzero(numbers <= SMALL)
    if not len(rows):
        return means

    jumps, now = np.arange(int(length[rows].max())), cut[rows].sum(1, keepdims=True)
    price = np.where(jumps == now, 0, np.inf) if penalty is None else penalty[rows, None] * jumps
    best = exhaust(flat.rows(rows), price, cut[rows], flat.misfit(means)[rows], min_size)
    changed = (best != cut[rows]).any(1)
    if not changed.any():
        return means
    rows = rows[changed]
    return means.updated(flat.tensor(rows), flat.rows(rows).means(best[changed]))


def _descend(flat: Flattened, cut: Array, min_size: int) -> tuple[Array, Solution]:
    """Move boundaries for as long as that lowers the objective, with the means found afresh."""
    cut, means, rows = cut.copy(), flat.means(cut), np.arange(len(cut))
    for _ in range(_MOST_ROUNDS):
        trial = _move(flat.rows(rows), cut[rows], means.rows(flat.tensor(rows)), min_size)
        moved = (trial != cut[rows]).any(1)
        rows, trial = rows[moved], trial[moved]
        if not len(rows):
            break
        found = flat.rows(rows).means(trial)
        better = array(found.objective) < array(means.objective)[rows] * (1 - GAIN)
        if not better.any():
            break
        rows = rows[better]
        cut[rows] = trial[better]
        means = means.updated(flat.tensor(rows), found.rows(flat.tensor(better)))
    return cut, means


def _move(flat: Flattened, cut: Array, means: Solution, min_size: int) -> Array:
    """The partition after the best moves that do not touch each other."""
    place, saving = best_moves(flat.signal, cut, _surcharges(flat, cut, means), min_size)
    row, node = np.nonzero(cut)
    saving, apart = saving[row, node], row[1:] != row[:-1]
    go = saving > 0
    go[1:] &= apart | (saving[1:] > saving[:-1])
    go[:-1] &= apart | (saving[:-1] >= saving[1:])
    row, node, moved = row[go], node[go], cut.copy()
    moved[row, node] = False
    moved[row, place[row, node]] = True
    return moved


def _surcharges(flat: Flattened, cut: Array, means: Solution) -> Array:
    """``(B, m, 2)``: what the vectors miss of a node's cost in the segment before, and after.

    The vectors then need only say how far the means would follow a move, which is second order.
    """
    problem, size = flat.problem, means.levels.shape[1]
    x, weight, segment = map(flat.tensor, (flat.signal.x, flat.signal.weight, cut.cumsum(1)))
    share = weight / take(pool(weight, segment, size), segment)
    centres, unit = pool(x * share[..., None], segment, size), flat.tensor(flat.unit)

    # A move cannot pay if it costs the vectors more than all that they miss now.
    seen = (weight * (x - take(centres, segment)).square().sum(-1)).sum(1)
    slack = flat.misfit(means) * (1 + GAIN) - array(seen)
    slack = slack if problem.space._vectors_contract else np.full_like(slack, np.inf)
    reach = within_reach(flat.signal, cut, slack)
    row, node, side = flat.tensor(reach).nonzero(as_tuple=True)

    def in_vectors(level: Tensor) -> Tensor:
        return weight[row, node] * (x[row, node] - centres[row, level]).square().sum(-1)

    own = segment[row, node]
    surcharge = torch.full_like(flat.tensor(reach), torch.inf, dtype=x.dtype)
    surcharge[row, node, side] = in_vectors(own) - in_vectors(own + 2 * side - 1)

    row, point, side = take(flat.tensor(reach), flat.node).nonzero(as_tuple=True)
    own = means.segment[row, point]
    levels = means.levels[row, torch.stack([own, own + 2 * side - 1])]
    here, there = (problem.space.dist(levels, problem.y[row, point]) / unit[row]).square()
    rise = problem.weight[row, point] * (there - here)
    return array(surcharge.index_put_((row, flat.node[row, point], side), rise, accumulate=True))
