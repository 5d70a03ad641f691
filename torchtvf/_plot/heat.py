"""Heat maps of the data above the fit."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from .canvas import literal
from .scene import Scene

MOST_TICKS = 14


def heat_maps(
    scene: Scene, maps: Sequence[np.ndarray], edges: np.ndarray, quantity: str, signed: bool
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


def name_rows(axes: list[Axes], rows: Sequence[int], names: Sequence[str], ylabel: str) -> None:
    """Label those of ``rows`` that have room."""
    kept: list[int] = []
    for k, row in enumerate(rows):
        if not kept or row - rows[kept[-1]] >= (rows[-1] + 1) / MOST_TICKS:
            kept.append(k)
    for panel in axes[:2]:
        panel.set_yticks([rows[k] for k in kept], [names[k] for k in kept], fontsize=8)
        panel.set(ylim=(rows[-1] + 0.5, -0.5), ylabel=literal(ylabel))
