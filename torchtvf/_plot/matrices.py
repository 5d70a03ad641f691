"""A fit of covariances, as variances and correlations. Neither view depends on channels' units."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, LogNorm, Normalize

from .heat import SIGNED, Maps, heat_maps, movement, name_rows, named_height
from .scene import Drawn, Scene

_MOST_CHANNELS = 16
_MOST_PAIRS = 15  # all those of six channels
# Colours span at least a tenth in log-variance or correlation, or rounding would fill them.
_LEAST_REACH = 0.1


class _Rows(NamedTuple):
    maps: Maps
    names: list[str]
    note: str  # says which rows these are, if not all


class _View(NamedTuple):
    quantity: str
    rows: _Rows
    draw: Callable[[Scene, Sequence[Axes], _Rows], None]


def draw_matrices(scene: Scene) -> Drawn:
    matrices, names = _matrices(scene)
    views = [_View("variances", _variances(matrices, names), _draw_variances)]
    if len(names) > 1:
        views += [_View("correlations", _correlations(matrices, names), _draw_correlations)]
    return _draw(scene, views)


def draw_correlations(scene: Scene) -> Drawn:
    return _draw(
        scene, [_View("correlations", _correlations(*_matrices(scene)), _draw_correlations)]
    )


def draw_spectra(scene: Scene) -> Drawn:
    """Hermitian matrices: each channel's power, and each pair's coherence and phase."""
    matrices, names = _matrices(scene)
    views = [_View("power", _variances([x.real for x in matrices], names), _draw_variances)]
    if len(names) > 1:
        pairs = _correlations(matrices, names)
        views += [_View("coherence", pairs, _draw_coherence), _View("phase", pairs, _draw_phase)]
    return _draw(scene, views)


def _matrices(scene: Scene) -> tuple[Sequence[np.ndarray], list[str]]:
    flat = scene.pooled(scene.data.reshape(len(scene.data), -1))
    return (flat.reshape(scene.fitted.shape), scene.fitted), scene.names(scene.data.shape[-1], "")


def _draw(scene: Scene, views: list[_View]) -> Drawn:
    heights = np.repeat([named_height(len(view.rows.names)) for view in views], 2)
    figure, panels, strip = scene.canvas(heights.tolist())
    for k, view in enumerate(views):
        above, below = panels[2 * k : 2 * k + 2]
        below.sharey(above)
        above.set_title(f"data: {view.quantity}{view.rows.note}", loc="left", fontsize=10)
        below.set_title(f"fit: {view.quantity}", loc="left", fontsize=10)
        view.draw(scene, [above, below], view.rows)
    return Drawn(figure, panels, strip, ink="black", filled=True)


def _variances(matrices: Sequence[np.ndarray], names: list[str]) -> _Rows:
    """Each channel's variance over its median in the data."""
    data, fit = (x.diagonal(axis1=1, axis2=2) for x in matrices)
    usual = np.median(data, axis=0)
    ranked = np.argsort(-movement(np.log(fit / usual)), kind="stable")
    shown = np.sort(ranked[:_MOST_CHANNELS])
    maps = Maps((data / usual)[:, shown], (fit / usual)[:, shown])
    note = _note(len(shown), len(names), "channels", changed=bool(np.ptp(fit, axis=0).any()))
    return _Rows(maps, [names[k] for k in shown], note)


def _correlations(matrices: Sequence[np.ndarray], names: list[str]) -> _Rows:
    first, second = np.triu_indices(len(names), 1)

    def correlate(x: np.ndarray) -> np.ndarray:
        deviation = np.sqrt(x.diagonal(axis1=1, axis2=2).real)
        return np.asarray(x[:, first, second] / deviation[:, first] / deviation[:, second])

    data, fit = map(correlate, matrices)
    moved = movement(fit if np.iscomplexobj(fit) else _fisher(fit))
    ranked = np.lexsort((-np.abs(fit[0]), -moved))  # the strongest, among those that are flat
    shown = np.sort(ranked[:_MOST_PAIRS])
    pairs = [f"{names[first[k]]} & {names[second[k]]}" for k in shown]
    note = _note(len(shown), len(first), "pairs", changed=bool(moved.any()))
    return _Rows(Maps(data[:, shown], fit[:, shown]), pairs, note)


def _note(shown: int, count: int, things: str, changed: bool) -> str:
    if shown == count:
        return ""
    return f" ({shown} of {count:,} {things}{', those that change most' if changed else ''})"


def _draw_variances(scene: Scene, panels: Sequence[Axes], rows: _Rows) -> None:
    reach = _reach(Maps(*map(np.log, rows.maps)))
    scale = LogNorm(np.exp(-reach), np.exp(reach))
    bar = heat_maps(panels, scene.clock, rows.maps, scale, "variance / median", colours=SIGNED)
    factor = float(f"{np.exp(0.75 * reach):.2g}")
    bar.set_ticks([1 / factor, 1, factor], labels=[f"÷{factor:g}", "1", f"×{factor:g}"])
    bar.minorticks_off()
    name_rows(panels, rows.names, scene.ylabel or "channel")


def _draw_correlations(scene: Scene, panels: Sequence[Axes], rows: _Rows) -> None:
    reach = _reach(Maps(*map(_fisher, rows.maps)))
    scale = FuncNorm((_fisher, np.tanh), -np.tanh(reach), np.tanh(reach))
    bar = heat_maps(panels, scene.clock, rows.maps, scale, "correlation", colours=SIGNED)
    ticks = np.tanh(reach * np.linspace(-0.8, 0.8, 5))
    digits = 1 + int(np.ceil(-np.log10(1 - ticks[-1])))  # enough to tell the last from 1
    ticks = ticks.round(digits)
    bar.set_ticks(ticks.tolist(), labels=[f"{r:.{digits}f}".replace("-", "−") for r in ticks])
    name_rows(panels, rows.names, "pair")


def _draw_coherence(scene: Scene, panels: Sequence[Axes], rows: _Rows) -> None:
    maps = Maps(*(np.abs(x) ** 2 for x in rows.maps))
    heat_maps(panels, scene.clock, maps, Normalize(0, 1), "coherence", colours="Oranges")
    name_rows(panels, rows.names, "pair")


def _draw_phase(scene: Scene, panels: Sequence[Axes], rows: _Rows) -> None:
    maps, scale = Maps(*(np.angle(x, deg=True) for x in rows.maps)), Normalize(-180, 180)
    bar = heat_maps(panels, scene.clock, maps, scale, "phase (°)", colours="twilight_shifted")
    bar.set_ticks([-180, -90, 0, 90, 180])
    name_rows(panels, rows.names, "pair")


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
