"""Segments that are geodesics, run at constant speed."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import host
from .._backends.signal import Level
from .._base import pad, pool, ratio, slots, take, trailing
from .._segmentation.vectors import Flattened
from .._solvers import Problem, Solution
from .._solvers.objective import misfit

# A first path through the data has segments of at least and of about so many points.
_SHORTEST, _USUAL = 4, 8


class Geodesics(NamedTuple):
    """Each passes through its segment's Fréchet mean at the segment's mean time."""

    means: Solution
    middle: Tensor  # (B, S)
    velocity: Tensor  # (B, S, *point)

    @classmethod
    def of(cls, problem: Problem, time: Tensor, means: Solution) -> "Geodesics":
        """The velocity is the slope of the logarithms there, which in a flat space is the best."""
        logs = problem.space.logmap(means.steps.values, problem.y)
        return cls(means, *slopes(logs, problem.weight, time, means.segment))

    def at(self, problem: Problem, time: Tensor, segment: Tensor) -> Tensor:
        base, velocity = take(self.means.levels, segment), take(self.velocity, segment)
        return problem.space.expmap(
            base, trailing(time - take(self.middle, segment), base) * velocity
        )


def slopes(x: Tensor, weight: Tensor, time: Tensor, segment: Tensor) -> tuple[Tensor, Tensor]:
    """Each segment's mean time, and the slope of ``x`` on time, by least squares."""
    size = int(segment.max()) + 1
    # Times count from the segment's own, so that a segment of one time has exactly no spread.
    own = torch.zeros_like(time[:, :size]).scatter_reduce(
        1, segment, time.where(weight > 0, -torch.inf), "amax", include_self=False
    )
    since = time - take(own, segment)
    middle = ratio(pool(weight * since, segment, size), pool(weight, segment, size))
    since = since - take(middle, segment)
    spread = pool(weight * since.square(), segment, size)
    moment = pool(trailing(weight * since, x) * x, segment, size)
    return own + middle, ratio(moment, trailing(spread, moment))


def pack(problem: Problem, time: Tensor | None) -> tuple[Problem, Tensor | None]:
    """`Problem.pack`, with the times of a trend."""
    packing = problem.packing()
    return problem.pack(packing), None if time is None else take(time, packing)


def is_developed(problem: Problem) -> bool:
    """Whether geodesics are sought along a path. Otherwise the space's own vectors must do."""
    geometry = problem.space._geometry
    return not geometry.flat and geometry.frames is not None


def rough_path(flat: Flattened) -> Tensor:
    """``(B, n, *point)``: the means of short segments, which end at any sharp change."""
    signal = flat.signal._replace(cost=Level())
    cut, rows = host.finest_partition(signal, _SHORTEST), np.arange(len(signal.x))
    while len(rows := rows[_USUAL * cut[rows].sum(1) > signal.length[rows]]):
        endless = np.full(len(rows), np.inf)
        cut[rows] = host.coarsen(signal, rows, cut[rows], endless, 0 * rows, _SHORTEST)
    return flat.means(cut).steps.values


def closer_path(problem: Problem, time: Tensor, means: Solution, rough: Tensor) -> Tensor:
    """The fitted geodesics, which carry less noise than the ``rough`` path, unless they fit ill."""
    fitted = Geodesics.of(problem, time, means).at(problem, time, means.segment)
    close = misfit(problem, fitted) <= 4 * misfit(problem, rough)
    return fitted.where(trailing(close, fitted), rough)


def develop(problem: Problem, path: Tensor) -> Tensor:
    """Vectors, by rolling the space along a path, which turns the geodesics on it into lines."""
    frames = problem.frames
    chain = frames.unroll(frames.anchor(path), slots(path), frames.observe(problem.y))
    return pad(chain.jump.cumsum(1), 1, 0) + chain.residual
