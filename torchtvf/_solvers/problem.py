"""What every solver takes and returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from torch import Tensor

from .._inputs import Series
from .._kernels.rows import bounds, cuts, number_segments, pad, pool, take
from .._progress import Progress
from .._spaces import Space

# Keeps 1 / weight, and its square, finite. No float64 result can tell the difference.
_LEAST_WEIGHT = 1e-100


class ConvergenceWarning(UserWarning):
    """A solver stopped before it reached its tolerance."""


class Problem(NamedTuple):
    """``B`` series of ``n`` points in time order, in float64:

        minimise  Σ w_i d²(p_i, y_i) + lam Σ d(p_j, p_{j+1}),  jumping only where it is free to.

    One mask covers tied times, missing points and padding. Points that cannot jump apart form a
    *node*, and every node has positive weight.
    """

    space: Space
    y: Tensor  # (B, n, *point), valid even where the weight is zero
    weight: Tensor  # (B, n), summing to 1
    free: Tensor  # (B, n): may the fit jump into this point?
    resolution: Tensor  # (B, n): how far round-off can move this point
    lam: Tensor  # (B,)

    @classmethod
    def of(cls, series: Series, lam: Tensor | None = None) -> "Problem":
        """The series in its space's model. By default λ is 0, which leaves each node its mean."""
        timeline, space = series.timeline, series.space
        weight, fresh = timeline.weight, timeline.fresh
        free = fresh if timeline.complete else free_edges(weight, fresh)
        lam = weight.new_zeros(len(weight)) if lam is None else lam
        y = space._embed(series.points)
        return cls(space._model, y, normalise(weight), free, series.resolution, lam)

    def rows(self, index: Tensor | slice) -> "Problem":
        return Problem(self.space, *(part[index] for part in self[1:]))  # type: ignore[index]

    def packing(self) -> Tensor:
        """Each series' observations in order, then as few missing points as fill the batch."""
        missing = (self.weight == 0).long()
        longest = missing.shape[1] - int(missing.sum(1).min())
        return missing.argsort(dim=1, stable=True)[:, : max(longest, 1)]

    def pack(self, packing: Tensor) -> "Problem":
        y, weight, resolution = (take(x, packing) for x in (self.y, self.weight, self.resolution))
        free = cuts(take(self.free.cumsum(1), packing)) & (weight > 0)
        return Problem(self.space, y, weight, free, resolution, self.lam)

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
    present, moment = (weight > 0).long(), fresh.cumsum(1)
    observed = take(pool(present, moment, moment.shape[1]), moment) > 0
    return fresh & observed & (pad(present, 1, -1).cumsum(1) > 0)


class Steps(NamedTuple):
    """A step function for each series."""

    levels: Tensor  # (B, S, *point), valid points in unused slots too
    segment: Tensor  # (B, n)

    @property
    def values(self) -> Tensor:
        return take(self.levels, self.segment)

    def rows(self, index: Tensor | slice) -> "Steps":
        return Steps(self.levels[index], self.segment[index])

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

    @property
    def steps(self) -> Steps:
        return Steps(self.levels, self.segment)

    @classmethod
    def empty(cls, series: Series) -> "Solution":
        """Of a batch with no series."""
        none = series.points.new_zeros(0)
        return cls(series.points, series.timeline.fresh.long(), none, none, none > 0, none.long())

    def rows(self, index: Tensor | slice) -> "Solution":
        return Solution(*(part[index] for part in self))

    def updated(self, rows: Tensor, other: "Solution") -> "Solution":
        """With the series of ``other`` in place of these ``rows``."""
        index = torch.arange(len(self.segment), device=rows.device)
        index[rows] = torch.arange(len(rows), device=rows.device) + len(index)
        return Solution.join([self, other]).rows(index)

    @classmethod
    def join(cls, parts: Sequence["Solution"]) -> "Solution":
        if len(parts) == 1:
            return parts[0]
        size = max(part.levels.shape[1] for part in parts)
        padded = [part._replace(levels=_widen(part.levels, size)) for part in parts]
        return cls(*map(torch.cat, zip(*padded, strict=True)))


class Finished:
    """The series that have left a batch, each when it was done."""

    def __init__(self) -> None:
        self._parts: list[Solution] = []
        self._rows: list[Tensor] = []

    def add(self, solution: Solution, rows: Tensor, done: Tensor) -> Tensor:
        """Keep those that are ``done``, and return the positions of the rest."""
        stay = (~done).nonzero()[:, 0]
        if len(stay):
            leave = done.nonzero()[:, 0]
            solution, rows = solution.rows(leave), rows[leave]
        self._parts.append(solution)
        self._rows.append(rows)
        return stay

    def join(self) -> Solution:
        whole = Solution.join(self._parts)
        return whole if len(self._parts) == 1 else whole.rows(torch.cat(self._rows).argsort())


def _widen(levels: Tensor, size: int) -> Tensor:
    spare = levels[:, :1].expand(-1, size - levels.shape[1], *levels.shape[2:])
    return torch.cat([levels, spare], 1)


@dataclass(frozen=True)
class Options:
    """When to stop. ``None`` leaves it to the solver."""

    tol: float | None = None
    max_iter: int | None = None
    rough: bool = False  # the fit only guides the choice of λ, so less care will do
    progress: Progress = field(default_factory=Progress)  # advanced by 1 for each series


def changes(points: Tensor) -> Tensor:
    """``(B, n)``: which points differ from the one before."""
    differs = (points[:, 1:] != points[:, :-1]).reshape(
        len(points), points.shape[1] - 1, points.shape[2:].numel()
    )
    return torch.nn.functional.pad(differs.any(2), (1, 0))
