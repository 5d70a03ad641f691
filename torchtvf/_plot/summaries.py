"""Pictures of many fits: the cross-validation curve, the hierarchy of jumps, and solvers."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter
from torch import Tensor

from .canvas import FIT, JUMP, Clock, new_figure, numpy
from .track import Track


def plot_cross_validation(
    lams: Tensor, errors: Tensor, spread: Tensor, lam: Tensor, lam_1se: Tensor
) -> Figure:
    x, y, bar = (numpy(values) for values in (lams, errors, spread))
    tried = [k for k in np.argsort(x) if np.isfinite(y[k])]
    x, y, bar = x[tried], y[tried], bar[tried]
    figure = new_figure(4, "Cross-validation", width=6.5)
    axes = figure.subplots()
    axes.fill_between(
        x, y - bar, y + bar, color=FIT, alpha=0.15, linewidth=0, label="standard error"
    )
    axes.plot(x, y, "o-", color=FIT, markersize=4)
    for value, name, style in (lam.item(), "lam", "-"), (lam_1se.item(), "lam_1se", "--"):
        axes.axvline(value, color=JUMP, linestyle=style, label=f"{name} = {value:.3g}")
    if x[0] > 0:
        axes.set_xscale("log")
    axes.set(xlabel="λ", ylabel="held-out mean squared distance")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def plot_hierarchy(
    track: Track, lams: Tensor, hierarchy: Tensor, title: str | None, xlabel: str | None
) -> Figure:
    clock, rows, grid = Clock.of(track), hierarchy.nonzero()[:, 0], numpy(lams)
    figure = new_figure(4, title or "Hierarchy of jumps")
    axes = figure.subplots()
    low, high = (grid[grid > 0].min(), grid.max()) if grid.any() else (1, 1)
    margin = max(high / low, 10) ** 0.1
    bottom, top = low / margin, high * margin
    clock.stems(axes, clock.at(rows), numpy(hierarchy[rows]), base=bottom)
    axes.set(yscale="log", ylim=(bottom, top), ylabel="largest λ at which it is a jump")
    clock.label(axes, xlabel)
    return figure


def plot_comparison(histories: Mapping[str, list[tuple[float, float]]]) -> Figure:
    best = min(value for history in histories.values() for _, value in history)
    figure = new_figure(4, "Solvers", width=6.5)
    axes = figure.subplots()
    for name, history in histories.items():
        seconds, value = np.array(history).T
        # Each point is a run of its own, and none truly takes longer than a later one.
        seconds = np.minimum.accumulate(seconds[::-1])[::-1]
        gap = np.maximum((value - best) / (best or 1), np.finfo(float).eps)
        axes.loglog(seconds, gap, "o-", markersize=4, label=name)
    if np.ptp(np.log10(axes.get_xlim())) > 1:
        axes.xaxis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="seconds", ylabel="objective above the best, relative")
    figure.legend(loc="outside lower center", ncols=len(histories), frameon=False)
    return figure
