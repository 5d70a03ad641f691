"""A fit of vectors: a panel for each coordinate, or a heat map of many."""

import math

import numpy as np
from matplotlib.colors import Normalize

from .bands import Lines, refuse_band
from .canvas import DATA, JUMP, literal
from .heat import SIGNED, Maps, bulk_range, heat_maps, name_rows
from .scene import Canvas, Scene

_MOST_PANELS = 6
_MOST_TICKS = 14


def draw_coordinates(scene: Scene, lines: Lines = lambda points: points) -> Canvas:
    """If the scene holds other coordinates than the points' own, ``lines`` gives those of draws."""
    data, fitted = (x.reshape(len(x), -1) for x in (scene.data, scene.fitted))
    count = data.shape[1]
    names = scene.names(count, "coordinate")
    if count > _MOST_PANELS:
        refuse_band(scene.track.band, f"over {_MOST_PANELS} coordinates are drawn as a heat map")
        return _heat(scene, Maps(scene.pooled(data), fitted), names)
    reach = scene.half_widths(lambda points: lines(points).reshape(*points.shape[:2], count))
    canvas, clock = scene.canvas([max(1.2, 3 / count)] * count, ink=JUMP), scene.clock
    for k, panel in enumerate(canvas.panels):
        panel.plot(clock.x, data[:, k], ".", color=DATA, markersize=4, label="data", clip_on=False)
        clock.steps(panel, fitted[:, k])
        if reach is not None:
            clock.shade(panel, fitted[:, k], reach[:, k], label=scene.band_name)
        panel.set_ylabel(literal(scene.ylabel or "value"))
        if count > 1 or scene.labels:
            panel.set_title(names[k], loc="left", fontsize=10)
    handles, _ = canvas.panels[0].get_legend_handles_labels()
    canvas.figure.legend(handles=handles, loc="outside lower right", ncols=3, frameon=False)
    return canvas


def _heat(scene: Scene, maps: Maps, names: list[str]) -> Canvas:
    signed = bool(maps.data.min() < 0 < maps.data.max())
    low, high = bulk_range(maps, 0.03 if signed else 0.002)
    if signed:
        reach = max(-low, high)
        reach = min(reach, 1.5 * np.abs(maps.fit).max()) or reach
        low, high = -reach, reach
    canvas = scene.data_above_fit(ink="black" if signed else "white")
    colours = SIGNED if signed else "viridis"
    heat_maps(canvas.panels, scene.clock, maps, Normalize(low, high), "value", colours=colours)
    rows = names if scene.labels else scene.names(len(names), "")
    every = math.ceil(len(rows) / _MOST_TICKS)
    name_rows(canvas.panels, rows, scene.ylabel or "coordinate", every)
    return canvas
