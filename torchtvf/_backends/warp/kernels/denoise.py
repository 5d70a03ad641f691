"""Twin of `...numba.denoise`.

Each pass over the points is one loop, not a loop within one over the runs. The threads of a warp
then stay on the same point, wherever their series jump.
"""

import warp as wp

from torchtvf._backends.torch import denoise as reference

from .numbers import HALF, INF, ONE, ZERO, Vector, dot, func, norm, ratio, real, series
from .scratch import Chain, Denoised, JumpSystem, Points, Runs
from .tridiagonal import factor, schur, solve, solve_along

SLACK, ROUND_OFF = real(reference.SLACK), real(reference.ROUND_OFF)
NEGLIGIBLE_GAMMA, UNCOUPLED = real(reference.NEGLIGIBLE_GAMMA), real(reference.UNCOUPLED)
NEWTON_TOL, ARMIJO = real(reference.NEWTON_TOL), real(reference.ARMIJO)
SHORT_STEP, LIGHT = real(reference.SHORT_STEP), real(reference.LIGHT)
MAX_HALVINGS = reference.MAX_HALVINGS


@func
def excess(length: real, gamma: real):
    return wp.where(gamma > ZERO, length / gamma - ONE, ZERO)


@func
def set_targets(chain: Chain, points: Points, denoised: Denoised, b: int, n: int):
    """Write ``y``, and start from the chain's jumps. Returns the targets' extent."""
    level, s, square = Vector(), int(0), real(0.0)
    denoised.level[b, 0] = level
    for i in range(n):
        gamma = points.gamma[series(b), i]
        z = real(0.0)
        if chain.segment[b, i] > s:
            z = norm(chain.jump[b, s]) / gamma
            level += chain.jump[b, s]
            s += 1
            denoised.level[b, s] = level
        if gamma == ZERO:
            z = UNCOUPLED * real(points.free[series(b), i])
        points.z[b, i] = z
        points.cut[b, i] = int(z > ZERO)
        y = level + chain.residual[b, i] * ratio(chain.weight[series(b), i], points.w[b, i])
        points.y[b, i] = y
        square = wp.max(square, dot(y - points.y[b, 0], y - points.y[b, 0]))
    points.cut[b, n] = 1  # It ends the last run.
    return wp.sqrt(square)


@func
def pool(points: Points, runs: Runs, system: JumpSystem, b: int, n: int):
    """Pool the runs between cuts, about their first points, and return the number of cuts."""
    s = int(0)
    anchor = points.y[b, 0]
    total = Vector()
    mass = points.w[b, 0]
    runs.first[b, 0] = 0
    for i in range(1, n + 1):
        if points.cut[b, i] == 0:
            total += points.w[b, i] * (points.y[b, i] - anchor)
            mass += points.w[b, i]
            continue
        inverse = ONE / mass
        system.inverse_mass[b, s] = inverse
        runs.mean[b, s] = inverse * total
        if s > 0:
            apart = anchor - points.y[b, runs.first[b, s - 1]]
            runs.gap[b, s - 1] = apart + (inverse * total - runs.mean[b, s - 1])
        runs.first[b, s + 1] = i
        if i < n:
            system.z[b, s] = points.z[b, i]
            runs.gamma[b, s] = points.gamma[series(b), i]
            anchor = points.y[b, i]
            total = Vector()
            mass = points.w[b, i]
            s += 1
    return s


