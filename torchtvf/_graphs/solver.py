"""Each node has its own frame. A round denoises in those frames, and moves each node with its own.

In the scaling ``½ Σ w d² + Σ γ d``. docs/algorithms.md derives the gap.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from .._kernels.flow import Flow, Links, relax
from .._kernels.rows import norm, ratio
from .._progress import Progress
from .._solvers.newton.flat import power_of_two
from .._spaces.euclidean import VECTORS
from .._spaces.flat_frames import FLAT_FRAMES
from .._spaces.frames import Frames
from .problem import Graph, edge_chunks, filled

TOL, MAX_ITER = 1e-6, 100_000
# Steps in a round: at first, and at most. Late rounds hardly change the geometry.
_FIRST_STEPS, _MOST_STEPS = 30, 150
# A hole, or a node of tiny weight, has this share of the mean weight as its inertia.
_LEAST_INERTIA = 0.1
# In a curved space, this many rounds with no better gap make the steps shorter by this factor.
_PATIENCE, _SLOWER = 8, 1.5

_Record = TypeVar("_Record", bound=tuple)


class Solved(NamedTuple):
    values: Tensor  # (B, N, *point)
    u: Tensor  # (B, E, d): the flow, as shares of each edge's radius
    lower: Tensor  # (B,): the dual's estimate of the least objective
    converged: Tensor
    n_iter: Tensor


class _State(NamedTuple):
    """Of the problems that are still being solved."""

    rows: Tensor
    data: Tensor
    anchor: Tensor
    reach: Tensor  # (B,), as are the rest: no node is farther than this from its answer
    damping: Tensor
    best_gap: Tensor
    stalled: Tensor


def frames_of(graph: Graph) -> Frames:
    return graph.space._frames or FLAT_FRAMES


def solve(
    graph: Graph, tol: float, max_iter: int, bar: Progress, start: Tensor | None = None
) -> Solved:
    if not graph.space._is_flat:
        return _iterate(graph, tol, max_iter, bar, _start(graph) if start is None else start)
    unit = power_of_two(graph.y)  # Squares of the data's own units might overflow.
    size = unit[:, None, None]
    graph = graph._replace(
        y=graph.y / size, penalty=graph.penalty / unit[:, None], resolution=graph.resolution / unit
    )
    found = _iterate(graph, tol, max_iter, bar, _start(graph) if start is None else start / size)
    return found._replace(values=found.values * size, lower=found.lower * unit * unit)


def _start(graph: Graph) -> Tensor:
    """Noisy directions are a poor start, with many local minima. Their smoothed vectors are not."""
    y, frames = filled(graph, graph.y), frames_of(graph)
    if not graph.space._smooths_first:
        return y
    data = frames.observe(y)
    flat = graph._replace(space=VECTORS, y=frames.sketch(data))
    return frames.point(frames.lift(solve(flat, 1e-2, 300, Progress()).values, data, data))


def _iterate(graph: Graph, tol: float, max_iter: int, bar: Progress, start: Tensor) -> Solved:
    frames, count = frames_of(graph), len(start)
    reach = 2 * graph.space.dist(start[:, :1], graph.y).amax(1)
    ones, rows = torch.ones_like(reach), torch.arange(count, device=reach.device)
    state = _State(
        rows, frames.observe(graph.y), frames.anchor(start), reach, ones, torch.inf * ones, 0 * ones
    )
    flow, parts, done_so_far, steps = None, [], 0, _FIRST_STEPS
    while True:
        residual, stiffness = _residuals(frames, state)
        links = _link(frames, graph, state.anchor)
        radius = (graph.penalty / 2).clamp(max=1e100)
        flow = flow or Flow(torch.zeros_like(links.jump), torch.zeros_like(links.jump), 0 * ones)
        objective, gap = _assess(graph, state, residual, links, radius, flow)
        relative = ratio(gap, (objective - gap).clamp(min=0)).where(gap < objective, torch.inf)
        converged = (relative <= tol) | (gap <= round_off(graph, objective))
        done = converged | (done_so_far >= max_iter)
        bar.advance(_gained(state.best_gap, relative.where(~done, 0), tol))
        if done.any():
            shares = ratio(flow.u[done], radius[done][..., None])
            n_iter = torch.full_like(state.rows, done_so_far)
            rest = (part[done] for part in (objective - gap, converged, n_iter))
            parts.append((state.rows[done], frames.point(state.anchor[done]), shares, *rest))
            if done.all():
                break
            stay = (~done).nonzero()[:, 0]
            graph, state, flow, links = (
                graph.rows(stay),
                _keep(state, stay),
                _keep(flow, stay),
                _keep(links, stay),
            )
            residual, stiffness, radius, relative = (
                x[stay] for x in (residual, stiffness, radius, relative)
            )

        state = _watch(graph, state, relative)
        give, rate = _steps(graph, stiffness, links, radius, state.damping)
        target = residual.mul_((graph.weight * give)[..., None])
        steps = min(steps, max_iter - done_so_far)
        move = relax(target, give, graph.edges, links, radius, rate, flow, steps)
        state = state._replace(anchor=frames.exp(state.anchor, move))
        done_so_far, steps = done_so_far + steps, min(steps + steps // 8, _MOST_STEPS)
        del links, residual, target, move, rate  # The next round's would double the peak.

    rows, *fields = (
        torch.cat(field) if len(field) > 1 else field[0] for field in zip(*parts, strict=True)
    )
    return Solved(*(field if len(parts) == 1 else field[rows.argsort()] for field in fields))


def _residuals(frames: Frames, state: _State) -> tuple[Tensor, Tensor]:
    node = torch.arange(state.data.shape[1], device=state.data.device)
    return frames.logs(state.anchor, node.expand(len(state.data), -1), state.data)


def _link(frames: Frames, graph: Graph, anchor: Tensor) -> Links:
    """Transport is kept in single precision. Its error enters the gap squared."""
    (tail, head), whole = graph.edges, None
    for part in edge_chunks(graph, anchor):
        found = frames.link(anchor[:, tail[part]], anchor[:, head[part]])
        found = found._replace(matrix=found.matrix.float())
        whole = whole or Links(*(x.new_empty(len(x), len(tail), *x.shape[2:]) for x in found))
        for field, values in zip(whole, found, strict=True):
            field[:, part] = values
    assert whole is not None
    return whole


def _assess(
    graph: Graph, state: _State, residual: Tensor, links: Links, radius: Tensor, flow: Flow
) -> tuple[Tensor, Tensor]:
    """The objective and the duality gap, in the caller's scaling."""
    weight, force = graph.weight, graph.weight[..., None] * residual
    imbalance = norm(
        relax(force, torch.ones_like(weight), graph.edges, links, radius, radius, flow, 0)
    )
    # A hole has no curvature to bound its share, but its answer is within reach.
    at_nodes = (imbalance**2 / (2 * weight)).fmin(state.reach[:, None] * imbalance)
    paid = radius * norm(links.jump)
    at_edges = (paid - torch.linalg.vecdot(flow.u, links.jump)).clamp(min=0)
    objective = torch.linalg.vecdot(force, residual).sum(1) + 2 * paid.sum(1)
    return objective, 2 * (at_nodes.sum(1) + at_edges.sum(1))


