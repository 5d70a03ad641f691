"""States over time: a ribbon for each series."""

from typing import NamedTuple

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._inputs import Times
from .canvas import Clock, new_figure, numpy

_MOST_NAMED = 20


class Ribbons(NamedTuple):
    """The tensors have an entry for each visit to a state."""

    times: Times  # of all series, joined
    series: Tensor
    state: Tensor
    first: Tensor  # its first observation, in `times`
    duration: Tensor


def plot_ribbons(ribbons: Ribbons, shares: list[float], title: str, xlabel: str | None) -> Figure:
    """``shares`` has each state's."""
    series, count = numpy(ribbons.series), int(ribbons.series[-1]) + 1
    clock = Clock(ribbons.times, ribbons.first[torch.argsort(ribbons.times.keys[ribbons.first])])
    start = clock.at(ribbons.first)
    stop = start + numpy(ribbons.duration)
    stop = np.where(stop > start, stop, start + 1)  # A lone time has no usual step.
    clock.edges[-1] = stop.max()

    half = 0.42 if count <= 40 else 0.5
    corners = np.array(
        [
            (start, series - half),
            (stop, series - half),
            (stop, series + half),
            (start, series + half),
        ]
    )
    colours = state_colours(len(shares))
    figure = new_figure(1.7 + min(0.3 * count, 5), title)
    axes = figure.subplots()
    patches = PolyCollection(list(corners.transpose(2, 0, 1)), antialiased=False, linewidth=0)
    patches.set_facecolor(colours[numpy(ribbons.state)].tolist())
    axes.add_collection(patches)
    axes.set(ylim=(count - 0.5, -0.5), ylabel="series" if count > 1 else None)
    axes.yaxis.set_major_locator(MaxNLocator(integer=True))
    if count == 1:
        axes.set_yticks([])
    axes.spines[["top", "right", "left"]].set_visible(False)
    clock.label(axes, xlabel)
    named = [
        Patch(color=tuple(colours[state]), label=f"state {state} ({share:.0%})")
        for state, share in enumerate(shares[:_MOST_NAMED])
    ]
    figure.legend(handles=named, loc="outside lower center", ncols=5, frameon=False)
    return figure


def state_colours(count: int) -> np.ndarray:
    """``(count, 4)``: ten strong colours, and then their pale twins."""
    state = np.arange(count)
    return colormaps["tab20"]((2 * state + state // 10 % 2) % 20)
