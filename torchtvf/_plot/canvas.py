"""What all pictures share: the figure, text as typed, and the time axis."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num, num2date
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._inputs import Times
from .._validation import widen
from .track import Track

DATA, FIT, JUMP = "0.62", "#1f5fa8", "#c8372d"
# More jump lines than this would hide the picture.
MOST_LINES = 30
_MOST_TEXTS = 8


def new_figure(height: float, title: str, width: float = 9.0) -> Figure:
    figure = plt.figure(figsize=(width, height), layout="constrained")
    figure.suptitle(literal(title))
    if "inline" in plt.get_backend():

        def show_once() -> None:
            # Jupyter would draw it as the cell's value, and again as an open figure.
            from IPython.display import display

            del figure.__dict__["_ipython_display_"]
            plt.close(figure)
            display(figure)

        figure.__dict__["_ipython_display_"] = show_once
    return figure


def literal(text: Any) -> str:
    return str(text).replace("$", r"\$")


def numpy(x: Tensor) -> np.ndarray:
    x = x.detach().cpu()
    return (widen(x) if x.is_floating_point() or x.is_complex() else x).numpy()


class Clock:
    """One series' observations in time order, on an axis of its real times."""

    def __init__(self, times: Times, observed: Tensor, breaks: Tensor | None = None) -> None:
        """``breaks`` are the points at which a trend's lines begin anew."""
        self._times, self.rows = times, numpy(observed)
        self.x = self.at(observed)
        self.moments, self.first, self.moment = np.unique(
            self.x, return_index=True, return_inverse=True
        )
        self._spacing = np.median(np.diff(self.moments)) if len(self.moments) > 1 else 1
        # A value holds from its own time until the next.
        self.edges = np.append(self.moments, self.moments[-1] + self._spacing)
        self._breaks = None if breaks is None else self.moments.searchsorted(self.at(breaks))
        self._span = self.edges[-1] - self.edges[0]

    @classmethod
    def of(cls, track: Track) -> "Clock":
        breaks = track.jumps[:0] if track.curve else track.jumps if track.trend else None
        return cls(track.times, track.observed, breaks)

    @property
    def is_stepped(self) -> bool:
        """Whether a value holds until the next time, or lines run through the values."""
        return self._breaks is None

    def at(self, rows: Tensor) -> np.ndarray:
        """Where on the axis these points lie."""
        times = self._times
        keys = numpy(times.keys[rows.to(times.keys.device)])
        if times.unit is None:
            return keys.astype(float)
        ticks = keys.view(times.unit)
        if times.kind == "durations":
            return ticks.astype("timedelta64[ns]") / np.timedelta64(1, "s")
        return np.asarray(date2num(ticks))

    def spans(self, intervals: Tensor) -> np.ndarray:
        """``(k, 2)`` on the axis. A change first seen after a gap may lie anywhere in it."""
        early, late = self.at(intervals).T
        index = self.moments.searchsorted(early).clip(max=len(self.moments) - 1)
        before = self.moments[(index - 1).clip(min=0)]
        # A gap has room for another observation, to the nearest step.
        after_gap = (self.moments[index] == early) & (early - before > 1.5 * self._spacing)
        return np.stack([np.where(after_gap, before, early), late], 1)

    def name(self, position: float) -> str:
        if names := self._times.names:
            return literal(names[int(position)]) if 0 <= position < len(names) else ""
        if not self._times.kind.startswith("dates"):
            return f"{position:,.10g}" if abs(position) >= 1e4 else f"{position:.5g}"
        form = "%Y-%m-%d" if self._span > 20 else "%d %b %H:%M" if self._span > 0.2 else "%H:%M:%S"
        return num2date(position, self._times.zone).strftime(form)

    def _name_run(self, x: np.ndarray, k: int) -> str:
        """One change is often a few jumps in a row; those are named as a range."""
        run = np.cumsum(np.diff(self.moments.searchsorted(x), prepend=0) > 1)
        members = x[run == run[k]]
        if 1 < len(members) <= 4 and self._times.unit is None:
            return f"{self.name(members[0])}–{self.name(members[-1])}"
        return self.name(x[k])

    def label(self, axes: Axes, xlabel: str | None) -> None:
        axes.set_xlim(self.edges[0], self.edges[-1])
        unit = " (s)" if self._times.kind == "durations" else ""
        axes.set_xlabel(literal(xlabel or "time" + unit))
        if self._times.kind.startswith("dates"):
            locator = AutoDateLocator(self._times.zone, maxticks=10)
            axes.xaxis.set_major_locator(locator)
            axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, self._times.zone))
        elif not self._times.keys.is_floating_point() and not unit:
            axes.xaxis.set_major_locator(MaxNLocator(9, integer=True, steps=[1, 2, 5, 10]))
        if self._times.names:
            axes.xaxis.set_major_formatter(lambda position, _: self.name(position))

    def steps(self, axes: Axes, fitted: np.ndarray, colour: Any = FIT, **style: Any) -> Artist:
        """The fit's line, from its value at each distinct time."""
        style = {"color": colour, "lw": 1.8, "zorder": 3, "label": "fit"} | style
        if self._breaks is None:
            return axes.stairs(fitted, self.edges, baseline=None, **style)
        return axes.plot(*self._path(fitted), **style)[0]

    def shade(
        self,
        axes: Axes,
        fitted: np.ndarray,
        reach: np.ndarray,
        colour: Any = FIT,
        label: str | None = None,
        limits: tuple[float, float] = (-np.inf, np.inf),
    ) -> None:
        """A band that extends by ``reach`` to both sides of that line, within the ``limits``."""
        (x, low), (_, high) = (self._path((fitted + by).clip(*limits)) for by in (-reach, reach))
        step: Any = "post" if self.is_stepped else None
        axes.fill_between(x, low, high, step=step, color=colour, alpha=0.25, lw=0, label=label)

    def _path(self, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._breaks is None:
            return self.edges, np.append(heights, heights[-1])
        x, y = (np.insert(line, self._breaks, np.nan) for line in (self.moments, heights))
        return x, y

    def stems(
        self, axes: Axes, x: np.ndarray, height: np.ndarray, base: float = 0, named: bool = True
    ) -> None:
        """Stems. If ``named``, the times of the tallest are written wherever there is room."""
        axes.vlines(x, base, height, color=JUMP, linewidth=1.2)
        axes.plot(x, height, "o", color=JUMP, markersize=3 if len(x) < 100 else 1)
        x, height = np.sort(x), height[np.argsort(x)]
        written: list[tuple[float, float]] = []  # place and width, as shares of the axis
        for k in np.argsort(-height)[: MOST_LINES * named]:
            text = self._name_run(x, k)
            where, room = (x[k] - self.edges[0]) / self._span, 0.012 * len(text) + 0.01
            hidden = (abs(x - x[k]) < room * self._span / 2) & (height > height[k])
            crowded = any(abs(place - where) <= 0.7 * (room + width) for place, width in written)
            if hidden.any() or crowded or len(written) == _MOST_TEXTS:
                continue
            align = "left" if where < room / 2 else "right" if where > 1 - room / 2 else "center"
            note = axes.annotate(text, (x[k], height[k]), (0, 4), textcoords="offset points")
            note.set(ha=align, color=JUMP, fontsize=9)
            written.append((where, room))
        axes.spines[["top", "right"]].set_visible(False)
