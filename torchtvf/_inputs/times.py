"""Times: numbers, dates or durations, held as sortable tensors and given back as they came."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._validation import as_tensor, is_missing, is_pandas, place, unpack

_NAT = np.iinfo(np.int64).min
# The source of positions that stand in for labels, which the caller did not ask to use.
UNUSED = "unused labels"


class Times(NamedTuple):
    keys: Tensor  # floats, or int64 (numbers, or ticks of `unit`)
    unit: str | None = None  # such as "datetime64[ns]"; None for numbers
    zone: dt.tzinfo | None = None  # if given, the ticks are in UTC
    source: str = "numpy"  # or "pandas" or "python": who the dates came from; or `UNUSED`
    names: tuple[Any, ...] = ()  # labels that are neither numbers nor dates; keys count them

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

    @property
    def seconds(self) -> float:
        """Of dates or durations: how many there are in the unit of `since`."""
        assert self.unit is not None
        if self.kind != "durations":
            return 86400.0
        if np.datetime_data(self.unit)[0] not in "MY":
            return 1.0
        return float(np.ones((), self.unit).astype("timedelta64[s]").view(np.int64))

    def export(self, keys: Tensor) -> Any:
        """One-dimensional keys, as the kind of object that the times came as."""
        if self.names:
            return [self.names[key] for key in keys.tolist()]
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

    def cells(self, keys: Tensor) -> Any:
        """As `export`, for the cells of a table: plain numbers, or dates."""
        times = self.export(keys)
        return times.tolist() if isinstance(times, Tensor) else times

    def since(self, origin: Tensor) -> Tensor:
        """In float64: days for dates, and seconds for durations."""
        keys = self.keys
        if self.unit is None:
            return keys.double() - origin if keys.is_floating_point() else (keys - origin).double()
        now, then = (x.numpy(force=True).view(self.unit) for x in (keys, origin))
        unit = np.timedelta64(1, "s" if self.kind == "durations" else "D")
        zero = np.timedelta64(0, "s")  # Months and years have no fixed length.
        if self.kind == "durations" and np.datetime_data(self.unit)[0] in "MY":
            return (keys - origin).double()
        return torch.from_numpy(((now + zero) - then) / unit).to(keys.device)

    def query(self, t: Any) -> "Times":
        """The times at which a prediction is wanted."""
        if not self.names:
            return read_times(t)
        position = {label: key for key, label in enumerate(self.names)}
        one = isinstance(t, str | tuple) or not np.iterable(t)
        if unknown := [label for label in ([t] if one else t) if label not in position]:
            raise ValueError(
                f"t holds {unknown[0]!r}, which is not among the fit's labels, such as "
                f"{self.names[0]!r}. Give some of those."
            )
        return Times(torch.tensor(position[t] if one else [position[x] for x in t], device="cpu"))

    def alongside(self, query: "Times") -> tuple[Tensor, Tensor]:
        """These keys and the query's, on one scale. Unknown times here must be dealt with first."""
        if query.kind != self.kind:
            remedy = 'Fit with t="index" to use labels.' if self.source == UNUSED else "Pass those."
            raise TypeError(f"t holds {query.kind}, but the fit's times are {self.kind}. {remedy}")
        mine, theirs = self.keys, query.keys.to(self.keys.device)
        if self.unit is None or query.unit is None or self.unit == query.unit:
            if mine.is_floating_point() or mine.dtype == theirs.dtype:
                # Rounded as the fit's own times were, a typed 0.3 is not before float32's 0.3.
                return mine, theirs.to(mine.dtype)
            return mine.double(), theirs.double()
        ours, asked = mine.cpu().numpy().view(self.unit), theirs.cpu().numpy().view(query.unit)
        unit = np.promote_types(ours.dtype, asked.dtype)
        if asked.dtype != unit and ours.size:
            # The fit is constant beyond its ends, where a far date could overflow a finer unit.
            first, last = np.array([ours.min(), ours.max()]).astype(asked.dtype).view(np.int64)
            clipped = asked.view(np.int64).clip(first - 1, last + 1)
            asked = np.asarray(clipped).view(asked.dtype)
        return _ticks(ours.astype(unit)).to(mine.device), _ticks(asked.astype(unit)).to(mine.device)


