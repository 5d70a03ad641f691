"""The smallest λ that leaves no jump."""

import torch
from torch import Tensor

from .._kernels.rows import norm, pad
from .driver import solve
from .problem import Options, Problem, changes


def critical_lam(problem: Problem) -> Tensor:
    """Twice the longest running sum of the residuals about the mean, over the free edges."""
    mean = solve(problem._replace(free=torch.zeros_like(problem.free)), Options(tol=0))
    frames = problem.space._frames
    if frames is None:
        residual = problem.y - mean.levels[:, :1]
    else:
        anchor, data = frames.anchor(mean.levels), frames.observe(problem.y)
        residual = frames.unroll(anchor, mean.segment, data).residual
    weight = problem.weight[..., None]
    force = weight * (residual - weight.mT @ residual)  # Takes out the mean's own round-off.
    running = pad(force, 1, -1).cumsum(1) * problem.free[..., None]
    unit = running.abs().amax((1, 2)).clamp(min=torch.finfo(running.dtype).tiny)
    longest = unit * norm(running / unit[:, None, None]).amax(1)
    return 2 * longest * changes(problem.y).any(1)
