"""From the solver's records to those of the fused kernels, in slices that bound their scratch."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ...._backends.torch.denoise import ROUND_OFF
from ...._backends.variants import Variant, series_per_slice
from ...._backends.warp import chains
from ...._backends.warp.chains import AdjointRules, Chains, Rules
from ...._optim import Record, concatenate, select
from ... import adjoint
from ...adjoint import Optimum
from ...problem import Problem, Solution, Steps
from .. import curved, flat, hessian

_ADJOINT = AdjointRules(adjoint.TOL, hessian.MAX_ITER, hessian.UNCOUPLED, hessian.NOISE)


class FusedSolver:
    def __init__(self, variant: Variant) -> None:
        self.variant, self.is_flat = variant, variant.geometry == "flat"

    def solve(
        self, problem: Problem, tol: float, max_iter: int, start: Steps | None, rough: bool
    ) -> Solution:
        if self.is_flat:
            unit, problem, start = flat.in_units(problem, start)
            return flat.from_units(self.solve_flat(problem, ROUND_OFF, max_iter, start), unit)
        accuracies = curved.START_ACCURACY, curved.ACCURACY, curved.FLAT_MAX_ITER
        rules = Rules(*accuracies, tol, max_iter, rough, curved.SURE, curved.NOISE)
        return self._solve(problem, rules, start)

    def solve_flat(
        self, problem: Problem, accuracy: float, max_iter: int, start: Steps | None
    ) -> Solution:
        """For vectors of order 1."""
        return self._solve(problem, Rules(accuracy, accuracy, max_iter), start)

    def differentiate(
        self, optimum: Optimum, grad_levels: Tensor, direct: Tensor
    ) -> tuple[tuple[Tensor | None, ...], Tensor]:
        """The gradients, and for which series they converged and are finite."""
        y, weight, penalty, _, resolution, levels, segment, *_ = optimum
        if self.is_flat:  # Squares of the data's own units might overflow.
            unit = flat.power_of_two(y)
            y, levels = y / unit[:, None, None], levels / unit[:, None, None]
            penalty, resolution, direct = penalty / unit[:, None], resolution / unit, direct * unit
        given = Chains(y, weight, weight > 0, flat.half(penalty), resolution)
        steps = levels, segment
        found = self._in_slices(chains.differentiate, _ADJOINT, given, steps, grad_levels, direct)
        by_weight = found.weight * unit[:, None] if self.is_flat else found.weight
        by_penalty = found.penalty.sum_to_size(penalty.shape)
        finite = (found.y.flatten(1).sum(1) + by_penalty.sum(1)).isfinite()
        return (found.y, by_weight, by_penalty, None), found.converged & finite

    def _solve(self, problem: Problem, rules: Rules, start: Steps | None) -> Solution:
        resolution = flat.rms(problem.resolution, problem.weight)
        given = Chains(problem.y, problem.weight, problem.free, flat.radii(problem), resolution)
        return Solution(*self._in_slices(chains.solve, rules, given, start))

    def _in_slices(self, work: Callable[..., Record], rules: Any, *batch: Any) -> Record:
        y = batch[0].y
        size = max(series_per_slice(self.variant, y.device, y.shape), 1)  # Memory may have gone.
        parts = (select(batch, slice(first, first + size)) for first in range(0, len(y), size))
        return concatenate([work(self.variant, rules, *part) for part in parts])
