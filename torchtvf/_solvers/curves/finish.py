"""From a curve's nodes to a value for every point, inside the series' own space."""

import torch
from torch import Tensor

from ..._base import slots, take, warn
from ..._inputs import Series
from ..._inputs.series import has_own_edge, is_point
from ..nodes import follow
from ..objective import objective
from ..problem import Problem, Solution
from .hessian import attach


def finish(series: Series, problem: Problem, solution: Solution, tracked: bool) -> Solution:
    """Each point becomes a level. A kink belongs to the first point at its time."""
    assert problem.time is not None and solution.turn is not None
    turn, n = solution.turn, problem.y.shape[1]
    solution = attach(problem, solution) if tracked else solution
    if not series.timeline.complete:
        values = follow(problem, solution.levels, turn, problem.time)
        solution = _at_each_point(problem, solution, values)
    elif n == 1 or int(solution.segment[:, -1].min()) < n - 1:  # The nodes are not the points.
        solution = _at_each_point(problem, solution, solution.steps.values)
    values = solution.levels

    inside = series.space._embedding.project(values)
    if inside is values:
        return solution
    # Only a missing point may leave the space for nothing: the objective never reads it.
    left = ((inside != values).flatten(2).any(2) & (problem.weight > 0)).any(1)
    if not left.any():
        return solution._replace(levels=inside)
    warn(
        f"The curve of {series.timeline.place('y', int(left.nonzero()[0]))} leaves "
        f"{series.space!r}, as when quantiles cross or a share falls below 0 ({int(left.sum())} of "
        f"{len(left)} series do). Its values were projected back, so the fit is not exact. A "
        "smaller lam, or order=1, stays nearer to the data."
    )
    return solution._replace(
        levels=inside,
        objective=objective(problem, inside).where(left, solution.objective),
        error_bound=solution.error_bound.masked_fill(left, torch.inf),
    )


def _at_each_point(problem: Problem, solution: Solution, values: Tensor) -> Solution:
    assert solution.turn is not None
    turn = take(solution.turn, solution.segment) * problem.free
    return solution._replace(levels=values, segment=slots(turn), turn=turn)


def require_inside(series: Series, values: Tensor) -> None:
    """A user's space has no projection, and a geodesic can overflow far beyond the data."""
    if series.timeline.complete and not has_own_edge(series.space):
        return
    if (outside := ~is_point(series.space, values)).any():
        timeline, (row, column) = series.timeline, outside.nonzero()[0].tolist()
        column = column if timeline.order is None else int(timeline.order[row, column])
        raise ValueError(
            f"The curve of {timeline.place('y', row)} leaves "
            f"{series.space._format.public or series.space!r} at {timeline.place('y', row, column)}"
            ", and cannot be brought back. Lower lam, drop missing points far beyond the ends, or "
            "use order=1, whose values stay among the data."
        )
