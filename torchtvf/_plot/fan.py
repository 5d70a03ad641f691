"""A fit of distributions, as a fan of quantiles."""

import numpy as np

from .canvas import JUMP, literal, numpy
from .scene import Canvas, Scene

_LEVELS = (0.1, 0.25, 0.5, 0.75, 0.9)
_COLOURS = ("#2a9d8f", "#1f5fa8", "#222222", "#b5651d", "#8e44ad")


def draw_fan(scene: Scene) -> Canvas:
    given = levels_of(scene)
    # A level beyond those given would be drawn as the outermost, and so is named as that.
    levels, first = np.unique(np.clip(_LEVELS, given[0], given[-1]), return_index=True)

    def lines(quantiles: np.ndarray) -> np.ndarray:
        return quantiles_at(levels, quantiles, given)

    data, fitted, reach = lines(scene.data), lines(scene.fitted), scene.half_widths(lines)
    canvas, clock = scene.canvas([4.2], ink=JUMP), scene.clock
    panel, handles = canvas.panels[0], []
    for k, level in enumerate(levels):
        colour = _COLOURS[first[k] if len(levels) > 1 else 2]
        panel.plot(clock.x, data[:, k], ".", color=colour, markersize=3, alpha=0.45)
        handles.append(clock.steps(panel, fitted[:, k], colour, label=f"{100 * level:.3g}%"))
        if reach is not None:
            clock.shade(panel, fitted[:, k], reach[:, k], colour)
    panel.set_ylabel(literal(scene.ylabel or "value"))
    panel.set_title("dots are data, and lines the fit" + scene.band_note, loc="left", fontsize=10)
    canvas.figure.legend(
        handles=handles[::-1], title="quantile", loc="outside right center", frameon=False
    )
    return canvas


def levels_of(scene: Scene) -> np.ndarray:
    """Those of the quantiles that a point holds."""
    m, probs = scene.data.shape[1], scene.track.space.probs
    return (np.arange(m) + 0.5) / m if probs is None else numpy(probs)


def quantiles_at(wanted: np.ndarray, quantiles: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """``(..., m) -> (..., len(wanted))``."""
    place = np.interp(wanted, levels, np.arange(len(levels)))
    below = quantiles[..., np.floor(place).astype(int)]
    above = quantiles[..., np.ceil(place).astype(int)]
    return np.asarray(below + (place % 1) * (above - below))
