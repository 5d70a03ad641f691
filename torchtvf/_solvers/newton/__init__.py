"""The exact solver, for spaces that have frames."""

import torch
from torch import Tensor

from ..._backends.registry import dispatched
from ..._base import number_segments, pad, pool, take
from ..._spaces import Space
from ..problem import Options, Problem, Solution, Steps, all_change, changes
from . import curved, flat, means

TOL = 1e-9
ROUGH_TOL = 1e-5
MAX_ITER = 1000


def supports(space: Space) -> bool:
    return space._geometry.frames is not None


def solve(problem: Problem, options: Options, start: Steps | None) -> Solution:
    default = ROUGH_TOL * options.coarseness if options.rough else TOL
    tol = default if options.tol is None else options.tol
    max_iter = MAX_ITER if options.max_iter is None else options.max_iter
    rough = options.rough and options.tol is None
    if problem.space._geometry.flat and problem.huber is None:
        solution = _prepare_and_solve(problem, tol, max_iter, start, rough)
    else:
        # Inference mode saves a tenth of a short fit's rounds. Autograd needs ordinary copies.
        with torch.inference_mode():
            solution = _prepare_and_solve(problem, tol, max_iter, start, rough)
        solution = Solution(*(field.clone() for field in solution if field is not None))
    options.progress.advance(len(problem.y))
    return solution


def _prepare_and_solve(
    problem: Problem, tol: float, max_iter: int, start: Steps | None, rough: bool
) -> Solution:
    pooled = _pool_equal_neighbours(problem)
    if start is not None and pooled is not problem:
        start = Steps.through(start.values, changes(start.segment) & pooled.free)
    if (search := problem.space._geometry.global_start) is not None:
        values = search(pooled.y, pooled.weight, pooled.free, pooled.penalty, pooled.huber)
        start = Steps.through(values, changes(values) & pooled.free)
    return newton(pooled, tol, max_iter, start, rough)


@dispatched
def newton(
    problem: Problem, tol: float, max_iter: int, start: Steps | None, rough: bool
) -> Solution:
    """The whole solve, which a back end may replace."""
    if not problem.space._geometry.flat:
        return curved.solve(problem, tol, max_iter, start, rough)
    if problem.huber is None:
        return Solution(*flat.solve_flat(problem, tol, max_iter, start))
    unit, problem, start = flat.in_units(problem, start)
    return flat.from_units(curved.solve(problem, tol, max_iter, start, rough), unit)


def bound(problem: Problem, steps: Steps) -> Tensor:
    """The certificate of any step function; infinite where the space has none."""
    if not supports(problem.space):
        return torch.full_like(problem.lam, torch.inf)
    if not problem.space._geometry.flat:
        return curved.bound(problem, steps)
    unit, scaled, start = flat.in_units(problem, steps)
    assert start is not None
    return unit * curved.bound(scaled, start)


def _pool_equal_neighbours(problem: Problem) -> Problem:
    """Forbid jumps between equal observations. No minimiser has one, but round-off could."""
    if all_change(problem.y):
        return problem
    changed = changes(problem.y)
    repeats = problem.free > changed
    # At λ = 0 they stay apart, since each then follows its own observation in the gradient.
    if not repeats.any() or not (repeats := repeats & (problem.lam[:, None] > 0)).any():
        return problem
    node, size = number_segments(problem.free)
    mixed = take(pool((changed & ~problem.free).long(), node, size) > 0, node)
    repeats = repeats & ~mixed & ~pad(mixed, 1, -1)
    if problem.edge is not None:
        # A jump does go between equal observations if that edge is the cheapest nearby.
        edge = pool(problem.edge * problem.free, node, size)
        dearest = take(torch.maximum(pad(edge, 1, -1), pad(edge, -1, 1)), node)
        repeats &= (problem.edge >= dearest) & (problem.edge > 0)
    return problem._replace(free=problem.free & ~repeats)
