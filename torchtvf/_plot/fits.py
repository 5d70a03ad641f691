"""Data, fit and jumps, drawn as suits the space."""

from typing import Any

from matplotlib.figure import Figure

from .canvas import Clock, numpy
from .coordinates import draw_coordinates
from .densities import draw_densities
from .manifolds import draw_angles, draw_hyperbolic, draw_rotations
from .matrices import draw_correlations, draw_matrices, draw_spectra
from .scene import Scene
from .shares import draw_shares
from .strip import mark_jumps
from .track import Track
from .trees import plot_trees

_PICTURES = {
    "densities": draw_densities,
    "matrices": draw_matrices,
    "correlations": draw_correlations,
    "spectra": draw_spectra,
    "angles": draw_angles,
    "rotations": draw_rotations,
    "hyperbolic": draw_hyperbolic,
    "shares": draw_shares,
    "coordinates": draw_coordinates,
}


def plot_steps(
    track: Track, labels: Any, title: str, xlabel: str | None, ylabel: str | None
) -> Figure:
    clock, picture = Clock.of(track), track.space._format.picture
    if picture == "trees":
        return plot_trees(track, clock, title, xlabel)
    data, values = (numpy(x)[clock.rows] for x in (track.data, track.values))
    names = None if labels is None else list(labels)
    scene = Scene(track, clock, data, values[clock.first], names, title, ylabel)
    canvas = _PICTURES[picture](scene)
    mark_jumps(track, clock, canvas.strip, canvas.panels, canvas.ink)
    clock.label(canvas.strip, xlabel)
    return canvas.figure
