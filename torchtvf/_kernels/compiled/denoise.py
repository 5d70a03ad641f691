"""Twin of `..denoise`: the same steps, one series at a time.

``z`` and ``cut`` have an entry for each point, about the edge that leads into it. Arrays over
runs and over the jumps between them are scratch, with ``count + 1`` and ``count`` rows in use.
"""

import math

import numpy as np
import torch
from torch import Tensor

from ..denoise import (
    ARMIJO,
    LIGHT,
    MAX_HALVINGS,
    NEGLIGIBLE_GAMMA,
    NEWTON_TOL,
    ROUND_OFF,
    SHORT_STEP,
    SLACK,
    Step,
)
from .runtime import Array, array, helper, kernel, launch, outline
from .tridiagonal import dot, factor, schur, solve, solve_along


def denoise(
    residual: Tensor,
    inertia: Tensor,
    weight: Tensor,
    free: Tensor,
    gamma: Tensor,
    segment: Tensor,
    jump: Tensor,
    accuracy: float,
    max_iter: int,
) -> Step:
    batch, n, d = residual.shape
    inputs = map(array, (residual, inertia, weight, free, gamma, segment, jump))
    new_segment = np.empty((batch, n), np.int64)
    # Runs lead, so that the slots which no series uses are never touched.
    slots = np.zeros((n, batch), np.int64), np.zeros((n, batch, d)), np.zeros((n, batch))
    status = np.zeros(batch, np.int64), np.empty(batch, np.bool_)
    launch(_denoise, batch, 100 * n * d, *inputs, accuracy, max_iter, new_segment, *slots, *status)
    size = new_segment[:, -1].max() + 1
    trimmed = (np.ascontiguousarray(slot[:size].swapaxes(0, 1)) for slot in slots)
    return Step(*map(torch.from_numpy, (new_segment, *trimmed, *status)))


