"""A fit of covariances, as variances and correlations. Neither view depends on channels' units."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, LogNorm, Normalize

from .bands import refuse_band
from .canvas import Clock
from .heat import SIGNED, Maps, heat_maps, movement, name_rows, named_height
from .scene import Canvas, Scene

_MOST_CHANNELS = 16
_MOST_PAIRS = 15  # all those of six channels
# Colours span at least a tenth in log-variance or correlation, or rounding would fill them.
_LEAST_REACH = 0.1


class _Rows(NamedTuple):
    maps: Maps
    names: list[str]
    note: str  # says which rows these are, if not all
    ylabel: str


def draw_matrices(scene: Scene) -> Canvas:
    views = {"variances": _variances(scene)}
    if scene.data.shape[-1] > 1:
        views["correlations"] = _correlations(scene)
    return _draw(scene, views)


def draw_correlations(scene: Scene) -> Canvas:
    return _draw(scene, {"correlations": _correlations(scene)})


def draw_spectra(scene: Scene) -> Canvas:
    """Hermitian matrices: each channel's power, and each pair's coherence and phase."""
    views = {"power": _variances(scene)}
    if scene.data.shape[-1] > 1:
        views["coherence"] = views["phase"] = _correlations(scene)
    return _draw(scene, views)


def _draw(scene: Scene, views: dict[str, _Rows]) -> Canvas:
    """Two panels for each quantity: the data above the fit."""
    refuse_band(scene.track.band, "matrices are drawn as heat maps")
    heights = np.repeat([named_height(len(rows.names)) for rows in views.values()], 2)
    canvas = scene.canvas(heights.tolist(), ink="black")
    for k, (quantity, rows) in enumerate(views.items()):
        above, below = panels = canvas.panels[2 * k : 2 * k + 2]
        below.sharey(above)
        above.set_title(f"data: {quantity}{rows.note}", loc="left", fontsize=10)
        below.set_title(f"fit: {quantity}", loc="left", fontsize=10)
        _PAINTERS[quantity](panels, scene.clock, rows.maps)
        name_rows(panels, rows.names, rows.ylabel)
    return canvas


def _variances(scene: Scene) -> _Rows:
    """Each channel's variance over its median in the data."""
    names = scene.names(scene.data.shape[-1], "")
    data, fit = (x.real.diagonal(0, 1, 2) for x in (scene.pooled(scene.data), scene.fitted))
    usual = np.median(data, axis=0)
    ranked = np.argsort(-movement(np.log(fit / usual)), kind="stable")
    shown = np.sort(ranked[:_MOST_CHANNELS])
    maps = Maps((data / usual)[:, shown], (fit / usual)[:, shown])
    note = _note(len(shown), len(names), "channels", changed=bool(np.ptp(fit, axis=0).any()))
    return _Rows(maps, [names[k] for k in shown], note, scene.ylabel or "channel")


def _correlations(scene: Scene) -> _Rows:
    names = scene.names(scene.data.shape[-1], "")
    first, second = np.triu_indices(len(names), 1)

    def correlate(x: np.ndarray) -> np.ndarray:
        deviation = np.sqrt(x.diagonal(axis1=1, axis2=2).real)
        return np.asarray(x[:, first, second] / deviation[:, first] / deviation[:, second])

    data, fit = correlate(scene.pooled(scene.data)), correlate(scene.fitted)
    moved = movement(fit if np.iscomplexobj(fit) else _fisher(fit))
    ranked = np.lexsort((-np.abs(fit[0]), -moved))  # the strongest, among those that are flat
    shown = np.sort(ranked[:_MOST_PAIRS])
    pairs = [f"{names[first[k]]} & {names[second[k]]}" for k in shown]
    note = _note(len(shown), len(first), "pairs", changed=bool(moved.any()))
    return _Rows(Maps(data[:, shown], fit[:, shown]), pairs, note, "pair")


def _note(shown: int, count: int, things: str, changed: bool) -> str:
    if shown == count:
        return ""
    return f" ({shown} of {count:,} {things}{', those that change most' if changed else ''})"


def _paint_variances(panels: Sequence[Axes], clock: Clock, maps: Maps) -> None:
    reach = _reach(Maps(*map(np.log, maps)))
    scale = LogNorm(np.exp(-reach), np.exp(reach))
    bar = heat_maps(panels, clock, maps, scale, "variance / median", colours=SIGNED)
    factor = float(f"{np.exp(0.75 * reach):.2g}")
    bar.set_ticks([1 / factor, 1, factor], labels=[f"÷{factor:g}", "1", f"×{factor:g}"])
    bar.minorticks_off()


def _paint_correlations(panels: Sequence[Axes], clock: Clock, maps: Maps) -> None:
    reach = _reach(Maps(*map(_fisher, maps)))
    scale = FuncNorm((_fisher, np.tanh), -np.tanh(reach), np.tanh(reach))
    bar = heat_maps(panels, clock, maps, scale, "correlation", colours=SIGNED)
    ticks = np.tanh(reach * np.linspace(-0.8, 0.8, 5))
    digits = 1 + int(np.ceil(-np.log10(1 - ticks[-1])))  # enough to tell the last from 1
    ticks = ticks.round(digits)
    bar.set_ticks(ticks.tolist(), labels=[f"{r:.{digits}f}".replace("-", "−") for r in ticks])


def _paint_coherence(panels: Sequence[Axes], clock: Clock, maps: Maps) -> None:
    maps = Maps(*(np.abs(x) ** 2 for x in maps))
    heat_maps(panels, clock, maps, Normalize(0, 1), "coherence", colours="Oranges")


def _paint_phase(panels: Sequence[Axes], clock: Clock, maps: Maps) -> None:
    maps, scale = Maps(*(np.angle(x, deg=True) for x in maps)), Normalize(-180, 180)
    bar = heat_maps(panels, clock, maps, scale, "phase (°)", colours="twilight_shifted")
    bar.set_ticks([-180, -90, 0, 90, 180])


_PAINTERS = {
    "variances": _paint_variances,
    "power": _paint_variances,
    "correlations": _paint_correlations,
    "coherence": _paint_coherence,
    "phase": _paint_phase,
}


def _fisher(correlation: np.ndarray) -> np.ndarray:
    """Fisher's z, on which 0.9 to 0.99 is as plain a change as it is to the fit."""
    nearly_one = 1 - np.finfo(np.float32).eps
    return np.asarray(np.arctanh(np.clip(correlation, -nearly_one, nearly_one)))


def _reach(maps: Maps) -> float:
    """Half the width of a colour scale about zero.

    It covers the levels that last, but neither brief artefacts nor one row far beyond the rest.
    """
    bulk = max(np.quantile(np.abs(maps.data), 0.9), _LEAST_REACH)
    lasting = np.quantile(np.abs(maps.fit), 0.9, axis=0).max()
    return float(np.clip(1.2 * lasting, 1.2 * bulk, 8 * bulk))
