"""A fit of distributions: densities, with their quartiles."""

import math

import numpy as np
import torch
from matplotlib.colors import Normalize, PowerNorm

from ..data import densities_from_quantiles
from .canvas import literal, numpy
from .coordinates import draw_coordinates
from .fan import levels_of, quantiles_at
from .heat import Maps, bulk_range, heat_maps
from .scene import Canvas, Scene
from .strip import largest_jumps

_QUARTILES = "#ff7f0e"  # shows on both ends of the blues, to colour-blind readers too
# The risers of a line with more steps than this merge, and paint over the densities.
_MOST_STEPS = 80
# More columns than this are thinner than a pixel, and most would not be drawn at all.
_MOST_COLUMNS = 500


def draw_densities(scene: Scene) -> Canvas:
    m, probs = scene.data.shape[1], scene.track.space.probs
    if m < 2:
        return draw_coordinates(scene)
    levels = levels_of(scene)

    def quartiles_of(q: np.ndarray) -> np.ndarray:
        return quantiles_at(np.array([0.25, 0.5, 0.75]), q, levels)

    reach = scene.half_widths(quartiles_of)
    quantiles = [np.maximum.accumulate(q, 1) for q in (scene.pooled(scene.data), scene.fitted)]
    quartiles = Maps(*map(quartiles_of, quantiles))
    edges = _cells(quantiles[0], quartiles)
    grid = (edges[1:] + edges[:-1]) / 2

    def densities(q: np.ndarray) -> np.ndarray:
        density = numpy(densities_from_quantiles(torch.from_numpy(q), grid, probs=probs))
        starts = _runs(scene, _MOST_COLUMNS)
        return np.repeat(_means(density, starts), np.diff(starts, append=len(q)), axis=0)

    maps = Maps(*map(densities, quantiles))
    canvas = scene.data_above_fit(ink="black")
    quantity = "density, with the quartiles in orange"
    heat_maps(canvas.panels, scene.clock, maps, _scale(maps), quantity, "Blues", edges)

    _draw_quartiles(canvas, scene, quartiles)
    if reach is not None:
        for line, half_width in zip(quartiles.fit.T, reach.T, strict=True):
            scene.clock.shade(canvas.panels[1], line, half_width, _QUARTILES)
        canvas.panels[1].set_title("fit" + scene.band_note, loc="left", fontsize=10)
    for panel in canvas.panels:
        panel.set(ylim=(edges[0], edges[-1]), ylabel=literal(scene.ylabel or "value"))
    return canvas


def _draw_quartiles(canvas: Canvas, scene: Scene, quartiles: Maps) -> None:
    clock, starts = scene.clock, _runs(scene, _MOST_STEPS)
    averaged = len(starts) < len(scene.fitted)
    times = np.append(clock.edges[starts], clock.edges[-1])
    widths = (0.7, 1.1, 0.7) if averaged else (0.8, 1.6, 0.8)
    for panel, lines in zip(canvas.panels, quartiles, strict=True):
        for line, means, width in zip(lines.T, _means(lines, starts).T, widths, strict=True):
            if lines is quartiles.fit and not clock.is_stepped:
                clock.steps(panel, line, _QUARTILES, lw=width)
            else:
                panel.stairs(means, times, baseline=None, color=_QUARTILES, linewidth=width)
    if averaged:
        longest = np.diff(starts, append=len(scene.fitted)).max()
        note = f"quartiles are means of up to {longest} times"
        canvas.panels[0].set_title(note, loc="right", fontsize=8)


def _cells(quantiles: np.ndarray, quartiles: Maps) -> np.ndarray:
    """The edges of the cells, over a range that a wild spell's tails cannot take over."""
    low, high = np.quantile(quantiles[:, 0], 0.05), np.quantile(quantiles[:, -1], 0.95)
    usual_width = np.median(quantiles[:, -1] - quantiles[:, 0])
    if usual_width:
        low = max(low, quartiles.fit.min() - usual_width)
        high = min(high, quartiles.fit.max() + usual_width)
    margin = 0.03 * (high - low) or 0.1 * abs(high) or 1
    # Narrow distributions in a wide range need finer cells to have a shape.
    usual_box = np.median(np.ptp(quartiles.data, axis=1))
    count = np.clip(4 * (high - low) / usual_box, 80, 240) if usual_box else 80
    return np.linspace(low - margin, high + margin, round(count) + 1)


def _scale(maps: Maps) -> Normalize:
    low, high = bulk_range(maps, 0.002)
    peaks = maps.fit.max(1)
    # Small samples have spikes of density, which would leave the fit pale.
    high = min(high, max(1.25 * peaks.max(), 2 * low)) or high
    # Where some distributions are far wider than others, roots keep those visible.
    uneven = np.quantile(peaks, 0.05) < high / 6
    return PowerNorm(0.5, low, high) if uneven else Normalize(low, high)


def _runs(scene: Scene, count: int) -> np.ndarray:
    """The starts of about ``count`` runs of times, none of which straddles a large jump."""
    clock, track = scene.clock, scene.track
    times = len(clock.moments)
    regular = np.arange(0, times, math.ceil(times / count))
    jumps = clock.at(track.jumps)[largest_jumps(track)]
    return np.union1d(regular, clock.moments.searchsorted(jumps))


def _means(values: np.ndarray, starts: np.ndarray) -> np.ndarray:
    sizes = np.diff(starts, append=len(values))
    return np.asarray(np.add.reduceat(values, starts) / sizes[:, None])
