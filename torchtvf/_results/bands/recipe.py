"""What a result tells the bootstrap of itself."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import trailing
from ..._inputs import Series
from ..._inputs.series import is_point
from ..._optim import select
from ..._spaces import Space

# A jump whose place was searched for fits about as much noise as this many more parameters.
PER_PLACE = 2


class Recipe(NamedTuple):
    """Points are ``(B, n, *point)``, in time order and in the space's model."""

    series: Series
    y: Tensor  # the data, without any cycle
    pilot: Tensor  # stands in for the true curve
    parameters: Tensor  # (B,): how many points' worth of freedom the pilot has
    # fit(points, rows) treats points like `y`, for these rows of the batch, as the call did. It
    # gives values in the series' own space.
    fit: Callable[[Tensor, Tensor], Tensor]
    unit: Tensor | None = None  # (B, 1, d): what `y` and `pilot` were divided by

    @property
    def model(self) -> Space:
        return self.series.space._embedding.model


def redrawn(series: Series, rows: Tensor, points: Tensor) -> Series:
    """These rows of the series, with ``points`` of the model in place of their data."""
    names = "timeline", "points", "resolution", "huber", "edge_weights"
    part = series._replace(**{name: select(getattr(series, name), rows) for name in names})
    timeline = part.timeline._replace(kept=rows)  # So that a warning names the caller's series.
    return part._replace(timeline=timeline, points=nearest_points(part, points))


def nearest_points(series: Series, points: Tensor, rows: Tensor | slice = slice(None)) -> Tensor:
    """From the model to the space. Where a user's space has no such point, the datum stays."""
    space, embedding = series.space, series.space._embedding
    points = embedding.restore(embedding.project(points), series.points.shape[2:])
    return torch.where(trailing(is_point(space, points), points), points, series.points[rows])
