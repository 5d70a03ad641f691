"""Life tables and death rates in the layout of the Human Mortality Database."""

import itertools
import math
import re
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._arrays import number, warn
from ._numbers import decimal_marks, read_number
from ._quantiles import quantiles_from_histograms
from ._text import Row, Text, read_text

_MEGABYTES = 20
_LIFE_TABLE = ("dx", "lx", "qx", "mx")
_NOT_MORTALITY = {"ax", "Lx", "Tx", "tx", "ex"}
_RANGE = re.compile(r"(\d+)(?:[.,]0+)?\s*(?:(\+)|[-–]\s*(\d+))?")
# Rates go missing where almost nobody is left. Above this share of survivors, it is a hole.
_FEW_SURVIVORS = 0.01


class _Entry(NamedTuple):
    line: int
    end: int | None  # of the age group, if its label says
    value: float


def read_life_table(
    path: Any, *, column: str | None = None, min_age: float = 0, m: int = 200
) -> tuple[Tensor, Tensor]:
    """The years, and for each ``m`` quantiles of age at death among those who reach ``min_age``.

    The file has the columns ``Year`` and ``Age``, and is at most 20 MB. ``column`` is ``dx`` (the
    default), ``lx``, ``qx`` or ``mx`` of a life table, or a column of death rates such as ``Male``.
    Deaths are uniform within each age group, and an open one such as ``110+`` is one year wide.
    A year whose values are all missing gives NaN.
    """
    min_age, text = number(min_age, "min_age"), read_text(path, _MEGABYTES)
    (line, header), *rows = _from_header(text)
    index = _choose_column(text, line, header, column)
    entries = _read_rows(text, header, rows, index)
    years, edges = sorted({year for year, _ in entries}), _age_edges(text, entries)
    if not edges[0] <= min_age < edges[-1] and min_age:
        raise text.error(
            None, f"its ages run from {edges[0]} to {edges[-1]}. Give a min_age in that range."
        )

    first = max(int(np.searchsorted(edges, min_age, "right")) - 1, 0)
    table = [[entries[year, age] for age in edges[first:-1]] for year in years]
    bounds = np.array(edges[first:], float)
    deaths = _deaths(text, table, header[index], np.diff(bounds))
    start = max(min_age, bounds[0])
    deaths[:, 0] *= (bounds[1] - start) / (bounds[1] - bounds[0])
    bounds[0] = start
    if (deaths[:, -1] > 0.1 * deaths.sum(1)).any():
        warn(
            f"{text.name}: over a tenth of deaths fall in the last age group, "
            f"{edges[-2]}, and are all placed there."
        )
    return torch.tensor(years, device="cpu"), quantiles_from_histograms(deaths, bounds, m)


def _from_header(text: Text) -> list[Row]:
    """The rows from the header on, split at the delimiter that makes one appear."""

    def is_header(row: Row) -> bool:
        return {"year", "age"} <= {cell.lower() for cell in row[1]}

    for delimiter in "\t;,| ":
        if any(map(is_header, text.rows(delimiter, text.content[:100_000]))):
            rows = text.rows(delimiter)
            return rows[next(k for k, row in enumerate(rows) if is_header(row)) :]
    raise text.error(None, "no line names the columns Year and Age. Add a header that does.")


def _choose_column(text: Text, line: int, header: list[str], column: str | None) -> int:
    lower = [name.lower() for name in header]
    values = [name for name in header if name and name.lower() not in ("year", "age")]
    if column is None:
        preferred = [name for name in _LIFE_TABLE if name in header or name.upper() in header]
        preferred = ["dx"] if "dx" in lower else preferred
        if not preferred and len(values) != 1:
            raise text.error(line, f"it has the columns {values}. Say which to read, with column=.")
        column = preferred[0] if preferred else values[0]
    # lx and Lx differ only by case, and where that is lost, lx comes first.
    matches = [k for k, name in enumerate(lower) if name == str(column).strip().lower()]
    if not matches or header[matches[0]] not in values:
        raise text.error(line, f"it has no column {column!r}. Choose one of {values}.")
    if column in _NOT_MORTALITY or lower[matches[0]] in _NOT_MORTALITY:
        raise text.error(line, f"{column!r} does not give deaths. Use one of {_LIFE_TABLE}.")
    if (len(matches) > 1 and lower[matches[0]] != "lx") or lower.count("year") + lower.count(
        "age"
    ) > 2:
        raise text.error(line, "its header repeats a name. Keep one table in the file.")
    return matches[0]


