"""The smallest λ that leaves no jump."""

import torch
from torch import Tensor

from .._kernels.rows import TINY, norm, pad, trailing
from .driver import choose, for_means, solve
from .problem import Options, Problem, changes

_PRECISION = 1e-6
_MAX_BISECTIONS = 50


def critical_lam(problem: Problem) -> Tensor:
    """Twice the longest running sum of the residuals about the mean, over the free edges."""
    space, frames = problem.space, problem.space._frames
    constant = problem._replace(free=torch.zeros_like(problem.free))
    mean = solve(for_means(space), constant, Options(tol=0))
    if not space._has_tangents:
        return _search(problem, 2 * mean.objective.sqrt())  # Twice the spread is always enough.
    if frames is None:
        residual = space.logmap(mean.levels[:, :1], problem.y)
    else:  # More accurate on ill-conditioned data.
        anchor, data = frames.anchor(mean.levels), frames.observe(problem.y)
        residual = frames.unroll(anchor, mean.segment, data).residual
    weight = trailing(problem.weight, residual)
    force = weight * residual
    force -= weight * force.sum(1, keepdim=True)  # The mean's own round-off.
    running = pad(force, 1, -1).cumsum(1) * trailing(problem.free, force)
    unit = running.abs().flatten(1).amax(1).clamp(min=TINY)
    running /= trailing(unit, running)
    length = (
        space.inner(mean.levels[:, :1], running).abs().sqrt() if frames is None else norm(running)
    )
    return 2 * unit * length.amax(1) * changes(problem.y).any(1)


def _search(problem: Problem, enough: Tensor) -> Tensor:
    """For spaces with no residuals to sum. Rough fits find it, and a careful one confirms it."""
    enough = enough * (problem.free.any(1) & changes(problem.y).any(1))
    found = _bisect(problem, 0 * enough, enough, Options(rough=True))
    return _bisect(
        problem, found, enough.where(_jumps(problem, found, Options()), found), Options()
    )


def _bisect(problem: Problem, low: Tensor, high: Tensor, options: Options) -> Tensor:
    low, high = low.clone(), high.clone()
    for _ in range(_MAX_BISECTIONS):
        rows = (high - low > _PRECISION * high).nonzero()[:, 0]
        if not len(rows):
            break
        middle = (low + high)[rows] / 2
        jumps = _jumps(problem.rows(rows), middle, options)
        low[rows], high[rows] = middle.where(jumps, low[rows]), middle.where(~jumps, high[rows])
    return high


def _jumps(problem: Problem, lam: Tensor, options: Options) -> Tensor:
    return solve(choose(problem.space, None), problem._replace(lam=lam), options).segment[:, -1] > 0
