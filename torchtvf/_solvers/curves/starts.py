"""Where the rounds begin. The noisy data will not do: their path turns the frames at random."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import norm, pad, ratio, slots, take
from ..nodes import Nodes
from ..problem import Problem, Steps
from . import flat
from .unrolled import positions

_ACCURACY = 1e-2
# A second start is tried if it promises an objective below this share of the first's.
BETTER = 0.9


class Start(NamedTuple):
    anchor: Tensor  # (B, S, ...)
    z: Tensor  # (B, S)


def given(problem: Problem, nodes: Nodes, start: Steps) -> Start:
    anchor = problem.frames.anchor(take(start.levels, take(start.segment, nodes.first)))
    return Start(anchor, flat.free_knots(problem, nodes))


def from_sketch(problem: Problem, nodes: Nodes, data: Tensor) -> Start:
    fit = flat.filtered(problem, nodes, problem.frames.sketch(data), _ACCURACY)
    return Start(problem.frames.lift(fit.x, take(data, nodes.first), data), fit.z)


def along_the_data(problem: Problem, nodes: Nodes, data: Tensor) -> tuple[Start, Tensor]:
    """From a moving average, with the objective that the flat fit along it promises."""
    frames = problem.frames
    path = moving_average(problem, nodes, data)
    chain = frames.unroll(path, nodes.of_point, data)
    along = positions(chain.jump)
    rolled = take(along, nodes.of_point) + chain.residual
    fit = flat.filtered(problem, nodes, rolled, _ACCURACY)
    distance, turn = norm(rolled - take(fit.x, nodes.of_point)), norm(fit.z[..., None] * fit.u)
    return Start(path, fit.z), flat.objective(problem, flat.radius(problem, nodes), distance, turn)


def moving_average(problem: Problem, nodes: Nodes, data: Tensor) -> Tensor:
    sums = nodes.pool(problem.weight[..., None] * problem.frames.sketch(data))
    return problem.frames.lift(_smoothed(sums, nodes.mass), take(data, nodes.first), data)


def _smoothed(sums: Tensor, mass: Tensor) -> Tensor:
    """Over the width, among powers of two, that best predicts each node from its neighbours."""
    size, slot, count = mass.shape[1], slots(mass), (mass > 0).sum(1)
    both = torch.cat([sums, mass[..., None]], 2)
    running, own = pad(both.cumsum(1), 1, 0), ratio(sums, mass[..., None])
    # Where neighbours say little more than the mean does, as in a fast turn, each node is its own.
    best, least = own, BETTER * (mass * norm(own - sums.sum(1, True)).square()).sum(1)
    for reach in (2**k for k in range(size.bit_length() - 1)):
        window = take(running, (slot + reach + 1).clamp(max=size))
        window = window - take(running, (slot - reach).clamp(min=0))
        others = window - both
        error = (mass * norm(own - ratio(others[..., :-1], others[..., -1:])).square()).sum(1)
        wins = (error < least) & (2 * reach <= count)
        best = ratio(window[..., :-1], window[..., -1:]).where(wins[:, None, None], best)
        least = error.where(wins, least)
    return best
