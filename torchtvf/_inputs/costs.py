"""The options that change what a fit pays: its order, Huber's threshold and edges' weights."""

from typing import Any

import torch
from torch import Tensor

from .._base import take
from .._spaces import Space
from .._validation import as_tensor, broadcast, integer, require
from .series import Series

# Neighbours closer than this many times their resolution are equal.
_ROUND_OFF = 8.0


def read_order(given: Any, space: Space, edge_weights: Any = None) -> int:
    order = integer(given, "order", 1)
    if order > 2:
        raise ValueError(f"order is {order}. Give 1 for steps, or 2 for a chain of geodesics.")
    if order == 2 and not space._embedding.model._geometry.tangents:
        raise ValueError(
            f"order is 2, which penalises changes of velocity, and {space!r} has no velocities: "
            "its geodesics branch, or cannot be extended. Use order=1."
        )
    if order == 2 and edge_weights is not None:
        raise ValueError(
            "edge_weights price the jumps between neighbours, and a curve of order=2 has none. "
            "Leave them out, and fit each side of a known break by itself; or use order=1."
        )
    return order


def read_threshold(huber: Any, name: str = "huber") -> Tensor:
    remedy = "Give 'auto', or a distance above 0 beyond which an observation counts for less."
    if isinstance(huber, str | bool):
        error = ValueError if isinstance(huber, str) else TypeError
        raise error(f"{name} is {huber!r}. {remedy}")
    if isinstance(huber, Tensor):
        remedy += " To train it, use TVDenoise(..., learn_huber=True), which keeps it positive."
    values = as_tensor(huber, name)
    require(values > 0, values, name, remedy)
    return values


def is_auto(huber: Any) -> bool:
    return isinstance(huber, str) and huber == "auto"


def read_huber(huber: Any, series: Series) -> Tensor:
    if is_auto(huber):
        return _typical_step(series)
    return series.per_series(huber, "huber", read_threshold)


def _typical_step(series: Series) -> Tensor:
    """The median distance between neighbours, which neither jumps nor outliers move much.

    In one dimension it is 0.95 deviations, and in many it is √2 typical distances from the mean.
    Where most neighbours are equal, as in counts, it is the least distance that is not 0.
    """
    points, present = series.points, series.timeline.weight > 0
    if points.shape[1] == 1 or not len(points):
        return torch.full_like(series.resolution[:, 0], torch.inf)
    steps = series.space.dist(points[:, :-1], points[:, 1:])
    counted = present[:, 1:] & (present.cumsum(1)[:, :-1] > 0)
    noise = _ROUND_OFF * torch.maximum(series.resolution[:, 1:], series.resolution[:, :-1])
    least = steps.masked_fill(~counted | (steps <= noise), torch.inf).amin(1)
    middle = (counted.sum(1, keepdim=True) - 1).clamp(min=0) // 2
    median = take(steps.masked_fill(~counted, torch.inf).sort(1).values, middle)[:, 0]
    return torch.where(median >= least, median, least)


def read_edge_weights(given: Any, series: Series) -> Tensor:
    """``(B, n)``, in time order."""
    name, timeline = "edge_weights", series.timeline
    values = as_tensor(series.layout.for_observations(given, name), name)
    shape = (*timeline.batch, timeline.weight.shape[1])
    meaning = "one for the jump into each observation; the first in time is ignored"
    values = values.to(series.points.device).to(torch.float64)
    values = broadcast(values, shape, name, meaning)
    ordered = timeline.rows(values)
    ordered = ordered if timeline.order is None else take(ordered, timeline.order)

    # No jump leads into the first observed time, nor into the padding after the last.
    present, moment = timeline.weight > 0, timeline.fresh.cumsum(1)
    first = moment.masked_fill(~present, shape[-1]).amin(1, keepdim=True)
    counts = (moment > first) & (moment <= (moment * present).amax(1, keepdim=True))
    remedy = "Give 0 for a free break, inf to forbid a jump, or any number between."
    require((values >= 0) | ~timeline.unsort(counts), values, name, remedy)
    return ordered.masked_fill(~counts, 1)
