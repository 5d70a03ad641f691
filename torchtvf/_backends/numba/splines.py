"""Twin of `..torch.splines`, by a Riccati sweep over the value and the slope.

A *run* is the nodes after one knot, up to and including the next. It moves as a rigid body, and
each knot is a hinge. Bodies are described about their centroids, so the sweep subtracts nothing.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..registry import NUMBA
from ..torch.splines import SPARE_STEPS, Bent
from ..torch.tridiagonal import HESSIAN_TOL
from .runtime import Array, allocating_helper, arrays, kernel, launch, summing_helper, tensors


class Runs(NamedTuple):
    end: Array  # the time of each one's last node. The first node's is 0
    mass: Array
    lag: Array  # of the centroid behind the end
    spread: Array  # Σ w (t − centroid)²
    force: Array  # (runs, d), as is the torque about the centroid
    torque: Array


class Hinges(NamedTuple):
    """For each run, the one body that stands for it and all before it."""

    z: Array
    mass: Array
    lag: Array
    spread: Array
    hold: Array  # 1 / (1 + z I), for its inertia I about the hinge at its end
    behind: Array  # how far its centroid lies behind that of the next such body
    ahead: Array  # how far the next run's lies ahead of that


class Pose(NamedTuple):
    u: Array  # (knots, d)
    value: Array  # (runs, d): at each one's end
    slope: Array


@NUMBA.register
def solve_kinks(time: Tensor, mass: Tensor, z: Tensor, unit: Tensor, force: Tensor) -> Bent:
    given, out = (time, mass, z, unit, force), (np.zeros(force.shape), np.zeros(force.shape))
    launch(_solve_kinks, len(force), 200 * out[0][0].size, arrays(given), out)
    return Bent(*tensors(out))


@kernel
def _solve_kinks(start: int, stop: int, given: tuple, out: tuple) -> None:
    time, mass, z, unit, force = given
    for b in range(start, stop):
        nodes, knots = as_runs(time[b], mass[b], force[b]), where_positive(z[b])
        runs = merge(nodes, knots)
        hinges, e = factor(runs, z[b][knots]), rows(unit[b], knots)
        kinks = np.zeros(e.shape)
        along = dots(e, solve(runs, hinges, kinks).u)
        freed = solve_along(runs, hinges, e, along, HESSIAN_TOL)
        for j in range(len(knots)):
            for c in range(e.shape[1]):
                kinks[j, c] -= freed[j] * e[j, c]
        fill_in(nodes, knots, solve(runs, hinges, kinks), out[0][b], out[1][b])


@allocating_helper
def as_runs(time: Array, mass: Array, force: Array) -> Runs:
    """Each node that is in use, as a run of its own."""
    n = len(where_positive(mass))
    none = np.zeros(n)
    return Runs(time[:n], mass[:n], none, none, force[:n], np.zeros((n, force.shape[1])))


@allocating_helper
def merge(parts: Runs, knots: Array) -> Runs:
    """Into runs that end with these parts, and with the last."""
    size, d = len(knots) + 1, parts.force.shape[1]
    end, mass, lag, spread = np.empty(size), np.zeros(size), np.zeros(size), np.zeros(size)
    force, torque = np.zeros((size, d)), np.zeros((size, d))
    first = 0
    for s in range(size):
        stop = knots[s] + 1 if s < len(knots) else len(parts.end)
        end[s] = parts.end[stop - 1]
        for i in range(first, stop):
            mass[s] += parts.mass[i]
            lag[s] += parts.mass[i] * (end[s] - parts.end[i] + parts.lag[i])
        lag[s] /= mass[s]
        for i in range(first, stop):
            arm = lag[s] - (end[s] - parts.end[i] + parts.lag[i])
            spread[s] += parts.spread[i] + parts.mass[i] * arm * arm
            for c in range(d):
                force[s, c] += parts.force[i, c]
                torque[s, c] += parts.torque[i, c] + arm * parts.force[i, c]
        first = stop
    return Runs(end, mass, lag, spread, force, torque)


@allocating_helper
def factor(runs: Runs, z: Array) -> Hinges:
    mass, lag, spread = runs.mass.copy(), runs.lag.copy(), runs.spread.copy()
    hold, behind, ahead = np.empty(len(z)), np.empty(len(z)), np.empty(len(z))
    for j in range(len(z)):
        # Felt through its hinge, a body is lighter, shorter and nearer.
        give = 1 + z[j] * spread[j]
        hold[j] = 1 / (give + z[j] * mass[j] * lag[j] ** 2)
        felt = mass[j] * (give * hold[j])
        apart = lag[j] / give + (runs.end[j + 1] - runs.end[j] - runs.lag[j + 1])
        mass[j + 1] += felt
        behind[j], ahead[j] = apart * runs.mass[j + 1] / mass[j + 1], apart * felt / mass[j + 1]
        lag[j + 1] += ahead[j]
        spread[j + 1] += spread[j] / give + felt * apart * behind[j]
    return Hinges(z, mass, lag, spread, hold, behind, ahead)


@allocating_helper
def solve(runs: Runs, hinges: Hinges, offset: Array) -> Pose:
    count, d = offset.shape
    pose = Pose(np.empty((count, d)), np.empty((count + 1, d)), np.empty((count + 1, d)))
    _sweep_forward(runs, hinges, offset, 1.0, pose)
    _sweep_back(runs, hinges, offset, pose)
    return pose


@summing_helper
def _sweep_forward(runs: Runs, hinges: Hinges, offset: Array, loaded: float, out: Pose) -> None:
    """Leaves each body's force and torque where its value and slope will go.

    The runs' own are times ``loaded``. Without them the sweeps give ``u = M⁻¹ offset``.
    """
    force, torque = out.value, out.slope
    for c in range(offset.shape[1]):
        force[0, c], torque[0, c] = loaded * runs.force[0, c], loaded * runs.torque[0, c]
    for j in range(len(offset)):
        z, hold, spread = hinges.z[j], hinges.hold[j], hinges.spread[j]
        behind, ahead = hinges.behind[j], hinges.ahead[j]
        lever, kept = hold * hinges.mass[j] * hinges.lag[j], 1 / (1 + z * spread)
        pushes, twists = hold / kept, z * lever
        for c in range(offset.shape[1]):
            felt = pushes * force[j, c] + twists * torque[j, c] + lever * offset[j, c]
            own = loaded * runs.force[j + 1, c]
            turning = kept * (torque[j, c] - spread * offset[j, c]) + loaded * runs.torque[j + 1, c]
            force[j + 1, c], torque[j + 1, c] = felt + own, turning - behind * felt + ahead * own


@summing_helper
def _sweep_back(runs: Runs, hinges: Hinges, offset: Array, out: Pose) -> None:
    u, value, slope = out
    last = len(offset)
    for c in range(offset.shape[1]):
        slope[last, c] = slope[last, c] / hinges.spread[last] if hinges.spread[last] else 0.0
        value[last, c] = value[last, c] / hinges.mass[last] + hinges.lag[last] * slope[last, c]
    for j in range(last - 1, -1, -1):
        hold, lag, step = hinges.hold[j], hinges.lag[j], runs.end[j + 1] - runs.end[j]
        lever, gives = hinges.mass[j] * lag, hold * hinges.z[j]
        inertia = hinges.spread[j] + lever * lag
        for c in range(offset.shape[1]):
            here, onward = value[j + 1, c] - step * slope[j + 1, c], slope[j + 1, c] + offset[j, c]
            moment = lever * here + slope[j, c] - lag * value[j, c]
            u[j, c] = hold * (inertia * onward - moment)
            value[j, c], slope[j, c] = here, hold * onward + gives * moment


@allocating_helper
def fill_in(nodes: Runs, knots: Array, pose: Pose, x: Array, u: Array) -> None:
    """At every node. In a run, ``u`` is the residuals' double sum, tilted to meet the knots'."""
    time, d = nodes.end, x.shape[1]
    shear, left, first_end = np.empty(d), 0, time[knots[0] if len(knots) else -1]
    for c in range(d):
        x[0, c], u[0, c] = pose.value[0, c] - first_end * pose.slope[0, c], 0.0
    for s in range(len(knots) + 1):
        right = knots[s] if s < len(knots) else len(time) - 1
        shear.fill(0.0)
        for i in range(left + 1, right + 1):
            back, step, mass = time[right] - time[i], time[i] - time[i - 1], nodes.mass[i]
            for c in range(d):
                x[i, c] = here = pose.value[s, c] - back * pose.slope[s, c]
                u[i, c] = u[i - 1, c] + step * shear[c]
                shear[c] += nodes.force[i, c] - mass * here
        for c in range(d):
            goal = pose.u[s, c] if s < len(knots) else 0.0
            shear[c], u[right, c] = (goal - u[right, c]) / (time[right] - time[left]), goal
        for i in range(left + 1, right):
            for c in range(d):
                u[i, c] += (time[i] - time[left]) * shear[c]
        left = right


@allocating_helper
def solve_along(runs: Runs, hinges: Hinges, unit: Array, rhs: Array, tol: float) -> Array:
    """Preconditioned conjugate gradients. ``rhs`` becomes the residual."""
    count, d = unit.shape
    solution, direction, smoothed = np.zeros(count), np.zeros(count), np.empty(count)
    gram, offset, scratch = _factor_gram(runs), np.empty((count, d)), np.empty((count + 2, d))
    pose = Pose(np.empty((count, d)), np.empty((count + 1, d)), np.empty((count + 1, d)))
    goal, previous = 0.0, 1.0
    for iteration in range(2 * count + SPARE_STEPS):
        _precondition(gram, hinges.z, unit, rhs, scratch, smoothed)
        energy = _inner(rhs, smoothed)
        if iteration == 0:
            goal = tol * tol * energy
        if not energy > goal:
            break
        for j in range(count):
            direction[j] = length = smoothed[j] + energy / previous * direction[j]
            for c in range(d):
                offset[j, c] = length * unit[j, c]
        _sweep_forward(runs, hinges, offset, 0.0, pose)
        _sweep_back(runs, hinges, offset, pose)
        image = dots(unit, pose.u)
        length, previous = energy / _inner(direction, image), energy
        for j in range(count):
            solution[j] += length * direction[j]
            rhs[j] -= length * image[j]
    return solution


class _Gram(NamedTuple):
    """The ``L D Lᵀ`` factors of the hat functions' Gram matrix ``G``."""

    inverse_step: Array
    inverse_pivot: Array
    coupling: Array


