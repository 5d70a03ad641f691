"""The one reader of a call's arguments, for series, images and graphs."""

import math
from typing import Any

import torch
from torch import Tensor

from .._base import pad, slots, take
from .._base.operators import require_values
from .._optim import select
from .._spaces import SpaceLike
from .._spaces.subclasses import require_parents_metric
from .._validation import as_tensor, broadcast, choice, is_dated, non_negative, place, require
from .axes import warn_of_axes
from .costs import read_edge_weights, read_huber, read_order
from .layout import Layout
from .placement import precise_device, solving_device
from .points import Points, read_points
from .series import Series, Timeline, any_entry, unravel
from .times import UNUSED, Times

NO_POLICY = "not offered"  # The nan_policy of a call that takes none.


def read_series(
    y: Any,
    space: SpaceLike | None,
    t: Any = None,
    weights: Any = None,
    nan_policy: str = NO_POLICY,
    huber: Any = None,
    edge_weights: Any = None,
    *,
    order: Any = 1,
    mask: Any = None,
    ordered: bool = True,
    name: str = "y",
    axis: int | None = None,
    solving: bool = True,
    by_newton: bool = False,
    allow_empty: bool = False,
) -> Series:
    """Check the arguments that `fit` and its kin share. ``y`` may be `Points` already.

    Args:
        nan_policy: Left out by the calls that have none, so that no message advises it.
        mask: The points that exist. A series with none is left out of the work.
        ordered: False for the nodes of a graph, whose labels are not times.
        axis: The caller's sequence axis, if it was moved.
        solving: False if the work is a few operations, and not worth moving to the CPU.
        by_newton: Whether the work is Newton's method on series, which a GPU has kernels for.
        allow_empty: Whether a series with no observation is left out of the work, or refused.
    """
    given_points = y if isinstance(y, Points) else read_points(y, space, name)
    data, space, layout = given_points
    order = read_order(order, space, edge_weights)
    if solving:
        require_values(data, name)
        if t is None and not is_dated(layout.axes[layout.sequence].labels):
            warn_of_axes(given_points, ordered)
    shape = tuple(data.shape[: data.ndim - space.ndim])
    batch, grid = shape[: layout.sequence], shape[layout.sequence :]
    rows = math.prod(batch), math.prod(grid)
    fused = by_newton and huber is None and order == 1
    device = solving_device(data, space, fused) if solving else precise_device(data)

    def per_point(values: Tensor, name: str) -> Tensor:
        values = values.to(device).to(torch.float64)
        return broadcast(values, shape, name, "one for each observation").reshape(rows)

    even = weights is None and mask is None
    if weights is None:
        given = torch.ones((), dtype=torch.float64, device=device).expand(rows)
    else:
        given = per_point(read_weights(layout.for_observations(weights, "weights")), "weights")
        given = given * (given > 0)  # A missing point gets no gradient.
    if nan_policy != NO_POLICY and choice(nan_policy, "nan_policy", ("raise", "omit")) == "omit":
        entries = data.reshape(rows + data.shape[len(shape) :]).to(device)
        # A point that also holds an infinity stays, to be refused.
        given, even = given * (~any_entry(entries.isnan()) | any_entry(entries.isinf())), False
    inside = kept = None
    if mask is not None:
        inside = per_point(_read_mask(layout.for_observations(mask, "mask")), "mask") > 0
        given = given * inside
    complete = even or bool((given > 0).all())
    needed = given > 0 if allow_empty and not complete else inside
    if needed is not None and not (occupied := needed.any(1)).all():
        kept = occupied.nonzero()[:, 0]
        given, inside = select((given, inside), kept)

    index = torch.arange(rows[1], device=device)
    position, fresh = index.expand_as(given), index.bool().expand_as(given)
    times = Times(position, source=UNUSED) if layout.is_labelled else Times(position)
    axis = layout.sequence if axis is None else axis
    timeline = Timeline(
        batch, grid, axis, layout.channels, kept, times, given, given, fresh, complete, even
    )
    timeline = _arranged(timeline, layout.times(t) if ordered else None, layout)

    if_nan = "" if nan_policy == NO_POLICY else ', or fit with nan_policy="omit"'
    points, resolution = timeline.admit(data, space, name, if_nan)
    series = Series(space, data, timeline, points, resolution, layout, inside, order=order)
    if solving or space._embedding.model is not space:  # Otherwise its own dist is used.
        require_parents_metric(space, series.points)
    if huber is not None:
        series = series._replace(huber=read_huber(huber, series))
    if edge_weights is not None:
        series = series._replace(edge_weights=read_edge_weights(edge_weights, series))
    return series


def read_weights(weights: Any) -> Tensor:
    remedy = "Weights must be finite and not negative; zero marks a missing point."
    return non_negative(weights, "weights", remedy)


def _read_mask(mask: Any) -> Tensor:
    values = as_tensor(mask, "mask").detach()
    require((values == 0) | (values == 1), values, "mask", "Give True or False.")
    return values


def _arranged(timeline: Timeline, times: Times | None, layout: Layout) -> Timeline:
    """In the order of the ``times``, if there are any, and with missing points filled in."""
    if not timeline.complete and (empty := ~(timeline.given > 0).any(1)).any():
        raise ValueError(
            f"{timeline.place(layout.name, int(empty.nonzero()[0]))} is a series with no "
            "observation: its weights are all zero, or its points all missing. Leave it out, or "
            "give a point weight."
        )
    if times is not None:
        times = _one_for_each_point(times, timeline)
        keys, order = times.keys.masked_fill(~times.known, times.last).sort(dim=1, stable=True)
        fresh, weight = pad(keys[:, 1:] > keys[:, :-1], 1, 0), take(timeline.given, order)
        timeline = timeline._replace(times=times, weight=weight, fresh=fresh)
        timeline = timeline._replace(order=order, source=order)
    if timeline.complete:
        return timeline
    present = timeline.weight > 0
    first = present.long().argmax(1, keepdim=True)
    source = torch.where(present, slots(present), first).cummax(1).values
    return timeline._replace(source=source if times is None else take(order, source))


def _one_for_each_point(times: Times, timeline: Timeline) -> Times:
    own, present = tuple(times.keys.shape), timeline.given > 0
    batch, n = timeline.batch, present.shape[1]
    if own[-1:] != (n,):
        raise ValueError(f"t has shape {own}, for series of {n} points. Give one time for each.")
    keys = broadcast(times.keys.to(present.device), (*batch, n), "t", "one time for each point")
    times = times._replace(keys=timeline.rows(keys))
    if (unknown := present & ~times.known).any():
        row, column = unknown.nonzero()[0].tolist()
        index = [*unravel(row, batch), column][-len(own) :]
        where = place("t", [k % size for k, size in zip(index, own, strict=True)])
        raise ValueError(
            f"{where} is NaN, NaT, masked or infinite, but its observation counts. "
            "Give it a time, or weight zero."
        )
    return times
