"""A fit of compositions: stacked shares, or a heat map of many."""

import matplotlib
import numpy as np

from .canvas import literal
from .coordinates import draw_coordinates
from .scene import Drawn, Scene


def draw_shares(scene: Scene) -> Drawn:
    count = scene.data.shape[1]
    names, shares = scene.names(count, "part"), scene.data / scene.data.sum(1, keepdims=True)
    if count > 20:
        return draw_coordinates(scene._replace(data=shares))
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