def _read_rows(
    text: Text, header: list[str], rows: list[Row], index: int
) -> dict[tuple[int, int], _Entry]:
    lower = [name.lower() for name in header]
    at_year, at_age = lower.index("year"), lower.index("age")
    while rows and not any(
        _RANGE.fullmatch(cell) for cell in rows[-1][1][: max(at_year, at_age) + 1]
    ):
        rows.pop()  # Notes below the table.
    if not rows:
        raise text.error(None, "it has a header and no rows. Check that it was downloaded whole.")
    marks = decimal_marks({cell for _, cells in rows[:2000] for cell in cells})
    entries: dict[tuple[int, int], _Entry] = {}
    for line, cells in rows:
        if cells == header:
            continue
        if (
            len(cells) < sum(map(bool, header))
            or len(cells) <= max(index, at_year, at_age)
            or any(cells[len(header) :])
        ):
            remedy = "Write '.' for a missing value, and quote numbers that hold the delimiter."
            raise text.error(line, f"it has {len(cells)} cells under {len(header)} names. {remedy}")
        year, age = _RANGE.fullmatch(cells[at_year]), _RANGE.fullmatch(cells[at_age])
        if year is None or age is None:
            name, cell = ("year", cells[at_year]) if year is None else ("age", cells[at_age])
            remedy = (
                "Write 1990, 18, 5-9 or 110+. Spreadsheets turn 5-9 into a date, unless it is text."
            )
            raise text.error(line, f"the {name} {cell!r:.40} cannot be read. {remedy}")
        try:
            value = read_number(cells[index], marks)
            if value < 0 or value == math.inf:
                raise ValueError(
                    "is negative or infinite. Correct it, or write '.' if it is missing."
                )
        except ValueError as error:
            raise text.error(line, f"{header[index]} {cells[index]!r:.40} {error}") from None
        key = int(year[1]), int(age[1])
        if key in entries:
            cause = f"year {key[0]} and age {key[1]} are repeated from line {entries[key].line}"
            raise text.error(line, f"{cause}. Keep one sex and one population in the file.")
        end = int(age[3] or age[1]) + 1 if age[2] or age[3] else None
        entries[key] = _Entry(line, end, value)
    return entries


def _age_edges(text: Text, entries: dict[tuple[int, int], _Entry]) -> list[int]:
    years, ages = (sorted(set(keys)) for keys in zip(*entries, strict=True))
    for year in years:
        if absent := [age for age in ages if (year, age) not in entries]:
            remedy = "Every year needs the same age groups; write '.' for a missing value."
            raise text.error(None, f"year {year} has no row for age {absent[0]}. {remedy}")
    usual = int(np.median(np.diff(ages))) if len(ages) > 1 else 1
    for age, following in itertools.pairwise(ages):
        entry = entries[years[0], age]
        # Abridged tables part the first year of life from the next four.
        expected = (
            (entry.end,) if entry.end else (age + usual, *({0: (1,), 1: (usual,)}.get(age, ())))
        )
        if following not in expected:
            raise text.error(
                entry.line,
                f"age {age} is followed by age {following}. Fill in the rows between them.",
            )
    return [*ages, entries[years[0], ages[-1]].end or ages[-1] + 1]


def _deaths(text: Text, table: list[list[_Entry]], name: str, width: np.ndarray) -> np.ndarray:
    """Deaths by year and age group, up to a factor for each year."""
    values, kind = np.array([[entry.value for entry in row] for row in table]), name.lower()
    missing = np.isnan(values)
    known = ~missing.all(1, keepdims=True)

    def refuse(bad: np.ndarray, cause: str) -> None:
        if bad.any():
            year, age = np.argwhere(bad)[0]
            raise text.error(table[year][age].line, f"{name} {cause}")

    refuse(missing & missing.all(), "has no values. Choose a column that does.")
    hole = "is missing at an age that many reach. Fill it in, or remove that year."
    if kind in ("dx", "lx"):
        refuse(missing & known, hole)
        deaths = values if kind == "dx" else -np.diff(values, append=0)
        refuse(deaths < 0, "rises with age, and survivors cannot. Check the column.")
        return deaths

    counts = "is above 1. Give rates per person, not counts or rates per 1,000."
    refuse(
        (values > 1) & (kind == "qx" or (values[:, : len(width) // 2 + 1] > 1).mean() > 0.25),
        counts,
    )
    dying = values if kind == "qx" else np.minimum(width * values / (1 + width * values / 2), 1)
    dying = np.where(missing, 1, dying)
    dying[:, -1] = 1
    alive = np.cumprod(np.pad(1 - dying, ((0, 0), (1, 0)), constant_values=1), 1)[:, :-1]
    refuse(missing & known & (alive > _FEW_SURVIVORS), hole)
    return np.where(known, alive * dying, np.nan)
