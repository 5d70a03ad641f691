"""What a segment is, and what is taken out of the data before segments are sought."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import EPS, cuts, norm, pool, take
from .._inputs import Series
from .._segmentation.vectors import Flattened
from .._solvers import Problem, Solution, driver
from .._solvers.newton.hessian import attach
from .._spaces import Euclidean
from .._spaces.euclidean import VECTORS
from .cycles import Cycle, Waves, fit_cycle
from .habits import column_scales
from .periods import Period, Readings
from .trends import Geodesics, develop, rough_path


class Model(NamedTuple):
    """Those arguments of `detect`, and how the periods were read."""

    trend: bool = False
    periods: tuple[Period, ...] = ()
    standardize: bool = False
    reading: Tensor | None = None  # (B,): each series' `Reading`, once it is chosen

    @classmethod
    def of(cls, settings: dict[str, Any], reading: Tensor | None) -> "Model":
        if "trend" not in settings:
            return cls()
        periods = tuple(Period(*period) for period in settings["periods"])
        return cls(settings["trend"], periods, settings["standardize"], reading)

    def settings(self) -> dict[str, Any]:
        """The arguments as plain data, which a result stores. The default has none."""
        if not (self.trend or self.periods or self.standardize):
            return {}
        periods = tuple(tuple(period) for period in self.periods)
        return {"trend": self.trend, "periods": periods, "standardize": self.standardize}


class Prepared(NamedTuple):
    """A batch under a `Model`. What the model does not need is None."""

    problem: Problem  # with its columns scaled, and its angles unwrapped
    tracked: bool  # whether the results need a gradient
    time: Tensor | None  # (B, n)
    scale: Tensor | None  # (B, 1, d)
    waves: Waves | None
    # (B, n, d) for vectors, and else (B, n, 1): how far a dtype below float64 has moved the data.
    rounding: Tensor | None

    @classmethod
    def of(cls, series: Series, model: Model) -> "Prepared":
        _require_support(series, model)
        problem, scale, waves, rounding = Problem.of(series), None, None, None
        tracked = driver.needs_gradient(problem, driver.for_means(problem.space).differentiable)
        # Rounding leaves a level constant, but turns a line or a wave into stairs.
        moves = model.trend or bool(model.periods)
        eps = torch.finfo(series.real_dtype).eps if moves else EPS
        if model.standardize:
            scale = column_scales(problem, eps)
            y = problem.y / scale
            problem = problem._replace(y=y, resolution=EPS * norm(y.detach()))
        if eps > EPS:
            by_column = isinstance(series.space, Euclidean)
            rounding = _rounding(problem, eps, by_column)
        if moves and problem.space._geometry.unwraps:
            problem = _unwrapped(problem)
        if model.reading is not None:
            phases = Readings.of(model.periods, series.timeline).chosen(model.reading)
            waves = Waves.of(phases, problem.weight)
        time = series.timeline.instants().elapsed if model.trend else None
        return cls(problem, tracked, time, scale, waves, rounding)

    @property
    def unit(self) -> Tensor | float:
        """What the problem's vectors were divided by."""
        return 1 if self.scale is None else self.scale

    def restore(self, series: Series, points: Tensor) -> Tensor:
        """The nearest points of the series' own space, which a line or a cycle may leave."""
        embedding = series.space._embedding
        return embedding.restore(embedding.project(points * self.unit), series.points.shape[2:])

    def cycle(self, segment: Tensor) -> Cycle | None:
        """The one that goes with these segments, in the tangent space at the series' mean."""
        if self.waves is None:
            return None
        base = self.means(self.problem, torch.zeros_like(segment)).levels
        return fit_cycle(self.problem, self.waves, self.time, segment, base)

    def without(self, cycle: Cycle | None) -> Problem:
        problem = self.problem
        if cycle is None:
            return problem
        return problem._replace(y=cycle.shift(problem.space, problem.y, -cycle.vectors))

    def adjusted(self, segment: Tensor | None = None) -> Problem:
        """The data in which changes are sought, given these segments or only one."""
        if self.waves is None and self.rounding is None:
            return self.problem
        if segment is None:
            segment = torch.zeros_like(self.problem.free, dtype=torch.long)
        problem = self.without(self.cycle(segment))
        return problem._replace(resolution=self._resolution(problem, segment))

    @torch.no_grad()
    def _resolution(self, problem: Problem, segment: Tensor) -> Tensor:
        """That of the data's dtype, where the segments leave nothing but its rounding.

        Elsewhere noise dithers the rounding, and changes far below it can be found.
        """
        if self.rounding is None:
            return problem.resolution
        means = self.means(problem, segment)
        fitted = means.steps.values
        if self.time is not None:
            fitted = Geodesics.of(problem, self.time, means).at(problem, self.time, segment)
        if self.rounding.shape[2] > 1:
            error = fitted - problem.y
        else:
            error = problem.space.dist(fitted, problem.y)[..., None]
        excess = problem.weight[..., None] * (error.square() - self.rounding.square())
        noiseless = (pool(excess, segment, means.levels.shape[1]) <= 0).all(2).all(1, keepdim=True)
        # A search ignores gains below the square of four resolutions.
        return problem.resolution.maximum(noiseless * norm(self.rounding) / 4)

    def means(self, problem: Problem, segment: Tensor) -> Solution:
        problem = problem._replace(free=cuts(segment))
        found = driver.node_means(problem)
        return attach(problem, found) if self.tracked and torch.is_grad_enabled() else found


def _rounding(problem: Problem, eps: float, by_column: bool) -> Tensor:
    if not by_column:
        return eps / EPS * problem.resolution[..., None]
    y = problem.y.detach()
    # Half a last digit. A line that nears zero was summed from larger terms, and has more.
    swing = (y - y.median(1, keepdim=True).values).abs()
    return eps * (y.abs() / 2 + swing.minimum(y.abs()))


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
    for name, given in ("trend", model.trend), ("period", model.periods):
        if given and not space._embedding.model._geometry.tangents:
            raise ValueError(f"{name} needs tangent vectors, and {space!r} has none. Drop it.")
