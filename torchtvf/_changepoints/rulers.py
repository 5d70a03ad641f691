"""Counting the steps of times that are regular, but for gaps and a few odd ones."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import EPS, pad, ratio, slots, take
from .._inputs import Timeline
from .._inputs.clocks import Clock, Instants

# Months differ from their mean length by less than this share.
NEARLY_WHOLE = 0.15
# Regular times have at most this share of odd gaps. Times drawn at random have 0.7.
_FEW = 0.2
_SHORTEST_MONTH = 28  # days
# A share of a step or of a period that is no more than the round-off of many steps.
ROUND_OFF = EPS**0.5


class Ruler(NamedTuple):
    """A count at each of a batch's times, ``(B, n)``. The other fields are ``(B, 1)``."""

    position: Tensor  # on the clock
    counts: Tensor
    clock: Tensor
    step: Tensor  # what one count usually takes on the clock, or 0 if they are the same

    @classmethod
    def plain(cls, instants: Instants, clock: Clock = Clock.ELAPSED) -> "Ruler":
        """It counts the clock's own unit."""
        position = instants.on(clock)
        zero = torch.zeros_like(position[:, :1])
        return cls(position, position - position[:, :1], zero.long() + int(clock), zero)

    def where(self, rows: Tensor, other: "Ruler") -> "Ruler":
        return Ruler(*(mine.where(rows, theirs) for mine, theirs in zip(self, other, strict=True)))

    def at(self, instants: Instants) -> Tensor:
        """The counts at other times."""
        position, count = (x.cummax(1).values for x in (self.position, self.counts))
        return _interpolate(instants.on_each(self.clock), position, count)


class Grid(NamedTuple):
    """A ruler of steps, and how well the times suit it, ``(B, 1)``."""

    ruler: Ruler
    measured: Tensor  # (B, n): the counts with no gap rounded
    odd: Tensor  # the share of the gaps that are no whole number of steps
    error: Tensor  # their mean distance from one

    @property
    def regular(self) -> Tensor:
        return self.odd <= _FEW

    def where(self, rows: Tensor, other: "Grid") -> "Grid":
        rest = (mine.where(rows, theirs) for mine, theirs in zip(self[1:], other[1:], strict=True))
        return Grid(self.ruler.where(rows, other.ruler), *rest)


def find_grid(instants: Instants, present: Tensor) -> Grid:
    """On the clock that makes each series' times most regular."""
    best = _grid(Ruler.plain(instants))
    if not instants.are_dates:
        return best
    clocks = [Clock.WALL] * (instants.times.zone is not None)
    clocks += [Clock.MONTHS] * bool((best.ruler.step >= _SHORTEST_MONTH).any())
    for clock in clocks:
        grid = _grid(Ruler.plain(instants, clock))
        best = grid.where(grid.error + ROUND_OFF < best.error, best)

    days = Ruler.plain(instants, Clock.BUSINESS_DAYS)
    zero = torch.zeros_like(best.odd)
    business = Grid(days._replace(step=zero + 1), days.counts, zero, zero)
    return business.where(_skips_weekends(days.position, instants.elapsed, present), best)


def _skips_weekends(day: Tensor, elapsed: Tensor, present: Tensor) -> Tensor:
    """Whether most observations come one business day apart, and few weekends have any."""
    first = present.long().argmax(1, keepdim=True)
    latest = slots(day).where(present, first).cummax(1).values
    day, fresh = take(day, latest), take(elapsed, latest).diff(dim=1) > 0
    gap, count = day.diff(dim=1), fresh.sum(1, keepdim=True)
    daily = 2 * (gap == 1).sum(1, keepdim=True) > count
    weekends = (fresh & (day[:, 1:] % 1 != 0)).sum(1, keepdim=True)
    # Five business days go with two of a weekend.
    return daily & (5 * weekends <= _FEW * 2 * count) & (day[:, -1:] - day[:, :1] > 5)


def _grid(plain: Ruler) -> Grid:
    position = plain.position.cummax(1).values
    gap = pad(position.diff(dim=1), 1, 0)
    usual, count = _usual_step(gap), (gap > 0).sum(1, keepdim=True)
    # Over a long gap, only the mean step is precise enough.
    near = (gap - usual).abs() < NEARLY_WHOLE * usual
    step = ratio((gap * near).sum(1, keepdim=True), near.sum(1, keepdim=True))
    steps = ratio(gap, step)
    error = (steps - steps.round().clamp(min=1)).abs() * (gap > 0)
    whole = (gap > 0) & (error < NEARLY_WHOLE)

    # A time beside a whole gap is a mark of the ruler. The odd gaps between two marks are rounded
    # together, so that a late or extra reading shifts no later count.
    is_mark = whole | pad(whole, -1, 1)
    first = is_mark.long().argmax(1, keepdim=True)
    marks = take(position, slots(gap).where(is_mark, first).cummax(1).values)
    at_marks = pad(ratio(marks.diff(dim=1), step).round().cumsum(1), 1, 0)
    counts = _interpolate(plain.position, marks, at_marks)

    odd = 1 - ratio(whole.double().sum(1, keepdim=True), count)
    ruler = plain._replace(counts=counts - counts[:, :1], step=usual)
    return Grid(ruler, ratio(plain.counts, step), odd, ratio(error.sum(1, keepdim=True), count))


def _usual_step(gap: Tensor) -> Tensor:
    """The median of the shortest gaps that are not among a few odd ones."""
    rank = (_FEW * (gap > 0).sum(1, keepdim=True)).long()
    short = take(gap.where(gap > 0, torch.inf).sort(1).values, rank)
    single = (gap >= short) & (gap < 1.5 * short)
    return gap.where(single, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0)


def _interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Linearly between rising ``knots``, and beyond their ends at the mean rate."""
    inside = x.clamp(knots[:, :1], knots[:, -1:])
    before = torch.searchsorted(knots.contiguous(), inside.contiguous(), right=True) - 1
    after = (before + 1).clamp(max=knots.shape[1] - 1)
    share = ratio(inside - take(knots, before), take(knots, after) - take(knots, before))
    rate = ratio(values[:, -1:] - values[:, :1], knots[:, -1:] - knots[:, :1])
    return take(values, before).lerp(take(values, after), share) + rate * (x - inside)


def strict_ruler(timeline: Timeline, instants: Instants) -> Ruler:
    """Steps if every gap is a whole number of the shortest, and otherwise the times' own unit.

    Results of format 12 were fitted on this ruler, so its counts must never change.
    """
    ruler = Ruler.plain(instants)
    if instants.are_dates and timeline.source is not None and ruler.counts.shape[1] > 1:
        borrowed = instants.times._replace(keys=take(timeline.times.keys, timeline.source))
        days = Ruler.plain(instants._replace(times=borrowed), Clock.UTC_BUSINESS_DAYS)
        daily = (days.counts.diff(dim=1) == 1).double().mean(1, keepdim=True) > 0.5
        weekdays = (days.position % 1 == 0).all(1, keepdim=True)
        ruler = days.where(weekdays & daily & (days.counts[:, -1:] > 5), ruler)

    gap = pad(ruler.position.diff(dim=1), 1, 0)
    short = (gap > 0) & (gap < 1.5 * gap.where(gap > 0, torch.inf).amin(1, keepdim=True))
    step = ratio((gap * short).sum(1, keepdim=True), short.sum(1, keepdim=True))
    steps = ratio(gap, step)
    even = ((steps - steps.round()).abs() < NEARLY_WHOLE).all(1, keepdim=True)
    return ruler._replace(counts=steps.round().cumsum(1), step=step).where(even, ruler)
