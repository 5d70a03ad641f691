"""A call's observations, weights and times, checked and in time order."""

import cmath
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import take
from .._optim import select
from .._spaces import Space
from .._spaces.capabilities import Fault
from .._spaces.own import require_points
from .._validation import broadcast, non_negative, place, widen
from .clocks import Instants
from .layout import Layout
from .points import read_partner
from .times import Times


class InvalidPoints(ValueError):
    """Some observations are not points of their space. The message names the first."""

    series: Tensor  # of shape `batch`: which hold one
    finite: bool  # whether their entries are
    in_network: str  # the message, for points that a network made


class Timeline(NamedTuple):
    """How a batch's points are ordered, and which of them count. Tensors are ``(B, n)``."""

    batch: tuple[int, ...]
    grid: tuple[int, ...]  # (n,), or an image's shape
    axis: int  # of the sequence, in the caller's array
    channels: int  # how many axes of a point come before it there
    kept: Tensor | None  # (B,): each row's number in the batch, if some series were left out
    times: Times  # in the caller's order, as is `given`
    given: Tensor  # the weights, zero where a point is missing
    weight: Tensor  # in time order, as is `fresh`
    fresh: Tensor  # is this point later than the one before?
    complete: bool  # whether no point is missing
    even: bool  # whether all weights are the default, 1
    order: Tensor | None = None  # the caller's index of each point in time order, if that differs
    source: Tensor | None = None  # like `order`, but a missing point borrows its neighbour's index

    def rows(self, x: Tensor) -> Tensor:
        """``(*batch, ...) -> (B, ...)``."""
        if not self.batch:
            x = x.unsqueeze(0)
        elif len(self.batch) > 1:
            x = x.reshape(math.prod(self.batch), *x.shape[len(self.batch) :])
        return x if self.kept is None else x[self.kept.to(x.device)]

    def batched(self, x: Tensor, fill: float = 0) -> Tensor:
        """``(B, ...) -> (*batch, ...)``, with ``fill`` for the series that were left out."""
        if self.kept is not None:
            whole = x.new_full((math.prod(self.batch), *x.shape[1:]), fill)
            x = whole.index_copy(0, self.kept.to(x.device), x)
        if not self.batch:
            return x.squeeze(0)
        return x if len(self.batch) == 1 else x.reshape(self.batch + x.shape[1:])

    def unsort(self, x: Tensor, fill: float = 0) -> Tensor:
        """``(B, n, ...)`` in time order to ``(*batch, *grid, ...)`` in the caller's."""
        if self.order is not None:
            x = take(x, self.order.argsort(1))
        x = self.batched(x, fill)
        return x if len(self.grid) == 1 else x.unflatten(len(self.batch), self.grid)

    def instants(self) -> Instants:
        """The times in their order, counted from the first observation."""
        times = self.times
        if self.order is not None and self.source is not None:
            # A missing point keeps its own time, if it has one.
            own, borrowed = (take(times.keys, index) for index in (self.order, self.source))
            times = times._replace(keys=own.where(take(times.known, self.order), borrowed))
        origin = take(times.keys, (self.weight > 0).long().argmax(1, keepdim=True))
        return Instants(times, times.since(origin), origin)

    def admit(self, x: Tensor, space: Space, name: str, if_nan: str = "") -> tuple[Tensor, Tensor]:
        """Check points ``(*batch, *grid, *point)``. Gives them in time order, with resolutions."""
        eps = torch.finfo(x.dtype).eps
        x = widen(self.rows(x).flatten(1, len(self.grid)).to(self.given.device))
        if self.source is not None:
            x = take(x, self.source)

        def refuse(bad: Tensor, explain: Callable[[Tensor], str | Fault]) -> None:
            if bad.any():
                raise self._invalid(x, bad, name, explain)

        if not cmath.isfinite(x.detach().sum().item()):
            refuse(any_entry(~x.isfinite()), lambda point: _explain_not_finite(point, if_nan))
        if space._defines("contains"):  # A user's subclass of a built-in space may.
            require_points(space, x, refuse)
        return space._format.validate(x, eps, refuse)

    def _invalid(
        self, x: Tensor, bad: Tensor, name: str, explain: Callable[[Tensor], str | Fault]
    ) -> InvalidPoints:
        row = int(bad.any(1).nonzero()[0])
        found = bad[row].nonzero()[:, 0]
        index = found if self.source is None else self.source[row, found]
        point = x[row, found[index.argmin()]].detach().cpu()
        fault = explain(point)
        fault = Fault(fault, "", "") if isinstance(fault, str) else fault
        cause = f"{self.place(name, row, int(index.min()))} {fault.cause}"
        remedy = fault.in_image if fault.in_image and len(self.grid) > 1 else fault.remedy
        error = InvalidPoints(f"{cause} {remedy}".strip())
        error.series, error.finite = self.batched(bad.any(1)), bool(point.isfinite().all())
        error.in_network = f"{cause} {fault.in_network}".strip()
        return error

    def place(self, name: str, row: int, column: int | None = None) -> str:
        """A series or an observation, as the caller would index it."""
        index: list[int | None] = [
            *unravel(row if self.kept is None else int(self.kept[row]), self.batch)
        ]
        if column is not None:
            index[self.axis : self.axis] = [*[None] * self.channels, *unravel(column, self.grid)]
        return place(name, index)


