"""Choosing a solver, and running it over a batch."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import tracked
from .._optim import select
from .._spaces import Space
from .._validation import choice
from . import curves, gradient, means, newton, proximal, trees
from .curves import descent
from .graph.problem import Graph
from .problem import Options, Problem, Solution, Steps
from .slices import in_slices


class Solver(NamedTuple):
    solve: Callable[[Problem, Options, Steps | None], Solution]
    supports: Callable[[Space], bool]  # of a model
    differentiable: bool = False
    compiled: bool = False  # it mostly runs kernels, so threads pay
    finds_means: bool = False  # it is exact at λ = 0


# Best first.
_SOLVERS = {
    "newton": Solver(
        newton.solve, newton.supports, differentiable=True, compiled=True, finds_means=True
    ),
    "segments": Solver(
        trees.solve, lambda space: space._geometry.splits is not None, finds_means=True
    ),
    "proximal": Solver(proximal.solve, lambda space: True),
    "gradient": Solver(gradient.solve, lambda space: space._geometry.tangents),
}
_CURVE_SOLVERS = {
    "newton": Solver(curves.solve, newton.supports, differentiable=True, compiled=True),
    "gradient": Solver(descent.solve, newton.supports),
}
_BY_ORDER = {1: _SOLVERS, 2: _CURVE_SOLVERS}
_MEANS = Solver(means.solve, lambda space: space._geometry.tangents, finds_means=True)


def available(space: Space, order: int = 1) -> list[str]:
    """The names of the solvers that a space supports, best first."""
    model = space._embedding.model
    return [name for name, solver in _BY_ORDER[order].items() if solver.supports(model)]


def choose(space: Space, name: str | None, order: int = 1) -> Solver:
    names = available(space, order)
    if not names:
        raise ValueError(
            f"order is 2, which compares velocities by parallel transport, and {space!r} has no "
            "exact one. Use order=1, or a tvf.Space that defines transp(x, y, v)."
        )
    if name is None or choice(name, "solver", _SOLVERS) in names:
        return _BY_ORDER[order][name or names[0]]
    if order == 2:
        raise ValueError(
            f"solver is {name!r}, which moves neighbours in pairs, and a kink of order=2 joins "
            f"three points. Use one of {names}."
        )
    raise ValueError(f"solver is {name!r}, which {space!r} does not support. Use one of {names}.")


def needs_gradient(problem: Problem | Graph, differentiable: bool) -> bool:
    """Whether the problem is on the autograd graph. Raises if its solution cannot join it."""
    wanted = tracked(*(part for part in problem if isinstance(part, Tensor)))
    if wanted and (names := problem.space._geometry.learnable):
        raise ValueError(
            f"space has a learnable curvature or scale ({', '.join(names)}), and a fit in "
            f"{problem.space!r} has no gradient, in that or in its other arguments. Call under "
            "torch.no_grad(), or make the space with learnable=False. tvf.loss has one."
        )
    if wanted and not differentiable:
        raise ValueError(
            "y, weights, lam, huber or edge_weights needs a gradient, and only solver='newton' has "
            "one. Use that, or detach the inputs, or call under torch.no_grad()."
        )
    return wanted


def for_means(space: Space) -> Solver:
    """The solver that is exact at λ = 0, where each node is at its Fréchet mean."""
    best = choose(space, None)
    return best if best.finds_means else _MEANS


def node_means(problem: Problem, tol: float = newton.TOL) -> Solution:
    """The solution of a problem whose λ is 0, with no gradient and no certificate."""
    solver, geometry = for_means(problem.space), problem.space._geometry
    if geometry.flat or geometry.frames is None or geometry.global_start is not None:
        return solve(solver, problem, Options())
    with torch.no_grad():
        solution = newton.means.solve(problem, tol)
    rows = (~solution.converged).nonzero()[:, 0]
    if len(rows):
        solution = solution.updated(rows, solve(solver, select(problem, rows), Options()))
    return solution


def solve(
    solver: Solver, problem: Problem, options: Options, start: Steps | None = None
) -> Solution:
    def work(rows: slice) -> Solution:
        if rows.stop - rows.start == len(problem.y):
            return solver.solve(problem, options, start)
        return solver.solve(select(problem, rows), options, select(start, rows))

    if problem.order == 2:
        return in_slices(work, problem.y, solver.compiled, curves.COPIES)
    # Numbers take one short kernel, which shares the threads itself.
    numbers = problem.space._geometry.flat and problem.y.shape[2] == 1 and problem.huber is None
    return in_slices(work, problem.y, solver.compiled and not numbers)
