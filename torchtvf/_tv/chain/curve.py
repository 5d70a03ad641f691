"""What a fit of the second order works out from its values, when it is asked."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import take
from ..._inputs import Series, Times
from ..._inputs.series import is_point
from ..._solvers.nodes import Nodes, follow, turns
from ..._solvers.problem import Problem
from ..._solvers.run import Plan, run
from ..._validation import widen


class Curve(NamedTuple):
    """Tensors are ``(B, n, ...)``, in time order. Points are in the series' own space."""

    series: Series
    values: Tensor
    kinks: Tensor

    def kink_sizes(self) -> Tensor:
        """At each point, by how much the velocity changes at its time."""
        problem, nodes, levels = self._at_nodes()
        sizes = turns(problem.space, nodes, levels) / nodes.duration[:, None]
        return take(sizes, nodes.of_point)

    def at(self, query: Times) -> Tensor:
        if query.keys.isinf().any():
            raise ValueError("t is infinite, and a curve has no value there. Give finite times.")
        series, (problem, nodes, levels) = self.series, self._at_nodes()
        when, embedding = series.timeline.instants().at(query).elapsed, series.space._embedding
        points = follow(problem, levels, take(self.kinks, nodes.first), when)
        points = embedding.restore(embedding.project(points), series.points.shape[2:])
        points = series.export(points)
        if (lost := ~is_point(series.space, points)).any():
            row, column = lost.nonzero()[0].tolist()
            raise ValueError(
                f"The curve of {series.timeline.place('y', row)} has left its space at time "
                f"number {column} of t, which is too far beyond its ends. Ask for a nearer time."
            )
        return points

    def without_penalty(self) -> Tensor:
        """The best chain of geodesics that turns only at the kinks."""
        series = self.series._replace(knots=self.kinks)
        plan = Plan.read(series, None, None, None, progress=False)
        no_lam = series.resolution.new_zeros(len(series.points))
        return run(series, no_lam, plan, init=self._embedded().detach()).steps.values

    def _embedded(self) -> Tensor:
        return self.series.space._embedding.embed(widen(self.values))

    def _at_nodes(self) -> tuple[Problem, Nodes, Tensor]:
        with torch.no_grad():
            problem = Problem.of(self.series)
        nodes = Nodes.of(problem)
        return problem, nodes, take(self._embedded(), nodes.first)
