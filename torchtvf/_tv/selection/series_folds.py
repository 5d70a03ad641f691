"""The folds of a batch of series. A held-out point gets the step before it, or the curve at it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import Progress, take
from ..._inputs import Series
from ..._optim import select
from ..._solvers import driver
from ..._solvers.nodes import follow
from ..._solvers.objective import misfit
from ..._solvers.problem import Problem, Steps, free_edges, normalise
from ..._solvers.run import Plan
from .autocorrelation import automatic_gap
from .folds import Folds, deal
from .held_out import FoldFits, Scorer


class SeriesFolds(NamedTuple):
    problem: Problem
    edge_weights: Tensor | None
    fresh: Tensor
    folds: Folds
    plan: Plan
    project: Callable[[Tensor], Tensor]  # into the series' own space
    earlier: dict[float, Steps] | None = None  # one series' fits by λ, for tighter ones to resume

    @classmethod
    def of(
        cls, series: Series, plan: Plan, count: int, seed: int, gap: int | None
    ) -> "SeriesFolds":
        """``gap`` is None to estimate it."""
        problem, timeline = Problem.of(series), series.timeline
        if gap is None:
            gaps = automatic_gap(series, count)
        else:
            gaps = torch.full_like(problem.lam, gap, dtype=torch.long)
        folds = deal(timeline, count, seed, gaps, strict=gap is not None)
        project = series.space._embedding.project
        return cls(problem, series.edge_weights, timeline.fresh, folds, plan, project)

    @property
    def scorer(self) -> Scorer:
        mass = (self.problem.weight[:, None] * self.folds.held_out).sum(2)
        return Scorer(
            self.fits, mass, self.problem.y, self.plan.solver.compiled, self.plan.progress
        )

    def fits(self, rows: Tensor, lams: Tensor, bar: Progress) -> Iterator[FoldFits]:
        count = self.folds.held_out.shape[1]
        copies = rows.repeat_interleave(count)
        whole, fresh = select(self.problem, copies), self.fresh[copies]
        weight = whole.weight * self.folds.training[rows].flatten(0, 1)
        training = whole._replace(weight=normalise(weight), free=free_edges(weight, fresh))
        training = training.with_edges(select(self.edge_weights, copies), fresh)
        packed = training.pack(training.packing())
        held = whole._replace(weight=whole.weight * self.folds.held_out[rows].flatten(0, 1))
        where = held.packing()
        held = held.pack(where)

        first_observed, project = (weight > 0).long().argmax(1, keepdim=True), self.project
        options, start = self.plan.options._replace(rough=True, progress=bar), None
        for lam in lams.repeat_interleave(count, 1):
            if self.earlier is not None:
                start = self.earlier.get(float(lam[0]), start)
            solution = driver.solve(self.plan.solver, packed._replace(lam=lam), options, start)
            start = solution.steps
            if self.earlier is not None:
                self.earlier[float(lam[0])] = start
            if solution.turn is None:
                segment = training.unpack(solution.segment).gather(1, where)
                predicted = take(solution.levels, segment)
            else:  # Padding stays at an observed time, since a curve can overflow far beyond those.
                assert held.time is not None and whole.time is not None
                when = held.time.where(held.weight > 0, take(whole.time, first_observed))
                predicted = project(follow(packed, solution.levels, solution.turn, when))
            yield FoldFits(misfit(held, predicted), solution.error_bound, solution.converged)
