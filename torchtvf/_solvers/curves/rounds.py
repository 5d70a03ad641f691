"""Curved spaces and Huber's cost: unroll the curve, filter it there, and roll it back.

At the answer, ``w · residual = Dᵀ u + bending(u)``. Each round holds the last term fixed, as a
*force*, which leaves a flat problem. Anderson's method mixes the rounds' moves and forces.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends.torch.huber import huber_weight
from ..._backends.torch.splines import change_of_slope
from ..._backends.torch.trend_filter import ACCURACY, MAX_ITER, Filtered, trend_filter
from ..._base import EPS, norm, ratio, slots, take
from ..._optim import Finished, either, iterate
from ..newton.flat import rms
from ..nodes import Nodes
from ..problem import Problem, Solution
from . import flat
from .starts import Start
from .step_rules import StepRule, first_rule
from .unrolled import Bending, positions

_MAX_ITER, _MAX_ITER_HUBER = 200, 2000
# Each flat solve is this much more accurate than the last, and than the last step was small.
_LEAD = 0.02
# A step within this many times the round-off of the unrolled curve is noise.
_NOISE = 4.0
# Curvature from finite differences is noisier. Steps this small that have not shrunk for so many
# rounds have met that noise.
_SMALL, _PATIENCE = 1e-7, 6


class Answer(NamedTuple):
    solution: Solution
    u: Tensor


class _Round(NamedTuple):
    """The flat problem at the present curve, solved."""

    frame: Tensor
    fit: Filtered
    step: Tensor  # (B, 2, S, d): the move and the change of force, each scaled to a distance
    turn: Tensor  # (B, S)
    size: Tensor  # (B,), as are the rest: how far the curve is from stationary
    before: Tensor  # the objective
    after: Tensor  # the same, after the move, but for that move's square
    rounding: Tensor


class _State(NamedTuple):
    problem: Problem
    nodes: Nodes
    data: Tensor
    anchor: Tensor
    z: Tensor
    rule: StepRule
    resolution: Tensor  # (B,), as are the next three
    accuracy: Tensor  # of the next flat solve
    least: Tensor  # of the steps' sizes
    idle: Tensor  # the rounds since that one
    force: Tensor | None = None  # (B, S, d)
    best: Answer | None = None  # the round of least objective, for a fit that does not converge


def solve(
    problem: Problem, nodes: Nodes, data: Tensor, start: Start, tol: float, max_iter: int | None
) -> Answer:
    frames, is_flat = problem.frames, problem.space._geometry.flat
    max_iter = max_iter or (_MAX_ITER if problem.huber is None else _MAX_ITER_HUBER)

    def advance(state: _State, iteration: int) -> tuple[_State, Finished | None]:
        now, huber = _filter(state), state.problem.huber
        size, scale = now.size, now.after.sqrt()
        scale = scale if huber is None else scale.minimum(huber)
        idle = (state.idle + 1) * (size >= state.least)
        converged = size <= (tol * scale).maximum(_NOISE * now.rounding)
        if not is_flat:
            converged |= (idle >= _PATIENCE) & (size <= _SMALL * scale)
        converged &= now.fit.solved & (state.accuracy <= max(tol, ACCURACY))
        accuracy = (_LEAD * ratio(size, scale)).minimum(_LEAD * state.accuracy).clamp(min=ACCURACY)

        def answer(anchor: Tensor, objective: Tensor) -> Answer:
            facts = size + state.resolution, converged, torch.zeros_like(idle), now.turn
            return Answer(Solution(anchor, state.nodes.of_point, objective, *facts), now.fit.u)

        best = answer(state.anchor, now.before)
        if state.best is not None:
            best = either(now.before < state.best.solution.objective, best, state.best)
        state, lost = _move(state, now, converged)
        state = state._replace(
            least=size.minimum(state.least), idle=idle, best=best, accuracy=accuracy
        )
        done = converged | lost | (iteration + 1 == max_iter)
        if not done.any():
            return state, None
        solution, u = either(converged, answer(state.anchor, now.after), best)
        solution = solution._replace(n_iter=torch.full_like(idle, iteration + 1))
        return state, Finished(done, Answer(solution, u))

    resolution, idle = (
        rms(problem.resolution, problem.weight),
        torch.zeros_like(nodes.of_point[:, 0]),
    )
    accuracy, never = torch.full_like(resolution, _LEAD), torch.full_like(resolution, torch.inf)
    rule = first_rule(problem)
    first = _State(problem, nodes, data, *start, rule, resolution, accuracy, never, idle)
    solution, u = iterate(first, advance)
    return Answer(solution._replace(levels=frames.point(solution.levels)), u)


def _filter(state: _State) -> _Round:
    problem, nodes, frames = state.problem, state.nodes, state.problem.frames
    gamma, inverse_step = flat.radius(problem, nodes), nodes.inverse_step
    chain = frames.unroll(state.anchor, nodes.of_point, state.data)
    here = positions(chain.jump * (inverse_step > 0)[..., None])
    distance, weight, stiffness = norm(chain.residual), problem.weight, chain.stiffness
    if problem.huber is not None:
        share = huber_weight(distance, problem.huber)
        weight, stiffness = (
            weight * share,
            stiffness.where(share == 1, stiffness * state.rule.slack),
        )
    inertia = nodes.pool(weight * stiffness)
    pull = nodes.pool(weight[..., None] * chain.residual)
    force = 0.0 if state.force is None else state.force

    target = here + ratio(pull - force, inertia[..., None])
    fit = trend_filter(nodes.time, inertia, target, gamma, state.z, state.accuracy, MAX_ITER)
    move, root = (fit.x - here) * (inertia > 0)[..., None], nodes.mass.sqrt()[..., None]
    # The steps after the move are known nearly enough, which saves the force a round.
    change = Bending(frames, chain.frame, fit.x.diff(dim=1), inverse_step)(fit.u) - force
    step = torch.stack([move * root, ratio(change, root)], 1)

    rounding = state.resolution + EPS * here.abs().amax((1, 2))
    turn = flat.kink_sizes(fit, nodes, rounding)
    residual, size = chain.residual - take(move, nodes.of_point), norm(step.flatten(1))
    if problem.huber is not None and problem.space._geometry.flat:  # The subgradient is known.
        weight = problem.weight * huber_weight(norm(residual), problem.huber)
        left = nodes.pool(weight[..., None] * residual) - pull + inertia[..., None] * move
        size = norm(ratio(left, root).flatten(1))
    kinks = norm(change_of_slope(here, inverse_step)) * nodes.interior
    before = flat.objective(problem, gamma, distance, kinks)
    after = flat.objective(problem, gamma, norm(residual), turn)
    rounding = rounding * (nodes.of_point[:, -1] + 1).sqrt()  # It adds up along the curve.
    return _Round(
        chain.frame, fit, step, turn / nodes.duration[:, None], size, before, after, rounding
    )


def _move(state: _State, now: _Round, last: Tensor) -> tuple[_State, Tensor]:
    """Also which rows have overflowed. A ``last`` step is not mixed, so it has the fit's kinks."""
    step, root = now.step.flatten(1), state.nodes.mass.sqrt()[..., None]
    rule, mixed = state.rule.after(step, now.after)
    mixed = torch.where(last[:, None], step, mixed)
    lost = ~norm(mixed).isfinite()
    move, change = mixed.masked_fill(lost[:, None], 0).view_as(now.step).unbind(1)
    anchor = state.problem.frames.advance(now.frame, slots(move), ratio(move, root))
    force = change * root if state.force is None else state.force + change * root
    return state._replace(anchor=anchor, z=now.fit.z, force=force, rule=rule), lost