@func
def direction(runs: Runs, system: JumpSystem, b: int, count: int, jammed: bool):
    """Write ``runs.step``."""
    for j in range(count):
        length = wp.where(runs.gamma[b, j] > ZERO, norm(runs.u[b, j]), ZERO)
        runs.length[b, j] = length
        system.residual[b, j] = length * excess(length, runs.gamma[b, j])
        system.unit[b, j] = runs.u[b, j] * ratio(ONE, length)
    schur(system, b, count, runs.alone)
    if not jammed:
        solve_along(system, b, count, NEWTON_TOL, runs.step)
    descent = real(0.0)
    for j in range(count):
        length = runs.length[b, j]
        gamma = runs.gamma[b, j]
        step = runs.alone[b, j] * excess(length, gamma)
        runs.alone[b, j] = step
        if length > ZERO and not jammed:
            step = runs.step[b, j] / length
        runs.step[b, j] = step
        descent += step * excess(length, gamma) * (length + gamma)
    if not descent > ZERO:
        for j in range(count):
            runs.step[b, j] = runs.alone[b, j]


@func
def line_search(runs: Runs, system: JumpSystem, b: int, count: int):
    """A projected Armijo search. It moves ``z``, and keeps ``u`` and the pivots in step."""
    wall, length = real(INF), real(1.0)
    for j in range(count):
        if runs.step[b, j] < ZERO:
            wall = wp.min(wall, system.z[b, j] / -runs.step[b, j])
    for _ in range(int(MAX_HALVINGS)):
        for j in range(count):
            z = system.z[b, j]
            step = runs.step[b, j]
            reached = step < ZERO and z / -step <= length
            runs.trial_z[b, j] = wp.where(reached, ZERO, z + length * step)
        factor(system, b, count, runs.trial_z)
        solve(system, b, count, runs.gap, system.vectors)
        change, slope = real(0.0), real(0.0)
        for j in range(count):
            u = runs.u[b, j]
            moved = runs.trial_z[b, j] - system.z[b, j]
            square = runs.gamma[b, j] * runs.gamma[b, j]
            change += moved * (square - dot(u, system.vectors[b, j]))
            change -= ROUND_OFF * square * wp.abs(moved)
            slope += moved * (square - dot(u, u))
        if change <= ARMIJO * wp.min(slope, ZERO):
            for j in range(count):
                system.z[b, j] = runs.trial_z[b, j]
                runs.u[b, j] = system.vectors[b, j]
            return length
        length = wp.where(length > wall, wp.max(HALF * length, wall), HALF * length)
    factor(system, b, count, system.z)
    return ZERO


@func
def add_violators(points: Points, runs: Runs, system: JumpSystem, b: int, n: int, count: int):
    """In each run, cut the edge that most violates the KKT condition ``‖u‖ ≤ γ``."""
    s, end, where, violated = int(-1), int(0), int(0), bool(False)
    running, shift, anchor = Vector(), Vector(), Vector()
    worst, at_end = real(0.0), real(0.0)
    for i in range(n):
        if i == end:
            s += 1
            end = runs.first[b, s + 1]
            anchor = points.y[b, i]
            at_start = real(at_end)
            running, after, at_end = Vector(), Vector(), real(0.0)
            if s > 0:
                running = runs.u[b, s - 1]
            if s < count:
                after = runs.u[b, s]
                at_end = wp.max(excess(norm(after), runs.gamma[b, s]), ZERO)
            shift = runs.mean[b, s] + (after - running) * system.inverse_mass[b, s]
            allowed = (ONE + wp.max(at_start, at_end)) * (ONE + SLACK)
            worst = allowed * allowed
        if i + 1 < end:
            running += points.w[b, i] * (shift - (points.y[b, i] - anchor))
            square = dot(running, running)
            gamma = points.gamma[series(b), i + 1]
            if square > worst * (gamma * gamma) and points.free[series(b), i + 1] != 0:
                worst, where = square / (gamma * gamma), i + 1
        elif where != 0:
            points.cut[b, where] = 1
            violated, where = True, 0
    return violated


@func
def drop_closing(points: Points, runs: Runs, system: JumpSystem, b: int, count: int):
    """Remove the cuts that have no jump, and whose step would make it negative."""
    dropped = bool(False)
    for j in range(count):
        if system.z[b, j] == ZERO and runs.step[b, j] < ZERO:
            points.cut[b, runs.first[b, j + 1]] = 0
            dropped = True
    return dropped


