"""From the solver's values, of which no two are quite equal, to regions with one value each."""

import torch
from torch import Tensor

from .._kernels.rows import norm, pool, ratio, take, trailing
from .._progress import Progress
from .problem import Graph, components
from .solver import Solved, frames_of, round_off, solve

# An edge whose flow is this far inside its ball, relatively, does not jump.
_INSIDE = 1e-9
# A weak jump can still be inside its ball. If fusing costs too much, the gap is tightened by this.
_TIGHTER = 1e-2


def solve_and_fuse(
    graph: Graph, tol: float, max_iter: int, bar: Progress, start: Tensor | None
) -> tuple[Solved, Tensor]:
    """The solution and, for each node, the first node of its region."""
    solved = solve(graph, tol, max_iter, bar, start)
    values, first, good = _fused(graph, solved, tol)
    rows = (solved.converged & ~good).nonzero()[:, 0]
    if len(rows):
        some, left = graph.rows(rows), max(max_iter - int(solved.n_iter[rows].max()), 1)
        again = solve(some, _TIGHTER * tol, left, Progress(), solved.values[rows])
        again = again._replace(lower=again.lower.maximum(solved.lower[rows]))
        values[rows], first[rows], good[rows] = _fused(some, again, tol)
        solved.lower[rows] = again.lower
        solved.n_iter[rows] += again.n_iter
    # Where that fails too, the values are within the tolerance, and no region is claimed.
    alone = solved.converged & ~good
    first = torch.where(alone[:, None], torch.arange(first.shape[1], device=first.device), first)
    values = torch.where(trailing(alone, values), solved.values, values)
    return solved._replace(values=values), first


def _fused(graph: Graph, solved: Solved, tol: float) -> tuple[Tensor, Tensor, Tensor]:
    """Each region at its mean, each node's first node, and whether that keeps the tolerance."""
    frames, values, n = frames_of(graph), solved.values, graph.weight.shape[1]
    joined = (norm(solved.u) < 1 - _INSIDE) & (graph.penalty > 0)
    first = components(graph.edges, joined, n)
    anchor = frames.anchor(values)
    offset = frames.logs(anchor, first, frames.observe(values))[0]
    share = graph.weight + 1e-9 / n  # so that a region of holes has a mean
    mean = ratio(pool(share[..., None] * offset, first, n), pool(share, first, n)[..., None])
    fused = take(frames.point(frames.exp(anchor, mean)), first)
    allowed = graph.objective(values).maximum(solved.lower * (1 + tol))
    return fused, first, graph.objective(fused) <= allowed + round_off(graph, allowed)
