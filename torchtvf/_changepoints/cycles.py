"""A cycle that all segments share, as a sum of harmonics."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import EPS, norm, pad, pool, ratio, slots, take
from .._base.memory import require_room
from .._inputs.clocks import Instants
from .._solvers import Problem
from .._spaces import Space
from .periods import Phase
from .rulers import ROUND_OFF
from .trends import slopes

_POINTS_PER_HARMONIC = 8
# A harmonic after the first stays if it explains this many times what noise would.
_WORTH_KEEPING = 3.0
# Beyond this many times the median distance from the centre, a point loses weight.
_FAR = 8.0
_CHUNK = 2**24  # entries of the waves at a time, since they far outnumber the data's


class Waves(NamedTuple):
    """The ``h`` harmonics of all periods."""

    phases: tuple[Phase, ...]
    orders: tuple[Tensor, ...]  # 1, 2, ... for each period
    allowed: Tensor  # (B, h)

    @classmethod
    def of(cls, phases: tuple[Phase, ...], weight: Tensor) -> "Waves":
        count = (weight > 0).sum(1, keepdim=True)
        orders = tuple(
            torch.arange(1, int(phase.harmonics.max()) + 1, device=count.device) for phase in phases
        )
        pairs, order = list(zip(phases, orders, strict=True)), torch.cat(orders)
        what = f"A cycle of {len(order)} harmonics at {weight.numel():,} points"
        remedy = "Average neighbouring points, or take a part of the data at a time."
        # `fit_cycle` holds the cosines and sines twice.
        require_room(2 * 2 * len(order) * weight.nbytes, weight.device, what, remedy)
        allowed = torch.cat([own <= phase.harmonics for phase, own in pairs], 1)
        allowed = allowed & ((order == 1) | (_POINTS_PER_HARMONIC * order <= count))

        # A week's seventh harmonic is a day's first. Of two such, the lower order stays.
        turns = torch.cat(
            [own * phase.ruler.counts[:, -1:] / phase.length for phase, own in pairs], 1
        )
        same = (turns[:, :, None] - turns[:, None]).abs() < ROUND_OFF * turns[:, None]
        rank = order.argsort(stable=True).argsort()
        repeated = (same & allowed[:, None] & (rank < rank[:, None])).any(2)
        return cls(phases, orders, allowed & ~repeated)

    def at(self, instants: Instants | None = None) -> Tensor:
        """``(B, n, 2h)``: cosines and then sines, by default at the series' own times."""
        angles = []
        for phase, order in zip(self.phases, self.orders, strict=True):
            count = phase.ruler.counts if instants is None else phase.ruler.at(instants)
            angles.append((count % phase.length / phase.length)[..., None] * order * math.tau)
        waves = torch.cat(angles * 2, 2)
        half = waves.shape[2] // 2
        waves[..., :half].cos_()
        waves[..., half:].sin_()
        return waves


class Cycle(NamedTuple):
    """Vectors in the tangent space at ``base``. A flat space needs no base."""

    base: Tensor  # (B, 1, *point)
    amplitude: Tensor  # (B, 2h, d)
    kept: Tensor  # (B, h): the harmonics that have one
    vectors: Tensor  # (B, n, *point), at the series' own times

    def along(self, waves: Tensor) -> Tensor:
        """The vectors at the times of other `Waves.at`."""
        return (waves @ self.amplitude).reshape(*waves.shape[:2], *self.base.shape[2:])

    def shift(self, space: Space, points: Tensor, vectors: Tensor) -> Tensor:
        if space._geometry.flat:
            return points + vectors
        return space.expmap(self.base, space.logmap(self.base, points) + vectors)


