"""Data, fit and jumps, drawn as suits the space."""

from typing import Any

from matplotlib.figure import Figure

from .._validation import choice
from .canvas import Clock, numpy
from .coordinates import draw_coordinates
from .densities import draw_densities
from .fan import draw_fan
from .manifolds import draw_angles, draw_hyperbolic, draw_rotations
from .matrices import draw_correlations, draw_matrices, draw_spectra
from .scene import Scene
from .shares import draw_shares
from .strip import mark_jumps
from .track import Track
from .trees import plot_trees

_PICTURES = {
    "densities": draw_densities,
    "quantiles": draw_fan,
    "matrices": draw_matrices,
    "correlations": draw_correlations,
    "spectra": draw_spectra,
    "angles": draw_angles,
    "rotations": draw_rotations,
    "hyperbolic": draw_hyperbolic,
    "shares": draw_shares,
    "coordinates": draw_coordinates,
}
# Each view, with the picture that it replaces and the points that have that one.
_VIEWS = {"quantiles": ("densities", "distributions")}


def plot_steps(
    track: Track,
    labels: Any,
    title: str,
    xlabel: str | None,
    ylabel: str | None,
    view: str | None = None,
) -> Figure:
    clock, picture = Clock.of(track), _picture(track, view)
    if picture == "trees":
        return plot_trees(track, clock, title, xlabel)
    data, values = (numpy(x)[clock.rows] for x in (track.data, track.values))
    names = None if labels is None else list(labels)
    scene = Scene(track, clock, data, values[clock.first], names, title, ylabel)
    canvas = _PICTURES[picture](scene)
    mark_jumps(track, clock, canvas.strip, canvas.panels, canvas.ink)
    clock.label(canvas.strip, xlabel)
    return canvas.figure


def _picture(track: Track, view: str | None) -> str:
    form = track.space._format
    if view is None:
        return form.picture
    usual, points = _VIEWS[choice(view, "view", _VIEWS)]
    if form.picture != usual:
        raise ValueError(
            f"view is {view!r}, which draws {points}, and these are points of "
            f"{form.public or track.space!r}. Drop it."
        )
    return view
