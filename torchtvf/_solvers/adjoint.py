"""Gradients of a fit, on a chain or a graph, by the implicit function theorem.

With the regions held fixed, their levels minimise a smooth function. The backward pass solves
``Hessian · a = gradient`` for each row, and needs only the data and the answer. All is in the
scaling ``½ Σ w d² + Σ γ d``, with ``γ = penalty / 2``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from .._backends.registry import dispatched
from .._backends.torch.huber import huber_cost, huber_weight
from .._base import bounds, first_order, norm, pool, ratio, take, trailing, warn
from .._optim import conjugate_gradients, select
from .._spaces.frames import AtData
from .problem import ConvergenceWarning
from .slices import in_slices

TOL = 1e-9
# A curvature below this share of the usual one is none.
TIED = 1e-10
NOT_CONVERGED = "The fit's gradient did not converge: its Hessian is nearly singular."


class Optimum(NamedTuple):
    """A problem and its answer. The first four get gradients."""

    y: Tensor
    weight: Tensor
    penalty: Tensor
    huber: Tensor | None
    resolution: Tensor  # (B,)
    levels: Tensor  # (B, S, *point)
    region: Tensor  # (B, n): each observation's level
    time: Tensor | None = None  # (B, S): of a curve's levels, as is the z of its knots
    z: Tensor | None = None

    @property
    def device(self) -> torch.device:
        return self.y.device


# From the gradients in the levels and the objective, those in the first four of an `Optimum`.
Backward = Callable[[Optimum, Tensor, Tensor], tuple[Tensor | None, ...]]


class Misfit:
    """The terms ``½ w d²``, in the frames of the regions."""

    def __init__(self, optimum: Optimum, residual: Tensor, curvature: AtData) -> None:
        self.region, self.residual, self.curvature = optimum.region, residual, curvature
        self.pull = optimum.weight
        self.inertia = pool(self.pull, self.region, optimum.levels.shape[1])

    def excess(self, a: Tensor) -> Tensor:
        """The product with their Hessian, less that with ``inertia``."""
        bent = self.curvature.at_start(take(a, self.region)).mul_(self.pull[..., None])
        return pool(bent, self.region, a.shape[1])

    def gradients(self, moved: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """In ``y``, the weights and δ, from ``a`` at each observation and the objective's slope."""
        scaled = trailing(direct, moved) * self.residual
        grad_y = self.curvature.deliver((moved + 2 * scaled).mul_(self.pull[..., None]))
        return grad_y, (self.residual * (moved + scaled)).sum(-1), None