@kernel
def _denoise(
    start: int,
    stop: int,
    residual: Array,
    inertia: Array,
    weight: Array,
    free: Array,
    gammas: Array,
    segment: Array,
    jump: Array,
    accuracy: float,
    max_iter: int,
    new_segment: Array,
    origin: Array,
    move: Array,
    mass: Array,
    n_iter: Array,
    solved: Array,
) -> None:
    outline()
    _, n, d = residual.shape
    vectors, scalars = np.empty((8, n + 1, d)), np.empty((14, n + 1))
    y, level, mean, gap, u = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    z, inverse_mass, z_jump, pivot = scalars[1], scalars[2], scalars[3], scalars[4]
    step, first, cut = scalars[5], np.empty(n + 1, np.int64), np.empty(n, np.int64)

    for b in range(start, stop):
        w, gamma = inertia[b], gammas[b]
        penalised = gamma >= NEGLIGIBLE_GAMMA
        extent = 0.0
        for k in range(d):
            level[0, k] = 0.0
        for i in range(n):
            s = segment[b, i]
            z[i] = 0.0
            if i and s > segment[b, i - 1]:
                z[i] = math.sqrt(dot(jump[b], s - 1, jump[b], s - 1)) / gamma if penalised else 0.0
                for k in range(d):
                    level[s, k] = level[s - 1, k] + jump[b, s - 1, k]
            cut[i] = z[i] > 0 if penalised else free[b, i]
            give = weight[b, i] / w[i] if w[i] > 0 else 0.0
            for k in range(d):
                y[i, k] = level[s, k] + residual[b, i, k] * give
                extent = max(extent, abs(y[i, k] - y[0, k]))

        solved[b], last_error, stale = not penalised, np.inf, True
        jammed = bool(0)  # A literal would compile _direction twice.
        count = np.int64(0)
        while not solved[b] and n_iter[b] < max_iter:
            n_iter[b] += 1
            while True:
                if stale:
                    count = _pool(y, w, z, cut, first, inverse_mass, mean, gap, z_jump)
                    factor(count, inverse_mass, z_jump, pivot)
                    solve(count, inverse_mass, pivot, gap, u)
                _direction(
                    count, inverse_mass, pivot, z_jump, u, gamma, jammed, step, vectors, scalars
                )
                stale = False
                for j in range(count):
                    if z_jump[j] == 0 and step[j] < 0:
                        cut[first[j + 1]], stale = False, True
                if not stale:
                    break

            length = _line_search(
                count, inverse_mass, pivot, z_jump, u, gamma, step, gap, vectors[5], scalars[6]
            )
            error, jammed = 0.0, length < SHORT_STEP and not jammed
            for j in range(count):
                excess = math.sqrt(dot(u, j, u, j)) / gamma - 1
                error = max(error, abs(excess) if z_jump[j] > 0 else excess - SLACK)
                z[first[j + 1]] = z_jump[j]
                if z_jump[j] == 0 and excess <= SLACK:
                    cut[first[j + 1]], stale = False, True
            violated = _add_violators(
                count, y, w, free[b], first, inverse_mass, mean, u, gamma, cut, vectors[5]
            )
            stalled = last_error / 2 <= error <= SLACK
            solved[b] = (error <= accuracy or stalled) and not violated
            last_error, stale = error, stale or violated

        if penalised:
            for i in range(n):
                cut[i] = z[i] > 0
        if stale:
            count = _pool(y, w, z, cut, first, inverse_mass, mean, gap, z_jump)
        stale = False
        for j in range(count if penalised else 0):
            felt = z_jump[j] > SLACK * (inverse_mass[j] + inverse_mass[j + 1])
            if not (felt or z_jump[j] * gamma > SLACK * extent):
                cut[first[j + 1]], stale = False, True
        if stale:
            count = _pool(y, w, z, cut, first, inverse_mass, mean, gap, z_jump)
        factor(count, inverse_mass, z_jump, pivot)
        solve(count, inverse_mass, pivot, gap, u)

        for s in range(count + 1):
            old = segment[b, (first[s] + first[s + 1] - 1) // 2]
            origin[s, b], mass[s, b] = old, 1 / inverse_mass[s]
            for i in range(first[s], first[s + 1]):
                new_segment[b, i] = s
            light = penalised and s > 0 and gamma * inverse_mass[s] > LIGHT * extent
            for k in range(d):
                if light:
                    mean[s, k] = mean[s - 1, k] + z_jump[s - 1] * u[s - 1, k]
                else:
                    pull = (u[s, k] if s < count else 0.0) - (u[s - 1, k] if s else 0.0)
                    mean[s, k] += y[first[s], k] + (pull * inverse_mass[s] if penalised else 0.0)
                move[s, b, k] = mean[s, k] - level[old, k]


@helper
def _pool(
    y: Array,
    w: Array,
    z: Array,
    cut: Array,
    first: Array,
    inverse_mass: Array,
    mean: Array,
    gap: Array,
    z_jump: Array,
) -> int:
    """Pool the runs between cuts, about their first points, and return the number of cuts."""
    outline()
    n, d = len(cut), y.shape[1]
    count = first[0] = 0
    for i in range(1, n):
        first[count + 1] = i
        count += cut[i]
    first[count + 1] = n
    for s in range(count + 1):
        anchor = first[s]
        total = w[anchor]
        for k in range(d):
            mean[s, k] = 0.0
        for i in range(anchor + 1, first[s + 1]):
            share = w[i]
            total += share
            for k in range(d):
                mean[s, k] += share * (y[i, k] - y[anchor, k])
        inverse_mass[s] = inverse = 1 / total
        for k in range(d):
            mean[s, k] *= inverse
        if s:
            z_jump[s - 1], before = z[anchor], first[s - 1]
            for k in range(d):
                gap[s - 1, k] = (y[anchor, k] - y[before, k]) + (mean[s, k] - mean[s - 1, k])
    return count


@helper
def _direction(
    count: int,
    inverse_mass: Array,
    pivot: Array,
    z: Array,
    u: Array,
    gamma: float,
    jammed: bool,
    step: Array,
    vectors: Array,
    scalars: Array,
) -> None:
    outline()
    unit, length, rhs = vectors[6], scalars[7], scalars[8]
    for j in range(count):
        length[j] = math.sqrt(dot(u, j, u, j))
        rhs[j] = length[j] * (length[j] / gamma - 1)
        shrink = 1 / length[j] if length[j] > 0 else 0.0
        for k in range(u.shape[1]):
            unit[j, k] = u[j, k] * shrink
    alone, descent = scalars[13], 0.0
    schur(count, inverse_mass, z, pivot, alone)
    if not jammed:
        scratch = vectors[7], scalars[9:]
        solve_along(count, inverse_mass, pivot, z, unit, rhs, NEWTON_TOL, step, *scratch)
    for j in range(count):
        excess = length[j] / gamma - 1
        alone[j] *= excess
        step[j] = step[j] / length[j] if length[j] > 0 else alone[j]
        descent += step[j] * excess * (length[j] + gamma)
    if jammed or not descent > 0:
        for j in range(count):
            step[j] = alone[j]


@helper
def _line_search(
    count: int,
    inverse_mass: Array,
    pivot: Array,
    z: Array,
    u: Array,
    gamma: float,
    step: Array,
    gap: Array,
    trial_u: Array,
    trial_z: Array,
) -> float:
    """Move ``z``, and keep ``u`` and ``pivot`` in step with it."""
    outline()
    wall, length, square = np.inf, 1.0, gamma * gamma
    for j in range(count):
        if step[j] < 0:
            wall = min(wall, z[j] / -step[j])
    for _ in range(MAX_HALVINGS):
        for j in range(count):
            reached = step[j] < 0 and z[j] / -step[j] <= length
            trial_z[j] = 0.0 if reached else z[j] + length * step[j]
        factor(count, inverse_mass, trial_z, pivot)
        solve(count, inverse_mass, pivot, gap, trial_u)
        change = slope = 0.0
        for j in range(count):
            moved = trial_z[j] - z[j]
            change += moved * (square - dot(u, j, trial_u, j)) - ROUND_OFF * square * abs(moved)
            slope += moved * (square - dot(u, j, u, j))
        if change <= ARMIJO * min(slope, 0.0):
            for j in range(count):
                z[j] = trial_z[j]
                for k in range(u.shape[1]):
                    u[j, k] = trial_u[j, k]
            return length
        length = max(length / 2, wall) if length > wall else length / 2
    factor(count, inverse_mass, z, pivot)
    return 0.0


@helper
def _add_violators(
    count: int,
    y: Array,
    w: Array,
    free: Array,
    first: Array,
    inverse_mass: Array,
    mean: Array,
    u: Array,
    gamma: float,
    cut: Array,
    scratch: Array,
) -> bool:
    outline()
    d = y.shape[1]
    running, shift = scratch[0], scratch[1]
    violated = False
    for s in range(count + 1):
        anchor = first[s]
        if first[s + 1] - anchor == 1:
            continue
        for k in range(d):
            running[k] = u[s - 1, k] if s else 0.0
            shift[k] = mean[s, k] + ((u[s, k] if s < count else 0.0) - running[k]) * inverse_mass[s]
        ends = max(dot(u, s - 1, u, s - 1) if s else 0.0, dot(u, s, u, s) if s < count else 0.0)
        worst, where = max(ends, gamma * gamma) * (1 + SLACK) ** 2, 0
        for i in range(anchor, first[s + 1] - 1):
            share, square = w[i], 0.0
            for k in range(d):
                running[k] = value = running[k] + share * (shift[k] - (y[i, k] - y[anchor, k]))
                square += value * value
            if square > worst and free[i + 1]:
                worst, where = square, i + 1
        if where:
            cut[where] = violated = True
    return violated
