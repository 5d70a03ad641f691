"""Gradients of the fit, from the optimality conditions with the set of jumps held fixed.

Nothing is unrolled: the backward pass needs only the data and the answer.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._arrays import warn
from ..._kernels.guards import first_order
from ..._kernels.rows import TINY, norm, pad, pool, ratio, take, trailing, used
from ..._kernels.tridiagonal import solve_hessian
from ..._spaces.frames import Curvature, Frames
from ..chunks import in_chunks
from ..problem import ConvergenceWarning, Problem, Solution
from .flat import half, rms

_TOL = 1e-9
_MAX_ITER = 500
# The z of a jump at λ = 0, where its two sides are independent.
_UNCOUPLED = 1e60


def attach(problem: Problem, solution: Solution) -> Solution:
    """The solution, with its levels and objective differentiable in the problem's tensors."""
    resolution = rms(problem.resolution, problem.weight.detach())
    levels, objective = _Implicit.apply(
        problem.space, problem.y, problem.weight, problem.lam, resolution, solution
    )
    return solution._replace(levels=levels, objective=objective)


class _Implicit(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, space: Any, *inputs: Any) -> tuple[Tensor, Tensor]:
        *tensors, solution = inputs
        ctx.frames = space._frames
        ctx.save_for_backward(*tensors, solution.levels, solution.segment)
        return solution.levels.clone(), solution.objective.clone()

    @staticmethod
    @first_order
    def backward(
        ctx: Any, saved: tuple[Tensor, ...], grad_levels: Tensor, grad_objective: Tensor
    ) -> tuple[Tensor | None, ...]:
        def work(rows: slice) -> tuple[Tensor, ...]:
            return _gradients(ctx.frames, *(x[rows] for x in (*saved, grad_levels, grad_objective)))

        parts = zip(*in_chunks(work, saved[0], compiled=True), strict=True)
        return None, *(part[0] if len(part) == 1 else torch.cat(part) for part in parts), None, None


def _gradients(frames: Frames | None, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The gradients in ``y``, the weights and λ."""
    y, weight, lam, resolution, levels, segment, grad_levels, grad_objective = tensors
    if frames is None:
        residual = y - take(levels, segment)
        jumps = _Jumps(levels.diff(dim=1), weight, segment, half(lam), resolution)
        a = jumps.solve_flat(grad_levels)
    else:
        chain = frames.unroll(frames.anchor(levels), segment, frames.observe(y))
        residual, bend = chain.residual, frames.curvature(chain.residual)
        jumps = _Jumps(chain.jump, weight, segment, half(lam), resolution)
        excess = _curvature_terms(jumps, frames.curvature(chain.jump), bend, weight, segment)
        a = _solve_curved(jumps.solve_flat, excess, frames.receive(chain.frame, grad_levels))

    # By the envelope theorem, the objective's gradient ignores the fit's own movement.
    direct = trailing(grad_objective, residual) * residual
    pull = take(a, segment).add_(direct)
    grad_weight = (residual * pull).sum(-1)
    grad_y = pull.add_(direct).mul_(weight[..., None])
    if frames is not None:
        grad_y = bend.deliver(chain.frame, segment, grad_y)
    return grad_y, grad_weight, jumps.slope(a) / 2 + grad_objective * jumps.length.sum(1)


class _Jumps:
    """The fit's segments and jumps, and the Hessian that they would have in a flat space."""

    def __init__(
        self, jump: Tensor, weight: Tensor, segment: Tensor, gamma: Tensor, resolution: Tensor
    ) -> None:
        size, self.gamma = jump.shape[1] + 1, gamma[:, None]
        self.mass = pool(weight, segment, size)
        scale = jump.abs().amax(-1).clamp(min=TINY)  # Squares of the data's units may overflow.
        length = norm(jump / scale[..., None]) * scale
        # At λ = 0 equal neighbours are separate segments, with only round-off between them.
        noise = 64 * resolution[:, None] * (self.gamma == 0)
        self.length = length * (used(segment, size)[:, 1:] & (length > noise))
        self.unit = ratio(jump, self.length[..., None])
        self.z = (self.length / self.gamma).nan_to_num(_UNCOUPLED).clamp(max=_UNCOUPLED)

    def solve_flat(self, rhs: Tensor) -> Tensor:
        return solve_hessian(self.mass, self.z, self.unit, rhs)

    def slope(self, a: Tensor) -> Tensor:
        """The gradient in γ. Equal neighbours leave λ = 0 together, so they count as one."""
        group, size = pad(self.length > 0, 1, 0).cumsum(1), a.shape[1]
        mass = self.mass[..., None]
        a = take(ratio(pool(mass * a, group, size), pool(mass, group, size)), group)
        return -(self.unit * a.diff(dim=1)).sum((1, 2))


def _curvature_terms(
    jumps: _Jumps, at_jumps: Curvature, at_data: Curvature, weight: Tensor, segment: Tensor
) -> Callable[[Tensor], Tensor]:
    """The product with the true Hessian less the flat one."""
    data = at_data.near * trailing(weight, at_data.near)
    tension = trailing(ratio(jumps.gamma / 2, jumps.length), at_jumps.near)
    together = tension * (at_jumps.near - at_jumps.far)
    apart = tension * (at_jumps.near + at_jumps.far)

    def product(a: Tensor) -> Tensor:
        common = at_jumps.scale(together, a[:, 1:] + a[:, :-1])
        opposed = at_jumps.scale(apart, a.diff(dim=1))
        total = pool(at_data.scale(data, take(a, segment)), segment, a.shape[1])
        return total + pad(common + opposed, 1, 0) + pad(common - opposed, 0, 1)

    return product


def _solve_curved(
    solve_flat: Callable[[Tensor], Tensor], excess: Callable[[Tensor], Tensor], rhs: Tensor
) -> Tensor:
    """Conjugate gradients, preconditioned by the flat Hessian.

    That Hessian is huge across a tiny jump, so its products come from a recurrence instead.
    """

    def dot(a: Tensor, b: Tensor) -> Tensor:
        return (a * b).sum((1, 2), keepdim=True)

    solution, residual, flat_image = torch.zeros_like(rhs), rhs, rhs
    direction = solve_flat(rhs)
    energy = dot(residual, direction)
    goal = _TOL**2 * energy
    for _ in range(_MAX_ITER):
        active = ~(energy <= goal) & ~solution[:, :1, :1].isnan()
        if not active.any():
            return solution
        image = flat_image + excess(direction)
        length = torch.where(active, energy / dot(direction, image), 0)
        solution, residual = solution + length * direction, residual - length * image
        smoothed = solve_flat(residual)
        previous, energy = energy, dot(residual, smoothed)
        carry = torch.where(active, energy / previous, 0)
        direction, flat_image = smoothed + carry * direction, residual + carry * flat_image
    warn("The fit's gradient did not converge: its Hessian is nearly singular.", ConvergenceWarning)
    return solution
