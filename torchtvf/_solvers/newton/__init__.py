"""The exact solver, for spaces that are flat or have frames."""

import torch
from torch import Tensor

from ..._kernels.rows import number_segments, pad, pool, take
from ..._spaces import Space
from ..problem import Options, Problem, Solution, Steps, changes
from . import curved, flat, means

__all__ = ["TOL", "bound", "means", "solve", "supports"]

TOL = 1e-9
ROUGH_TOL = 1e-5
MAX_ITER = 1000


def supports(space: Space) -> bool:
    return space._is_flat or space._frames is not None


def solve(problem: Problem, options: Options, start: Steps | None) -> Solution:
    tol = (ROUGH_TOL if options.rough else TOL) if options.tol is None else options.tol
    max_iter = MAX_ITER if options.max_iter is None else options.max_iter
    # Inference mode saves a tenth of a short fit. Autograd needs the ordinary copies below.
    with torch.inference_mode():
        pooled = _pool_equal_neighbours(problem)
        if start is not None and pooled is not problem:
            start = Steps.through(start.values, changes(start.segment) & pooled.free)
        if problem.space._is_flat:
            solution = flat.solve(pooled, tol, max_iter, start)
        else:
            solution = curved.solve(
                pooled, tol, max_iter, start, options.rough and options.tol is None
            )
    options.progress.advance(len(problem.y))
    return Solution(*(field.clone() for field in solution))


def bound(problem: Problem, steps: Steps) -> Tensor:
    """The certificate of any step function; infinite where the space has none."""
    if not supports(problem.space):
        return torch.full_like(problem.lam, torch.inf)
    return (flat if problem.space._is_flat else curved).bound(problem, steps)


def _pool_equal_neighbours(problem: Problem) -> Problem:
    """Forbid jumps between equal observations. No minimiser has one, but round-off could."""
    changed = changes(problem.y)
    # At λ = 0 they stay apart, since each then follows its own observation in the gradient.
    repeats = problem.free & ~changed & (problem.lam[:, None] > 0)
    if not repeats.any():
        return problem
    node, size = number_segments(problem.free)
    mixed = take(pool((changed & ~problem.free).long(), node, size) > 0, node)
    return problem._replace(free=problem.free & ~(repeats & ~mixed & ~pad(mixed, 1, -1)))
