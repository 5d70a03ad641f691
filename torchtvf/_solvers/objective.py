"""The objective, as an autograd function of the fitted values and of the problem."""

from torch import Tensor

from .._spaces import Space
from .problem import Problem


def gaps(space: Space, p: Tensor) -> Tensor:
    """The distances between neighbours: ``(B, n, *point) -> (B, n - 1)``."""
    return space.dist(p[:, :-1], p[:, 1:])


def misfit(problem: Problem, p: Tensor) -> Tensor:
    return (problem.weight * problem.space.dist(p, problem.y).square()).sum(1)


def objective(problem: Problem, p: Tensor) -> Tensor:
    return misfit(problem, p) + problem.lam * gaps(problem.space, p).sum(1)