def read_times(t: Any, source: str | None = None) -> Times:
    """``source`` says who made ``t``, if it has been unpacked already."""
    source, contents = source or source_of(t), unpack(t, "t")
    t = contents.values
    if isinstance(t, list | tuple) and t and all(isinstance(part, Tensor) for part in t):
        t = torch.stack(list(t)) if len({part.shape for part in t}) == 1 else t
    if isinstance(t, Tensor):
        exact = not (t.is_floating_point() or t.is_complex())
        return Times(t.to(torch.int64, copy=True) if exact else _floats(t))
    try:
        array = np.asarray(t)
    except (ValueError, RuntimeError, TypeError):
        return Times(_floats(t))
    hidden = np.ma.getmaskarray(t) if np.ma.isMaskedArray(t) else np.zeros(array.shape, bool)
    if array.dtype.kind in "mM":
        return _dates(np.where(hidden, array.dtype.type("NaT"), array), contents.zone, source)
    if array.dtype.kind in "iu":
        return Times(torch.from_numpy(np.where(hidden, _NAT, array.astype(np.int64))))
    entries = array.flat if array.dtype == object else ()
    if array.dtype.kind in "US" or any(map(_is_date_or_text, entries)):
        return _from_objects(np.where(hidden, None, array.astype(object)))  # type: ignore[call-overload]
    return Times(_floats(t))


def source_of(t: Any) -> str:
    zoned = is_pandas(getattr(t, "dtype", None), "DatetimeTZDtype")
    return "pandas" if is_pandas(t) or zoned else "numpy"


def label_times(labels: Any) -> Times:
    """From an index of any type. Text keeps its order, since the alphabet is not time's."""
    if labels.nlevels > 1:
        varying = [k for k in range(labels.nlevels) if labels.get_level_values(k).nunique() > 1]
        labels = labels.get_level_values(varying[0]) if len(varying) == 1 else labels
    if is_pandas(labels, "IntervalIndex"):
        labels = labels.left
    first = next(iter(labels[:1]), None)
    if not (isinstance(first, str | tuple) or hasattr(first, "calendar")):
        return read_times(labels)

    entries = [str(entry) if isinstance(entry, str) else entry for entry in labels]
    names = [name for name in dict.fromkeys(entries) if not is_missing(name)]
    if getattr(labels, "ordered", False):
        names = list(labels.categories)
    elif hasattr(first, "calendar"):
        names.sort()
    position = {name: key for key, name in enumerate(names)}
    keys = [position.get(entry, _NAT) for entry in entries]
    return Times(torch.tensor(keys, device="cpu"), names=tuple(names))


def _floats(t: Any) -> Tensor:
    keys = as_tensor(t, "t").detach()
    return keys.to(torch.promote_types(keys.dtype, torch.float32), copy=True)


def _ticks(array: np.ndarray) -> Tensor:
    return torch.from_numpy(np.array(array).view(np.int64))


def _dates(array: np.ndarray, zone: dt.tzinfo | None, source: str) -> Times:
    array = array.astype(array.dtype.newbyteorder("="))
    if zone is not None and source == "numpy":
        # NumPy has no zones, and Python's dates no nanoseconds.
        coarse = array.astype("datetime64[us]")
        fits = np.array_equal(coarse, array, equal_nan=True)
        array, source = (coarse, "python") if fits else (array, "pandas")
    return Times(_ticks(array), array.dtype.name, zone, source)


def _is_date(entry: Any) -> bool:
    kinds = dt.date | dt.timedelta | np.datetime64 | np.timedelta64
    return isinstance(entry, kinds) or is_pandas(entry, "Period")


def _is_date_or_text(entry: Any) -> bool:
    return _is_date(entry) or isinstance(entry, str) or hasattr(entry, "calendar")


def _from_objects(entries: np.ndarray) -> Times:
    ticks: list[Any] = []
    zones, source = [], "python"
    for index, entry in np.ndenumerate(entries):
        if is_missing(entry):
            ticks.append(None)
            continue
        if hasattr(entry, "calendar"):
            raise TypeError(
                f"{place('t', index)} is a cftime date in the {entry.calendar!r} calendar, which "
                "NumPy cannot hold. Pass cftime.date2num(t, 'days since 2000-01-01'), or, if these "
                'dates label y, t="index".'
            )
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