class Series(NamedTuple):
    """Its methods read a call's other arguments. Each pairs their labels with those of ``y``."""

    space: Space
    data: Tensor  # (*batch, *grid, *point), as the caller gave it
    timeline: Timeline
    points: Tensor  # (B, n, *point): float64, in time order, valid throughout
    resolution: Tensor
    layout: Layout
    inside: Tensor | None = None  # (B, n): an image's mask
    huber: Tensor | None = None  # (B,)
    edge_weights: Tensor | None = None  # (B, n), in time order
    order: int = 1  # of the derivative that the penalty is on
    knots: Tensor | None = None  # (B, n), in time order: where a curve that is refitted may turn

    def per_series(self, given: Any, name: str, read: Callable[[Any, str], Tensor]) -> Tensor:
        """``(B,)``, from numbers that broadcast to the batch. ``read`` checks them."""
        values = read(self.layout.for_series(given, name), name)
        values = values.to(self.points.device).to(torch.float64)
        meaning = "one for all, or one a series"
        return self.timeline.rows(broadcast(values, self.timeline.batch, name, meaning))

    def lam(self, given: Any, name: str = "lam") -> Tensor:
        return self.per_series(given, name, read_lam)

    def init(self, given: Any) -> Tensor:
        """Starting values ``(B, n, *point)``, in the space's model."""
        values = read_partner(given, self.space, self.layout, "init").detach()
        values = broadcast(values, self.data.shape, "init", "starting values shaped like y")
        return self.space._embedding.embed(self.timeline.admit(values, self.space, "init")[0])

    def export(self, values: Tensor) -> Tensor:
        """On the caller's device and, unless they are whole, in the caller's dtype."""
        if values.dtype != self.data.dtype and (values.is_floating_point() or values.is_complex()):
            values = values.to(self.data.dtype if values.is_complex() else self.real_dtype)
        return values if values.is_cpu and self.data.is_cpu else values.to(self.data.device)

    @property
    def real_dtype(self) -> torch.dtype:
        """The caller's precision, for lengths and other real numbers."""
        return self.data.dtype.to_real()

    def repeat(self, count: int) -> "Series":
        """``count`` copies, along a new first batch axis."""
        rows = torch.arange(len(self.points), device=self.points.device).repeat(count)
        names = "timeline", "points", "resolution", "huber", "edge_weights"
        tiled = self._replace(**{name: select(getattr(self, name), rows) for name in names})
        batch, axis = (count, *self.timeline.batch), self.timeline.axis + 1
        timeline = tiled.timeline._replace(batch=batch, axis=axis)
        return tiled._replace(data=self.data.expand(count, *self.data.shape), timeline=timeline)


def read_lam(lam: Any, name: str = "lam") -> Tensor:
    return non_negative(lam, name, "The penalty must be finite and not negative.")


def unravel(index: int, shape: tuple[int, ...]) -> list[int]:
    return [index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape)]


def has_own_edge(space: Space) -> bool:
    """Whether a user's ``contains`` or chart may rule out a finite point."""
    own = space._format.public or space
    return isinstance(own, Space) and (own is not space or own._defines("contains"))


def is_point(space: Space, x: Tensor) -> Tensor:
    """``(B, n)``: which computed points are finite, and within a user's own space."""
    valid = ~any_entry(~x.isfinite())
    return valid & (space._format.public or space).contains(x) if has_own_edge(space) else valid


def any_entry(mask: Tensor) -> Tensor:
    """``(B, n, *point) -> (B, n)``."""
    return mask[..., None].flatten(2).any(2)


def _explain_not_finite(point: Tensor, if_nan: str) -> str | Fault:
    if point.isinf().any():
        return "holds an infinite value (inf). Correct it, or give the point weight zero."
    remedy = "If the point is missing, give it weight zero"
    in_network = f'{remedy}, or make the module with nan_policy="omit".'
    return Fault("holds NaN.", f"{remedy}{if_nan}.", in_network)
