"""A fit of vectors: a panel for each coordinate, or a heat map of many."""

import numpy as np

from .canvas import DATA, FIT, JUMP, literal
from .heat import heat_maps, name_rows
from .scene import Drawn, Scene

_MOST_PANELS = 6


def draw_coordinates(scene: Scene) -> Drawn:
    data, fitted = (x.reshape(len(x), -1) for x in (scene.data, scene.fitted))
    count = data.shape[1]
    names = scene.names(count, "coordinate")
    if count > _MOST_PANELS:
        signed = bool(data.min() < 0 < data.max())
        figure, axes = heat_maps(
            scene, (scene.pooled(data), fitted), np.arange(count + 1) - 0.5, "value", signed
        )
        name_rows(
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
