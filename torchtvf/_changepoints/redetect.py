"""How `detect` fits the draws of a bootstrap: with the call's model and its number of changes."""

from torch import Tensor

from .._backends.host import array
from .._inputs import Series
from .._optim import select
from .._results.bands import PER_PLACE, Recipe, redrawn
from .._segmentation import Request
from .._validation import widen
from .locate import locate
from .model import Model, Prepared


def recipe_for(
    series: Series, model: Model, segment: Tensor, values: Tensor, min_size: int
) -> Recipe:
    """The pilot is the ``values``. A cycle is taken out of the data, and put into each draw."""
    prepared = Prepared.of(series, model)
    cycle, space, count = prepared.cycle(segment), prepared.problem.space, segment[:, -1]

    def fit(points: Tensor, rows: Tensor) -> Tensor:
        if cycle is not None:
            theirs = select(cycle, rows)
            points = theirs.shift(space, points, theirs.vectors)
        if prepared.scale is not None:
            points = points * prepared.scale[rows]
        request = Request(array(count[rows]), min_size=min_size)
        as_read = model._replace(reading=select(reading, rows))
        return locate(redrawn(series, rows, points), request, as_read, False).values

    reading = None if model.reading is None else model.reading.to(segment.device)
    pilot = series.space._embedding.embed(widen(values)) / prepared.unit
    parameters = (1 + model.trend) * (count + 1) + PER_PLACE * count
    return Recipe(series, prepared.without(cycle).y, pilot, parameters, fit, prepared.scale)
