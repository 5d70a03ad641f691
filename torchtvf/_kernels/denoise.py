"""Total variation denoising of vectors: an active-set Newton method on the dual.

    minimise  ½ Σ w_i ‖x_i − y_i‖² + Σ γ_j ‖x_{j+1} − x_j‖

At the minimum the running sums ``u_j = Σ_{i≤j} w_i (x_i − y_i)`` lie in balls of radius ``γ_j``,
and ``x_{j+1} − x_j = z_j u_j`` with ``z_j > 0`` only on the surface. The unknown is ``z``: one
number a jump, whatever the dimension. docs/algorithms.md derives the steps.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .dispatch import twinned
from .rows import TINY, bounds, cuts, norm, number_segments, pad, pool, ratio, take, used
from .tridiagonal import JumpSystem

# All relative. Without SLACK, an edge whose ‖u‖ equals γ would enter and leave for ever.
SLACK = 1e-11
ROUND_OFF = 1e-14
# An edge whose γ is below this is a break: always cut, with a z that uncouples its two sides.
NEGLIGIBLE_GAMMA, UNCOUPLED = 1e-60, 1e200
NEWTON_TOL = 1e-3
ARMIJO = 1e-4
MAX_HALVINGS = 60
# After a Newton step cut shorter than this, one step treats each jump by itself, which cannot jam.
SHORT_STEP = 0.1
# Where γ / mass is this many times the data's extent, (u_s − u_{s−1}) / mass loses digits.
LIGHT = 16.0


class Denoised(NamedTuple):
    """A new step function, as a move from an old one."""

    segment: Tensor  # (B, n)
    origin: Tensor  # (B, S): the old segment at the middle of each new one
    move: Tensor  # (B, S, d): the new value less that old one; zero in unused slots
    mass: Tensor  # (B, S)
    n_iter: Tensor  # (B,)
    solved: Tensor  # (B,)


class _Iterate(NamedTuple):
    z: Tensor  # (B, n), about the edge into each point, as is `cut`
    cut: Tensor  # the candidate jumps
    error: Tensor  # (B, 1), as are the rest
    jammed: Tensor
    solved: Tensor


@twinned
def denoise(
    residual: Tensor,
    inertia: Tensor,
    weight: Tensor,
    free: Tensor,
    gamma: Tensor,
    segment: Tensor,
    jump: Tensor,
    accuracy: float,
    max_iter: int,
) -> Denoised:
    """Denoise ``x + residual * weight / inertia``, with ``inertia`` as weights, starting at ``x``.

    ``x`` is the step function with the given ``segment (B, n)`` and ``jump (B, S - 1, d)``.
    It may jump only into the points that ``free (B, n)`` marks. Values should be of order 1.
    ``gamma`` is ``(B, n)``, for the edge into each point, or ``(B, 1)``.
    It stops when no edge is missing and every jump has ``‖u‖ = γ`` to a relative ``accuracy``.
    """
    level = pad(jump, 1, 0).cumsum(1)
    y, w = take(level, segment).addcmul_(residual, ratio(weight, inertia)[..., None]), inertia
    gamma = (gamma * (gamma >= NEGLIGIBLE_GAMMA)).expand_as(free)
    z = ratio(take(pad(norm(jump), 1, 0), segment) * cuts(segment), gamma)
    z = z.masked_fill(free & (gamma == 0), UNCOUPLED)

    only_breaks = (gamma == 0).all(1, keepdim=True)
    error = torch.full_like(z[:, :1], torch.inf)
    state = _Iterate(z, z > 0, error, torch.zeros_like(only_breaks), only_breaks)
    n_iter = torch.zeros_like(segment[:, 0])
    for _ in range(max_iter):
        rows = (~state.solved).nonzero()[:, 0]
        if not len(rows):
            break
        n_iter += ~state.solved[:, 0]
        if len(rows) == len(y):
            state = _iterate(y, w, free, gamma, accuracy, state)
            continue
        current = _Iterate(*(field[rows] for field in state))
        advanced = _iterate(y[rows], w[rows], free[rows], gamma[rows], accuracy, current)
        for field, values in zip(state, advanced, strict=True):
            field[rows] = values

    extent = (y - y[:, :1]).abs().amax((1, 2))[:, None]
    runs = _Runs(y, w, _significant(y, w, gamma, state.z, extent))
    z, gamma = runs.at_jumps(state.z), runs.at_jumps(gamma)
    u = JumpSystem(runs.mass, z).solve(runs.gap) * (gamma > 0)[..., None]
    value = runs.anchor + runs.shift(u)
    # A light run is placed by its jump from the run before.
    slot = torch.arange(runs.size, device=y.device)
    light = pad(gamma, 1, 0) > LIGHT * extent * runs.mass
    heavy = (slot * ~light).cummax(1).values
    climb = pad(u * (z * light[:, 1:])[..., None], 1, 0).cumsum(1)
    value = take(value, heavy) + (climb - take(climb, heavy))

    live = used(runs.segment, runs.size)
    origin = take(segment, (runs.first + runs.last) // 2) * live
    move = (value - take(level, origin)) * live[..., None]
    size = int(runs.segment[:, -1].max()) + 1
    mass, solved = runs.mass[:, :size], state.solved[:, 0]
    return Denoised(runs.segment, origin[:, :size], move[:, :size], mass, n_iter, solved)


class _Runs:
    """The data pooled between candidate jumps."""

    def __init__(self, y: Tensor, w: Tensor, cut: Tensor) -> None:
        self.cut = cut
        self.segment, size = number_segments(cut)
        self.size = max(size, 2)  # So that no reduction over jumps is empty.
        self.first, self.last = bounds(self.segment, self.size)
        # Sums are taken about each run's first point, so an offset costs no digits.
        self.anchor = take(y, self.first)
        self.centred = y - take(self.anchor, self.segment)
        self.mass = pool(w, self.segment, self.size)
        total = pool(w[..., None] * self.centred, self.segment, self.size)
        self.mean = ratio(total, self.mass[..., None])
        self.live = self.mass[:, 1:] > 0
        self.gap = self.anchor.diff(dim=1) + self.mean.diff(dim=1)

    def at_jumps(self, values: Tensor) -> Tensor:
        return take(values, self.first[:, 1:]) * self.live

    def at_points(self, values: Tensor) -> Tensor:
        return take(pad(values, 1, 0), self.segment) * self.cut

    def shift(self, u: Tensor) -> Tensor:
        """Each run's fitted value less its anchor."""
        return self.mean + ratio(pad(u, 1, 1).diff(dim=1), self.mass[..., None])