@func
def keep_step(points: Points, runs: Runs, system: JumpSystem, b: int, count: int):
    """Store ``z``, and remove the cuts that it closed. Returns the error, and whether any went."""
    error, dropped = real(0.0), bool(False)
    for j in range(count):
        z = system.z[b, j]
        edge = runs.first[b, j + 1]
        over = excess(norm(runs.u[b, j]), runs.gamma[b, j])
        error = wp.max(error, wp.where(z > ZERO, wp.abs(over), over - SLACK))
        points.z[b, edge] = z
        if z == ZERO and over <= SLACK:
            points.cut[b, edge] = 0
            dropped = True
    return error, dropped


@func
def drop_round_off(
    points: Points, runs: Runs, system: JumpSystem, b: int, count: int, extent: real
):
    dropped = bool(False)
    for j in range(count):
        z = system.z[b, j]
        felt = z > SLACK * (system.inverse_mass[b, j] + system.inverse_mass[b, j + 1])
        if not (felt or z * runs.gamma[b, j] > SLACK * extent):
            points.cut[b, runs.first[b, j + 1]] = 0
            dropped = True
    return dropped


@func
def write_moves(
    chain: Chain,
    points: Points,
    runs: Runs,
    system: JumpSystem,
    denoised: Denoised,
    b: int,
    count: int,
    extent: real,
):
    """A light run is placed by its jump from the run before."""
    value, before = Vector(), Vector()
    for s in range(count + 1):
        first = runs.first[b, s]
        inverse_mass = system.inverse_mass[b, s]
        after = Vector()
        if s < count and runs.gamma[b, s] > ZERO:
            after = runs.u[b, s]
        if s > 0 and runs.gamma[b, s - 1] * inverse_mass > LIGHT * extent:
            value += system.z[b, s - 1] * before
        else:
            value = runs.mean[b, s] + (points.y[b, first] + (after - before) * inverse_mass)
        old = chain.segment[b, (first + runs.first[b, s + 1] - 1) // 2]
        denoised.origin[b, s] = old
        denoised.move[b, s] = value - denoised.level[b, old]
        before = after


@func
def denoise(
    chain: Chain,
    points: Points,
    runs: Runs,
    system: JumpSystem,
    denoised: Denoised,
    b: int,
    n: int,
    tol: real,
    max_iter: int,
):
    """Give the chain its new segments, and write their moves. Returns ``n_iter`` and ``solved``."""
    extent = set_targets(chain, points, denoised, b, n)
    solved = bool(True)
    for i in range(n):
        solved = solved and points.gamma[series(b), i] == ZERO

    # The runs are stale once the cuts have changed. One loop pools them, so that is inlined once.
    n_iter, count, last_error = int(0), int(0), real(INF)
    stale, jammed, cleaned = bool(True), bool(False), bool(False)
    while True:
        if stale:
            count = pool(points, runs, system, b, n)
            factor(system, b, count, system.z)
            solve(system, b, count, runs.gap, runs.u)
        if solved or n_iter == max_iter:
            if cleaned:
                break
            stale, cleaned = drop_round_off(points, runs, system, b, count, extent), True
            continue
        direction(runs, system, b, count, jammed)
        stale = drop_closing(points, runs, system, b, count)
        if stale:
            continue
        n_iter += 1
        length = line_search(runs, system, b, count)
        jammed = length < SHORT_STEP and not jammed
        error, dropped = keep_step(points, runs, system, b, count)
        violated = add_violators(points, runs, system, b, n, count)
        stalled = HALF * last_error <= error and error <= SLACK
        solved = (error <= tol or stalled) and not violated
        last_error = error
        stale = dropped or violated

    write_moves(chain, points, runs, system, denoised, b, count, extent)
    s = int(0)
    for i in range(n):
        s += points.cut[b, i]
        chain.segment[b, i] = s
    chain.count[b] = count
    return n_iter, solved
