"""A recording's channels, one above another, with their regimes."""

import math

import numpy as np
from matplotlib.figure import Figure

from .canvas import FIT, JUMP, Clock, numpy
from .scene import Scene
from .strip import mark_jumps
from .track import Track

_MOST_NAMED = 16


def plot_recording(track: Track, channels: list[str], title: str, xlabel: str | None) -> Figure:
    """``track.data`` is ``(stretches, channels, 2)``: the least and greatest value in each."""
    clock, data = Clock.of(track), numpy(track.data)
    scene = Scene(track, clock, data, data, channels, title, None)
    canvas = scene.canvas([min(1.6 + 0.5 * len(channels), 7)], ink=JUMP)
    (panel,) = canvas.panels

    # Each channel fills its own band, which a few spikes may leave by a little.
    low, high = np.quantile(data[..., 0], 0.005, 0), np.quantile(data[..., 1], 0.995, 0)
    size = np.where(high > low, high - low, 1)[:, None]
    height = (0.85 * (data - (low + high)[:, None] / 2) / size).clip(-0.55, 0.55)
    traces = (height - np.arange(len(channels))[:, None]).swapaxes(1, 2).reshape(-1, len(channels))
    time, regime = clock.x.repeat(2), numpy(track.segment_ids).repeat(2)
    for parity, colour in enumerate([FIT, "0.35"]):
        panel.plot(time, np.where(regime[:, None] % 2 == parity, traces, np.nan), c=colour, lw=0.5)

    every = math.ceil(len(channels) / _MOST_NAMED)
    panel.set_yticks(-np.arange(len(channels))[::every], scene.names(len(channels), "")[::every])
    panel.set_ylim(0.4 - len(channels), 0.6)
    panel.spines[["top", "right"]].set_visible(False)
    mark_jumps(track, clock, canvas.strip, canvas.panels, canvas.ink)
    clock.label(canvas.strip, xlabel)
    return canvas.figure
