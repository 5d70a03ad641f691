"""A fit of trees: its timeline, and each segment's tree."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._spaces import Tree
from .canvas import DATA, FIT, Clock, literal, mark_jumps, new_figure, numpy
from .track import Track

_MOST_TREES = 12
_MOST_LABELS = 40


def plot_trees(track: Track, clock: Clock, title: str, xlabel: str | None) -> Figure:
    segment = numpy(track.segment_ids)[clock.rows]
    _, starts, sizes = np.unique(segment, return_index=True, return_counts=True)
    shown = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_TREES])
    trees = track.space._export(track.values[clock.rows[starts[shown]]])
    leaves = len(trees[0].leaves)
    columns = min(len(trees), 4 if max(map(len, trees[0].leaves)) <= 12 else 2)
    rows, tall = -(-len(trees) // columns), 0.8 + 0.15 * max(6, min(leaves, _MOST_LABELS))

    figure = new_figure(3.8 + rows * tall, title)
    upper, lower = figure.subfigures(2, 1, squeeze=False, height_ratios=[3.4, rows * tall + 0.4])[
        :, 0
    ]
    trace, strip = upper.subplots(2, sharex=True, height_ratios=[1.7, 1])
    data, values = track.data[clock.rows], track.values[clock.rows]
    trace.plot(
        clock.x,
        numpy(track.space.dist(values[0], data)),
        ".",
        color=DATA,
        markersize=3,
        label="data",
    )
    away = numpy(track.space.dist(values[0], values))[clock.first]
    trace.stairs(away, clock.edges, baseline=None, color=FIT, linewidth=1.8, zorder=3, label="fit")
    trace.set_ylabel("distance from\nthe first segment")
    trace.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    mark_jumps(track, clock, strip, [trace])
    clock.label(strip, xlabel)

    grid = lower.subplots(rows, columns, squeeze=False).ravel()
    depth = max(_draw(axes, tree) for axes, tree in zip(grid, trees, strict=False)) or 1
    for axes, k in zip(grid, shown, strict=False):
        span = dict.fromkeys(clock.name(x) for x in clock.x[[starts[k], starts[k] + sizes[k] - 1]])
        axes.set_title(" – ".join(span), fontsize=8)
        axes.set_xlim(-0.03 * depth, 1.03 * depth)
    for axes in grid[len(trees) :]:
        axes.remove()
    some = (
        f" (the {len(shown)} longest of {len(sizes)} segments)" if len(shown) < len(sizes) else ""
    )
    lower.supxlabel("length from the root" + some, fontsize=10)
    return figure


def _draw(axes: Axes, tree: Tree) -> float:
    """A rectangular phylogram. Returns its depth."""
    children = tree._children()
    root = next(reversed(children))
    x, tips, pending = {root: 0.0}, [], [root]
    while pending:
        clade = pending.pop()
        tips += [] if children[clade] else [clade]
        x |= {child: x[clade] + tree._clades[child] for child in children[clade]}
        pending += reversed(children[clade])
    y = {tip: float(k) for k, tip in enumerate(tips)}
    for clade, below in children.items():
        if below:
            y[clade] = (y[below[0]] + y[below[-1]]) / 2
            axes.vlines(x[clade], y[below[0]], y[below[-1]], color=FIT, linewidth=1)
            axes.hlines(
                [y[c] for c in below], x[clade], [x[c] for c in below], color=FIT, linewidth=1
            )

    labelled = tips if len(tips) <= _MOST_LABELS else []
    names = [literal(tree.leaves[tip.bit_length() - 1]) for tip in labelled]
    axes.set_yticks(range(len(labelled)), names)
    axes.tick_params(left=False, labelleft=False, labelright=True, labelsize=8)
    axes.locator_params(axis="x", nbins=3)
    axes.grid(axis="y", linestyle=":", linewidth=0.5)
    axes.set(ylim=(len(tips) - 0.5, -0.5), axisbelow=True)
    axes.spines[["top", "left", "right"]].set_visible(False)
    return max(x.values())
