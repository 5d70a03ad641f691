"""One series as the pictures of a fit take it, and what they give back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .bands import Lines, half_widths
from .canvas import Clock, literal, new_figure, numpy
from .strip import strip_height
from .track import Track


class Canvas(NamedTuple):
    figure: Figure
    panels: list[Axes]
    strip: Axes  # below them, for the jumps
    ink: str  # a colour in which jump lines show on the panels


class Scene(NamedTuple):
    track: Track
    clock: Clock
    data: np.ndarray  # each observation, in time order
    fitted: np.ndarray  # each distinct time's value
    labels: Sequence[str] | None
    title: str
    ylabel: str | None

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """One value for each distinct time, for pictures that have one column for each."""
        weight = numpy(self.track.weights)[self.clock.rows]
        weight = np.expand_dims(weight, tuple(range(1, values.ndim)))
        total = np.add.reduceat(weight * values, self.clock.first)
        return total / np.add.reduceat(weight, self.clock.first)

    def half_widths(self, lines: Lines) -> np.ndarray | None:
        """Of the band about each of these lines, ``(times, lines)``, if one was asked for."""
        return None if self.track.band is None else half_widths(self.track.band, self.clock, lines)

    @property
    def band_name(self) -> str:
        return "" if self.track.band is None else f"{100 * self.track.band.level:g}% band"

    @property
    def band_note(self) -> str:
        """To end a panel's title."""
        return self.band_name and f", with {self.band_name}s"

    def names(self, count: int, default: str) -> list[str]:
        if self.labels is not None and len(self.labels) != count:
            raise ValueError(f"labels has {len(self.labels)} entries. Give {count}.")
        numbered = (f"{default} {k}".strip() for k in range(count))
        return [literal(name) for name in (numbered if self.labels is None else self.labels)]

    def canvas(self, heights: Sequence[float], ink: str) -> Canvas:
        ratios = [*heights, strip_height(self.track, self.clock)]
        figure = new_figure(sum(ratios) + 0.9, self.title)
        *panels, strip = figure.subplots(len(ratios), sharex=True, height_ratios=ratios)
        return Canvas(figure, panels, strip, ink)

    def data_above_fit(self, ink: str, height: float = 2.4) -> Canvas:
        canvas = self.canvas([height, height], ink)
        above, below = canvas.panels
        below.sharey(above)
        above.set_title("data", loc="left", fontsize=10)
        below.set_title("fit", loc="left", fontsize=10)
        return canvas
