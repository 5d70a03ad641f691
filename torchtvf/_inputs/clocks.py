"""Times as numbers on a clock: as they elapse, or as a calendar counts them."""

import datetime as dt
import enum
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .times import Times

DAY = 86400  # seconds
# Zones change their offsets at whole quarters of an hour.
_QUARTER = 900
_EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
_MONDAY = np.datetime64("1970-01-05")
# Seconds from the epoch, within the years that Python's dates can hold.
_KNOWN_YEARS = -719_000 * DAY, 2_932_000 * DAY


class Clock(enum.IntEnum):
    """All but the first need dates."""

    ELAPSED = 0  # in the unit of `Times.since`
    WALL = 1  # days, each of which has 24 hours whatever daylight saving does
    MONTHS = 2
    BUSINESS_DAYS = 3
    UTC_BUSINESS_DAYS = 4


class Instants(NamedTuple):
    """Times ``(B, n)``, and what has elapsed at each since its series' first observation."""

    times: Times
    elapsed: Tensor
    origin: Tensor  # (B, 1): the key of that observation

    @property
    def are_dates(self) -> bool:
        return self.times.kind.startswith("dates")

    def at(self, query: Times) -> "Instants":
        """Other times ``(B, k)`` of the same kind, from the same origin."""
        times, origin = self.times, self.origin
        keys = query.keys.to(origin.device)
        if times.unit is None or query.unit is None:
            # Rounded as the series' own times were.
            query = query._replace(
                keys=keys.to(origin.dtype) if origin.is_floating_point() else keys
            )
            return Instants(query, query.since(origin), origin)
        # Each stays in its own unit, since a far date could overflow a finer one.
        near = _in_unit(origin, times.unit, query.unit)
        lead = times._replace(keys=origin).since(_in_unit(near, query.unit, times.unit))
        query = query._replace(keys=keys, zone=times.zone)
        elapsed = query.since(near) * (query.seconds / times.seconds) - lead
        return Instants(query, elapsed, near)

    def on(self, clock: Clock) -> Tensor:
        """``(B, n)`` in float64. Only differences have a meaning."""
        if clock == Clock.ELAPSED:
            return self.elapsed
        assert self.times.unit is not None
        utc = self.times.keys.numpy(force=True).view(self.times.unit).astype("datetime64[s]")
        offset = _offsets(utc, None if clock == Clock.UTC_BUSINESS_DAYS else self.times.zone)
        if clock == Clock.WALL:
            return self.elapsed + torch.from_numpy(offset / DAY).to(self.elapsed.device)
        count = _months if clock == Clock.MONTHS else _business_days
        return torch.from_numpy(count(utc + offset)).to(self.elapsed.device)

    def on_each(self, clocks: Tensor) -> Tensor:
        """With a `Clock` for each series, ``(B, 1)``."""
        position = self.elapsed
        for clock in clocks.unique().tolist():
            position = self.on(Clock(clock)).where(clocks == clock, position)
        return position


def _in_unit(keys: Tensor, unit: str, other: str) -> Tensor:
    ticks = keys.numpy(force=True).view(unit).astype(other)
    return torch.from_numpy(ticks.view(np.int64)).to(keys.device)


def _months(dates: np.ndarray) -> np.ndarray:
    month = dates.astype("datetime64[M]")
    start, stop = month.astype(dates.dtype), (month + 1).astype(dates.dtype)
    return month.view(np.int64) + (dates - start) / (stop - start)


def _business_days(dates: np.ndarray) -> np.ndarray:
    """Whole on weekdays. Saturday and Sunday lie evenly between Friday and Monday."""
    week, day = np.divmod((dates.astype("datetime64[D]") - _MONDAY).view(np.int64), 7)
    return 5 * week + np.minimum(day, 4) + np.maximum(day - 4, 0) / 3


def _offsets(utc: np.ndarray, zone: dt.tzinfo | None) -> np.ndarray:
    """The seconds by which a zone is ahead. It is asked once a day, and more where it changes."""
    if zone is None:
        return np.zeros(utc.shape, np.int64)

    def ask(seconds: np.ndarray) -> np.ndarray:
        distinct, index = np.unique(seconds, return_inverse=True)
        moments = (_EPOCH + dt.timedelta(seconds=second) for second in distinct.tolist())
        offsets = np.array([moment.astimezone(zone).utcoffset() for moment in moments], "m8[s]")
        return offsets.view(np.int64)[index].reshape(seconds.shape)

    seconds = utc.view(np.int64).clip(*_KNOWN_YEARS)
    midnight = seconds - seconds % DAY
    offset, next_offset = ask(np.stack([midnight, midnight + DAY]))
    changing = offset != next_offset
    offset[changing] = ask(seconds[changing] // _QUARTER * _QUARTER)
    return offset