class HuberMisfit(Misfit):
    """Beyond δ an observation pulls less, and its cost has no curvature along its residual.

    ``stiffness_along`` says how hard the penalty resists each region's move along a unit vector.
    """

    def __init__(
        self,
        optimum: Optimum,
        residual: Tensor,
        curvature: AtData,
        stiffness_along: Callable[[Tensor], Tensor],
    ) -> None:
        super().__init__(optimum, residual, curvature)
        assert optimum.huber is not None
        segment, size = self.region, optimum.levels.shape[1]
        self.weight, self.delta, self.distance = optimum.weight, optimum.huber, norm(residual)
        self.share = huber_weight(self.distance, self.delta)
        self.pull = self.weight * self.share
        mass = pool(self.pull, segment, size)
        unit = ratio(residual, self.distance[..., None]) * (self.share < 1)[..., None]

        # A segment that nothing holds along some axis has tied minimisers. It keeps its curvature.
        axis = take(unit, bounds(segment, size)[0])
        by_data = self.pull * (1 - (unit * take(axis, segment)).sum(-1).square())
        held = pool(by_data, segment, size) + stiffness_along(axis) > TIED * mass
        self.unit = unit * (take(held, segment).to(unit) * (1 - TIED / 2))[..., None]
        self.lost = pool(self.pull * self.unit.square().mean(-1), segment, size)
        self.inertia = mass - self.lost

    def excess(self, a: Tensor) -> Tensor:
        along = self.pull * (take(a, self.region) * self.unit).sum(-1)
        removed = pool(along[..., None] * self.unit, self.region, a.shape[1])
        return super().excess(a) + self.lost[..., None] * a - removed

    def gradients(self, moved: Tensor, direct: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        across = moved - (moved * self.unit).sum(-1, keepdim=True) * self.unit
        grad_y = super().gradients(across, direct)[0]
        along, direct = (self.residual * moved).sum(-1), direct[:, None]
        grad_weight = self.share * along + direct * huber_cost(self.distance, self.delta)
        beyond = ratio(along, self.distance) + 2 * direct * (self.distance - self.delta[:, None])
        return grad_y, grad_weight, (self.weight * beyond.where(self.share < 1, 0)).sum(1)


class SparseHessian(NamedTuple):
    """``diag(mass) + Σ tension (I − unit unitᵀ)``, on the differences across flat jumps."""

    mass: Tensor  # (B, S)
    diagonal: Tensor  # (B, S): the preconditioner
    row: Tensor  # (J,), ascending
    tail: Tensor  # (J,): places among the B S regions, as is `head`
    head: Tensor
    tension: Tensor  # (J,)
    unit: Tensor  # (J, d)


class Hessian(Protocol):
    """That of the whole objective at an `Optimum`: a part that is easy to invert, and the rest."""

    misfit: Misfit
    is_easy: bool  # whether there is no rest
    sparse: SparseHessian | None  # the whole of it, for a compiled solve
    tol: float
    max_iter: int

    def receive(self, gradient: Tensor) -> Tensor:
        """Euclidean gradients at the levels, in their frames: ``(B, S, d)``."""

    def precondition(self, rhs: Tensor) -> Tensor:
        """Solve with the easy part."""

    def excess(self, a: Tensor) -> Tensor:
        """The product with the rest."""

    def penalty_gradient(self, a: Tensor, direct: Tensor) -> Tensor: ...


def differentiable(
    optimum: Optimum, objective: Tensor, backward: Backward
) -> tuple[Tensor, Tensor]:
    """The levels and the objective, on the autograd graph."""
    return _Implicit.apply(backward, objective, *optimum)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, backward: Any, objective: Tensor, *optimum: Any) -> tuple[Tensor, Tensor]:
        ctx.of_rows = backward
        ctx.save_for_backward(*optimum)
        return Optimum(*optimum).levels.clone(), objective.clone()

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Any, ...], *grads: Tensor) -> tuple[Tensor | None, ...]:
        optimum = Optimum(*saved)

        def work(rows: slice) -> tuple[Tensor | None, ...]:
            return ctx.of_rows(select(optimum, rows), *select(grads, rows))

        found = in_slices(work, optimum.y, compiled=True)
        return None, None, *found, *[None] * (len(optimum) - len(found))


def gradients(
    hessian: Hessian, grad_levels: Tensor, grad_objective: Tensor
) -> tuple[Tensor | None, ...]:
    """By the envelope theorem, the objective's own gradient ignores the levels' movement."""
    a, misfit = _solve(hessian, hessian.receive(grad_levels)), hessian.misfit
    grad_y, grad_weight, grad_huber = misfit.gradients(take(a, misfit.region), grad_objective)
    return grad_y, grad_weight, hessian.penalty_gradient(a, grad_objective), grad_huber


def _solve(hessian: Hessian, rhs: Tensor) -> Tensor:
    if hessian.is_easy:
        return hessian.precondition(rhs)
    # Squares of the gradient's own units might overflow.
    unit = rhs.abs().amax((1, 2), keepdim=True).clamp(min=torch.finfo(rhs.dtype).tiny)
    solution, converged = solve_adjoint(rhs / unit, hessian)
    if not converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    return solution * unit


@dispatched
def solve_adjoint(rhs: Tensor, hessian: Hessian) -> tuple[Tensor, bool]:
    system = hessian.excess, hessian.precondition, rhs
    return conjugate_gradients(*system, hessian.tol, hessian.max_iter, split=True)
