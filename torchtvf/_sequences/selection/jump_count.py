"""The smallest λ that gives a number of jumps.

The count need not fall one at a time as λ grows, nor always fall. So the search walks down from
``lambda_max`` until the count is well past the target, and then bisects what it has seen.
"""

from typing import Any

import torch
from torch import Tensor

from ..._arrays import jump_counts, warn
from ..._inputs import Series
from ..._kernels.rows import cuts, take
from ..._progress import Progress
from ..._solvers import Problem, driver
from ..._solvers.problem import changes
from ..._solvers.run import Plan
from .grid import largest_lam, representable

_STRIDE = 0.8
_MARGIN = 3  # How far past the target the count must go before it is taken not to return.
_PRECISION = 5e-4
_SIMULTANEOUS = 1e-8  # Jumps that appear within this, relatively, appear together.
_MAX_PROBES = 200


def lam_for_jumps(series: Series, n_jumps: Any, plan: Plan) -> Tensor:
    target, top = series.per_series(jump_counts(n_jumps, "n_jumps"), "n_jumps"), largest_lam(series)
    if not len(top):
        return top
    with torch.no_grad(), Progress(plan.progress, 30, "n_jumps") as bar:
        problem = Problem.of(series)
        lams = torch.stack([top, 0 * top])
        counts = torch.stack([0 * top, _count(problem, plan)])
        for _ in range(_MAX_PROBES):
            probe = representable(_next_probe(lams, counts, target), series)
            rows = (~(probe == lams).any(0)).nonzero()[:, 0]
            if not len(rows):
                break
            count = torch.zeros_like(top)  # A finished series repeats its first probe.
            count[rows] = _count(problem._replace(lam=probe).rows(rows), plan)
            lam = top.index_copy(0, rows, probe[rows])
            lams, counts = torch.cat([lams, lam[None]]), torch.cat([counts, count[None]])
            bar.advance(1)

    lam, reached = _best(lams, counts, target)
    if (missed := (reached < target).nonzero()[:, 0]).numel():
        row = int(missed[0])
        warn(
            f"No λ gives {series.timeline.place('y', row)} exactly {target[row]:.0f} jumps, so "
            f"it has {reached[row]:.0f}, the nearest count below ({len(missed)} of {len(lam)} "
            "series are like this). tvf.fit_path shows which counts occur."
        )
    return lam


def _count(problem: Problem, plan: Plan) -> Tensor:
    # Cold starts, so that a fit at the λ found gives the very same jumps.
    solution = driver.solve(plan.solver, problem, plan.options)
    distinct = cuts(take(changes(solution.levels).cumsum(1), solution.segment))
    count = (distinct & ~problem.breaks).sum(1)
    # At λ = 0, equal neighbours are separate segments that can differ by round-off.
    most = (changes(problem.y) & ~problem.breaks).sum(1)
    return count.minimum(most).where((problem.lam == 0) | (problem.edge is None), count).double()


def _best(lams: Tensor, counts: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The largest count seen that is not above the target, and the smallest λ that gave it."""
    reached = counts.masked_fill(counts > target, -1).amax(0)
    return lams.masked_fill(counts != reached, torch.inf).amin(0), reached


def _next_probe(lams: Tensor, counts: Tensor, target: Tensor) -> Tensor:
    """The next λ for each series; one that it has already seen if it is finished.

    Row 0 of the history is ``lambda_max``, and row 1 is λ = 0.
    """

    def bisect(high: Tensor, precision: float) -> tuple[Tensor, Tensor]:
        low = lams.masked_fill(lams >= high, 0).amax(0)
        return high > low * (1 + precision), low.sqrt() * high.sqrt()

    best, reached = _best(lams, counts, target)
    wide, middle = bisect(best, _PRECISION)
    probe = torch.where(wide, middle, best)

    crossing = lams.masked_fill(counts > target, torch.inf).amin(0)
    wide, middle = bisect(crossing, _SIMULTANEOUS)
    probe = torch.where(wide & (reached < target), middle, probe)

    lowest, where = lams.masked_fill(lams == 0, torch.inf).min(0)
    walking = counts.gather(0, where[None])[0] < (target + _MARGIN).minimum(counts[1])
    # Far down, only near ties in the data are left to part.
    stride = torch.where(lowest > 1e-5 * lams[0], _STRIDE, 0.1)
    probe = torch.where(walking & (lowest > 1e-30 * lams[0]), stride * lowest, probe)
    probe = torch.where(target == 0, lams[0], probe)
    return torch.where(counts[1] <= target, 0, probe)