@allocating_helper
def _factor_gram(runs: Runs) -> _Gram:
    size = len(runs.end)
    gram, carried = _Gram(np.empty(size), np.empty(size + 1), np.empty(size)), 0.0
    for s in range(size):
        gram.inverse_step[s] = inverse = 1 / (runs.end[s] - (runs.end[s - 1] if s else 0.0))
        mass, left, spread = runs.mass[s], runs.lag[s] * inverse, runs.spread[s] * inverse**2
        gram.inverse_pivot[s] = scale = 1 / (carried + mass * left**2 + spread)
        gram.coupling[s] = scale * (mass * left * (1 - left) - spread)
        carried = scale * (carried * (mass * (1 - left) ** 2 + spread) + mass * spread)
    gram.inverse_pivot[size] = 1 / carried
    return gram


@summing_helper
def _precondition(gram: _Gram, z: Array, unit: Array, r: Array, x: Array, out: Array) -> None:
    """``out = ((E Eᵀ) ∘ M) r``, where ``M = D G⁻¹ Dᵀ + diag(z)``."""
    (count, d), (inverse_step, inverse_pivot, coupling) = unit.shape, gram
    for c in range(d):
        x[0, c] = 0.0
    for s in range(count + 1):
        before, after = max(s - 1, 0), min(s, count - 1)
        falls = r[before] * inverse_step[s] if s else 0.0
        rises = r[after] * inverse_step[s] if s < count else 0.0
        for c in range(d if count else 0):
            shear = rises * unit[after, c] - falls * unit[before, c]
            load = x[s, c] + shear
            x[s, c], x[s + 1, c] = load * inverse_pivot[s], -shear - coupling[s] * load
    for c in range(d):
        x[count + 1, c] *= inverse_pivot[count + 1]
    for s in range(count, -1, -1):
        for c in range(d):
            x[s, c] -= coupling[s] * x[s + 1, c]
    for j in range(count):
        arriving, leaving = 0.0, 0.0
        for c in range(d):
            arriving += unit[j, c] * (x[j + 1, c] - x[j, c])
            leaving += unit[j, c] * (x[j + 2, c] - x[j + 1, c])
        out[j] = z[j] * r[j] + leaving * inverse_step[j + 1] - arriving * inverse_step[j]


@allocating_helper
def where_positive(values: Array) -> Array:
    index, count = np.empty(len(values), np.int64), 0
    for i in range(len(values)):
        index[count] = i
        count += values[i] > 0
    return index[:count]


@allocating_helper
def rows(values: Array, index: Array) -> Array:
    out = np.empty((len(index), values.shape[1]))
    for j in range(len(index)):
        for c in range(values.shape[1]):
            out[j, c] = values[index[j], c]
    return out


@allocating_helper
def dots(a: Array, b: Array) -> Array:
    out = np.empty(len(a))
    for j in range(len(a)):
        out[j] = _inner(a[j], b[j])
    return out


@summing_helper
def _inner(a: Array, b: Array) -> float:
    total = 0.0
    for k in range(len(a)):
        total += a[k] * b[k]
    return total
