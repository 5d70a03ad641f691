"""The Hessian of a curve's objective, over the curves that keep its kinks.

In a flat space those are a subspace, and one kernel solves on it. In a curved one that solve is
repeated, with what curvature adds held fixed each time, as in the rounds of the fit.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._backends.torch.splines import FREE, Bent, change_of_slope, interior, solve_kinks
from ..._base import TINY, norm, pad, pool, ratio, slots, warn
from ..._optim import fixed_point
from ..._spaces.capabilities import Geometry
from ..adjoint import (
    NOT_CONVERGED,
    TOL,
    HuberMisfit,
    Misfit,
    Optimum,
    SparseHessian,
    differentiable,
    gradients,
)
from ..newton.flat import half, rms
from ..nodes import Nodes, inverse_steps
from ..problem import ConvergenceWarning, Problem, Solution
from . import flat
from .unrolled import Bending, positions

_MAX_ITER = 2000
# Central differences leave noise, at which a gradient this close is accepted.
_ENOUGH = 1e-6


def attach(problem: Problem, solution: Solution) -> Solution:
    """The solution, with its levels and objective differentiable in the problem's tensors."""
    assert solution.turn is not None
    geometry, nodes = problem.space._geometry, Nodes.of(problem)
    levels, y = geometry.align(solution.levels, nodes.of_point, problem.y)
    duration, gamma = nodes.duration[:, None], flat.radius(problem, nodes)[:, None]
    z = ratio(solution.turn * duration, gamma).clamp(max=FREE) + flat.free_knots(problem, nodes)
    terms = problem.weight, problem.penalty / duration, problem.huber
    resolution = rms(problem.resolution, problem.weight.detach())
    optimum = Optimum(y, *terms, resolution, levels, nodes.of_point, nodes.time, z)
    kind = _FlatHessian if geometry.flat else _CurvedHessian

    def backward(optimum: Optimum, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return gradients(kind(geometry, optimum), *grads)

    levels, objective = differentiable(optimum, solution.objective, backward)
    return solution._replace(levels=levels, objective=objective)


class _FlatHessian:
    sparse: SparseHessian | None = None
    tol, max_iter = TOL, _MAX_ITER

    def __init__(self, geometry: Geometry, optimum: Optimum) -> None:
        assert geometry.frames is not None and optimum.time is not None and optimum.z is not None
        frames, self.time, self.z = geometry.frames, optimum.time, optimum.z
        self.frames, self.optimum, self.inverse_step = frames, optimum, inverse_steps(self.time)
        anchor, data = frames.anchor(optimum.levels), frames.observe(optimum.y)
        self.chain = chain = frames.unroll(anchor, optimum.region, data)

        velocity = chain.jump * self.inverse_step[..., None]
        kink = pad(velocity, 1, 1).diff(dim=1) * (self.z > 0)[..., None]
        scale = kink.abs().amax(-1, True).clamp(min=TINY)  # Squares of the units may overflow.
        self.length = norm(kink / scale) * scale[..., 0]
        self.unit = ratio(kink, self.length[..., None])

        terms = (
            optimum,
            chain.residual,
            frames.curvature(chain.frame, optimum.region, chain.residual),
        )
        self.is_easy = optimum.huber is None
        self.misfit = Misfit(*terms) if self.is_easy else HuberMisfit(*terms, self._stiffness_along)
        self.inertia = self.misfit.inertia

    def receive(self, gradient: Tensor) -> Tensor:
        return self.frames.receive(self.chain.frame, gradient)

    def precondition(self, rhs: Tensor) -> Tensor:
        return self._solve(rhs).x

    def excess(self, a: Tensor) -> Tensor:
        return self.misfit.excess(a)

    def penalty_gradient(self, a: Tensor, direct: Tensor) -> Tensor:
        moved = (self.unit * self._kinks_of(a)).sum(-1)
        return (direct[:, None] * self.length - moved / 2).sum(1, keepdim=True)

    def _kinks_of(self, a: Tensor) -> Tensor:
        return change_of_slope(a, self.inverse_step)

    def _solve(self, force: Tensor) -> Bent:
        return solve_kinks(self.time, self.inertia, self.z, self.unit, force)

    def _stiffness_along(self, axis: Tensor) -> Tensor:
        """Its neighbours hold a node, unless every kink is free."""
        inner = pad(self.inverse_step[:, 1:] > 0, 1, 1)
        return torch.where((inner & (self.z < FREE)).any(1, keepdim=True), torch.inf, 0.0)


class _CurvedHessian(_FlatHessian):
    def __init__(self, geometry: Geometry, optimum: Optimum) -> None:
        super().__init__(geometry, optimum)
        chain, region, size = self.chain, optimum.region, self.z.shape[1]
        self.is_easy = True  # `precondition` is the whole solve.
        self.inertia = pool(self.misfit.pull * chain.stiffness, region, size)
        self.root, self.inner = self.inertia.sqrt()[..., None], interior(self.inertia)[..., None]
        self.bending = Bending(self.frames, chain.frame, chain.jump, self.inverse_step)
        self.points = self.frames.observe(optimum.levels)
        self.u = self._multipliers()

        # The step that balances round-off against the truncation, at the scale of these data.
        extent = norm(chain.residual).amax(1) + (norm(chain.jump) * (self.inverse_step > 0)).sum(1)
        extent = extent.maximum(optimum.resolution)
        noise = ratio(optimum.resolution, extent)
        noise = noise ** (2 / 3) if geometry.measured else noise
        self.shift = extent * noise ** (1 / 3)

    def precondition(self, rhs: Tensor) -> Tensor:
        def improve(state: Tensor) -> Tensor:
            a, force = state.view(len(rhs), 2, *rhs.shape[1:]).unbind(1)
            a, force = ratio(a, self.root), force * self.root
            rest = self.misfit.excess(a) + (self.misfit.inertia - self.inertia)[..., None] * a
            # A move bends the curve where it must stay straight. This much undoes that.
            slopes = (self.bending(a) * self.inner).cumsum(1)[:, :-1]
            bent = positions(self.time.diff(dim=1)[..., None] * slopes)
            load = rhs - rest - force - self._turning(a) + self.inertia[..., None] * bent
            x, u = self._solve(load)
            return torch.stack(
                [(x - bent) * self.root, ratio(self.bending(u), self.root)], 1
            ).flatten(1)

        found = _settle(improve, rhs.new_zeros(len(rhs), 2 * rhs[0].numel()))
        return ratio(found[:, : rhs[0].numel()].view_as(rhs), self.root)

    def _kinks_of(self, a: Tensor) -> Tensor:
        return super()._kinks_of(a) + self.bending(a)

    def _multipliers(self) -> Tensor:
        """The fit's ``u``, from its conditions, in the frames of this pass."""
        misfit, size = self.misfit, self.z.shape[1]
        at_knots = half(self.optimum.penalty)[..., None] * self.unit
        force = pool(misfit.pull[..., None] * misfit.residual, misfit.region, size)
        force = force - change_of_slope(at_knots, self.inverse_step)

        def improve(u: Tensor) -> Tensor:
            return (at_knots + self._solve(force - self.bending(u.view_as(force))).u).flatten(1)

        return _settle(improve, at_knots.flatten(1)).view_as(force)

    def _turning(self, a: Tensor) -> Tensor:
        """How the penalty's gradient changes along ``a``, if ``u`` is carried with the nodes.

        That is a third derivative of the distance, which no space offers.
        """
        if not a.any():
            return a
        scale = ratio(self.shift, norm(a).amax(1))[:, None, None]
        return ratio(self._gradient_at(scale * a) - self._gradient_at(-scale * a), 2 * scale)

    def _gradient_at(self, move: Tensor) -> Tensor:
        """Along a short logarithm, ``deliver`` is transport but for a term that is even in it."""
        frames, home, each = self.frames, self.chain.frame, slots(move)
        moved = frames.unroll(frames.advance(home, each, move), each, self.points)
        u = frames.receive(moved.frame, frames.curvature(home, each, move).deliver(self.u))
        bending = Bending(frames, moved.frame, moved.jump, self.inverse_step)
        gradient = change_of_slope(u, self.inverse_step) + bending(u)
        back = frames.curvature(moved.frame, each, moved.residual)
        return frames.receive(home, back.deliver(gradient))


def _settle(improve: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    found, converged = fixed_point(improve, start, 10 * TOL, _ENOUGH)
    if not converged:
        warn(NOT_CONVERGED, ConvergenceWarning)
    return found
