"""A fit of vectors: a panel for each coordinate, or a heat map of many."""

import numpy as np
from matplotlib.colors import Normalize

from .canvas import DATA, FIT, JUMP, literal
from .heat import SIGNED, Maps, bulk_range, heat_maps, name_rows
from .scene import Drawn, Scene

_MOST_PANELS = 6
_MOST_TICKS = 14


def draw_coordinates(scene: Scene) -> Drawn:
    data, fitted = (x.reshape(len(x), -1) for x in (scene.data, scene.fitted))
    count = data.shape[1]
    names = scene.names(count, "coordinate")
    if count > _MOST_PANELS:
        return _heat(scene, Maps(scene.pooled(data), fitted), names)
    figure, panels, strip = scene.canvas([max(1.2, 3 / count)] * count)
    for k, panel in enumerate(panels):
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
        *panels[0].get_legend_handles_labels(), loc="outside lower right", ncols=2, frameon=False
    )
    return Drawn(figure, panels, strip, ink=JUMP, filled=False)


def _heat(scene: Scene, maps: Maps, names: list[str]) -> Drawn:
    signed = bool(maps.data.min() < 0 < maps.data.max())
    low, high = bulk_range(maps, 0.03 if signed else 0.002)
    if signed:
        reach = max(-low, high)
        reach = min(reach, 1.5 * np.abs(maps.fit).max()) or reach
        low, high = -reach, reach
    figure, panels, strip = scene.data_above_fit()
    colours = SIGNED if signed else "viridis"
    heat_maps(panels, scene.clock, maps, Normalize(low, high), "value", colours=colours)
    rows = names if scene.labels else scene.names(len(names), "")
    name_rows(panels, rows, scene.ylabel or "coordinate", every=-(-len(rows) // _MOST_TICKS))
    return Drawn(figure, panels, strip, ink="black" if signed else "white", filled=True)
