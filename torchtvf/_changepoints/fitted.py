"""Everything that follows from a partition: the means, their geodesics and the cycle."""

from typing import NamedTuple

from torch import Tensor

from .._base import EPS, take
from .._inputs import Series, Times
from .._solvers import Solution
from .._spaces import Space
from .._validation import widen
from .cycles import Cycle
from .model import Model, Prepared
from .trends import Geodesics


class SegmentFits(NamedTuple):
    """Its methods take and give points ``(B, k, *point)`` of the caller's space."""

    series: Series
    prepared: Prepared
    means: Solution
    geodesics: Geodesics | None
    cycle: Cycle | None

    @classmethod
    def of(cls, series: Series, model: Model, segment: Tensor) -> "SegmentFits":
        """``segment`` is ``(B, n)``, in time order."""
        prepared = Prepared.of(series, model)
        cycle = prepared.cycle(segment)
        problem = prepared.without(cycle)
        means, time = prepared.means(problem, segment), prepared.time
        geodesics = None if time is None else Geodesics.of(problem, time, means)
        return cls(series, prepared, means, geodesics, cycle)

    def velocities(self) -> Tensor:
        """For each segment, at its mean."""
        assert self.geodesics is not None
        space, levels = self.series.space, self.means.levels * self.prepared.unit
        means = space._embedding.restore(levels, self.series.points.shape[2:])
        velocity = self.geodesics.velocity * self.prepared.unit
        if space._embedding.model is not space:
            # Where a point has several forms, `restore` may have picked another.
            velocity = self._model.transp(levels, space._embedding.embed(means), velocity)
        return self.series.export(space._embedding.pull(means, velocity))

    def directions(self) -> Tensor:
        """Of scalars, ``(B, S)``: the velocities' signs, and 0 for those that are round-off."""
        assert self.geodesics is not None and self.prepared.time is not None
        duration = self.prepared.time.amax(1, keepdim=True)
        levels, velocity = self.means.levels[..., 0], self.geodesics.velocity[..., 0]
        size = levels.abs().maximum(self.prepared.problem.y.abs().mean(1))
        # The ridge of a cycle's fit leaves more than the last digits.
        moves = velocity.abs() * duration > (16 * EPS if self.cycle is None else EPS**0.5) * size
        return self.series.export(moves.long()) * self.velocities().flatten(1).sign().long()

    def along_trend(self, query: Times, segment: Tensor) -> Tensor:
        """The places on these segments' geodesics, at these times."""
        assert self.geodesics is not None
        time = self.series.timeline.instants().at(query).elapsed
        points = self.geodesics.at(self.prepared.problem, time, segment.to(time.device))
        return self.series.export(self.prepared.restore(self.series, points))

    def with_cycle(self, points: Tensor, query: Times) -> Tensor:
        """These points, moved by the cycle at these times."""
        assert self.cycle is not None and self.prepared.waves is not None
        waves = self.prepared.waves.at(self.series.timeline.instants().at(query))
        start = self.series.space._embedding.embed(self._precise(points)) / self.prepared.unit
        moved = self.cycle.shift(self._model, start, self.cycle.along(waves))
        return self.series.export(self.prepared.restore(self.series, moved))

    def cycle_at(self, values: Tensor) -> Tensor:
        """The tangent vectors that do so for the fitted ``values``, in the caller's order."""
        assert self.cycle is not None and self.series.timeline.order is not None
        embedding, values = self.series.space._embedding, self._precise(values)
        vectors = take(self.cycle.vectors, self.series.timeline.order.argsort(1))
        if not self._model._geometry.flat:
            start = embedding.embed(values)
            vectors = self._model.logmap(start, self.cycle.shift(self._model, start, vectors))
        return self.series.export(embedding.pull(values, vectors * self.prepared.unit))

    @property
    def _model(self) -> Space:
        return self.prepared.problem.space

    def _precise(self, points: Tensor) -> Tensor:
        return widen(points.to(self.series.points.device))
