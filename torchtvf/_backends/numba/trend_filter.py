"""Twin of `..torch.trend_filter`. Newton's steps see only the runs between candidate knots."""

import math
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..registry import NUMBA
from ..torch.trend_filter import (
    FAR_OUT,
    NEWTON_HALVINGS,
    RESEED_AT,
    REWEIGHTINGS,
    ROUNDING,
    SAFE_HALVINGS,
    STEP_TOL,
    Filtered,
)
from .runtime import Array, allocating_helper, arrays, empty, kernel, launch, tensors
from .splines import (
    Pose,
    Runs,
    as_runs,
    dots,
    factor,
    fill_in,
    merge,
    rows,
    solve,
    solve_along,
    where_positive,
)


class _Candidates(NamedTuple):
    runs: Runs
    z: Array
    u: Array
    unit: Array  # u, at length 1
    load: Array  # ‖u‖ / γ
    gamma: float


@NUMBA.register
def trend_filter(
    time: Tensor, mass: Tensor, y: Tensor, gamma: Tensor, z: Tensor, accuracy: Tensor, max_iter: int
) -> Filtered:
    batch, given = len(y), arrays((time, mass, y, gamma, accuracy))
    x, u, z = np.zeros(y.shape), np.zeros(y.shape), arrays((z,))[0].copy()
    out = x, u, z, empty(batch, np.int64), empty(batch, np.bool_)
    launch(_trend_filter, batch, 1000 * x[0].size, given, max_iter, out)
    return Filtered(*tensors(out))


@kernel
def _trend_filter(start: int, stop: int, given: tuple, max_iter: int, out: tuple) -> None:
    time, mass, y, gamma, accuracy = given
    x, u, z, n_iter, solved = out
    for b in range(start, stop):
        terms, fit = (time[b], mass[b], y[b], gamma[b]), (x[b], u[b], z[b])
        n_iter[b], solved[b] = filter_one(*terms, accuracy[b], max_iter, fit)


@allocating_helper
def filter_one(
    time: Array, mass: Array, y: Array, gamma: float, accuracy: float, max_iter: int, out: tuple
) -> tuple[int, bool]:
    x, u, z = out
    nodes, line, none = as_runs(time, mass, np.empty(y.shape)), np.zeros(y.shape), np.empty(0)
    _load(nodes, y, line)
    knots = where_positive(none)
    fill_in(nodes, knots, _pose(merge(nodes, knots), none), line, u)
    rounding = ROUNDING * _load(nodes, y, line)
    outcome = _iterate(nodes, gamma, (rounding, accuracy, max_iter), x, u, z)
    for i in range(len(nodes.end)):
        for c in range(y.shape[1]):
            x[i, c] += line[i, c]
    return outcome


@allocating_helper
def _load(nodes: Runs, y: Array, line: Array) -> float:
    """Set the forces to those of ``y − line``, and give its largest entry."""
    largest = 0.0
    for i in range(len(nodes.end)):
        for c in range(y.shape[1]):
            nodes.force[i, c] = nodes.mass[i] * (y[i, c] - line[i, c])
            largest = max(largest, abs(y[i, c] - line[i, c]))
    return largest


@allocating_helper
def _iterate(
    nodes: Runs, gamma: float, limits: tuple, x: Array, u: Array, z: Array
) -> tuple[int, bool]:
    rounding, accuracy, max_iter = limits
    last, iteration = np.inf, 0
    while True:
        knots = where_positive(z)
        runs = merge(nodes, knots)
        fill_in(nodes, knots, _pose(runs, z[knots]), x, u)
        if gamma == 0:
            return iteration, True
        load, error = dots(u, u), 0.0
        for i in range(len(load)):
            load[i] = math.sqrt(load[i]) / gamma
            error = max(error, abs(load[i] - 1) if z[i] > 0 else load[i] - 1)
        noise = rounding * _leverage(runs) / gamma + ROUNDING
        if error <= accuracy or last / 2 < error <= noise:
            return iteration, True
        if iteration == max_iter:
            return iteration, False
        if iteration == RESEED_AT and error > FAR_OUT:
            _reseed(nodes, gamma, z)
        elif not _improve(nodes, u, load, gamma, 1 + accuracy / 2, z):
            return iteration, error <= noise
        last, iteration = error, iteration + 1


@allocating_helper
def _leverage(runs: Runs) -> float:
    """How far ``u`` moves at most, if the values move by 1."""
    most = 0.0
    for s in range(len(runs.end)):
        most = max(most, runs.mass[s] * (runs.end[s] - (runs.end[s - 1] if s else 0.0)))
    return most


@allocating_helper
def _pose(runs: Runs, z: Array) -> Pose:
    return solve(runs, factor(runs, z), np.zeros((len(z), runs.force.shape[1])))


