"""The Hessian of a chain's objective. Its easy part is the one that a flat space would have."""

from torch import Tensor

from ..._backends.registry import dispatched
from ..._backends.torch.tridiagonal import solve_hessian
from ..._base import TINY, bounds, cuts, norm, pad, pool, ratio, slots, take, used
from ..._spaces import Space
from ..._spaces.capabilities import Geometry
from ..adjoint import (
    TIED,
    TOL,
    HuberMisfit,
    Misfit,
    Optimum,
    SparseHessian,
    differentiable,
    gradients,
)
from ..problem import Problem, Solution
from .flat import half, rms

# The z of a jump at λ = 0, where its two sides are independent.
UNCOUPLED = 1e60
# There, equal neighbours are separate segments, and at most this many resolutions apart.
NOISE = 64.0
MAX_ITER = 500


def attach(problem: Problem, solution: Solution) -> Solution:
    """The solution, with its levels and objective differentiable in the problem's tensors."""
    space, segment = problem.space, solution.segment
    levels, y = space._geometry.align(solution.levels, segment, problem.y)
    resolution = rms(problem.resolution, problem.weight.detach())
    terms = problem.weight, problem.penalty, problem.huber
    optimum = Optimum(y, *terms, resolution, levels, segment)

    def backward(optimum: Optimum, *grads: Tensor) -> tuple[Tensor | None, ...]:
        return chain_gradients(optimum, space, *grads)

    levels, objective = differentiable(optimum, solution.objective, backward)
    return solution._replace(levels=levels, objective=objective)


@dispatched
def chain_gradients(
    optimum: Optimum, space: Space, grad_levels: Tensor, grad_objective: Tensor
) -> tuple[Tensor | None, ...]:
    """The whole backward pass, which a back end may replace."""
    return gradients(_ChainHessian(space._geometry, optimum), grad_levels, grad_objective)


class _ChainHessian:
    sparse: SparseHessian | None = None
    tol, max_iter = TOL, MAX_ITER

    def __init__(self, geometry: Geometry, optimum: Optimum) -> None:
        assert geometry.frames is not None
        frames, segment, size = geometry.frames, optimum.region, optimum.levels.shape[1]
        chain = frames.unroll(frames.anchor(optimum.levels), segment, frames.observe(optimum.y))
        self.frames, self.frame, self.optimum = frames, chain.frame, optimum
        first = bounds(segment, size)[0]
        self.gamma = take(half(optimum.penalty).expand_as(segment), first[:, 1:])

        scale = chain.jump.abs().amax(-1).clamp(min=TINY)  # Squares of the units may overflow.
        length = norm(chain.jump / scale[..., None]) * scale
        noise = NOISE * optimum.resolution[:, None] * (self.gamma == 0)
        self.length = length * (used(segment, size)[:, 1:] & (length > noise))
        self.unit = ratio(chain.jump, self.length[..., None])
        self.z = (self.length / self.gamma).nan_to_num(UNCOUPLED).clamp(max=UNCOUPLED)
        self.tension = ratio(self.gamma, self.length)

        self.at_jumps = frames.curvature(chain.frame, slots(chain.jump), chain.jump)
        data = optimum, chain.residual, frames.curvature(chain.frame, segment, chain.residual)
        squares = optimum.huber is None
        self.misfit = Misfit(*data) if squares else HuberMisfit(*data, self.stiffness_along)
        self.is_easy = geometry.flat and squares

    def receive(self, gradient: Tensor) -> Tensor:
        return self.frames.receive(self.frame, gradient)

    def precondition(self, rhs: Tensor) -> Tensor:
        return solve_hessian(self.misfit.inertia, self.z, self.unit, rhs)

    def excess(self, a: Tensor) -> Tensor:
        tension = self.tension[..., None]
        at_start, at_end = self.at_jumps.at_both(tension * a[:, :-1], tension * a[:, 1:])
        return self.misfit.excess(a) + pad(at_end, 1, 0) + pad(at_start, 0, 1)

    def penalty_gradient(self, a: Tensor, direct: Tensor) -> Tensor:
        segment, size = self.optimum.region, a.shape[1]
        # Equal neighbours leave λ = 0 together, so they count as one.
        group = pad(self.length > 0, 1, 0).cumsum(1)
        mass = pool(self.optimum.weight, segment, size)[..., None]
        a = take(ratio(pool(mass * a, group, size), pool(mass, group, size)), group)
        at_jumps = direct[:, None] * self.length - (self.unit * a.diff(dim=1)).sum(-1) / 2
        at_points = take(pad(at_jumps, 1, 0), segment) * cuts(segment)
        return at_points.sum_to_size(self.optimum.penalty.shape)

    def stiffness_along(self, axis: Tensor) -> Tensor:
        """``(B, S)``: how hard its two jumps resist a segment's move along a unit vector."""

        def across(ends: Tensor) -> Tensor:
            sine_squared = 1 - (self.unit * ends).sum(-1).square()
            return self.tension * (sine_squared - TIED).clamp(min=0)

        return pad(across(axis[:, 1:]), 1, 0) + pad(across(axis[:, :-1]), 0, 1)