def fit_cycle(
    problem: Problem, waves: Waves, time: Tensor | None, segment: Tensor, base: Tensor
) -> Cycle:
    """Least squares on what the segments leave of both sides (Frisch and Waugh 1933)."""
    x, count = _tangents(problem, base), (problem.weight > 0).sum(1, keepdim=True)
    weight, basis = _robust(x, problem.weight), waves.at()
    design, target = torch.empty_like(basis), _residuals(x, weight, time, segment)
    for some in _slices(basis, 2):
        design[..., some] = _residuals(basis[..., some], weight, time, segment)
    gram = moment = x.new_zeros(())
    for rows in _slices(design, 1):
        weighted = (weight[:, rows, None] * design[:, rows]).mT
        gram, moment = gram + weighted @ design[:, rows], moment + weighted @ target[:, rows]

    def solve(kept: Tensor) -> Tensor:
        both = kept.repeat(1, 2)[..., None]
        # The waves have size 1, so this ridge has no unit. It settles those that coincide.
        ridge = 1e-12 * torch.eye(gram.shape[1], dtype=x.dtype, device=x.device)
        return torch.linalg.solve(gram * both * both.mT + ridge, moment * both)

    with torch.no_grad():
        amplitude = solve(waves.allowed)
        left = (weight * (target - design @ amplitude).square().sum(2)).sum(1, keepdim=True)
        explained = amplitude.square().sum(2) * gram.diagonal(0, 1, 2)
        strong = explained.unflatten(1, (2, -1)).mean(1) > _WORTH_KEEPING * left / count
    kept = waves.allowed & (strong | (torch.cat(waves.orders) == 1))
    amplitude = solve(kept)
    return Cycle(base, amplitude, kept, (basis @ amplitude).view_as(problem.y))


def schwarz(problem: Problem, cycle: Cycle, time: Tensor | None, segment: Tensor) -> Tensor:
    """``(B,)``: Schwarz's criterion of a cycle with its segments, in units of ``log n``.

    The residuals count as an AR(1) process, or a slow cycle would gain by following their swings.
    """
    x, present = _tangents(problem, cycle.base), problem.weight > 0
    weight = _robust(x, problem.weight)
    left = _residuals(x - cycle.vectors.reshape(x.shape), weight, time, segment)
    left = left * weight.sqrt()[..., None]
    before = (
        pad(take(left, (slots(present) * present).cummax(1).values), 1, -1) * present[..., None]
    )
    rho = ratio((left * before).sum((1, 2)), before.square().sum((1, 2))).clamp(0, 1)
    energy = (left - rho[:, None, None] * before).square().sum((1, 2))

    # Between fits that are exact, the parameters decide.
    spread = _residuals(x, weight, None, torch.zeros_like(segment)).square().sum(2)
    misfit = ratio(energy, (weight * spread).sum(1)).clamp(min=EPS)
    per_change = 2 if time is None else 3  # its place, its level and its slope
    parameters = 2 * cycle.kept.sum(1) + per_change * segment[:, -1]
    count = present.sum(1).double()
    return count * misfit.log() / count.clamp(min=2).log() + parameters


def _slices(waves: Tensor, axis: int) -> list[slice]:
    size = waves.shape[axis]
    step = max(_CHUNK * size // max(waves.numel(), 1), 1)
    return [slice(first, first + step) for first in range(0, size, step)]


def _tangents(problem: Problem, base: Tensor) -> Tensor:
    """``(B, n, d)``."""
    logs = problem.y if problem.space._geometry.flat else problem.space.logmap(base, problem.y)
    return logs.reshape(*problem.weight.shape, -1)


def _robust(x: Tensor, weight: Tensor) -> Tensor:
    """One spike would otherwise come back in every cycle."""
    seen = x.where(weight[..., None] > 0, torch.nan).detach()
    distance = norm(seen - seen.nanmedian(1, keepdim=True).values)
    usual = distance.where(distance > 0, torch.nan).nanmedian(1, keepdim=True).values
    return weight * (_FAR * usual / distance).nan_to_num(1).clamp(max=1).square()


def _residuals(x: Tensor, weight: Tensor, time: Tensor | None, segment: Tensor) -> Tensor:
    size = int(segment.max()) + 1
    mass = pool(weight, segment, size)[..., None]
    x = x - take(ratio(pool(weight[..., None] * x, segment, size), mass), segment)
    if time is None:
        return x
    middle, slope = slopes(x, weight, time, segment)
    return x - (time - take(middle, segment))[..., None] * take(slope, segment)
