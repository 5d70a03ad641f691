"""A fit of compositions: stacked shares, or a heat map of many."""

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from .bands import refuse_band
from .canvas import DATA, literal
from .heat import Maps, heat_maps, movement, name_rows, named_height
from .scene import Canvas, Scene

_MOST_STACKED = 20
_MOST_MOVERS = 4
_MOST_ROWS = 30
_LARGEST = 20  # of those rows; the others go to the parts that change most
_WIDEST_RATIO = 1e4  # between the ends of the colour scale


def draw_shares(scene: Scene) -> Canvas:
    count = scene.data.shape[1]
    shares = scene.data / scene.data.sum(1, keepdims=True)
    draw = _stack if count <= _MOST_STACKED else _heat
    return draw(scene, Maps(scene.pooled(shares), scene.fitted), scene.names(count, "part"))


def _stack(scene: Scene, maps: Maps, names: list[str]) -> Canvas:
    count = len(names)
    moved = movement(np.sqrt(maps.fit.clip(min=0)))  # Square roots even out the noise of counts.
    ranked = np.argsort(-moved, kind="stable")[:_MOST_MOVERS]
    movers = [k for k in ranked if moved[k] > 0 or scene.track.band]  # A band needs its lines.
    canvas = scene.canvas([1.8, 1.8, 2.0] if movers else [2.4, 2.4], ink="black")
    titles = ["data", "fit", "the parts that moved most" + scene.band_note]
    for panel, title in zip(canvas.panels, titles, strict=False):
        panel.set_title(title, loc="left", fontsize=10)
    colours = matplotlib.colormaps["tab10" if count <= 10 else "tab20"](np.arange(count))
    step = "post" if scene.clock.is_stepped else None
    for panel, values in zip(canvas.panels[:2], maps, strict=True):
        heights = np.vstack([values, values[-1:]]).T
        bands = panel.stackplot(scene.clock.edges, heights, step=step, colors=colours, linewidth=0)
        panel.set(ylim=(0, 1), ylabel=literal(scene.ylabel or "share"))
    if movers:
        _moves(canvas.panels[2], scene, maps, movers, colours)
    # A legend drops labels that start with an underscore, so they are set afterwards.
    legend = canvas.figure.legend(
        bands[::-1], ["x"] * count, loc="outside right center", frameon=False, fontsize=8
    )
    for text, name in zip(legend.get_texts(), names[::-1], strict=True):
        text.set_text(name)
    return canvas


def _moves(panel: Axes, scene: Scene, maps: Maps, parts: list[int], colours: np.ndarray) -> None:
    """In a stack, each band also moves with all those below it."""
    reach = scene.half_widths(lambda shares: 100 * shares[..., parts])
    for line, k in enumerate(parts):
        data, fit = (100 * (x[:, k] - maps.fit[0, k]) for x in maps)
        panel.plot(scene.clock.moments, data, ".", color=colours[k], markersize=2, alpha=0.5)
        scene.clock.steps(panel, fit, colours[k])
        if reach is not None:
            limits = -100 * maps.fit[0, k], 100 * (1 - maps.fit[0, k])
            scene.clock.shade(panel, fit, reach[:, line], colours[k], limits=limits)
    panel.axhline(0, color=DATA, linewidth=0.6)
    panel.set_ylabel("percentage points\nsince the start")


def _heat(scene: Scene, maps: Maps, names: list[str]) -> Canvas:
    """A named row for each part, largest first, with a last row for those that have no room."""
    refuse_band(scene.track.band, f"over {_MOST_STACKED} parts are drawn as a heat map")
    shown = _parts_shown(maps)
    rest = np.setdiff1d(np.arange(len(names)), shown)
    rows = [names[k] for k in shown]
    if len(rest):
        maps = Maps(*(np.column_stack([x[:, shown], x[:, rest].sum(1)]) for x in maps))
        rows.append(f"the other {len(rest):,}")
    else:
        maps = Maps(*(x[:, shown] for x in maps))

    # Logarithmic colours, or the largest parts would leave none for the others.
    entries = np.concatenate(maps)
    high = entries[:, : len(shown)].max()  # the sum of the rest may dwarf every part
    low = np.clip(np.quantile(entries, 0.01), high / _WIDEST_RATIO, high / 2)
    maps = Maps(*(np.maximum(x, low / 2) for x in maps))  # a zero would be left blank
    canvas = scene.data_above_fit(ink="white", height=named_height(len(rows)))
    bar = heat_maps(canvas.panels, scene.clock, maps, LogNorm(low, high), "share")
    bar.locator = LogLocator(subs=(1, 2, 5))
    bar.formatter = FuncFormatter(lambda share, _: f"{100 * share:g}%")
    bar.ax.yaxis.set_minor_formatter(NullFormatter())
    name_rows(canvas.panels, rows, scene.ylabel or "part, largest first")
    return canvas


def _parts_shown(maps: Maps) -> np.ndarray:
    by_size = np.argsort(-maps.data.mean(0), kind="stable")
    if len(by_size) <= _MOST_ROWS:
        return by_size
    largest, small = np.split(by_size, [_LARGEST])
    # Square roots even out the noise of counts.
    moved = movement(np.sqrt(maps.fit[:, small].clip(min=0)))
    movers = np.argsort(-moved, kind="stable")[: _MOST_ROWS - _LARGEST - 1]
    return np.concatenate([largest, small[np.sort(movers)]])
