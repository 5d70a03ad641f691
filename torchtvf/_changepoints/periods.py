"""What ``period`` may mean on a batch's times."""

import datetime as dt
import enum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import ratio, take
from .._inputs import Timeline
from .._inputs.clocks import DAY, Clock, Instants
from .._validation import is_pandas, number
from .rulers import NEARLY_WHOLE, ROUND_OFF, Ruler, find_grid, strict_ruler

_MOST_HARMONICS = 24
_MONTH = 365.2425 / 12 * DAY  # seconds, on average
_UNITS = {"d": DAY, "h": 3600, "min": 60, "s": 1, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}


class Period(NamedTuple):
    """As the caller gave it."""

    length: float
    unit: str = ""  # "s" or "month" for a duration

    @property
    def seconds(self) -> float:
        return self.length * (_MONTH if self.unit == "month" else 1)

    def __str__(self) -> str:
        if self.unit == "s":
            return _duration(self.length)
        return _counted(self.length, self.unit) if self.unit else f"{self.length:g}"


class Reading(enum.IntEnum):
    """The meanings of a period, the likeliest first. Saved results hold these numbers."""

    STEPS = 0  # a number counts whole steps, and a duration the time that elapses
    MEASURED = 1  # a number counts steps with no gap rounded, as after a logger's restart
    WALL = 2  # a duration follows daylight saving
    STRICT = 3  # a number counts on the `strict_ruler`
    OWN_UNIT = 4  # a number is in the unit of regular times, where steps are too few


class Phase(NamedTuple):
    """One period on a batch's times. The tensors are ``(B, 1)``."""

    ruler: Ruler
    length: float  # in the ruler's counts
    spacing: Tensor  # of the times, likewise; 0 if they are irregular

    @property
    def harmonics(self) -> Tensor:
        """Those that last two steps or more."""
        return (self.length / (2 * self.spacing) + ROUND_OFF).clamp(max=_MOST_HARMONICS).long()

    @property
    def span(self) -> Tensor:
        return self.ruler.counts[:, -1:] - self.ruler.counts[:, :1] + self.spacing

    @property
    def is_possible(self) -> Tensor:
        return (self.span >= 2 * self.length * (1 - ROUND_OFF)) & (self.harmonics > 0)

    def where(self, rows: Tensor, other: "Phase") -> "Phase":
        ruler, spacing = (
            self.ruler.where(rows, other.ruler),
            self.spacing.where(rows, other.spacing),
        )
        return Phase(ruler, self.length, spacing)


def read_periods(given: Any) -> tuple[Period, ...]:
    """From None, a number, a duration or a list of those."""
    if given is None:
        return ()
    if not (isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) == 1):
        return (_read_period(given, "period"),)
    if not len(given):
        raise ValueError("period is empty. Give at least one, or None for no cycle.")
    periods = (_read_period(one, f"period[{k}]") for k, one in enumerate(given))
    return tuple(dict.fromkeys(periods))


def _read_period(given: Any, name: str) -> Period:
    if is_pandas(given, "Timedelta"):
        given = given.to_timedelta64()
    elif isinstance(given, dt.timedelta):
        given = np.timedelta64(given)
    elif isinstance(given, np.ndarray) and given.ndim == 0:
        given = given[()]

    if (
        isinstance(given, np.timedelta64)
        and (unit := np.datetime_data(given.dtype)[0]) != "generic"
    ):
        if not given > np.timedelta64(0):
            raise ValueError(f"{name} is {given}. Give a positive duration.")
        if unit in ("M", "Y"):
            return Period(float(given / np.timedelta64(1, "M")), "month")
        return Period(float(given / np.timedelta64(1, "s")), "s")
    try:
        length = number(given, name)
    except TypeError:
        raise TypeError(
            f"{name} is {given!r:.60}. Give a number of steps, a duration such as "
            "datetime.timedelta(days=7), or a list of those."
        ) from None
    if length < 2:
        raise ValueError(
            f"{name} is {length:g}. Give the number of steps in one cycle, which is at least 2, or "
            "a duration."
        )
    return Period(length)


