"""Flat spaces: one call of the denoising kernel, in units where the data are of order 1."""

import torch
from torch import Tensor

from ..._kernels.denoise import ROUND_OFF, Step, denoise
from ..._kernels.optimality import Report, certify
from ..._kernels.rows import norm, take
from ..problem import Problem, Solution, Steps

# Far above lambda_max for data of order 1, and its square is still finite.
_HUGE = 1e100


def solve(problem: Problem, tol: float, max_iter: int, start: Steps | None) -> Solution:
    unit = power_of_two(problem.y)
    y, weight = problem.y / unit[:, None, None], problem.weight
    gamma = half(problem.lam / unit)
    if start is not None:
        start = Steps(start.levels / unit[:, None, None], start.segment)
    levels, step = fit_vectors(y, weight, problem.free, gamma, start, ROUND_OFF, max_iter)

    report = _assess(problem, unit, y, Steps(levels, step.segment))
    converged = step.solved
    if not converged.all():
        converged = converged | (report.bound <= tol * spread(y, weight))
    objective = report.objective * unit * unit
    levels = levels * unit[:, None, None]
    return Solution(levels, step.segment, objective, report.bound * unit, converged, step.n_iter)


def bound(problem: Problem, steps: Steps) -> Tensor:
    unit = power_of_two(problem.y)
    y, levels = problem.y / unit[:, None, None], steps.levels / unit[:, None, None]
    return unit * _assess(problem, unit, y, Steps(levels, steps.segment)).bound


def _assess(problem: Problem, unit: Tensor, y: Tensor, steps: Steps) -> Report:
    """``y``, ``steps`` and the report are in multiples of ``unit``."""
    terms = problem.weight, problem.free, half(problem.lam / unit)
    report = certify(y - steps.values, *terms, steps.segment, steps.levels.diff(dim=1))
    resolution = rms(problem.resolution / unit[:, None], problem.weight)
    return report._replace(bound=report.bound + resolution)


def fit_vectors(
    y: Tensor,
    weight: Tensor,
    free: Tensor,
    gamma: Tensor,
    start: Steps | None,
    accuracy: float,
    max_iter: int,
) -> tuple[Tensor, Step]:
    """The fitted levels of vectors of order 1."""
    if start is None:
        start = Steps(torch.zeros_like(y[:, :1]), torch.zeros_like(free, dtype=torch.long))
        residual = y
    else:
        residual = y - start.values
    jump = start.levels.diff(dim=1)
    step = denoise(residual, weight, weight, free, gamma, start.segment, jump, accuracy, max_iter)
    return take(start.levels, step.origin) + step.move, step


def half(lam: Tensor) -> Tensor:
    """``γ``, for weights that sum to 1."""
    return (lam / 2).clamp(max=_HUGE)


def rms(values: Tensor, weight: Tensor) -> Tensor:
    return (weight * values.square()).sum(1).sqrt()


def spread(y: Tensor, weight: Tensor) -> Tensor:
    """The root-mean-square distance of vectors from their mean."""
    return rms(norm(y - weight[:, None] @ y), weight)


def power_of_two(y: Tensor) -> Tensor:
    """A power of two for each series, so that dividing by it is exact."""
    largest = torch.maximum(y.amax((1, 2)), -y.amin((1, 2)))
    return torch.where(largest > 0, largest.log2().floor().exp2(), 1)
