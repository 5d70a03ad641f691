"""What a segment is, and what is taken out of the data before segments are sought."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import EPS, cuts, norm, take
from .._inputs import Series
from .._segmentation.vectors import Flattened
from .._solvers import Problem, Solution, driver
from .._solvers.newton.hessian import attach
from .._spaces import Euclidean
from .._spaces.euclidean import VECTORS
from .cycles import count_steps, without_cycle
from .habits import column_scales
from .trends import develop, rough_path


class Model(NamedTuple):
    """Those arguments of `detect`."""

    trend: bool = False
    period: float | None = None
    standardize: bool = False


class Prepared(NamedTuple):
    """A batch under a `Model`. What the model does not need is None."""

    problem: Problem  # with its columns scaled, and its angles unwrapped
    tracked: bool  # whether the results need a gradient
    time: Tensor | None  # (B, n)
    scale: Tensor | None  # (B, 1, d)
    period: float | None
    phase: Tensor | None  # (B, n): the time, in the period's unit

    @classmethod
    def of(cls, series: Series, model: Model) -> "Prepared":
        _require_support(series, model)
        problem, time, scale, phase = Problem.of(series), None, None, None
        tracked = driver.needs_gradient(problem, driver.for_means(problem.space).differentiable)
        if model.standardize:
            scale = column_scales(problem)
            y = problem.y / scale
            problem = problem._replace(y=y, resolution=EPS * norm(y.detach()))
        if model.trend or model.period is not None:
            time = series.timeline.elapsed()
            problem = _unwrapped(problem) if problem.space._geometry.unwraps else problem
        if time is not None and model.period is not None:
            phase = count_steps(series.timeline, time) if time.shape[1] > 1 else time
            _require_two_cycles(series, phase, model.period)
        return cls(problem, tracked, time if model.trend else None, scale, model.period, phase)

    def adjusted(self, segment: Tensor | None = None) -> Problem:
        """Without the cycle that goes with these segments, or with none."""
        if self.period is None or self.phase is None:
            return self.problem
        one = torch.zeros_like(self.phase, dtype=torch.long)
        base = self.means(self.problem, one).levels
        segment = one if segment is None else segment
        return without_cycle(self.problem, self.phase, self.period, self.time, segment, base)

    def means(self, problem: Problem, segment: Tensor) -> Solution:
        problem = problem._replace(free=cuts(segment))
        found = driver.node_means(problem)
        return attach(problem, found) if self.tracked and torch.is_grad_enabled() else found


def _unwrapped(problem: Problem) -> Problem:
    """Angles as numbers, so that a trend may go round many times."""
    with torch.no_grad():
        packed = problem.pack(problem.packing())
        path = rough_path(Flattened.of(packed, automatic=False))
        rank = ((problem.weight > 0).cumsum(1) - 1).clamp(min=0)
        lifted = path[:, :1] + take(develop(packed, path), rank)
    y = problem.y + (lifted - problem.y.detach())
    resolution = problem.resolution + 16 * EPS * lifted[..., 0].abs()
    return problem._replace(space=VECTORS, y=y, resolution=resolution)


def _require_support(series: Series, model: Model) -> None:
    space = series.space
    if model.standardize and not isinstance(space, Euclidean):
        raise ValueError(
            f"standardize rescales the columns of vectors, and a point of {space!r} has none. Drop "
            'it, or pass space="euclidean".'
        )
    for name, given in ("trend", model.trend), ("period", model.period):
        if given and not space._embedding.model._geometry.tangents:
            raise ValueError(f"{name} needs tangent vectors, and {space!r} has none. Drop it.")


def _require_two_cycles(series: Series, phase: Tensor, period: float) -> None:
    span = phase[:, -1] - phase[:, 0] + 1
    if (span < 2 * period).any():
        row = int((span < 2 * period).nonzero()[0])
        raise ValueError(
            f"period is {period:g}, but {series.timeline.place('y', row)} spans only {span[row]:g} "
            "steps. With under two cycles, a cycle cannot be told from a change. Drop period."
        )
