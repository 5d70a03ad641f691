"""The smallest λ that leaves no jump."""

import torch
from torch import Tensor

from .._kernels.rows import TINY, norm, pad, trailing
from .driver import for_means, solve
from .problem import Options, Problem, changes


def critical_lam(problem: Problem) -> Tensor:
    """Twice the longest running sum of the residuals about the mean, over the free edges."""
    space, frames = problem.space, problem.space._frames
    constant = problem._replace(free=torch.zeros_like(problem.free))
    mean = solve(for_means(space), constant, Options(tol=0))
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
