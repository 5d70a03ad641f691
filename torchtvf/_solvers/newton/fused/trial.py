"""The fused kernels' test on a device: to fit and differentiate as the CPU does."""

from typing import Any

import torch
from torch import Tensor

from ...._backends.registry import reference
from ...._backends.variants import Variant
from ...._backends.warp.runtime import quiet, require_support
from ...._base import norm
from ...._spaces import Space
from ...adjoint import Optimum
from ...problem import Problem, Steps, normalise
from .. import TOL, newton
from ..hessian import chain_gradients
from .solver import FusedSolver

_AGREEMENT = 1e-7  # on data of order 1
_MAX_ITER = 100


@torch.inference_mode()
def tested_solver(variant: Variant, space: Space, like: Tensor) -> FusedSolver:
    """Raises unless it agrees with the CPU, on points and on a device ``like`` these."""
    require_support(like.device)
    solver, device, problem = FusedSolver(variant), like.device, _problem(space, like.shape[2:])
    expected = reference(newton)(problem, TOL, _MAX_ITER, None, False)
    for start in None, _moved(Steps.through(problem.y, problem.free), device):
        with quiet():
            found = solver.solve(_moved(problem, device), TOL, _MAX_ITER, start, False)
        _compare("a fit", found.steps.values, expected.steps.values)
        _compare("an objective", found.objective, expected.objective)
        _compare("a certificate", found.error_bound, expected.error_bound)

    terms = problem.y, problem.weight, problem.penalty, None, problem.resolution[:, 0]
    optimum, grads = Optimum(*terms, *expected.steps), (expected.levels.sin(), problem.lam + 1)
    with quiet():
        gradients = solver.differentiate(_moved(optimum, device), *(x.to(device) for x in grads))[0]
    for pair in zip(
        gradients[:3], reference(chain_gradients)(optimum, space, *grads), strict=False
    ):
        _compare("a gradient", *pair)
    return solver


def _compare(what: str, found: Any, expected: Any) -> None:
    error = float((found.cpu() - expected).abs().max())
    if not error <= _AGREEMENT * (1 + expected.abs().max()):
        raise ArithmeticError(f"{what} differs from the CPU's by {error:.1g}.")


def _moved(record: Any, device: torch.device) -> Any:
    return record._make(x.to(device) if isinstance(x, Tensor) else x for x in record)


def _problem(space: Space, point: tuple[int, ...]) -> Problem:
    """Small series on the CPU, with weights, a missing point, a tie, edge weights and λ = 0."""
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int) -> Tensor:
        return torch.randn(shape, dtype=torch.float64, device="cpu", generator=generator)

    y = normal(3, 3, *point).repeat_interleave(4, 1) + normal(3, 12, *point) / 4
    if space._geometry.fused == "spd":
        y = torch.matrix_exp((y + y.mT) / max(4, 2 * point[0] ** 0.5))
    elif space._geometry.fused == "sphere":
        y = (y + 3) / norm(y + 3)[..., None]
    weight, edge = (normal(2, 3, 12) / 2).exp()
    weight[:, 5] = 0
    free = weight > 0
    free[:, [0, 9]] = False
    resolution, lam = torch.full_like(weight, 1e-15), weight.new_tensor([0, 0.01, 0.05])
    return Problem(space, y, normalise(weight), free, resolution, lam, edge=edge)
