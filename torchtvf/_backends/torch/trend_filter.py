"""Trend filtering of vectors: minimise ``½ Σ w ‖x − y‖² + γ Σ ‖D x‖``.

At the minimum ``W (y − x) = Dᵀ u`` and ``D x = z u``, with ``‖u‖ ≤ γ``, and equality where
``z > 0``. A `Spline` meets the first two for any ``z``, and Newton's method on ``z`` the third.
docs/algorithms.md has the mathematics.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import EPS, norm, pad, pool, ratio, take
from ..._optim import Finished, iterate
from ..registry import dispatched
from .splines import Spline, interior

ACCURACY, MAX_ITER, STEP_TOL = 1e-13, 200, 1e-4
# A γ below this has no square, and no effect on data of order 1.
LEAST_GAMMA = 1e-100
# A kink that moves no neighbour by more than this many times the resolution is round-off.
FAINT = 8.0
# How often each kind of step may be halved.
NEWTON_HALVINGS, SAFE_HALVINGS = 10, 34
# On clean periodic data, knots creep in from the ends. A fit that is still this far out at this
# iteration starts again, from so many reweighted smoothing splines.
FAR_OUT, RESEED_AT, REWEIGHTINGS = 0.01, 20, 20
# The round-off of a spline's values, beside the data's.
ROUNDING = 16 * EPS


class Filtered(NamedTuple):
    x: Tensor  # (B, S, d), as is `u`
    u: Tensor
    z: Tensor  # (B, S)
    n_iter: Tensor  # (B,), as is `solved`
    solved: Tensor


class _State(NamedTuple):
    time: Tensor
    mass: Tensor
    force: Tensor
    gamma: Tensor  # (B, 1)
    accuracy: Tensor  # (B,), as are `rounding`, `error` and `stuck`
    rounding: Tensor
    z: Tensor
    u: Tensor
    error: Tensor  # how far ‖u‖ / γ was from its goal
    stuck: Tensor  # whether no step gained anything

    def spline(self, knots: Tensor, z: Tensor) -> Spline:
        return Spline(self.time, self.mass, knots, z)


@dispatched
def trend_filter(
    time: Tensor, mass: Tensor, y: Tensor, gamma: Tensor, z: Tensor, accuracy: Tensor, max_iter: int
) -> Filtered:
    """From a first ``z``, until ``‖u‖ / γ`` has that ``accuracy (B,)``. At γ = 0, ``z`` stays."""
    line = Spline(time, mass, z < 0, z).solve(mass[..., None] * y).x
    y = (y - line) * (mass > 0)[..., None]  # Round-off is then that of the residuals.

    def check(state: _State, iteration: int) -> tuple[_State, Finished | None]:
        knots = state.z > 0
        spline = state.spline(knots, state.z)
        x, u = spline.solve(state.force)
        excess = ratio(norm(u), state.gamma) - 1
        error = excess.abs().where(knots, excess).amax(1) * (state.gamma[:, 0] > 0)
        runs = spline.inverse_step
        leverage = ratio(pool(state.mass, spline.run, runs.shape[1]), runs).amax(1)
        noise = ratio(state.rounding * leverage, state.gamma[:, 0]) + ROUNDING
        solved = (error <= state.accuracy) | ((error <= noise) & (2 * error > state.error))
        done = solved | state.stuck | (iteration == max_iter)
        state = state._replace(u=u, error=error)
        if not done.any():
            return state, None
        n_iter = torch.full_like(done, iteration, dtype=torch.long)
        return state, Finished(done, Filtered(x, u, state.z, n_iter, solved))

    def improve(state: _State, iteration: int) -> tuple[_State, None]:
        load = norm(state.u) / state.gamma
        beside = torch.maximum(pad(load, 1, -1), pad(load, -1, 1))
        candidates = (state.z > 0) | (load >= beside.clamp(min=1 + state.accuracy[:, None] / 2))
        z, moved = _search(state, candidates, _newton_step(state, candidates), NEWTON_HALVINGS)
        if not moved.all():
            safe, rescued = _safe_search(state, candidates)
            z, moved = z.where(moved[:, None], safe), moved | rescued
        if iteration == RESEED_AT and (far := state.error > FAR_OUT).any():
            z, moved = _reseed(state).where(far[:, None], z), moved | far
        return state._replace(z=z, stuck=~moved), None

    rounding, never = ROUNDING * y.abs().amax((1, 2)), torch.full_like(gamma, torch.inf)
    terms = time, mass, mass[..., None] * y, gamma[:, None], accuracy, rounding
    first = _State(*terms, z, u=y, error=never, stuck=gamma < 0)
    found = iterate(first, check, improve)
    return found._replace(x=found.x + line)


def _newton_step(state: _State, knots: Tensor) -> Tensor:
    """To where ``e · u = γ`` at every knot that stays, for the present directions ``e``."""
    z, unit = state.z, ratio(state.u, norm(state.u)[..., None])
    while True:
        spline = state.spline(knots, z)
        excess = (unit * spline.at_knots(state.force)).sum(-1) / state.gamma - 1
        goal = (z + spline.solve_along(unit, excess, STEP_TOL)) * knots
        if not (goal < 0).any():
            return goal - z
        # Dropping every negative knot stalls. One goes if it reaches 0 before its four neighbours.
        when = (z / (z - goal)).where(goal < 0, 2)
        in_turn = take(when, spline.corner).where(spline.inner, 2)
        earliest = torch.nn.functional.pad(in_turn, (2, 2), value=2).unfold(1, 5, 1).amin(2)
        knots = knots & ((goal >= 0) | (when > take(earliest, spline.run + 1)))


def _safe_search(state: _State, knots: Tensor) -> tuple[Tensor, Tensor]:
    """Along a step that is scaled so that it must gain, at least until some ``z`` is 0."""
    z, length = state.z, norm(state.u)
    unit, load = ratio(state.u, length[..., None]), length / state.gamma
    scale, free = ((load + 1) / 2).sqrt(), knots
    while True:
        step = state.spline(free, z).solve_along(unit, scale * (load - 1), STEP_TOL) / scale
        if not (blocked := (z == 0) & (step < 0)).any():
            break
        free = free & ~blocked
    reach = (z / -step).where(step < 0, 1).amin(1, keepdim=True).clamp(max=1) * (1 + ROUNDING)
    far, gained = _search(state, knots, step, NEWTON_HALVINGS)
    near, crept = _search(state, knots, reach * step, SAFE_HALVINGS)
    return far.where(gained[:, None], near), gained | crept


def _search(state: _State, knots: Tensor, step: Tensor, halvings: int) -> tuple[Tensor, Tensor]:
    """The first ``z`` on the way back along ``step`` that gains, and whether there is one."""

    def change(shift: Tensor, u: Tensor) -> Tensor:
        """Twice that of the function of ``z`` which the fit minimises, with no cancellation."""
        return (shift * (state.gamma**2 - (state.u * u).sum(-1))).sum(1)

    z, found = state.z, torch.zeros_like(state.stuck)
    descends = change(step, state.u) < 0
    for _ in range(halvings):
        trial = (state.z + step).clamp(min=0)
        u = state.spline(knots, trial).at_knots(state.force)
        gains = descends & ~found & (change(trial - state.z, u) < 0)
        z, found, step = trial.where(gains[:, None], z), found | gains, step / 2
        if not (descends & ~found).any():
            break
    return z, found


def _reseed(state: _State) -> Tensor:
    everywhere = interior(state.mass)
    z = state.z.amax(1, keepdim=True) * everywhere
    for _ in range(REWEIGHTINGS):
        z = z * norm(state.spline(everywhere, z).at_knots(state.force)) / state.gamma
    before, after = pad(z, 1, -1), pad(z, -1, 1)
    hill = ((z <= before) & (z < after)).cumsum(1)  # Each gives all its z to its peak.
    return take(pool(z, hill, z.shape[1] + 1), hill) * ((z > before) & (z >= after))
