"""Newton's method and its gradient as whole solves, in the fused kernels of the back end `warp`.

No device has run those kernels before a user's does. So they first prove themselves on it, and
whatever they leave unsolved is solved again, step by step.
"""

import threading
from typing import Any

import torch
from torch import Tensor

from ...._backends.registry import WARP, reference
from ...._backends.variants import FAILED, Variant, variant_on
from ...._base import warn
from ...._optim import replace_rows, select
from ...._spaces import Space
from ...adjoint import Optimum
from ...problem import Problem, Steps
from .. import hessian
from .. import newton as any_newton

_proven: dict[tuple[Variant, torch.device], Any] = {}
_proving = threading.Lock()


@WARP.register
def newton(problem: Problem, tol: float, max_iter: int, start: Steps | None, rough: bool) -> Any:
    fused = solver_for(problem.space, problem.y, problem.huber)
    if fused is None:
        return NotImplemented
    solution = fused.solve(problem, tol, max_iter, start, rough)
    rows = (~solution.converged).nonzero()[:, 0]
    if not len(rows):
        return solution
    again = reference(any_newton)(select(problem, rows), tol, max_iter, select(start, rows), rough)
    return solution.updated(rows, again)


@WARP.register
def solve_loosely(problem: Problem, accuracy: float, max_iter: int, start: Steps | None) -> Any:
    fused = solver_for(problem.space, problem.y, problem.huber)
    if fused is None:
        return NotImplemented
    return fused.solve_flat(problem, accuracy, max_iter, start)


@WARP.register
def chain_gradients(optimum: Optimum, space: Space, *grads: Tensor) -> Any:
    fused = solver_for(space, optimum.y, optimum.huber)
    if fused is None:
        return NotImplemented
    found, sound = fused.differentiate(optimum, *grads)
    rows = (~sound).nonzero()[:, 0]
    if not len(rows):
        return found
    again = reference(hessian.chain_gradients)(select(optimum, rows), space, *select(grads, rows))
    return replace_rows(found, len(sound), rows, again)


def solver_for(space: Space, y: Tensor, huber: Tensor | None = None) -> Any:
    """The `FusedSolver` for data ``(B, n, *point)`` in a model, or None."""
    variant = variant_on(y.device, space._geometry.fused, y.shape)
    if variant is None or huber is not None:
        return None
    with _proving:
        if y.device not in FAILED and (variant, y.device) not in _proven:
            _prove(variant, space, y)
    return None if y.device in FAILED else _proven[variant, y.device]


def _prove(variant: Variant, space: Space, like: Tensor) -> None:
    try:
        from .trial import tested_solver  # This imports Warp.

        _proven[variant, like.device] = tested_solver(variant, space, like)
    except (torch.OutOfMemoryError, MemoryError):  # That says nothing about the kernels.
        raise
    except Exception as error:  # Drivers and compilers fail in many ways.
        FAILED.add(like.device)
        warn(
            f"The fused kernels ({variant}) failed their test on {like.device}, so slower code "
            f"will give the same results there. The cause: {type(error).__name__}: {error}\n"
            "They need the extra 'gpu', and a GPU and a driver that Warp supports. "
            "TORCHTVF_KERNELS=numba skips them.",
            RuntimeWarning,
        )