def round_off(graph: Graph, objective: Tensor) -> Tensor:
    """A gap that moving the points by their resolution could cause."""
    slope = objective.sqrt() + graph.resolution + graph.penalty.sum(1)
    return 4 * graph.resolution * slope


def _gained(best: Tensor, relative: Tensor, tol: float) -> float:
    """How far the gaps have come, on a scale of logarithms on which each problem counts 1."""
    goal = min(max(tol, 1e-16), 0.5)
    before, now = (x.nan_to_num(1).clamp(goal, 1).log() for x in (best, relative))
    return float((before - now).clamp(min=0).sum()) / -torch.tensor(goal, device="cpu").log().item()


def _watch(graph: Graph, state: _State, relative: Tensor) -> _State:
    stalled = (state.stalled + 1) * (relative >= state.best_gap) * relative.isfinite()
    slow = (stalled >= _PATIENCE) & (not graph.space._is_flat)
    return state._replace(
        damping=torch.where(slow, _SLOWER * state.damping, state.damping),
        best_gap=torch.where(slow, relative, relative.minimum(state.best_gap)),
        stalled=stalled * ~slow,
    )


def _steps(
    graph: Graph, stiffness: Tensor, links: Links, radius: Tensor, damping: Tensor
) -> tuple[Tensor, Tensor]:
    """Each node's ``1 / L``, and each edge's step."""
    weight, (tail, head) = graph.weight, graph.edges

    def at_ends(values: Tensor) -> Tensor:
        return torch.zeros_like(weight).index_add_(1, tail, values).index_add_(1, head, values)

    least = _LEAST_INERTIA / (weight > 0).sum(1, keepdim=True)
    # A huge radius is never reached, and a jump pulls no harder than the data allow.
    drag = at_ends(links.drag * radius.clamp(max=1))
    give = 1 / ((weight * stiffness + drag).maximum(least) * damping[:, None])
    load = give * at_ends((radius > 0).to(weight)).clamp(min=1)
    return give, 1 / (load[:, tail] + load[:, head])


def _keep(record: _Record, rows: Tensor) -> _Record:
    return type(record)(*(field.index_select(0, rows) for field in record))
