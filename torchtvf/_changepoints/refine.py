"""In a curved space, from the best partition of the vectors to the best of the true objective."""

import numpy as np
import torch
from torch import Tensor

from .._backends import host
from .._backends.host import Array, array
from .._base import take
from .._base.ragged import quotient
from .._optim import select
from .._segmentation.vectors import Flattened
from .._solvers import Solution
from .exhaustive import GAIN, SMALL, exhaust, segment_costs
from .moves import Relocations, hopeful_moves

_MOST_ROUNDS = 50


def refine(flat: Flattened, cut: Array, penalty: Array | None, min_size: int) -> Solution:
    """The means of the best partition that can be found from ``cut``.

    ``penalty`` is in the signal's units. Without one, the number of jumps stays.
    """
    if flat.problem.space._geometry.flat:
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
        their_means = select(means, flat.tensor(rows))
        moves = _paying_moves(flat.rows(rows), cut[rows], their_means, min_size)
        if not len(moves.row):
            break
        cut[rows[moves.row], moves.now] = False
        cut[rows[moves.row], moves.to] = True
        rows = rows[np.unique(moves.row)]
        means = means.updated(flat.tensor(rows), flat.rows(rows).means(cut[rows]))
    return cut, means


def _paying_moves(flat: Flattened, cut: Array, means: Solution, min_size: int) -> Relocations:
    """The moves that lower the true objective most, no two of which touch one segment."""
    misfit = flat.misfit(means)
    # A move cannot pay if it costs the vectors more than all that they miss now.
    slack = misfit * (1 + GAIN) - host.misfit(flat.signal, cut)
    if not flat.problem.space._coordinates.contracting:
        slack[:] = np.inf
    costs = _node_costs(flat, means, flat.tensor(host.within_reach(flat.signal, cut, slack)))
    convex = flat.problem.space._geometry.hadamard
    moves = hopeful_moves(flat.signal, cut, costs, quotient(slack, misfit), convex, min_size)
    if not len(moves.row):
        return moves
    row, low, now, high, to = moves
    spans = np.stack([np.tile(row, 4), np.r_[low, now, low, to], np.r_[now, high, to, high]])
    spans, index = np.unique(spans, axis=1, return_inverse=True)
    before, after = segment_costs(flat, *spans)[index].reshape(2, 2, -1).sum(1)

    best = moves.best(before - after, 1)
    best = best[after[best] < before[best] * (1 - GAIN)]
    moves, saving = moves.where(best), (before - after)[best]
    apart = (moves.row[1:] != moves.row[:-1]) | (moves.now[1:] != moves.high[:-1])
    go = np.ones(len(best), bool)
    go[1:] &= apart | (saving[1:] > saving[:-1])
    go[:-1] &= apart | (saving[:-1] >= saving[1:])
    return moves.where(go)


def _node_costs(flat: Flattened, means: Solution, reach: Tensor) -> Array:
    """What `hopeful_moves` needs, about the present means. It is infinite out of ``reach``."""
    problem = flat.problem
    row, point, side = take(reach, flat.node).nonzero(as_tuple=True)
    own = means.segment[row, point]
    levels = means.levels[row, torch.stack([own, own + 2 * side - 1])]
    distance = problem.space.dist(levels, problem.y[row, point]) / flat.tensor(flat.unit)[row]
    costs = distance.new_full((*reach.shape, 2), torch.inf).masked_fill_(reach[..., None], 0)
    found = problem.weight[row, point] * distance.square()
    return array(costs.index_put_((row, flat.node[row, point], side), found.T, accumulate=True))