def _iterate(
    y: Tensor, w: Tensor, free: Tensor, gamma: Tensor, accuracy: float, state: _Iterate
) -> _Iterate:
    cut = state.cut
    while True:
        runs = _Runs(y, w, cut)
        z, radius = runs.at_jumps(state.z), runs.at_jumps(gamma)
        system = JumpSystem(runs.mass, z)
        u = system.solve(runs.gap) * (radius > 0)[..., None]
        step = _direction(system, u, radius, state.jammed)
        blocked = (z == 0) & (step < 0)
        if not blocked.any():
            break
        cut = cut & ~runs.at_points(blocked)

    z, u, length = _line_search(runs, z, u, step, radius)
    excess = _excess(norm(u), radius)
    error = torch.where(z > 0, excess.abs(), excess - SLACK).amax(1, keepdim=True).clamp(min=0)
    violator = _worst_violators(runs, w, u, excess, free & ~cut, gamma)
    stalled = (error <= SLACK) & (error >= state.error / 2)
    solved = ((error <= accuracy) | stalled) & ~violator.any(1, keepdim=True)
    cut = runs.at_points((z > 0) | (excess > SLACK)) | violator
    return _Iterate(runs.at_points(z), cut, error, (length < SHORT_STEP) & ~state.jammed, solved)


