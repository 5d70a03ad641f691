"""Solving checked series: into the solver's coordinates, and back."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import Progress, bounds, cuts, take, trailing, warn, with_value
from .._inputs import Series
from . import driver
from .accuracy import is_doubtful, warn_if_coarse
from .curves.finish import finish, require_inside
from .newton.hessian import attach
from .problem import ConvergenceWarning, Options, Problem, Solution, Steps, changes


class Plan(NamedTuple):
    """How the caller asked for the work to be done."""

    solver: driver.Solver
    options: Options
    progress: bool | None

    @classmethod
    def read(cls, series: Series, solver: Any, tol: Any, max_iter: Any, progress: Any) -> "Plan":
        chosen = driver.choose(series.space, solver, series.order)
        return cls(chosen, Options.read(tol, max_iter), progress)


def run(
    series: Series,
    lam: Tensor,
    plan: Plan,
    init: Tensor | None = None,
    solution: Solution | None = None,
) -> Solution:
    """The solution for ``lam (B,)``, with its levels as points of the series' own space.

    ``solution`` is the solver's, if a search has it already.
    """
    if not len(series.points):
        return Solution.empty(series)
    problem = Problem.of(series, lam)
    tracked = driver.needs_gradient(problem, plan.solver.differentiable)
    start = None if init is None else Steps.through(init, changes(init) & problem.free)
    if solution is None:
        with Progress(plan.progress, len(lam), "fit") as bar:
            options = plan.options._replace(progress=bar)
            solution = driver.solve(plan.solver, problem, options, start)
    if series.order == 2:
        solution = restore(series, lam, finish(series, problem, solution, tracked))
        require_inside(series, solution.levels)
        return solution
    return restore(series, lam, attach(problem, solution) if tracked else solution)


def restore(series: Series, lam: Tensor, solution: Solution) -> Solution:
    """From the solver's coordinates to the series' own space."""
    points = series.points
    levels = series.space._embedding.restore(solution.levels, points.shape[2:])
    solution = solution._replace(levels=levels)
    # Data that are their own fit have an objective of round-off, and so are doubtful too.
    if (is_doubtful(solution) | ~solution.converged).any():
        if series.order == 1:
            solution = _keep_exact_data(solution, points, lam)
        warn_if_short(series, solution.converged)
        warn_if_coarse(series, solution)
    return solution


def node_means(series: Series) -> Solution:
    """Each group of tied times at its Fréchet mean."""
    plan = Plan(driver.for_means(series.space), Options(), None)
    return run(series, series.resolution.new_zeros(len(series.points)), plan)


def warn_if_short(series: Series, converged: Tensor) -> None:
    if not converged.all():
        short = (~converged).nonzero()[:, 0]
        remedy = "Raise max_iter, or loosen tol."
        if series.order == 2 and not series.space._embedding.model._geometry.flat:
            remedy += (
                " A curve may not settle if it winds far round its space, or if the noise is as "
                "large as the space: lower lam, fit shorter stretches, or use order=1."
            )
        warn(
            f"The solver stopped short of its tolerance on {len(short)} of {len(converged)} "
            f"series, first on {series.timeline.place('y', int(short[0]))}. {remedy}",
            ConvergenceWarning,
        )


def _keep_exact_data(solution: Solution, points: Tensor, lam: Tensor) -> Solution:
    """Where the data are their own fit (they are constant, or λ is 0), return them exactly."""
    if not ((lam == 0) | (points[:, 0] == points[:, -1])[..., None].flatten(1).all(1)).any():
        return solution
    penalised = ~(cuts(solution.segment) & (lam[:, None] == 0))
    first_entry = points[..., None].flatten(2)[..., 0]  # This alone settles most series.
    if (changes(first_entry) & penalised).any(1).all():
        return solution
    exact = ~(changes(points) & penalised).any(1)
    data = take(points, bounds(solution.segment, solution.levels.shape[1])[0])
    levels = torch.where(trailing(exact, data), data, solution.levels)
    return solution._replace(
        levels=with_value(levels, solution.levels),
        objective=with_value(solution.objective * ~exact, solution.objective),
        error_bound=solution.error_bound.masked_fill(exact, 0),
        converged=solution.converged | exact,
    )
