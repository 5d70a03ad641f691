"""What every solver takes and returns."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import Progress, bounds, cuts, number_segments, pad, pool, take
from .._inputs import Series
from .._optim import replace_rows
from .._spaces import Space
from .._spaces.frames import Frames
from .._validation import integer, number

# Keeps 1 / weight, and its square, finite. No float64 result can tell the difference.
_LEAST_WEIGHT = 1e-100
# Beyond any distance whose square is finite, so that huber=inf needs no case of its own.
_LARGEST_HUBER = 1e160


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance, or round-off makes a result uncertain.

    Example:
        >>> import warnings, torchtvf as tvf
        >>> with warnings.catch_warnings(action="error", category=tvf.ConvergenceWarning):
        ...     fit = tvf.fit([0, 0, 1, 1], "euclidean", 0.2)  # It would raise if it fell short.
    """


class Problem(NamedTuple):
    """``B`` series of ``n`` points in time order, in float64:

        minimise  Σ w_i ρ(d(p_i, y_i)) + lam Σ a_j d(p_{j-1}, p_j)

    It jumps only where it is free to. ``ρ`` is the square, or Huber's cost. With a
    ``time`` it is of the second order, and the penalty is on the jumps of the velocity.

    One mask covers tied times, missing points and padding. Points that cannot jump apart form a
    *node*, and every node has positive weight.
    """

    space: Space
    y: Tensor  # (B, n, *point), valid even where the weight is zero
    weight: Tensor  # (B, n), summing to 1
    free: Tensor  # (B, n): may the fit jump into this point?
    resolution: Tensor  # (B, n): how far round-off can move this point
    lam: Tensor  # (B,)
    huber: Tensor | None = None  # (B,): where ρ turns linear
    edge: Tensor | None = None  # (B, n): the finite a of a jump into this point's node
    time: Tensor | None = None  # (B, n)
    knots: Tensor | None = None  # (B, n): at λ = 0, the only points at which a curve may turn

    @classmethod
    def of(cls, series: Series, lam: Tensor | None = None) -> "Problem":
        """The series in its space's model. By default λ is 0, which leaves each node its mean."""
        timeline, embedding = series.timeline, series.space._embedding
        weight, fresh = timeline.weight, timeline.fresh
        time = timeline.instants().elapsed if series.order == 2 else None
        if time is not None:  # Dates can be closer than float64 tells apart.
            fresh = fresh & (time != time.roll(1, 1))
        free = fresh.contiguous() if timeline.complete else free_edges(weight, fresh)
        lam = weight.new_zeros(len(weight)) if lam is None else lam
        y = embedding.embed(series.points)
        huber = None if series.huber is None else series.huber.clamp(max=_LARGEST_HUBER)
        weight = (
            weight.new_full(weight.shape, 1 / weight.shape[1])
            if timeline.even
            else normalise(weight)
        )
        problem = cls(embedding.model, y, weight, free, series.resolution, lam, huber)
        return problem._replace(time=time, knots=series.knots).with_edges(
            series.edge_weights, fresh
        )

    def with_edges(self, edge_weights: Tensor | None, fresh: Tensor) -> "Problem":
        if edge_weights is None:
            return self
        edge = cheapest_edges(edge_weights, self.weight, fresh)
        forbidden = edge.isinf()
        return self._replace(free=self.free & ~forbidden, edge=edge.masked_fill(forbidden, 1))

    @property
    def device(self) -> torch.device:
        return self.y.device

    @property
    def order(self) -> int:
        return 1 if self.time is None else 2

    @property
    def frames(self) -> Frames:
        frames = self.space._geometry.frames
        assert frames is not None
        return frames

    @property
    def penalty(self) -> Tensor:
        """``lam · a``: ``(B, n)``, or ``(B, 1)`` without edge weights."""
        return self.lam[:, None] if self.edge is None else self.lam[:, None] * self.edge

    @property
    def breaks(self) -> Tensor:
        """``(B, n)``: where a jump costs nothing at any λ."""
        return torch.zeros_like(self.free) if self.edge is None else self.free & (self.edge == 0)

    def packing(self) -> Tensor:
        """Each series' observations in order, then as few missing points as fill the batch."""
        missing = (self.weight == 0).long()
        longest = missing.shape[1] - int(missing.sum(1).min())
        return missing.argsort(dim=1, stable=True)[:, : max(longest, 1)]

    def pack(self, packing: Tensor) -> "Problem":
        y, weight, resolution = (take(x, packing) for x in (self.y, self.weight, self.resolution))
        free = cuts(take(self.free.cumsum(1), packing)) & (weight > 0)
        edge, time = (None if x is None else take(x, packing) for x in (self.edge, self.time))
        packed = self._replace(y=y, weight=weight, free=free, resolution=resolution)
        return packed._replace(edge=edge, time=time)

    def unpack(self, segment: Tensor) -> Tensor:
        """From the packed problem's segments: every point follows its node's first observation."""
        present = (self.weight > 0).long()
        return take(segment, (present.cumsum(1) - present) * self.free).cummax(1).values


