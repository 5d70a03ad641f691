"""The objective, as an autograd function of the fitted values and of the problem."""

from torch import Tensor

from .._backends.torch.huber import huber_cost, huber_weight
from .._base import take
from .._spaces import Space
from .nodes import Nodes, turns
from .problem import Problem


def gaps(space: Space, p: Tensor) -> Tensor:
    """The distances between neighbours: ``(B, n, *point) -> (B, n - 1)``."""
    return space.dist(p[:, :-1], p[:, 1:])


def misfit(problem: Problem, p: Tensor) -> Tensor:
    return (problem.weight * huber_cost(problem.space.dist(p, problem.y), problem.huber)).sum(1)


def variation(problem: Problem, p: Tensor) -> Tensor:
    if problem.order == 2:
        nodes = Nodes.of(problem)
        return turns(problem.space, nodes, take(p, nodes.first)).sum(1) / nodes.duration
    length = gaps(problem.space, p)
    return (length if problem.edge is None else length * problem.edge[:, 1:]).sum(1)


def objective(problem: Problem, p: Tensor) -> Tensor:
    return misfit(problem, p) + problem.lam * variation(problem, p)


def influence(problem: Problem, p: Tensor) -> Tensor | float:
    """The share of its weight with which each observation pulls on ``p``."""
    if problem.huber is None:
        return 1.0
    return huber_weight(problem.space.dist(p, problem.y), problem.huber)