def _excess(length: Tensor, gamma: Tensor) -> Tensor:
    """``‖u‖ / γ − 1``; 0 at breaks and in unused slots."""
    return torch.where(gamma > 0, length / gamma - 1, 0)


def _direction(system: JumpSystem, u: Tensor, gamma: Tensor, jammed: Tensor) -> Tensor:
    """Newton's step for ``1 / ‖u‖ = 1 / γ``, which is nearly linear in ``z``.

    Where that jammed or does not descend, the step that each jump would take alone.
    """
    length = norm(u)
    excess = _excess(length, gamma)
    alone = system.schur * excess
    step = system.solve_along(ratio(u, length[..., None]), length * excess, NEWTON_TOL) / length
    step = torch.where(length > 0, step, alone)
    descends = (step * excess * (length + gamma)).sum(1, keepdim=True) > 0
    return torch.where(descends & ~jammed, step, alone)


def _line_search(
    runs: _Runs, z: Tensor, u: Tensor, step: Tensor, gamma: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """A projected Armijo search that tries the first wall ``z_j = 0`` before halving past it."""
    reach = torch.where(step < 0, z / -step, torch.inf)
    wall = reach.amin(1, keepdim=True)
    slope = gamma**2 - u.square().sum(-1)
    noise = ROUND_OFF * gamma**2
    length = torch.ones_like(wall)
    searching = torch.ones_like(wall, dtype=torch.bool)
    for _ in range(MAX_HALVINGS):
        trial_z = torch.where(reach > length, z + length * step, 0)
        trial_u = JumpSystem(runs.mass, trial_z).solve(runs.gap)
        # Twice the exact change of the dual; a difference of two objectives would be round-off.
        moved = trial_z - z
        change = moved * (gamma**2 - (u * trial_u).sum(-1))
        allowed = ARMIJO * (moved * slope).sum(1, keepdim=True).clamp(max=0)
        accept = searching & ((change - noise * moved.abs()).sum(1, keepdim=True) <= allowed)
        z, u = torch.where(accept, trial_z, z), torch.where(accept[..., None], trial_u, u)
        searching = searching & ~accept
        if not searching.any():
            break
        shorter = torch.where(length > wall, torch.maximum(length / 2, wall), length / 2)
        length = torch.where(searching, shorter, length)
    return z, u, length


def _worst_violators(
    runs: _Runs, w: Tensor, u: Tensor, excess: Tensor, open_: Tensor, gamma: Tensor
) -> Tensor:
    """In each run, the first of the open edges where ``‖u‖ / γ`` most exceeds 1."""
    pull = w[..., None] * (take(runs.shift(u), runs.segment) - runs.centred)
    running = pad(pull, 1, -1).cumsum(1)
    running += take(pad(u, 1, 0) - take(running, runs.first), runs.segment)
    length = torch.where(open_, norm(running) / gamma, 0)
    worst = torch.zeros_like(runs.mass).scatter_reduce_(1, runs.segment, length, "amax")
    # An edge must beat the run's ends too, or a weightless point would be cut off with its jump.
    ends = 1 + pad(excess.clamp(min=0), 1, 1)
    limit = torch.maximum(ends[:, 1:], ends[:, :-1]) * (1 + SLACK)
    hit = length == take(torch.where(worst > limit, worst, -1), runs.segment)
    count = hit.cumsum(1)
    return hit & (count - take(take(count, runs.first), runs.segment) == 1)


def _significant(y: Tensor, w: Tensor, gamma: Tensor, z: Tensor, extent: Tensor) -> Tensor:
    """The jumps that are more than round-off, by their size or by their effect on ``u``."""
    runs = _Runs(y, w, z > 0)
    z = runs.at_jumps(z)
    inverse = 1 / runs.mass.clamp(min=TINY)
    felt = z > SLACK * (inverse[:, :-1] + inverse[:, 1:])
    return runs.at_points(felt | (z * runs.at_jumps(gamma) > SLACK * extent))
