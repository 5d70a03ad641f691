"""The smallest λ that gives a number of jumps.

The count need not fall one at a time as λ grows, nor always fall. So the search walks down from
``lambda_max`` until the count is well past the target, and then bisects what it has seen.

Where the minimum is unique, a quick search goes first. A flat surrogate spares it the top of the
walk, its fits are rough and start from each other, and an exact fit confirms its answer.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import Progress, cuts, take, warn
from ..._inputs import Series
from ..._optim import select
from ..._solvers import Options, Problem, Solution, driver
from ..._solvers.problem import changes
from ..._solvers.run import Plan, run
from ..._validation import jump_counts
from .grid import largest_lam, representable
from .surrogate import LOOSELY, Surrogate, can_start_anywhere

_STRIDE = 0.8
_MARGIN = 3  # How far past the target the count must go before it is taken not to return.
_PRECISION = 5e-4
_SIMULTANEOUS = 1e-8  # Jumps that appear within this, relatively, appear together.
_MAX_PROBES = 200


# count(lam, rows) gives the numbers of jumps of those series.
Counter = Callable[[Tensor, Tensor], Tensor]


class _History(NamedTuple):
    """The probes so far, ``(P, B)``. Row 0 is ``lambda_max``, and row 1 is λ = 0."""

    lams: Tensor
    counts: Tensor

    @classmethod
    def of(cls, top: Tensor, at_zero: Tensor) -> "_History":
        return cls(torch.stack([top, 0 * top]), torch.stack([0 * top, at_zero]))

    def follow(self, rule: Callable[["_History"], Tensor], count: Counter) -> "_History":
        """Probe where the rule says, until it names only λ that have been seen."""
        lams, counts = self
        for _ in range(_MAX_PROBES):
            probe = rule(_History(lams, counts))
            rows = (~(probe == lams).any(0)).nonzero()[:, 0]
            if not len(rows):
                break
            # A finished series repeats its first probe.
            lams = torch.cat([lams, lams[:1].index_copy(1, rows, probe[None, rows])])
            counts = torch.cat([counts, counts[:1].index_copy(1, rows, count(probe, rows)[None])])
        return _History(lams, counts)


def solve_for_jumps(series: Series, n_jumps: Any, plan: Plan) -> tuple[Tensor, Solution]:
    target, top = series.per_series(n_jumps, "n_jumps", jump_counts), largest_lam(series)
    if not len(top):
        return top, Solution.empty(series)
    with torch.no_grad(), Progress(plan.progress, 30, "n_jumps") as bar:
        search = _Search(series, Problem.of(series), plan, top, target, bar)
        lam, reached, solution = top.clone(), target.clone(), None
        rows = torch.arange(len(top), device=top.device)
        if can_start_anywhere(search.problem, plan):
            lam, solution, confirmed = search.quickly()
            rows = rows[~confirmed]
        if len(rows):
            lam[rows], reached[rows] = search.rows(rows).carefully()
            solution = None
    _warn_of_misses(series, target, reached)
    return lam, run(series, lam, plan, solution=solution)


class _Search(NamedTuple):
    series: Series  # only for its precision
    problem: Problem
    plan: Plan
    top: Tensor
    target: Tensor
    bar: Progress

    def rows(self, rows: Tensor) -> "_Search":
        problem = select(self.problem, rows)
        return self._replace(problem=problem, top=self.top[rows], target=self.target[rows])

    def carefully(self) -> tuple[Tensor, Tensor]:
        """λ and its count. Starts are cold, so a fit at that λ gives exactly the same jumps."""

        def count(lam: Tensor, rows: Tensor) -> Tensor:
            self.bar.advance(1)
            return self._solve(select(self.problem._replace(lam=lam), rows))[1]

        history = _History.of(self.top, self._solve(self.problem)[1])
        return _best(*history.follow(self._next, count), self.target)

    def quickly(self) -> tuple[Tensor, Solution, Tensor]:
        """λ, the exact fit there, and whether that has the count."""
        surrogate, target = Surrogate.of(self.problem), self.target
        history = _History.of(self.top, _most_jumps(self.problem).double())
        flat = _warm_counter(LOOSELY, surrogate.problem, Options(), Progress())
        walk = history.follow(self._walk, lambda lam, rows: flat(lam / surrogate.unit, rows))
        start = walk.lams.masked_fill(walk.counts > target, torch.inf).amin(0)

        def climb(seen: _History) -> Tensor:
            """From the surrogate's answer, back up its walk until there are few enough jumps."""
            last = seen.lams[-1]
            above = walk.lams.masked_fill(walk.lams <= last, torch.inf).amin(0)
            return start if len(seen.lams) == 2 else above.where(seen.counts[-1] > target, last)

        rough = self.plan.options._replace(rough=True)
        count = _warm_counter(self.plan.solver, self.problem, rough, self.bar)
        history = history.follow(climb, count).follow(self._next, count)
        lam = _best(*history, target)[0]
        solution, found = self._solve(self.problem._replace(lam=lam))
        # The count at λ = 0 was only a bound, so some probe must have passed the target.
        passed = (history.counts[2:] > target).any(0) | (target == 0)
        return lam, solution, (found == target) & passed

    def _solve(self, problem: Problem) -> tuple[Solution, Tensor]:
        solution = driver.solve(self.plan.solver, problem, self.plan.options)
        return solution, _count(problem, solution)

    def _next(self, history: _History) -> Tensor:
        return representable(_next_probe(*history, self.target), self.series)

    def _walk(self, history: _History) -> Tensor:
        walking, step = _step_down(*history, self.target)
        return representable(step, self.series).where(walking, self.top)


