"""From a curve's nodes to a value for every point, inside the series' own space."""

import torch
from torch import Tensor

from ..._base import slots, take, warn
from ..._inputs import Series
from ..._inputs.series import is_point
from ..nodes import follow
from ..objective import objective
from ..problem import Problem, Solution
from .hessian import attach


def finish(series: Series, problem: Problem, solution: Solution, tracked: bool) -> Solution:
    """Each point becomes a level. A kink belongs to the first point at its time."""
    assert problem.time is not None and solution.turn is not None
    turn = solution.turn
    solution = attach(problem, solution) if tracked else solution
    if series.timeline.complete:
        values = solution.steps.values
    else:
        values = follow(problem, solution.levels, turn, problem.time)
    turn = take(turn, solution.segment) * problem.free
    solution = solution._replace(levels=values, segment=slots(turn), turn=turn)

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


def require_inside(series: Series, values: Tensor) -> None:
    """A user's space has no projection, and a geodesic can overflow far beyond the data."""
    if (outside := ~is_point(series.space, values)).any():
        timeline, (row, column) = series.timeline, outside.nonzero()[0].tolist()
        column = column if timeline.order is None else int(timeline.order[row, column])
        raise ValueError(
            f"The curve of {timeline.place('y', row)} leaves "
            f"{series.space._format.public or series.space!r} at {timeline.place('y', row, column)}"
            ", and cannot be brought back. Lower lam, drop missing points far beyond the ends, or "
            "use order=1, whose values stay among the data."
        )
