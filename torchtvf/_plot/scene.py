"""One series as the pictures of a fit take it, and what they give back."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .canvas import Clock, literal, new_figure, numpy
from .track import Track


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
        weight = numpy(self.track.weights)[self.clock.rows, None]
        return np.add.reduceat(weight * values, self.clock.first) / np.add.reduceat(
            weight, self.clock.first
        )

    def names(self, count: int, default: str) -> list[str]:
        if self.labels is not None and len(self.labels) != count:
            raise ValueError(f"labels has {len(self.labels)} entries. Give {count}.")
        numbered = (f"{default} {k}".strip() for k in range(count))
        return [literal(name) for name in (numbered if self.labels is None else self.labels)]

    def canvas(self, panels: int, height: float, sharey: bool = False) -> tuple[Figure, list[Axes]]:
        figure = new_figure(panels * height + 1.9, self.title)
        axes = list(figure.subplots(panels + 1, sharex=True, height_ratios=[height] * panels + [1]))
        if sharey:
            axes[1].sharey(axes[0])
            for panel, name in zip(axes, ("data", "fit"), strict=False):
                panel.set_title(name, loc="left", fontsize=10)
        return figure, axes


Drawn = tuple[Figure, list[Axes], str]  # with the colour that jump lines need there
