"""Twin of ``solve_flat_curves`` in ``_solvers/curves``, whose glue outlasts a short fit."""

import math
from typing import Any

import numpy as np

from ..._base import TINY
from ..registry import NUMBA
from ..torch.denoise import HUGE_GAMMA
from ..torch.trend_filter import ACCURACY, FAINT, LEAST_GAMMA, ROUNDING
from .runtime import Array, allocating_helper, arrays, empty, kernel, launch, tensors
from .splines import dots
from .trend_filter import filter_one


@NUMBA.register
def solve_flat_curves(problem: Any, tol: float, max_iter: int) -> Any:
    """It declines a series with no penalty, and whatever it cannot solve to round-off."""
    given = arrays((problem.y, problem.weight, problem.time, problem.resolution, problem.lam))
    node = arrays((problem.free,))[0].cumsum(1)
    (batch, n, d), size = problem.y.shape, max(node[:, -1].max() + 1, 2)
    levels, turn, solved = np.zeros((batch, size, d)), np.zeros((batch, size)), empty(batch, bool)
    facts = empty(batch), empty(batch), solved, empty(batch, np.int64)
    launch(_solve, batch, 1000 * n * d, given, node, max_iter, (levels, *facts, turn))
    return tensors((levels, node, *facts, turn)) if solved.all() else NotImplemented


@kernel
def _solve(start: int, stop: int, given: tuple, nodes: Array, max_iter: int, out: tuple) -> None:
    y, weight, time, resolution, lam = given
    levels, objective, bound, solved, n_iter, turn = out
    for b in range(start, stop):
        node, x, d = nodes[b], levels[b], y.shape[2]
        unit, duration, at, mass, means = _pooled(y[b], weight[b], time[b], node)
        gamma = min(lam[b] / unit / duration / 2, HUGE_GAMMA)
        if not gamma > LEAST_GAMMA:
            solved[b] = False
            continue
        u, z = np.zeros(means.shape), np.zeros(len(at))
        n_iter[b], solved[b] = filter_one(at, mass, means, gamma, ACCURACY, max_iter, (x, u, z))

        misfit, noise, length = 0.0, 0.0, dots(u, u)
        for i in range(len(node)):
            noise += weight[b, i] * (resolution[b, i] / unit) ** 2
            for c in range(d):
                misfit += weight[b, i] * (y[b, i, c] / unit - x[node[i], c]) ** 2
        noise, total = math.sqrt(noise), 0.0
        for j in range(len(at)):
            length[j] = math.sqrt(length[j])
            if (
                z[j] > 0
                and z[j] * length[j] * max(at[j] - at[j - 1], at[j + 1] - at[j]) > FAINT * noise
            ):
                total += z[j] * length[j]
                turn[b, j] = z[j] * length[j] * unit / duration
            for c in range(d):
                x[j, c] *= unit
        objective[b] = (misfit + 2 * gamma * total) * unit * unit
        distance = _bound(at, mass, u, length, z, gamma, misfit)
        bound[b] = (distance + noise + ROUNDING * math.sqrt(misfit)) * unit


@allocating_helper
def _pooled(y: Array, weight: Array, time: Array, node: Array) -> tuple:
    """The units of length and time, and in those each node's time, mass and mean."""
    (n, d), size, largest = y.shape, node[-1] + 1, TINY
    at, mass, means = np.empty(size), np.zeros(size), np.zeros((size, d))
    for i in range(n):
        if weight[i] > 0:
            at[node[i]] = time[i]
            mass[node[i]] += weight[i]
        for c in range(d):
            largest = max(largest, abs(y[i, c]))
    unit, origin = 2.0 ** math.floor(math.log2(largest)), at[0]
    duration = 2.0 ** math.floor(math.log2(at[-1] - origin)) if size > 1 else 1.0
    for j in range(size):
        at[j] = (at[j] - origin) / duration
    for i in range(n):
        share = weight[i] / mass[node[i]] / unit
        for c in range(d):
            means[node[i], c] += share * y[i, c]
    return unit, duration, at, mass, means


@allocating_helper
def _bound(
    time: Array, mass: Array, u: Array, length: Array, z: Array, gamma: float, misfit: float
) -> float:
    size, error, shrink = len(time), np.zeros(len(time)), 0.0
    for j in range(size):
        if length[j] > gamma or z[j] > 0:
            error[j] = 1 - gamma / length[j]
            shrink = max(shrink, error[j])
    shear, subgradient, gap = np.zeros(u.shape[1]), 0.0, 0.0
    for j in range(size):
        gap += z[j] * length[j] * (gamma - (1 - shrink) * length[j])
        after, square = min(j + 1, size - 1), 0.0
        inverse_step = 1 / (time[after] - time[j]) if after > j else 0.0
        for c in range(len(shear)):
            onward = (error[after] * u[after, c] - error[j] * u[j, c]) * inverse_step
            square += (onward - shear[c]) ** 2
            shear[c] = onward
        subgradient += square / mass[j]
    return math.sqrt(min(subgradient, 2 * abs(gap) + shrink**2 * misfit))
