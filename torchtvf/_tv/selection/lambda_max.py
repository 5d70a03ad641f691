"""The smallest λ that leaves no jump."""

import torch
from torch import Tensor

from ..._base import TINY, cuts, norm, pad, pool, ratio, take, trailing
from ..._optim import select
from ..._solvers import curves
from ..._solvers.driver import choose, for_means, solve
from ..._solvers.objective import influence, misfit, variation
from ..._solvers.problem import Options, Problem, Solution, changes

_PRECISION = 1e-6
# Without a certificate, a solver overlooks the faint jumps this close to the end.
_FAINT = 2e-3
_MAX_BISECTIONS = 50
# A mean this close leaves the running sums right to well within the denoising's slack.
_MEAN_TOL = 1e-12


def critical_lam(problem: Problem) -> Tensor:
    """Each stretch between two breaks has its own mean."""
    if problem.order == 2:
        choose(problem.space, None, problem.order)  # It refuses a space with no transport.
        return curves.critical_lam(problem)
    geometry = problem.space._geometry
    constant = problem._replace(free=problem.breaks, lam=torch.zeros_like(problem.lam))
    iterative = geometry.frames is not None and not geometry.flat
    tol = _MEAN_TOL if iterative else 0
    options = Options(tol) if geometry.tangents else Options(rough=True)
    mean = solve(for_means(problem.space), constant, options)

    paid = problem.free & ~problem.breaks
    reach = paid if problem.edge is None else ratio(paid.to(problem.edge), problem.edge)
    reach = reach * (changes(problem.y) & ~problem.breaks).any(1, keepdim=True)
    enough = (2 * mean.objective.sqrt()[:, None] * reach).amax(1)  # Twice the spread always is.
    if not geometry.tangents:
        return _search(problem, mean, enough)
    local = 2 * (_running_sums(problem, mean, paid) * reach).amax(1)
    if geometry.global_start is None:
        return local
    # The mean is a local minimum from there on, but may not yet be the global one.
    beaten = _jumps(problem, local * (1 + _PRECISION))
    return _bisect(problem, local, (2 * enough).where(beaten, local))


def _running_sums(problem: Problem, mean: Solution, paid: Tensor) -> Tensor:
    """``(B, n)``: the length of the weighted residuals' sum. The KKT conditions bound it by γ."""
    space, frames = problem.space, problem.space._geometry.frames
    size, segment = mean.levels.shape[1], mean.segment
    base = mean.levels[:, :1] if problem.edge is None else mean.steps.values
    if frames is None:
        residual = space.logmap(base, problem.y)
    else:  # More accurate on ill-conditioned data.
        anchor, data = frames.anchor(mean.levels), frames.observe(problem.y)
        residual = frames.unroll(anchor, segment, data).residual
    weight = problem.weight * influence(problem, base)
    force = trailing(weight, residual) * residual
    share = trailing(weight / take(pool(weight, segment, size), segment), residual)
    force -= share * take(pool(force, segment, size), segment)  # The means' own round-off.
    running = pad(force, 1, -1).cumsum(1) * trailing(paid, force)
    unit = running.abs().flatten(1).amax(1).clamp(min=TINY)
    running /= trailing(unit, running)
    length = space.inner(base, running).abs().sqrt() if frames is None else norm(running)
    return unit[:, None] * length


def _search(problem: Problem, mean: Solution, enough: Tensor) -> Tensor:
    """For spaces with no residuals to sum. Rough fits find it, and a careful one confirms it."""
    found = _close_in(problem, mean, 0 * enough, enough, Options(rough=True))
    beaten = _jumps(problem, found)
    return _close_in(problem, mean, found, enough.where(beaten, found), Options())


def _close_in(
    problem: Problem, mean: Solution, low: Tensor, high: Tensor, options: Options
) -> Tensor:
    """Bisect, but try first just below where the last fit's jumps would fade away."""
    low, high, fading = low.clone(), high.clone(), high.clone()
    for _ in range(_MAX_BISECTIONS):
        end = fading.where((low < fading) & (fading < high), high)
        rows = (end - low > _FAINT * end).nonzero()[:, 0]
        if not len(rows):
            break
        probe = torch.where(end < high, end * (1 - _FAINT / 2), (low + high) / 2)[rows]
        part = select(problem, rows)._replace(lam=probe)
        solution = solve(choose(problem.space, None), part, options)
        jumps = _has_jumps(part, solution)
        low[rows], high[rows] = probe.where(jumps, low[rows]), probe.where(~jumps, high[rows])
        fading[rows] = _fading_lam(part, select(mean, rows), solution).where(jumps, fading[rows])
    return end


def _fading_lam(problem: Problem, mean: Solution, solution: Solution) -> Tensor:
    """The misfit saved for each unit of variation, as the mean starts to move towards a fit."""
    whole = solution.steps.values
    half = problem.space.geodesic(mean.steps.values, whole, 0.5)
    near = (mean.objective - misfit(problem, half)) / variation(problem, half)
    far = (mean.objective - misfit(problem, whole)) / variation(problem, whole)
    return (2 * near - far) * (1 + _PRECISION)


def _bisect(problem: Problem, low: Tensor, high: Tensor) -> Tensor:
    low, high = low.clone(), high.clone()
    for _ in range(_MAX_BISECTIONS):
        rows = (high - low > _PRECISION * high).nonzero()[:, 0]
        if not len(rows):
            break
        middle = (low + high)[rows] / 2
        jumps = _jumps(select(problem, rows), middle)
        low[rows], high[rows] = middle.where(jumps, low[rows]), middle.where(~jumps, high[rows])
    return high


def _jumps(problem: Problem, lam: Tensor) -> Tensor:
    solution = solve(choose(problem.space, None), problem._replace(lam=lam), Options())
    return _has_jumps(problem, solution)


def _has_jumps(problem: Problem, solution: Solution) -> Tensor:
    return (cuts(solution.segment) & ~problem.breaks).any(1)
