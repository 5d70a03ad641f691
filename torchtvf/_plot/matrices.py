"""A fit of covariance matrices."""

import numpy as np

from .heat import MOST_TICKS, heat_maps, name_rows
from .scene import Drawn, Scene


def draw_matrices(scene: Scene) -> Drawn:
    m = scene.data.shape[-1]
    names, (row, column) = scene.names(m, ""), np.tril_indices(m)
    maps = scene.pooled(scene.data[:, row, column]), scene.fitted[:, row, column]
    figure, axes = heat_maps(scene, maps, np.arange(len(row) + 1) - 0.5, "entry", signed=True)
    shown = np.flatnonzero((row == column) | (len(row) <= MOST_TICKS)).tolist()
    pairs = [f"{names[row[k]]}, {names[column[k]]}" for k in shown]
    name_rows(axes, shown, pairs, scene.ylabel or "lower triangle")
    return figure, axes, "black"