class Readings(NamedTuple):
    """Every `Reading` of a call's periods."""

    periods: tuple[Period, ...]
    timeline: Timeline
    instants: Instants
    phases: dict[Reading, tuple[Phase, ...]]  # one for each period

    @classmethod
    def of(cls, periods: tuple[Period, ...], timeline: Timeline) -> "Readings":
        instants = timeline.instants()
        grid, strict = find_grid(instants, timeline.weight > 0), strict_ruler(timeline, instants)
        steps = grid.ruler.where(grid.regular, strict)
        measured = grid.ruler._replace(counts=grid.measured)
        slips = (measured.counts - steps.counts).abs().amax(1, keepdim=True) > NEARLY_WHOLE
        measured = measured.where(grid.regular & (grid.odd > 0) & slips, steps)
        one = torch.ones_like(grid.odd)

        def on_a_clock(clock: Clock, length: float) -> Phase:
            ruler = Ruler.plain(instants, clock)
            spacing = ratio(ruler.counts[:, -1:], steps.counts[:, -1:])
            # A year has twelve months, whichever ones the series holds.
            count = length / spacing
            whole = (count - count.round()).abs() < NEARLY_WHOLE
            spacing = (length / count.round()).where(whole & (count > 1), spacing)
            return Phase(ruler, length, spacing * (steps.step > 0))

        def meanings(period: Period) -> dict[Reading, Phase]:
            if not period.unit:
                return dict.fromkeys(Reading, Phase(steps, period.length, one)) | {
                    Reading.MEASURED: Phase(measured, period.length, one),
                    Reading.STRICT: Phase(strict, period.length, one),
                    Reading.OWN_UNIT: on_a_clock(Clock.ELAPSED, period.length),
                }
            _require_units(period, instants)
            if period.unit == "month" and instants.are_dates:
                return dict.fromkeys(Reading, on_a_clock(Clock.MONTHS, period.length))
            length = period.seconds / instants.times.seconds
            wall = Clock.ELAPSED if instants.times.zone is None else Clock.WALL
            elapsed = on_a_clock(Clock.ELAPSED, length)
            return dict.fromkeys(Reading, elapsed) | {Reading.WALL: on_a_clock(wall, length)}

        each = [meanings(period) for period in periods]
        phases = {reading: tuple(found[reading] for found in each) for reading in Reading}
        return cls(periods, timeline, instants, phases)

    def chosen(self, reading: Tensor) -> tuple[Phase, ...]:
        """The phases under one reading for each series, ``(B,)``."""
        phases, reading = self.phases[Reading.STEPS], reading.to(self.timeline.weight.device)
        for code in reading.unique().tolist():
            pairs = zip(self.phases[Reading(code)], phases, strict=True)
            phases = tuple(new.where(reading[:, None] == code, old) for new, old in pairs)
        return phases

    def unaliased(self, reading: Tensor) -> tuple[Phase, ...]:
        """As `chosen`, but with no overtone shorter than two steps, which would only copy another.

        The strict ruler allows those, and they would count against it when readings are compared.
        """
        phases = []
        for phase, steps in zip(self.chosen(reading), self.phases[Reading.STEPS], strict=True):
            step = steps.spacing * ratio(phase.ruler.counts[:, -1:], steps.ruler.counts[:, -1:])
            spacing = step.clamp(max=phase.length / 2).maximum(phase.spacing)
            phases.append(phase._replace(spacing=spacing))
        return tuple(phases)

    def candidates(self) -> Tensor:
        """``(B, readings)``: those that are possible, and differ from all before them."""
        offered: dict[Reading, Tensor] = {}
        for reading, phases in self.phases.items():
            new = torch.cat([phase.is_possible for phase in phases], 1).all(1)
            for earlier, rows in offered.items():
                if (both := new & rows).any():
                    hidden = reading == Reading.OWN_UNIT or self._agree(reading, earlier)
                    new = new & ~(both & hidden)
            offered[reading] = new
        candidates = torch.stack(list(offered.values()), 1)
        self.refuse(~candidates.any(1))
        return candidates

    def _agree(self, reading: Reading, other: Reading) -> Tensor:
        """``(B,)``: whether the observations have the same phases, but for a shift."""
        present = self.timeline.weight > 0
        first, same = present.long().argmax(1, keepdim=True), present.any(1)
        for mine, theirs in zip(self.phases[reading], self.phases[other], strict=True):
            lead = (mine.ruler.counts - theirs.ruler.counts) / mine.length
            same = same & (((lead - take(lead, first)) * present).abs().amax(1) < ROUND_OFF)
        return same

    def refuse(self, rows: Tensor) -> None:
        """Raise for the first of these series, if there is one, with why its steps will not do."""
        if not rows.any():
            return
        row = int(rows.nonzero()[0])
        pairs = zip(self.periods, self.phases[Reading.STEPS], strict=True)
        period, phase = next(pair for pair in pairs if not pair[1].is_possible[row])
        series = self.timeline.place("y", row)
        if not phase.harmonics[row]:
            raise ValueError(
                f"period is {period}, which is under two steps of {series}, so its cycle cannot be "
                "seen. Give a longer one, or drop it."
            )
        if period.unit:
            span = f"{float(phase.span[row]) / phase.length:.3g} of those"
        else:
            span = self._as_read(float(phase.span[row]), *_marks(phase.ruler)[row].tolist())
        other = "" if period.unit or not self.instants.times.unit else ", or give it as a duration"
        raise ValueError(
            f"period is {period}, but {series} spans only {span}. With under two cycles, a cycle "
            f"cannot be told from a change. Drop period{other}."
        )

    def describe(self, reading: Tensor) -> str:
        """Such as ``24 steps of 1 h``."""
        texts = []
        for period, phase in zip(self.periods, self.chosen(reading), strict=True):
            marks = _marks(phase.ruler).cpu().unique(dim=0).tolist()
            if period.unit:
                ways = [f"{period}{' of local time' * (clock == Clock.WALL)}" for clock, _ in marks]
            else:
                ways = [self._as_read(period.length, *mark) for mark in marks]
            ways = list(dict.fromkeys(ways))
            texts.append(" or ".join(ways if len(ways) <= 3 else [*ways[:2], "others"]))
        return " and ".join(texts)

    def _as_read(self, count: float, clock: float, step: float) -> str:
        """So many counts of a ruler, in words."""
        times, amount = self.instants.times, step or count
        if clock in (Clock.BUSINESS_DAYS, Clock.UTC_BUSINESS_DAYS):
            size = _counted(amount, "business day")
        elif clock == Clock.MONTHS:
            size = _counted(float(f"{amount:.3g}"), "month")
        elif times.unit is not None:
            size = _duration(amount * times.seconds)
        elif step == 1:
            return f"{count:g} steps"
        else:
            size = f"{step:.4g}" if step else f"{count:g} in the unit of t"
        return f"{count:g} steps of {size}" if step else size


def _require_units(period: Period, instants: Instants) -> None:
    if instants.times.unit is None:
        raise TypeError(
            f"period is a duration ({period}), but the times are plain numbers. Give t as dates or "
            "durations, or period as a number of steps."
        )


def _marks(ruler: Ruler) -> Tensor:
    """``(B, 2)``: each series' clock and step."""
    return torch.cat([ruler.clock.double(), ruler.step], 1)


def _counted(amount: float, noun: str) -> str:
    return f"{amount:g} {noun}{'s' * (amount != 1)}"


def _duration(seconds: float) -> str:
    """In the largest unit that it fills, once rounded."""
    amounts = {name: float(f"{seconds / size:.5g}") for name, size in _UNITS.items()}
    name = next((name for name, amount in amounts.items() if amount >= 1), "ns")
    return f"{amounts[name]:g} {name}"
