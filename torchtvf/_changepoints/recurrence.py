"""The states of a batch of points: its segments, grouped in coordinates that all series share."""

from typing import NamedTuple

from torch import Tensor

from .._base import cuts, take
from .._inputs import Series
from .._noise import measure, whiten, without_changes
from .._segmentation import Centres, Flattened, group
from .._segmentation.vectors import tamed
from .._solvers import Problem, driver
from .._solvers.problem import normalise
from .model import Prepared


class Recurrence(NamedTuple):
    state: Tensor  # (B, n), in time order
    values: Tensor  # (n_states, *point), in the series' space


def find_states(
    series: Series, prepared: Prepared, segment: Tensor, gap: int | None, n_states: int | None
) -> Recurrence:
    """``segment`` is ``(B, n)``, in time order."""
    # Each series may have had its own scales, and its angles their own turns.
    embedding, whole = series.space._embedding, prepared.adjusted(segment)
    if prepared.scale is not None or prepared.waves is not None:
        y = embedding.embed(prepared.restore(series, whole.y))
        whole = whole._replace(space=embedding.model, y=y)
    scale = 1 if prepared.scale is None else prepared.scale.log().mean(0).exp()

    problem = whole.pack(packing := whole.packing())
    present = problem.weight > 0
    points, weight = problem.y[present][None], problem.weight[present][None] / len(present)
    vectors = problem.space._coordinates.vectors(points, weight)[0] / scale
    x = vectors.new_zeros(*present.shape, vectors.shape[1]).index_put_((present,), vectors)
    flat = Flattened.of_vectors(problem, tamed(x, problem.weight), True, None)
    cut = flat.partition((take(segment, packing) * present).cummax(1).values)
    # No direction is damped, since each series would have its own.
    unchanged = without_changes(whiten(flat.signal, gap))
    centres = Centres.of(measure(unchanged, unchanged.rows, cut), cut, flat.unit)

    count = segment[:, -1] + 1
    state = flat.tensor(group(centres, n_states))[segment + (count.cumsum(0) - count)[:, None]]
    means = _means(whole, state, series.timeline.weight)
    return Recurrence(state, embedding.restore(means, series.points.shape[2:])[0])


def _means(whole: Problem, state: Tensor, weight: Tensor) -> Tensor:
    """``(1, n_states, *point)``: each state's observations, from all series, as one node."""
    present = weight > 0
    state, order = state[present].sort(stable=True)
    y, resolution, weight = (x[present][order][None] for x in (whole.y, whole.resolution, weight))
    pooled = Problem(
        whole.space, y, normalise(weight), cuts(state[None]), resolution, whole.lam[:1]
    )
    return driver.node_means(pooled).levels
