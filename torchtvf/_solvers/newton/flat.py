"""Flat spaces, where this is the group fused lasso: one call of the denoising kernel.

It works in units where the data are of order 1.
"""

import torch
from torch import Tensor

from ..._backends.registry import dispatched
from ..._backends.torch.certificate import certify
from ..._backends.torch.denoise import HUGE_GAMMA, ROUND_OFF, Denoised, denoise
from ..._base import EPS, norm, take
from ..problem import Problem, Solution, Steps

_LARGEST = torch.finfo(torch.float64).max


@dispatched
def solve_flat(problem: Problem, tol: float, max_iter: int, start: Steps | None) -> tuple:
    """The fields of a `Solution`."""
    unit, problem, start = in_units(problem, start)
    return from_units(_solve(problem, tol, max_iter, start), unit)


def _solve(problem: Problem, tol: float, max_iter: int, start: Steps | None) -> Solution:
    y, terms = problem.y, (problem.weight, problem.free, radii(problem))
    levels, step = fit_vectors(y, *terms, start, ROUND_OFF, max_iter)

    report = certify(y - take(levels, step.segment), *terms, step.segment, levels.diff(dim=1))
    bound, converged = report.bound + rms(problem.resolution, problem.weight), step.solved
    if not converged.all():
        converged = converged | (bound <= tol * spread(y, problem.weight))
    return Solution(levels, step.segment, report.objective, bound, converged, step.n_iter)


@dispatched
def solve_loosely(
    problem: Problem, accuracy: float, max_iter: int, start: Steps | None
) -> Solution:
    """For vectors of order 1, with no promise of an objective or a certificate."""
    terms = problem.y, problem.weight, problem.free, radii(problem)
    levels, step = fit_vectors(*terms, start, accuracy, max_iter)
    unknown = torch.full_like(problem.lam, torch.inf)
    return Solution(levels, step.segment, unknown, unknown, step.solved, step.n_iter)


def in_units(problem: Problem, steps: Steps | None) -> tuple[Tensor, Problem, Steps | None]:
    """A length for each series, and the rest in multiples of it."""
    unit = power_of_two(problem.y)
    scaled = problem._replace(
        y=problem.y / unit[:, None, None],
        resolution=problem.resolution / unit[:, None],
        lam=(problem.lam / unit).clamp(max=_LARGEST),
        huber=None if problem.huber is None else (problem.huber / unit).clamp(max=HUGE_GAMMA),
    )
    return unit, scaled, steps and Steps(steps.levels / unit[:, None, None], steps.segment)


def from_units(solution: Solution, unit: Tensor) -> Solution:
    return solution._replace(
        levels=solution.levels * unit[:, None, None],
        objective=solution.objective * unit * unit,
        error_bound=solution.error_bound * unit,
        turn=None if solution.turn is None else solution.turn * unit[:, None],
    )


def fit_vectors(
    y: Tensor,
    weight: Tensor,
    free: Tensor,
    gamma: Tensor,
    start: Steps | None,
    accuracy: float,
    max_iter: int,
) -> tuple[Tensor, Denoised]:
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
    return (lam / 2).clamp(max=HUGE_GAMMA)


def radii(problem: Problem) -> Tensor:
    """``γ`` for data of order 1. One that is round-off beside the others becomes a break."""
    gamma = half(problem.penalty)
    if problem.edge is None:
        return gamma
    return gamma * (gamma >= EPS * gamma.amax(1, keepdim=True).clamp(max=1))


def rms(values: Tensor, weight: Tensor) -> Tensor:
    return (weight * values.square()).sum(1).sqrt()


def spread(y: Tensor, weight: Tensor) -> Tensor:
    """The root-mean-square distance of vectors from their mean."""
    return rms(norm(y - weight[:, None] @ y), weight)


def power_of_two(y: Tensor) -> Tensor:
    """A power of two for each series, so that dividing by it is exact."""
    largest = torch.maximum(y.amax((1, 2)), -y.amin((1, 2))).detach()
    return largest.log2_().floor_().nan_to_num_(neginf=0).exp2_()
