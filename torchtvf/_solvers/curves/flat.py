"""Flat spaces, where this is trend filtering: one call of its kernel, on data of order 1."""

import torch
from torch import Tensor

from ..._backends.registry import dispatched
from ..._backends.torch.huber import huber_cost
from ..._backends.torch.splines import FREE, change_of_slope
from ..._backends.torch.trend_filter import (
    ACCURACY,
    FAINT,
    LEAST_GAMMA,
    MAX_ITER,
    ROUNDING,
    Filtered,
    trend_filter,
)
from ..._base import norm, pad, ratio, take
from ..newton.flat import from_units, half, in_units, rms, spread
from ..nodes import Nodes
from ..problem import Problem, Solution


def radius(problem: Problem, nodes: Nodes) -> Tensor:
    """``γ (B,)``, in the nodes' unit of time."""
    gamma = half(problem.lam.detach() / nodes.duration)
    return gamma * (gamma > LEAST_GAMMA)


def free_knots(problem: Problem, nodes: Nodes) -> Tensor:
    """The ``z`` to start from. Without a penalty it is the answer: every kink allowed is free."""
    allowed = nodes.interior & (radius(problem, nodes) == 0)[:, None]
    if problem.knots is not None:
        allowed &= take(problem.knots, nodes.first)
    return FREE * allowed.to(nodes.mass)


def filtered(
    problem: Problem, nodes: Nodes, vectors: Tensor, accuracy: float, max_iter: int = MAX_ITER
) -> Filtered:
    """The fit of ``vectors (B, n, d)`` in place of the data."""
    share = problem.weight / take(nodes.mass, nodes.of_point)
    means, z = nodes.pool(share[..., None] * vectors), free_knots(problem, nodes)
    limits = torch.full_like(nodes.duration, accuracy), max_iter
    return trend_filter(nodes.time, nodes.mass, means, radius(problem, nodes), z, *limits)


def kink_sizes(fit: Filtered, nodes: Nodes, resolution: Tensor) -> Tensor:
    """``(B, S)``, in the nodes' unit of time."""
    size, inverse = norm(fit.z[..., None] * fit.u), nodes.inverse_step
    reach = torch.minimum(pad(inverse, 1, 0), pad(inverse, 0, 1))
    return size * (size > FAINT * resolution[:, None] * reach)


def objective(problem: Problem, gamma: Tensor, distance: Tensor, turn: Tensor) -> Tensor:
    return (problem.weight * huber_cost(distance, problem.huber)).sum(1) + 2 * gamma * turn.sum(1)


@dispatched
def solve_flat_curves(problem: Problem, tol: float, max_iter: int) -> tuple:
    """The fields of a `Solution`."""
    unit, problem, _ = in_units(problem, None)
    return from_units(_solve(problem, Nodes.of(problem), tol, max_iter), unit)


def _solve(problem: Problem, nodes: Nodes, tol: float, max_iter: int) -> Solution:
    fit, gamma = filtered(problem, nodes, problem.y, ACCURACY, max_iter), radius(problem, nodes)
    resolution = rms(problem.resolution, problem.weight)
    turn = kink_sizes(fit, nodes, resolution)
    misfit = rms(norm(problem.y - take(fit.x, nodes.of_point)), problem.weight)
    bound = _bound(fit, nodes, gamma[:, None], turn, misfit) + resolution + ROUNDING * misfit
    converged = fit.solved
    if not converged.all():
        converged = converged | (bound <= tol * spread(problem.y, problem.weight))
    least, turn = misfit**2 + 2 * gamma * turn.sum(1), turn / nodes.duration[:, None]
    return Solution(fit.x, nodes.of_point, least, bound, converged, fit.n_iter, turn)


def _bound(fit: Filtered, nodes: Nodes, gamma: Tensor, turn: Tensor, misfit: Tensor) -> Tensor:
    """On the distance to the minimum: the less of two, since the objective is strongly convex."""
    length = norm(fit.u) * (gamma > 0)
    # With u moved onto its ball, or its sphere at a knot, what is left is a subgradient.
    error = (1 - ratio(gamma, length)) * ((length > gamma) | (fit.z > 0)) * (gamma > 0)
    left = norm(change_of_slope(error[..., None] * fit.u, nodes.inverse_step))
    subgradient = ratio(left.square(), nodes.mass).sum(1)
    # Light nodes and short steps inflate that. With all of u shrunk there is a duality gap.
    shrink = error.amax(1, keepdim=True).clamp(min=0)
    gap = 2 * (turn * (gamma - (1 - shrink) * length)).sum(1).abs() + (shrink[:, 0] * misfit) ** 2
    return subgradient.minimum(gap).sqrt()