@allocating_helper
def _improve(nodes: Runs, u: Array, load: Array, gamma: float, least: float, z: Array) -> bool:
    """Over the knots, and the peaks of ``load`` that reach ``least``."""
    wanted = z.copy()
    for i in range(1, len(z) - 1):
        if load[i] >= max(load[i - 1], load[i + 1], least):
            wanted[i] = 1.0
    index = where_positive(wanted)
    unit = rows(u, index)
    for j in range(len(index)):
        for c in range(u.shape[1]):
            unit[j, c] /= load[index[j]] * gamma
    now = _Candidates(merge(nodes, index), z[index], rows(u, index), unit, load[index], gamma)
    better = now.z.copy()
    if not (_search(now, _newton_step(now), NEWTON_HALVINGS, better) or _safe_search(now, better)):
        return False
    for j in range(len(index)):
        z[index[j]] = better[j]
    return True


@allocating_helper
def _newton_step(now: _Candidates) -> Array:
    stays, step = np.ones(len(now.z)), np.empty(len(now.z))
    while True:
        kept = where_positive(stays)
        runs, z, unit = merge(now.runs, kept), now.z[kept], rows(now.unit, kept)
        hinges = factor(runs, z)
        excess = dots(unit, solve(runs, hinges, np.zeros(unit.shape)).u)
        for j in range(len(kept)):
            excess[j] = excess[j] / now.gamma - 1
        change = solve_along(runs, hinges, unit, excess, STEP_TOL)
        when, settled = np.full(len(kept) + 4, 2.0), True
        for j in range(len(kept)):
            step[kept[j]] = change[j]
            if z[j] + change[j] < 0:
                when[j + 2], settled = z[j] / -change[j], False
        if settled:
            return step
        for j in range(len(kept)):
            if when[j + 2] <= min(when[j], when[j + 1], when[j + 3], when[j + 4], 1.0):
                stays[kept[j]], step[kept[j]] = 0.0, -z[j]


@allocating_helper
def _safe_search(now: _Candidates, out: Array) -> bool:
    free, step = np.ones(len(now.z)), np.zeros(len(now.z))
    blocked, reach = True, 1.0
    while blocked:
        kept = where_positive(free)
        runs, z, scale, excess = (
            merge(now.runs, kept),
            now.z[kept],
            np.empty(len(kept)),
            now.load[kept],
        )
        for j in range(len(kept)):
            scale[j] = math.sqrt((excess[j] + 1) / 2)
            excess[j] = scale[j] * (excess[j] - 1)
        change = solve_along(runs, factor(runs, z), rows(now.unit, kept), excess, STEP_TOL)
        blocked, reach = False, 1.0
        for j in range(len(kept)):
            step[kept[j]] = change[j] / scale[j]
            if change[j] < 0 and z[j] == 0:
                blocked, free[kept[j]], step[kept[j]] = True, 0.0, 0.0
            elif change[j] < 0:
                reach = min(reach, z[j] / -step[kept[j]])
    if _search(now, step.copy(), NEWTON_HALVINGS, out):
        return True
    for j in range(len(step)):
        step[j] *= reach * (1 + ROUNDING)
    return _search(now, step, SAFE_HALVINGS, out)


@allocating_helper
def _search(now: _Candidates, step: Array, halvings: int, out: Array) -> bool:
    """``step`` is used up, and ``out`` is the last trial."""
    slope = 0.0
    for j in range(len(step)):
        slope += step[j] * (1 - now.load[j] ** 2)
    for _ in range(halvings if slope < 0 else 0):
        for j in range(len(step)):
            out[j] = max(now.z[j] + step[j], 0.0)
            step[j] /= 2
        overlap, change = dots(now.u, _pose(now.runs, out).u), 0.0
        for j in range(len(step)):
            change += (out[j] - now.z[j]) * (now.gamma**2 - overlap[j])
        if change < 0:
            return True
    return False


@allocating_helper
def _reseed(nodes: Runs, gamma: float, z: Array) -> None:
    n = len(nodes.end)
    runs, smooth = merge(nodes, np.arange(1, n - 1)), np.zeros(n)
    smooth[1:-1].fill(z.max())
    for _ in range(REWEIGHTINGS):
        u = _pose(runs, smooth[1:-1]).u
        squares = dots(u, u)
        for j in range(n - 2):
            smooth[j + 1] *= math.sqrt(squares[j]) / gamma
    z.fill(0.0)
    peak, hill = 0, 0.0
    for i in range(1, n - 1):
        hill += smooth[i]
        if smooth[i - 1] < smooth[i] >= smooth[i + 1]:
            peak = i
        if peak and smooth[i] >= smooth[i + 1] and (i == n - 2 or smooth[i + 1] < smooth[i + 2]):
            z[peak], hill = hill, 0.0
