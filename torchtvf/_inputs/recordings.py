"""Advice on what is nearly a recording ``(time, channels)``, in the terms of its own container."""

import datetime as dt
from typing import Any

import numpy as np
from torch import Tensor

from .._base import warn
from .._validation import Axis, Contents, as_tensor, is_dated, is_pandas
from .._validation.containers import is_columnar, is_epochs

_CLOCK_ROWS = 32


def is_time(axis: Axis) -> bool:
    return is_dated(axis.labels) or axis.name == "time"


def transposed(x: Any) -> str:
    """The code that swaps its last two axes."""
    if is_epochs(x):
        return 'x.get_data("data").swapaxes(1, 2)'
    if isinstance(x, list | tuple):
        return "numpy.swapaxes(x, -1, -2)"
    if is_columnar(x):
        return "numpy.transpose(numpy.asarray(x))"
    if hasattr(x, "dims") and x.ndim > 1:
        return f"x.transpose(..., {x.dims[-1]!r}, {x.dims[-2]!r})"
    return "x.swapaxes(-1, -2)" if getattr(x, "ndim", 0) > 2 else "x.T"


def read_rows(x: Any, contents: Contents, taker: str, complex_ok: bool = False) -> Tensor:
    """The numbers of ``x``, none of which may be its times. ``taker`` is the call that has a t."""
    try:
        rows = as_tensor(contents, "x", complex_ok)
    except TypeError:
        column = _column_of_dates(contents)
        if column is None:
            raise
        name, remedy = _as_times(x, contents, column, taker)
        raise TypeError(
            f"Column {name!r} of x holds no numbers. If it is the time, {remedy}"
        ) from None
    if rows.ndim > 1 and (clock := _clock(rows.detach())):
        name, remedy = _as_times(x, contents, clock[0], taker)
        warn(f"Channel {name!r} of x {clock[1]}, and so seems to be the time. If it is, {remedy}")
    return rows


def _column_of_dates(contents: Contents) -> int | None:
    """The first column that holds nothing but dates, durations or text."""
    values, kinds = contents.values, dt.date | dt.timedelta | np.datetime64 | np.timedelta64 | str
    if not isinstance(values, np.ndarray) or values.ndim != 2 or values.shape[1] < 2:
        return None
    dated = [all(isinstance(entry, kinds) for entry in part) for part in values[:_CLOCK_ROWS].T]
    return dated.index(True) if any(dated) and not all(dated) else None


def _clock(rows: Tensor) -> tuple[int, str] | None:
    """A channel that behaves as times do, unlike the others, and how."""
    if rows.is_complex() or rows.shape[-2] < _CLOCK_ROWS or not rows.numel():
        return None
    step = rows[..., :_CLOCK_ROWS, :].cpu().double().diff(dim=-2).flatten(0, -2)
    even = ((step - step[:1]).abs() < step[:1] / 10).all(0)
    if even.any() and not even.all():
        return int(even.nonzero()[0]), "rises in even steps"
    rising = (step > 0).all(0).nonzero()[:, 0].tolist()
    rising = [k for k in rising if (rows[..., k].diff() >= 0).all()]
    return (rising[0], "never falls") if 0 < len(rising) < len(even) else None


def _as_times(x: Any, contents: Contents, column: int, taker: str) -> tuple[Any, str]:
    """A column's name, and how to pass it as the times."""
    labels = contents.axes[-1].labels if contents.axes else None
    name = column if labels is None else labels[column]
    name = name.item() if isinstance(name, np.generic) else name
    if is_pandas(x):
        rest, times = f"x.drop(columns=[{name!r}])", f"x[{name!r}]"
    elif is_columnar(x):
        rest, times = f"x.drop([{name!r}])", f"x[{name!r}]"
    elif hasattr(x, "shape"):
        rest, times = f"numpy.delete(x, {column}, -1)", f"x[..., {column}]"
    else:
        return name, f"leave it out, and give it to {taker} as t."
    return name, f"pass {rest} in place of x, and give {taker} t={times}."
