"""Fitting the folds of a batch, and scoring them."""

from dataclasses import replace

import torch
from torch import Tensor

from ..._inputs.series import Series
from ..._kernels.rows import ratio, take
from ..._progress import Progress
from ..._solvers import Options, driver
from ..._solvers.chunks import in_chunks
from ..._solvers.objective import misfit
from ..._solvers.problem import Problem, free_edges, normalise
from ..._solvers.run import Plan
from .folds import Folds


class Trial:
    """Fits each fold along falling λ, and scores it on what it left out."""

    def __init__(self, series: Series, folds: Folds, plan: Plan) -> None:
        self.problem, self.edge_weights = Problem.of(series), series.edge_weights
        self.fresh, self.folds, self.plan = series.timeline.fresh, folds, plan
        self.converged = torch.ones_like(self.problem.lam, dtype=torch.bool)

    def score(self, lams: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Errors and standard errors ``(L, B)``; infinite and 0 for the series not wanted."""
        errors, spread = torch.full_like(lams, torch.inf), torch.zeros_like(lams)
        count, rows = self.folds.held_out.shape[1], wanted.nonzero()[:, 0]
        with Progress(self.plan.progress, len(rows) * count * len(lams), "cross-validation") as bar:
            options = replace(self.plan.reporting_to(bar), rough=True)

            def work(part: slice) -> tuple[Tensor, Tensor, Tensor]:
                return self._held_out_sums(rows[part], lams[:, rows[part]], options)

            parts = in_chunks(work, self.problem.y[: len(rows)], self.plan.solver.compiled, count)
        totals, masses, converged = zip(*parts, strict=True)
        total, mass = torch.cat(totals, 1), torch.cat(masses)
        self.converged[rows] &= torch.cat(converged)
        errors[:, rows] = mean = ratio(total.sum(2), mass.sum(1))
        scatter = (mass * (ratio(total, mass) - mean[..., None]).square()).sum(2)
        spread[:, rows] = ratio(scatter, mass.sum(1) * ((mass > 0).sum(1) - 1)).sqrt()
        return errors, spread

    def _held_out_sums(
        self, rows: Tensor, lams: Tensor, options: Options
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Weighted costs ``(L, b, K)``, their weights ``(b, K)``, and who converged."""
        count = self.folds.held_out.shape[1]
        copies = rows.repeat_interleave(count)
        whole = self.problem.rows(copies)
        weight = whole.weight * self.folds.training[rows].flatten(0, 1)
        training = whole._replace(
            weight=normalise(weight), free=free_edges(weight, self.fresh[copies])
        )
        if self.edge_weights is not None:
            training = training.with_edges(self.edge_weights[copies], self.fresh[copies])
        packing = training.packing()
        held = whole._replace(weight=whole.weight * self.folds.held_out[rows].flatten(0, 1))
        where = held.packing()
        held = held.pack(where)

        lams, order = lams.sort(0, descending=True)
        falling, totals = lams.repeat_interleave(count, 1), []
        converged = torch.ones_like(rows, dtype=torch.bool)
        for solution in driver.path(self.plan.solver, training.pack(packing), falling, options):
            segment = training.unpack(solution.segment).gather(1, where)
            totals.append(misfit(held, take(solution.levels, segment)).view(-1, count))
            converged &= solution.converged.view(-1, count).all(1)
        total = torch.stack(totals).take_along_dim(order.argsort(0)[..., None], 0)
        return total, held.weight.sum(1).view(-1, count), converged