def _warm_counter(
    solver: driver.Solver, problem: Problem, options: Options, bar: Progress
) -> Counter:
    """Each series' fit starts from its last one."""
    last: Solution | None = None
    fitted = torch.zeros_like(problem.lam, dtype=torch.bool)

    def count(lam: Tensor, rows: Tensor) -> Tensor:
        nonlocal last
        part = select(problem._replace(lam=lam), rows)
        start = select(last.steps, rows) if last is not None and fitted[rows].all() else None
        solution = driver.solve(solver, part, options, start)
        if last is None:  # Any fit will do for the series that have had none.
            last = select(solution, torch.zeros_like(fitted, dtype=torch.long))
        last = last.updated(rows, solution)
        fitted[rows] = True
        bar.advance(1)
        return _count(part, solution)

    return count


def _warn_of_misses(series: Series, target: Tensor, reached: Tensor) -> None:
    if (missed := (reached < target).nonzero()[:, 0]).numel():
        row = int(missed[0])
        warn(
            f"No λ gives {series.timeline.place('y', row)} exactly {target[row]:.0f} jumps, so "
            f"it has {reached[row]:.0f}, the nearest count below ({len(missed)} of {len(target)} "
            "series are like this). tvf.fit_path shows which counts occur."
        )


def _count(problem: Problem, solution: Solution) -> Tensor:
    if problem.order == 2:
        return solution.pieces[:, -1].double()
    distinct = cuts(take(changes(solution.levels).cumsum(1), solution.segment))
    count = (distinct & ~problem.breaks).sum(1)
    # At λ = 0, equal neighbours are separate segments that can differ by round-off.
    limited = count.minimum(_most_jumps(problem))
    return limited.where((problem.lam == 0) | (problem.edge is None), count).double()


def _most_jumps(problem: Problem) -> Tensor:
    return (changes(problem.y) & ~problem.breaks).sum(1)


def _best(lams: Tensor, counts: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """The largest count seen that is not above the target, and the smallest λ that gave it."""
    reached = counts.masked_fill(counts > target, -1).amax(0)
    return lams.masked_fill(counts != reached, torch.inf).amin(0), reached


def _next_probe(lams: Tensor, counts: Tensor, target: Tensor) -> Tensor:
    """The next λ for each series; one that it has already seen if it is finished."""

    def bisect(high: Tensor, precision: float) -> tuple[Tensor, Tensor]:
        low = lams.masked_fill(lams >= high, 0).amax(0)
        return high > low * (1 + precision), low.sqrt() * high.sqrt()

    best, reached = _best(lams, counts, target)
    wide, middle = bisect(best, _PRECISION)
    probe = torch.where(wide, middle, best)

    # Where the count leaps over the target, it may still take that value in between.
    crossing = lams.masked_fill(counts > target, torch.inf).amin(0)
    wide, middle = bisect(crossing, _SIMULTANEOUS)
    probe = torch.where(wide & ((reached < target) | (crossing < best)), middle, probe)

    walking, step = _step_down(lams, counts, target)
    probe = torch.where(walking, step, probe)
    probe = torch.where(target == 0, lams[0], probe)
    return torch.where(counts[1] <= target, 0, probe)


def _step_down(lams: Tensor, counts: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
    """Whether the walk goes on, and to where."""
    lowest, where = lams.masked_fill(lams == 0, torch.inf).min(0)
    walking = counts.gather(0, where[None])[0] < (target + _MARGIN).minimum(counts[1])
    # Far down, only near ties in the data are left to part.
    stride = torch.where(lowest > 1e-5 * lams[0], _STRIDE, 0.1)
    return walking & (lowest > 1e-30 * lams[0]), stride * lowest
