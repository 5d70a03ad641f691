"""Times: numbers, dates or durations, held as sortable tensors and given back as they came."""

import datetime as dt
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import as_tensor, is_pandas, place

_NAT = np.iinfo(np.int64).min


class Times(NamedTuple):
    keys: Tensor  # floats, or int64 (numbers, or ticks of `unit`)
    unit: str | None = None  # such as "datetime64[ns]"; None for numbers
    zone: dt.tzinfo | None = None  # if given, the ticks are in UTC
    source: str = "numpy"  # or "pandas" or "python": who the dates came from

    @property
    def known(self) -> Tensor:
        return self.keys.isfinite() if self.keys.is_floating_point() else self.keys != _NAT

    @property
    def last(self) -> float | int:
        """A key that sorts after every time."""
        return torch.inf if self.keys.is_floating_point() else torch.iinfo(torch.int64).max

    @property
    def kind(self) -> str:
        if self.unit is None:
            return "numbers"
        if self.unit.startswith("timedelta"):
            return "durations"
        return "dates without a zone" if self.zone is None else "dates with a zone"

    def export(self, keys: Tensor) -> Any:
        """One-dimensional keys, as the kind of object that the times came as."""
        if self.unit is None:
            return keys
        ticks = keys.cpu().numpy().view(self.unit)
        if self.source == "pandas":
            import pandas

            index = pandas.Index(ticks)
            return index if self.zone is None else index.tz_localize("UTC").tz_convert(self.zone)
        if self.source == "numpy":
            return ticks
        if self.zone is None:
            return ticks.tolist()
        return [time.replace(tzinfo=dt.UTC).astimezone(self.zone) for time in ticks.tolist()]

    def alongside(self, query: "Times") -> tuple[Tensor, Tensor]:
        """These keys and the query's, on one scale. Unknown times here must be dealt with first."""
        if query.kind != self.kind:
            raise TypeError(
                f"t holds {query.kind}, but the fit's times are {self.kind}. Pass those."
            )
        mine, theirs = self.keys, query.keys.to(self.keys.device)
        if self.unit is None or query.unit is None or self.unit == query.unit:
            # Rounded as the fit's own times were, a typed 0.3 is not before float32's 0.3.
            dtype = (
                mine.dtype
                if mine.is_floating_point() or mine.dtype == theirs.dtype
                else torch.float64
            )
            return mine.to(dtype), theirs.to(dtype)
        ours, asked = mine.cpu().numpy().view(self.unit), theirs.cpu().numpy().view(query.unit)
        unit = np.promote_types(ours.dtype, asked.dtype)
        if asked.dtype != unit and ours.size:
            # The fit is constant beyond its ends, where a far date could overflow a finer unit.
            ends = np.array([ours.min(), ours.max()]).astype(asked.dtype).view(np.int64)
            asked = np.asarray(asked.view(np.int64).clip(ends[0] - 1, ends[1] + 1)).view(
                asked.dtype
            )
        return _ticks(ours.astype(unit)).to(mine.device), _ticks(asked.astype(unit)).to(mine.device)


def read_times(t: Any) -> Times:
    if isinstance(t, Tensor):
        exact = not (t.is_floating_point() or t.is_complex())
        return Times(t.to(torch.int64, copy=True) if exact else _floats(t))
    if is_pandas(t, "Series", "Index") or is_pandas(getattr(t, "dtype", None), "DatetimeTZDtype"):
        pandas = sys.modules["pandas"]
        index = pandas.Index(t)
        if isinstance(index, pandas.PeriodIndex):
            index = index.to_timestamp()
        if isinstance(index, pandas.DatetimeIndex | pandas.TimedeltaIndex):
            zone = getattr(index, "tz", None)
            return _dates(
                (index if zone is None else index.tz_convert(None)).to_numpy(), zone, "pandas"
            )
    try:
        array = np.asarray(t)
    except (ValueError, RuntimeError):
        return Times(_floats(t))
    if array.dtype.kind in "mM":
        return _dates(array, None, "numpy")
    if array.dtype.kind in "iu":
        return Times(torch.from_numpy(array.astype(np.int64)))
    if array.dtype.kind in "US" or any(map(_is_date, array.flat if array.dtype == object else ())):
        return _from_objects(array.astype(object))
    if array.dtype == object and any(isinstance(entry, str) for entry in array.flat):
        return _from_objects(array)
    return Times(_floats(t))


def index_times(y: Any) -> Any:
    """The index of a pandas object, if it holds dates."""
    if not is_pandas(y, "Series", "DataFrame"):
        return None
    dated = ("datetime64", "datetime", "date", "period", "timedelta64", "timedelta")
    return y.index if y.index.inferred_type in dated else None


def _floats(t: Any) -> Tensor:
    keys = as_tensor(t, "t").detach()
    return keys.to(torch.promote_types(keys.dtype, torch.float32), copy=True)


def _ticks(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array).view(np.int64))


def _dates(array: np.ndarray, zone: dt.tzinfo | None, source: str) -> Times:
    array = array.astype(array.dtype.newbyteorder("="))
    return Times(_ticks(array), array.dtype.name, zone, source)


def _is_date(entry: Any) -> bool:
    kinds = dt.date | dt.timedelta | np.datetime64 | np.timedelta64
    return isinstance(entry, kinds) or is_pandas(entry, "Period")


def _from_objects(entries: np.ndarray) -> Times:
    ticks: list[Any] = []
    zones, source = [], "python"
    for index, entry in np.ndenumerate(entries):
        if entry is None or entry != entry:
            ticks.append(None)
            continue
        if not _is_date(entry):
            raise TypeError(
                f"{place('t', index)} is {entry!r:.60}. Times are all numbers, all dates or all "
                "durations; parse text first, with pandas.to_datetime or numpy.datetime64."
            )
        entry = entry.to_timestamp() if is_pandas(entry, "Period") else entry
        zones.append(getattr(entry, "tzinfo", None))
        if (zones[-1] is None) != (zones[0] is None):
            raise ValueError(
                f"{place('t', index)} is {entry}, and t mixes dates with and without a time zone. "
                "Give a zone to all of them or to none."
            )
        if is_pandas(entry, "Timestamp", "Timedelta"):
            source, entry = "pandas", entry.to_numpy()
        elif zones[-1] is not None:
            entry = entry.astimezone(dt.UTC).replace(tzinfo=None)
        ticks.append(entry)
    lasts = any(isinstance(tick, dt.timedelta | np.timedelta64) for tick in ticks)
    array = np.array(ticks, dtype="timedelta64" if lasts else "datetime64").reshape(entries.shape)
    return _dates(array, zones[0] if zones else None, source)
