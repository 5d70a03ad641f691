"""Data, fit and jumps, drawn as suits the space."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from ..data import densities_from_quantiles
from .canvas import DATA, FIT, JUMP, Clock, literal, mark_jumps, new_figure, numpy
from .track import Track
from .trees import plot_trees

_MOST_PANELS = 6
_MOST_TICKS = 14


class _Scene(NamedTuple):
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


def plot_steps(
    track: Track, labels: Any, title: str, xlabel: str | None, ylabel: str | None
) -> Figure:
    clock, picture = Clock(track), track.space._public._picture
    if picture == "trees":
        return plot_trees(track, clock, title, xlabel)
    data, values = (numpy(x)[clock.rows] for x in (track.data, track.values))
    names = None if labels is None else list(labels)
    scene = _Scene(track, clock, data, values[clock.first], names, title, ylabel)
    figure, (*panels, strip), colour = _PICTURES[picture](scene)
    mark_jumps(track, clock, strip, panels, colour)
    clock.label(strip, xlabel)
    return figure


Drawn = tuple[Figure, list[Axes], str]  # with the colour that jump lines need there


def _heat_maps(
    scene: _Scene, maps: Sequence[np.ndarray], edges: np.ndarray, quantity: str, signed: bool
) -> tuple[Figure, list[Axes]]:
    """Data above fit, on one colour scale that a few outliers cannot take over."""
    figure, axes = scene.canvas(2, 2.4, sharey=True)
    entries = np.concatenate([values.ravel() for values in maps])
    low, high = np.quantile(entries, [0.03, 0.97] if signed else [0.002, 0.998])
    low, high = (entries.min(), entries.max()) if low == high else (low, high)
    reach = max(-low, high)
    reach = min(reach, 1.5 * np.abs(maps[1]).max()) or reach or 1
    scale = Normalize(-reach, reach) if signed else Normalize(low, high)
    for panel, values in zip(axes, maps, strict=False):
        colours = "RdBu_r" if signed else "viridis"
        mesh = panel.pcolormesh(
            scene.clock.edges, edges, values.T, cmap=colours, norm=scale, rasterized=True
        )
    extend = {(0, 0): "neither", (1, 0): "min", (0, 1): "max", (1, 1): "both"}
    beyond = int(entries.min() < scale.vmin), int(entries.max() > scale.vmax)
    figure.colorbar(mesh, ax=axes[:2], label=quantity, extend=extend[beyond], aspect=35, pad=0.015)
    return figure, axes


def _name_rows(axes: list[Axes], rows: Sequence[int], names: Sequence[str], ylabel: str) -> None:
    """Label those of ``rows`` that have room."""
    kept: list[int] = []
    for k, row in enumerate(rows):
        if not kept or row - rows[kept[-1]] >= (rows[-1] + 1) / _MOST_TICKS:
            kept.append(k)
    for panel in axes[:2]:
        panel.set_yticks([rows[k] for k in kept], [names[k] for k in kept], fontsize=8)
        panel.set(ylim=(rows[-1] + 0.5, -0.5), ylabel=literal(ylabel))


def _densities(scene: _Scene) -> Drawn:
    m, probs = scene.data.shape[1], scene.track.space.probs
    if m < 2:
        return _coordinates(scene)
    levels = (np.arange(m) + 0.5) / m if probs is None else numpy(probs)
    low, high = np.quantile(scene.data[:, 0], 0.05), np.quantile(scene.data[:, -1], 0.95)
    margin = 0.03 * (high - low) or 0.1 * abs(high) or 1
    edges = np.linspace(low - margin, high + margin, 81)
    grid = (edges[1:] + edges[:-1]) / 2
    quantiles = [np.maximum.accumulate(q, 1) for q in (scene.pooled(scene.data), scene.fitted)]
    maps = [
        numpy(densities_from_quantiles(torch.from_numpy(q), grid, probs=probs)) for q in quantiles
    ]
    figure, axes = _heat_maps(
        scene, maps, edges, "density, with the quartiles in white", signed=False
    )
    for panel, q in zip(axes, quantiles, strict=False):
        for level, width in (0.25, 0.8), (0.5, 1.6), (0.75, 0.8):
            line = [np.interp(level, levels, row) for row in q]
            panel.stairs(line, scene.clock.edges, baseline=None, color="white", linewidth=width)
        panel.set(ylim=(edges[0], edges[-1]), ylabel=literal(scene.ylabel or "value"))
    return figure, axes, "white"


def _matrices(scene: _Scene) -> Drawn:
    m = scene.data.shape[-1]
    names, (row, column) = scene.names(m, ""), np.tril_indices(m)
    maps = scene.pooled(scene.data[:, row, column]), scene.fitted[:, row, column]
    figure, axes = _heat_maps(scene, maps, np.arange(len(row) + 1) - 0.5, "entry", signed=True)
    shown = np.flatnonzero((row == column) | (len(row) <= _MOST_TICKS)).tolist()
    pairs = [f"{names[row[k]]}, {names[column[k]]}" for k in shown]
    _name_rows(axes, shown, pairs, scene.ylabel or "lower triangle")
    return figure, axes, "black"


def _shares(scene: _Scene) -> Drawn:
    count = scene.data.shape[1]
    names, shares = scene.names(count, "part"), scene.data / scene.data.sum(1, keepdims=True)
    if count > 20:
        return _coordinates(scene._replace(data=shares))
    figure, axes = scene.canvas(2, 2.4, sharey=True)
    colours = matplotlib.colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    for panel, values in zip(axes, (scene.pooled(shares), scene.fitted), strict=False):
        heights = np.vstack([values, values[-1:]]).T
        bands = panel.stackplot(
            scene.clock.edges, heights, step="post", colors=colours, linewidth=0
        )
        panel.set(ylim=(0, 1), ylabel=literal(scene.ylabel or "share"))
    # A legend drops labels that start with an underscore, so they are set afterwards.
    legend = figure.legend(
        bands[::-1], ["x"] * count, loc="outside right center", frameon=False, fontsize=8
    )
    for text, name in zip(legend.get_texts(), names[::-1], strict=True):
        text.set_text(name)
    return figure, axes, "black"


def _coordinates(scene: _Scene) -> Drawn:
    data, fitted = (x.reshape(len(x), -1) for x in (scene.data, scene.fitted))
    count = data.shape[1]
    names = scene.names(count, "coordinate")
    if count > _MOST_PANELS:
        signed = bool(data.min() < 0 < data.max())
        figure, axes = _heat_maps(
            scene, (scene.pooled(data), fitted), np.arange(count + 1) - 0.5, "value", signed
        )
        _name_rows(
            axes,
            range(count),
            names if scene.labels else list(map(str, range(count))),
            scene.ylabel or "coordinate",
        )
        return figure, axes, "black" if signed else "white"
    figure, axes = scene.canvas(count, max(1.2, 3 / count))
    for k, panel in enumerate(axes[:-1]):
        panel.plot(
            scene.clock.x, data[:, k], ".", color=DATA, markersize=4, label="data", clip_on=False
        )
        panel.stairs(
            fitted[:, k],
            scene.clock.edges,
            baseline=None,
            color=FIT,
            linewidth=1.8,
            zorder=3,
            label="fit",
        )
        panel.set_ylabel(literal(scene.ylabel or "value"))
        if count > 1 or scene.labels:
            panel.set_title(names[k], loc="left", fontsize=10)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower right", ncols=2, frameon=False
    )
    return figure, axes, JUMP


_PICTURES = {
    "densities": _densities,
    "matrices": _matrices,
    "shares": _shares,
    "coordinates": _coordinates,
}
