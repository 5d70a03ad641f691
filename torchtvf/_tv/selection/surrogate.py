"""A flat surrogate for a curved problem. Its loose fits cost little, and say where to look."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._solvers import Options, Problem, Solution, driver
from ..._solvers.newton.flat import power_of_two, solve_loosely
from ..._solvers.problem import Steps
from ..._solvers.run import Plan
from ..._spaces.euclidean import VECTORS

# Held-out errors are then right to about three digits, which is more than flatness leaves.
_ACCURACY, _MOST_STEPS = 0.1, 30


def has_surrogate(problem: Problem, plan: Plan) -> bool:
    """Only where the minimum is unique, and exact fits cost much more than flat ones."""
    space = problem.space
    if problem.order == 2 or not (space._geometry.hadamard or space._geometry.splits is not None):
        return False
    by_default = plan.solver is driver.choose(space, None) and plan.options.max_iter is None
    return by_default and problem.huber is None


def can_start_anywhere(problem: Problem, plan: Plan) -> bool:
    """Whether a rough fit ends within a known, small distance of the minimum from any start."""
    certified = problem.space._geometry.frames is not None and plan.options.tol is None
    return certified and has_surrogate(problem, plan)


class Surrogate(NamedTuple):
    problem: Problem
    unit: Tensor  # (B,): the length that is 1 in its vectors

    @classmethod
    def of(cls, problem: Problem) -> "Surrogate":
        vectors = problem.space._coordinates.vectors(problem.y, problem.weight)
        unit = power_of_two(vectors)
        vectors = vectors / unit[:, None, None]
        if vectors.shape[2] > 2 * vectors.shape[1]:  # n points span n dimensions at most.
            vectors = torch.linalg.qr(vectors.mT, mode="r").R.mT.contiguous()
        return cls(problem._replace(space=VECTORS, y=vectors), unit)


def _solve_loosely(problem: Problem, options: Options, start: Steps | None) -> Solution:
    solution = solve_loosely(problem, _ACCURACY, _MOST_STEPS, start)
    options.progress.advance(len(problem.y))
    return solution


LOOSELY = driver.Solver(_solve_loosely, lambda space: space._geometry.flat, compiled=True)