def normalise(weight: Tensor) -> Tensor:
    weight = weight / weight.detach().amax(1, keepdim=True)
    weight = weight + (_LEAST_WEIGHT - weight.detach()).clamp(min=0) * (weight > 0)
    return weight / weight.sum(1, keepdim=True)


def free_edges(weight: Tensor, fresh: Tensor) -> Tensor:
    """The fit may jump into a new time that has an observation, unless it is the first such."""
    after_the_first = pad(weight > 0, 1, -1).cumsum(1) > 0
    return fresh & _at_an_observed_time(weight, fresh) & after_the_first


def cheapest_edges(edge_weights: Tensor, weight: Tensor, fresh: Tensor) -> Tensor:
    """For each point, the least edge weight from after one observed time up to and in the next."""
    observed = _at_an_observed_time(weight, fresh)
    opens = observed & torch.nn.functional.pad(fresh[:, 1:], (1, 0), value=True)
    group = opens.cumsum(1) - observed.long()
    least = torch.full_like(edge_weights, torch.inf).scatter_reduce(1, group, edge_weights, "amin")
    return take(least, group)


def _at_an_observed_time(weight: Tensor, fresh: Tensor) -> Tensor:
    moment = fresh.cumsum(1)
    return take(pool((weight > 0).long(), moment, moment.shape[1]), moment) > 0


class Steps(NamedTuple):
    """A step function for each series."""

    levels: Tensor  # (B, S, *point), valid points in unused slots too
    segment: Tensor  # (B, n)

    @property
    def values(self) -> Tensor:
        return take(self.levels, self.segment)

    @classmethod
    def through(cls, values: Tensor, cut: Tensor) -> "Steps":
        """The steps that jump at ``cut`` and take each segment's first value."""
        segment, size = number_segments(cut)
        return cls(take(values, bounds(segment, size)[0]), segment)


class Solution(NamedTuple):
    levels: Tensor
    segment: Tensor
    objective: Tensor  # (B,), as are the rest
    error_bound: Tensor
    converged: Tensor
    n_iter: Tensor
    # (B, S): of a curve, by how much its velocity changes at each level. Its levels are its values.
    turn: Tensor | None = None

    @property
    def steps(self) -> Steps:
        return Steps(self.levels, self.segment)

    @property
    def pieces(self) -> Tensor:
        """``(B, n)``: how many jumps, or a curve's kinks, there are up to each point."""
        return self.segment if self.turn is None else take((self.turn > 0).cumsum(1), self.segment)

    @classmethod
    def empty(cls, series: Series) -> "Solution":
        """Of a batch with no series."""
        none = series.resolution.new_zeros(0)
        steps, turn = (series.points, series.timeline.fresh.long()), series.resolution
        return cls(*steps, none, none, none > 0, none.long(), turn if series.order == 2 else None)

    def updated(self, rows: Tensor, other: "Solution") -> "Solution":
        """With the series of ``other`` in place of these ``rows``."""
        return replace_rows(self, len(self.segment), rows, other)


class Options(NamedTuple):
    """When to stop. ``None`` leaves it to the solver."""

    tol: float | None = None
    max_iter: int | None = None
    rough: bool = False  # the fit only guides the choice of λ, so less care will do
    coarseness: float = 1.0  # multiplies the tolerance of Newton's rough fits
    progress: Progress = Progress()  # advanced by 1 for each series

    @classmethod
    def read(cls, tol: Any, max_iter: Any) -> "Options":
        tol = None if tol is None else number(tol, "tol")
        return cls(tol, None if max_iter is None else integer(max_iter, "max_iter", 1))


def changes(points: Tensor) -> Tensor:
    """``(B, n)``: which points differ from the one before."""
    entries = points.reshape(*points.shape[:2], points.shape[2:].numel())
    differs = entries[:, 1:] != entries[:, :-1]
    return pad(differs.squeeze(2) if entries.shape[2] == 1 else differs.any(2), 1, 0)


def all_change(points: Tensor) -> bool:
    """A quick test, by each point's first entry alone. False settles nothing."""
    first = points.flatten(2).select(2, 0) if points.ndim > 2 else points
    return bool((first[:, 1:] != first[:, :-1]).all())
