"""Small tables that print well."""

import html
from collections.abc import Sequence
from typing import Any, NamedTuple


def as_text(rows: Sequence[Sequence[str]]) -> str:
    """The first column to the left, and the rest to the right."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in rows)
    return "\n".join("  ".join(line) for line in lines)


class Segment(NamedTuple):
    first: int  # the index in y of its first observation
    start: Any  # the times of its first and last observations
    end: Any
    size: int  # how many observations it holds
    jump: float  # the distance from the segment before; 0 for the first


class Segments(list[Segment]):
    """A list of rows that prints as a table. ``pandas.DataFrame(segments)`` converts it."""

    def _cells(self) -> list[Sequence[str]]:
        rows: list[Sequence[str]] = [
            (
                str(k),
                str(row.first),
                _show(row.start),
                _show(row.end),
                str(row.size),
                f"{row.jump:.4g}",
            )
            for k, row in enumerate(self)
        ]
        rows = rows if len(rows) <= 40 else [*rows[:15], ["…"] * 6, *rows[-15:]]
        return [("segment", *Segment._fields), *rows]

    def __repr__(self) -> str:
        return as_text(self._cells())

    def _repr_html_(self) -> str:
        lines = ("".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in self._cells())
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _show(time: Any) -> str:
    return f"{time:.10g}" if isinstance(time, float) else str(time).removesuffix(" 00:00:00")
