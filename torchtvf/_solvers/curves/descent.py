"""Gradient descent on the autograd loss, as a check that shares no conditions with the rounds.

Kinks below ``τ`` are charged quadratically. Plain steps would need ``n²`` iterations, so they are
taken in the metric of the quadratic that touches the flat loss from above. That sets the speed,
and autograd alone decides where the descent ends.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends.torch.huber import huber_cost
from ..._backends.torch.splines import FREE, solve_kinks
from ..._base import TINY, pad, ratio, slots, take, trailing
from ..._optim import Finished, iterate
from ..nodes import Nodes, turns
from ..objective import influence, misfit
from ..problem import Options, Problem, Solution, Steps
from . import flat, starts

_TOL, _MAX_ITER, _FIRST_CHECK = 1e-4, 2**12, 32
# A peak of the kinks is reported as one if it is this many times τ.
_PLAIN = 100.0


class _State(NamedTuple):
    problem: Problem
    nodes: Nodes
    anchor: Tensor
    rate: Tensor  # (B,), as are the rest
    tau: Tensor
    checked: Tensor  # the objective at half as many iterations


def solve(problem: Problem, options: Options, start: Steps | None) -> Solution:
    tol, max_iter = _TOL if options.tol is None else options.tol, options.max_iter or _MAX_ITER
    frames, nodes = problem.frames, Nodes.of(problem)

    def descend(state: _State, iteration: int) -> tuple[_State, Finished | None]:
        problem, nodes, count = state.problem, state.nodes, iteration + 1
        levels, gamma = frames.point(state.anchor), flat.radius(problem, nodes)
        with torch.inference_mode(False), torch.enable_grad():
            leaf = levels.clone().requires_grad_()
            loss, turn = _smoothed(state, leaf)
            gradient = torch.autograd.grad(loss.sum(), leaf)[0]
        turn, values = turn.detach(), take(levels, nodes.of_point)
        objective = misfit(problem, values) + 2 * gamma * turn.sum(1)

        chain = frames.unroll(state.anchor, slots(turn), frames.observe(levels))
        mass = nodes.pool(problem.weight * influence(problem, values))
        z = (turn.maximum(state.tau[:, None]) / gamma[:, None]).clamp(max=FREE) * nodes.interior
        force = frames.receive(chain.frame, gradient) * trailing(-state.rate / 2, chain.jump)
        move = solve_kinks(nodes.time, mass, z, 0 * force, force).x
        trial = frames.advance(chain.frame, slots(move), move)
        falls = _smoothed(state, frames.point(trial))[0] <= loss
        # Smoothing costs the objective γ τ at each node, at the most.
        tau = ratio(tol * objective, gamma * (nodes.of_point[:, -1] + 1)).maximum(state.tau / 2)
        state = state._replace(
            anchor=trial.where(trailing(falls, trial), state.anchor),
            rate=torch.where(falls, (1.5 * state.rate).clamp(max=1), state.rate / 2),
            tau=tau.clamp(min=TINY),
        )
        if count < max_iter and (count < _FIRST_CHECK or count & iteration):
            return state, None
        converged = state.checked - objective <= tol * objective
        peak = (turn >= pad(turn, 1, -1)) & (turn > pad(turn, -1, 1))
        plain = (peak & (turn > _PLAIN * tau[:, None])) | (gamma == 0)[:, None]
        unknown, n_iter = (
            torch.full_like(gamma, torch.inf),
            torch.full_like(nodes.of_point[:, 0], count),
        )
        turn = turn * plain / nodes.duration[:, None]
        solution = Solution(levels, nodes.of_point, objective, unknown, converged, n_iter, turn)
        return state._replace(checked=objective), Finished(
            converged | (count == max_iter), solution
        )

    if start is None:
        anchor = starts.moving_average(problem, nodes, frames.observe(problem.y))
    else:
        anchor = starts.given(problem, nodes, start).anchor
    tau = turns(problem.space, nodes, frames.point(anchor)).amax(1).clamp(min=TINY)
    first = _State(
        problem, nodes, anchor, torch.ones_like(tau), tau, torch.full_like(tau, torch.inf)
    )
    solution = iterate(first, descend)
    options.progress.advance(len(problem.y))
    return solution


def _smoothed(state: _State, levels: Tensor) -> tuple[Tensor, Tensor]:
    """The loss, and the sizes of the kinks."""
    problem, nodes = state.problem, state.nodes
    turn = turns(problem.space, nodes, levels)
    penalty = flat.radius(problem, nodes) * huber_cost(turn, state.tau).sum(1) / state.tau
    return misfit(problem, take(levels, nodes.of_point)) + penalty, turn
