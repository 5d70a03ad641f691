"""Small tables that print well."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._stored import opened, stored_in
from . import stored_dates

_MOST_ROWS, _ENDS = 40, 15
_TIMES = ("time", "start", "end", "stop", "earliest", "latest")
_DIRECTIONS: dict[int | None, str] = {1: "rises", 0: "level", -1: "falls"}
_DIRECTED_FORMAT = 15


def as_text(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the rest to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
    return "\n".join("  ".join(line) for line in lines)


def as_html(rows: Sequence[Sequence[str]], caption: str = "") -> str:
    """The first row is the header. All text is escaped."""

    def line(row: Sequence[str], tag: str) -> str:
        # Jupyter would read the text between two dollar signs as mathematics.
        cells = (html.escape(cell).replace("$", "<span>$</span>") for cell in row)
        return "<tr>" + "".join(f"<{tag}>{cell}</{tag}>" for cell in cells) + "</tr>"

    header, body = line(rows[0], "th"), "".join(line(row, "td") for row in rows[1:])
    above = f"<p><code>{html.escape(caption)}</code></p>" if caption else ""
    parts = f"<thead>{header}</thead><tbody>{body}</tbody>"
    return f'{above}<table style="white-space: nowrap">{parts}</table>'


def cells(fields: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[Sequence[str]]:
    """A header and the rows, as text. A long table loses its middle."""
    if len(rows) > _MOST_ROWS:
        rows = [*rows[:_ENDS], ["…"] * len(fields), *rows[-_ENDS:]]
    return [fields, *([*map(_show, fields, row)] for row in rows)]


def of_columns(columns: dict[str, Any]) -> list[Sequence[str]]:
    """The `cells` of tensors of one shape, with each entry's index if there are several."""
    shape = next(iter(columns.values())).shape
    values = [column.flatten().tolist() for column in columns.values()]
    if not shape:
        return cells(list(columns), list(zip(*values, strict=True)))
    index = [", ".join(map(str, place)) for place in np.ndindex(*shape)]
    return cells(["index", *columns], list(zip(index, *values, strict=True)))


class Segment(NamedTuple):
    first: int  # the index in y of its first observation
    start: Any  # the times of its first and last observations
    end: Any
    size: int  # how many observations it holds
    jump: float  # the distance from the segment before; 0 for the first

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


class DetectedSegment(NamedTuple):
    """A `Segment`, with the earliest and the latest time at which it could start."""

    first: int
    start: Any
    end: Any
    size: int
    jump: float
    earliest: Any
    latest: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


class TestedSegment(NamedTuple):
    """A `DetectedSegment`, with the evidence for the change into it."""

    first: int
    start: Any
    end: Any
    size: int
    jump: float
    earliest: Any
    latest: Any
    p_value: float | None  # None for the first
    share: float

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


class SlopedSegment(NamedTuple):
    """A `TestedSegment` of a trend."""

    first: int
    start: Any
    end: Any
    size: int
    jump: float
    earliest: Any
    latest: Any
    p_value: float | None
    share: float
    slope: float

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


class Regime(NamedTuple):
    first: int  # the recording's row
    start: Any
    stop: Any  # the next one's start
    size: int  # rows, missing ones included
    earliest: Any
    latest: Any
    p_value: float | None
    share: float

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


class Reason(NamedTuple):
    """One thing that moved at a change."""

    time: Any
    what: str
    before: float
    after: float
    score: float  # the move, in standard errors

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


class State(NamedTuple):
    state: int
    visits: int
    share: float  # of the observations
    duration: float  # the mean of its visits'

    def __reduce__(self) -> tuple[Any, ...]:
        return _save_row(self)


# Each kind of row, and its format. Only files still hold a `DetectedSegment`.
_FORMATS: dict[Any, int] = {Segment: 5, DetectedSegment: 5}
_FORMATS |= dict.fromkeys([TestedSegment, SlopedSegment, Regime, Reason], 13) | {State: 17}


def _save_row(row: Any) -> tuple[Any, ...]:
    stored = {name: stored_dates.describe(cell) for name, cell in row._asdict().items()}
    return _open_row, ({"format": _FORMATS[type(row)], **stored},)


@stored_in("torchtvf._table")
def _open_row(state: dict[str, Any]) -> Any:
    stored = opened(state, max(_FORMATS.values()), "table of segments")
    kind = next(kind for kind in _FORMATS if set(kind._fields) == set(stored))
    return kind(**{name: stored_dates.rebuild(cell) for name, cell in stored.items()})


@stored_in("torchtvf._table")
class Segments(list[Any]):
    """A list of rows that prints as a table. ``pandas.DataFrame(segments)`` converts it."""

    # For a trend of scalars, by each row's `first`: the sign that its `slope` lacks.
    _directions: dict[int, int] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        state = {"format": _DIRECTED_FORMAT, "directions": self._directions}
        # torch.load cannot append to a subclass of list.
        return type(self), (list(self),), state if self._directions else None

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._directions = opened(state, _DIRECTED_FORMAT, "table of segments")["directions"]

    def _cells(self) -> list[Sequence[str]]:
        fields = ("segment", *(self[0] if self else Segment)._fields)
        rows = [(k, *row) for k, row in enumerate(self)]
        if not self._directions:
            return cells(fields, rows)
        words = (_DIRECTIONS.get(self._directions.get(row.first)) for row in self)
        return cells(
            (*fields, "trend"), [(*row, word) for row, word in zip(rows, words, strict=True)]
        )

    def __repr__(self) -> str:
        return as_text(self._cells())

    def _repr_html_(self) -> str:
        return as_html(self._cells())


@stored_in("torchtvf._table")
class Reasons(Segments):
    """Likewise, for rows of `Reason`."""

    def _cells(self) -> list[Sequence[str]]:
        return cells(Reason._fields, self)


@stored_in("torchtvf._table")
class Summary(Segments):
    """Likewise, for rows of `State`."""

    def _cells(self) -> list[Sequence[str]]:
        return cells(State._fields, self)


def _show(field: str, cell: Any) -> str:
    if isinstance(cell, float):
        digits = 10 if field in _TIMES else 2 if field in ("p_value", "share") else 4
        return format(cell, f".{digits}g")
    if isinstance(cell, np.datetime64):
        return str(np.datetime_as_string(cell, "auto")).replace("T", " ")
    return "" if cell is None else str(cell).removesuffix(" 00:00:00")
