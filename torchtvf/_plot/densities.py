"""A fit of distributions: densities, with their quartiles."""

import numpy as np
import torch

from ..data import densities_from_quantiles
from .canvas import literal, numpy
from .coordinates import draw_coordinates
from .heat import heat_maps
from .scene import Drawn, Scene


def draw_densities(scene: Scene) -> Drawn:
    m, probs = scene.data.shape[1], scene.track.space.probs
    if m < 2:
        return draw_coordinates(scene)
    levels = (np.arange(m) + 0.5) / m if probs is None else numpy(probs)
    low, high = np.quantile(scene.data[:, 0], 0.05), np.quantile(scene.data[:, -1], 0.95)
    margin = 0.03 * (high - low) or 0.1 * abs(high) or 1
    edges = np.linspace(low - margin, high + margin, 81)
    grid = (edges[1:] + edges[:-1]) / 2
    quantiles = [np.maximum.accumulate(q, 1) for q in (scene.pooled(scene.data), scene.fitted)]
    maps = [
        numpy(densities_from_quantiles(torch.from_numpy(q), grid, probs=probs)) for q in quantiles
    ]
    figure, axes = heat_maps(
        scene, maps, edges, "density, with the quartiles in white", signed=False
    )
    for panel, q in zip(axes, quantiles, strict=False):
        for level, width in (0.25, 0.8), (0.5, 1.6), (0.75, 0.8):
            line = [np.interp(level, levels, row) for row in q]
            panel.stairs(line, scene.clock.edges, baseline=None, color="white", linewidth=width)
        panel.set(ylim=(edges[0], edges[-1]), ylabel=literal(scene.ylabel or "value"))
    return figure, axes, "white"
