"""The second order, in which the penalty is on the velocity and the fit a chain of geodesics."""

import torch
from torch import Tensor

from ..._backends.torch.trend_filter import ACCURACY, MAX_ITER
from ..._base import norm, warn
from ..._optim import either, replace_rows, select
from .. import newton
from ..newton.flat import from_units, in_units
from ..nodes import Nodes
from ..problem import ConvergenceWarning, Options, Problem, Solution, Steps
from . import flat, rounds, starts

# Anderson's method keeps many rounds, so a slice holds this many times fewer series.
COPIES = 8
# Beyond any λ at which data of order 1 could turn.
_STRAIGHT = 1e100
_FAR_BETTER = 0.5
# The tolerance for `critical_lam`, and the share by which that is raised to leave no kink.
_FINEST, _MARGIN = 1e-11, 1e-7


def solve(problem: Problem, options: Options, start: Steps | None) -> Solution:
    """It has a level for each node."""
    default = newton.ROUGH_TOL if options.rough else newton.TOL
    tol = default if options.tol is None else options.tol
    if not problem.space._geometry.flat:
        solution = _in_rounds(problem, tol, options.max_iter, start).solution
    elif problem.huber is None:
        solution = Solution(*flat.solve_flat_curves(problem, tol, options.max_iter or MAX_ITER))
    else:
        unit, scaled, start = in_units(problem, start)
        solution = from_units(_in_rounds(scaled, tol, options.max_iter, start).solution, unit)
    options.progress.advance(len(problem.y))
    return solution


def critical_lam(problem: Problem) -> Tensor:
    """Twice the longest ``u`` of the best single geodesic."""
    nodes, unit = Nodes.of(problem), torch.ones_like(problem.lam)
    if problem.space._geometry.flat:
        unit, problem, _ = in_units(problem, None)
    problem = problem._replace(lam=_STRAIGHT * nodes.duration)
    if problem.space._geometry.flat and problem.huber is None:
        u, margin = flat.filtered(problem, nodes, problem.y, ACCURACY).u, 0.0
    else:
        (solution, u), margin = _in_rounds(problem, _FINEST, None, None), _MARGIN
        if short := int((~solution.converged).sum()):
            warn(
                f"No best geodesic was found for {short} of {len(u)} series, so their lambda_max "
                "is only a guess. They may wind far round their space: fit shorter stretches.",
                ConvergenceWarning,
            )
    return 2 * (1 + margin) * norm(u).amax(1) * nodes.duration * unit


def _in_rounds(
    problem: Problem, tol: float, max_iter: int | None, start: Steps | None
) -> rounds.Answer:
    nodes, data = Nodes.of(problem), problem.frames.observe(problem.y)
    first = (
        starts.from_sketch(problem, nodes, data)
        if start is None
        else starts.given(problem, nodes, start)
    )
    answer = rounds.solve(problem, nodes, data, first, tol, max_iter)
    geometry = problem.space._geometry
    if geometry.flat or geometry.hadamard or problem.knots is not None:
        return answer

    # A sketch folds a series that winds round the space. The data's own path does not.
    path, promise = starts.along_the_data(problem, nodes, data)
    found = answer.solution
    rows = (~found.converged | (promise < starts.BETTER * found.objective)).nonzero()[:, 0]
    if not len(rows):
        return answer
    other = rounds.solve(*select((problem, nodes, data, path), rows), tol, max_iter)
    whole, answer, better = answer, select(answer, rows), other.solution
    # The first may be a poor local minimum, which only a second that converges can rule out.
    doubtful = ~better.converged & (promise[rows] < _FAR_BETTER * answer.solution.objective)
    both = either(doubtful | (better.objective < answer.solution.objective), other, answer)
    return replace_rows(whole, len(data), rows, both)
