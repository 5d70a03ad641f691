"""The strip of jumps below a picture, with the changes' intervals and labels."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, NullLocator
from torch import Tensor

from .canvas import DATA, JUMP, MOST_LINES, Clock, numpy
from .track import Track

_MOST_LANES = 5
_STEMS, _LANE = 0.6, 0.24  # inches


def largest_jumps(track: Track) -> np.ndarray:
    """Which of the jumps get a line through the panels."""
    return np.argsort(-numpy(track.jump_sizes))[:MOST_LINES]


def mark_jumps(
    track: Track, clock: Clock, strip: Axes, panels: list[Axes], ink: str, ordinary: float = np.inf
) -> None:
    """Stems of the jumps' sizes in ``strip``, and a line through ``panels`` at the largest.

    An ``ink`` other than ``JUMP`` is for panels that speak by colour, which no interval may tint.
    Sizes beyond ``ordinary`` are compressed.
    """
    x, size, largest = clock.at(track.jumps), numpy(track.jump_sizes), largest_jumps(track)
    tallest = size.max(initial=0) or 1
    lanes = (
        None if track.intervals is None else _lanes(clock, x, size, clock.spans(track.intervals))
    )
    clock.stems(strip, x, size, named=lanes is None)
    headroom = 0.4 if lanes is None else 0.1 + _LANE / _STEMS * (lanes.lane.max(initial=0) + 1)
    strip.set(ylabel="turn" if track.curve else "jump size", ylim=(0, (1 + headroom) * tallest))
    if tallest > 2 * ordinary:
        compress(strip, ordinary, tallest, headroom)
    elif lanes is not None:
        strip.set_yticks(
            [tick for tick in MaxNLocator(2).tick_values(0, tallest) if tick <= tallest]
        )
    if not len(x):
        strip.set_yticks([])
        none = "no kinks" if track.curve else "no jumps"
        strip.text(0.5, 0.4, none, ha="center", color=DATA, transform=strip.transAxes)
    if track.intervals is not None and lanes is not None and len(x):
        _draw_lanes(strip, clock, lanes, x, clock.spans(track.intervals), 1 / (1 + headroom))
        if ink == JUMP:
            _bands(track.intervals[largest], clock, panels)
    strength = 0.12 + 0.8 * np.minimum(size / min(tallest, ordinary), 1)
    # A curve goes on through its kinks, so their lines must not seem to cut it.
    style, strength = (":", strength / 2) if track.curve else ("--", strength)
    for k in largest:
        for axes in panels:
            axes.axvline(x[k], color=ink, linewidth=1, linestyle=style, alpha=strength[k])


class _Lanes(NamedTuple):
    """For each change."""

    lane: np.ndarray
    named: np.ndarray  # whether its label has room there


def _lanes(clock: Clock, x: np.ndarray, size: np.ndarray, intervals: np.ndarray) -> _Lanes:
    """Rows above the stems, in which no intervals or labels touch. Large changes choose first."""
    span = clock.edges[-1] - clock.edges[0]
    lanes = _Lanes(np.zeros(len(x), int), np.zeros(len(x), bool))
    taken: list[list[tuple[float, float]]] = [[] for _ in range(_MOST_LANES)]
    for k in np.argsort(-size)[: _MOST_LANES * MOST_LINES]:
        width = span * (0.0105 * len(clock.name(x[k])) + 0.01)
        left = np.clip(x[k] - width / 2, clock.edges[0], clock.edges[-1] - width)
        early, late = intervals[k] + span * np.array([-0.003, 0.003])
        for named, low, high in (
            (True, min(left, early), max(left + width, late)),
            (False, early, late),
        ):
            free = [not any(a < high and low < b for a, b in others) for others in taken]
            if any(free):
                lanes.lane[k], lanes.named[k] = free.index(True), named
                taken[lanes.lane[k]].append((low, high))
                break
    return lanes


def _draw_lanes(
    strip: Axes, clock: Clock, lanes: _Lanes, x: np.ndarray, intervals: np.ndarray, floor: float
) -> None:
    """``floor`` is the share of the strip's height that the stems take."""
    height = floor * (1.12 + _LANE / _STEMS * lanes.lane)
    frame, limits = strip.get_xaxis_transform(), strip.get_ylim()
    strip.vlines(x, 0, height, transform=frame, color=JUMP, linewidth=0.4, alpha=0.5)
    strip.hlines(height, *intervals.T, transform=frame, color=JUMP, linewidth=3, alpha=0.5)
    strip.set_ylim(limits)
    for k in np.flatnonzero(lanes.named):
        text, where = clock.name(x[k]), np.interp(x[k], clock.edges[[0, -1]], [0, 1])
        room = 0.005 * len(text)
        align = "left" if where < room else "right" if where > 1 - room else "center"
        note = strip.annotate(text, (x[k], height[k]), (0, 4), frame, "offset points")
        note.set(ha=align, color=JUMP, fontsize=8, bbox={"color": "white", "pad": 0})


def strip_height(track: Track, clock: Clock) -> float:
    """In inches."""
    if track.intervals is None:
        return 1.0
    x, size = clock.at(track.jumps), numpy(track.jump_sizes)
    count = _lanes(clock, x, size, clock.spans(track.intervals)).lane.max(initial=0) + 1
    return max(1.0, 1.1 * _STEMS + _LANE * count)


def compress(axes: Axes, ordinary: float, highest: float, headroom: float) -> None:
    """A y axis that is linear up to ``ordinary``, and logarithmic on as much room again above."""
    decades = np.log10(highest / ordinary)
    axes.set_yscale("symlog", linthresh=ordinary, linscale=decades)
    axes.set_ylim(0, highest * 10 ** (2 * decades * headroom))
    ticks = [float(f"{height:.2g}") for height in (0, ordinary, highest)]
    axes.set_yticks(ticks, [f"{height:g}" for height in ticks])
    axes.yaxis.set_minor_locator(NullLocator())
    axes.axhline(ordinary, color=DATA, linewidth=0.6, linestyle=":")
    axes.set_title("logarithmic above the dotted line", loc="left", fontsize=8)


def _bands(intervals: Tensor, clock: Clock, panels: list[Axes]) -> None:
    spans = [(early, late - early) for early, late in clock.spans(intervals)]
    for axes in panels:
        whole_height = axes.get_xaxis_transform()
        limits = axes.get_ylim()
        axes.broken_barh(spans, (0, 1), transform=whole_height, color=JUMP, alpha=0.2, lw=0)
        axes.set_ylim(limits)
