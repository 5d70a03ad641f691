"""The solver's kernels of a gradient: ``_solvers/adjoint.py``, with ``newton/hessian.py``.

Each step of conjugate gradients is a launch, since between them `geometry` applies the curvature.
"""

import warp as wp

from torchtvf._backends.torch import tridiagonal as reference

from .numbers import (
    HALF,
    IS_FLAT,
    ONE,
    TINY,
    TWO,
    ZERO,
    Reals,
    Vector,
    Vectors,
    dot,
    func,
    leads,
    norm,
    ratio,
    real,
    series,
    team_max,
)
from .scratch import FINISHED, WORKING, Bent, Chain, Given, JumpSystem, load
from .tridiagonal import factor, solve, solve_along

HESSIAN_TOL = real(reference.HESSIAN_TOL)


@wp.struct
class Rules:
    tol: real
    uncoupled: real  # the z of a jump at λ = 0
    noise: real  # There, a jump within this many times the resolution is none.


@wp.struct
class Scratch:
    chain: Chain
    system: JumpSystem
    bent: Bent
    converged: wp.array[wp.int32]
    unit: wp.array[real]  # of the gradient
    goal: wp.array[real]
    energy: wp.array[real]
    # For each jump
    length: Reals
    tension: Reals
    gap: Vectors
    along: Reals
    # For each segment: the vectors of conjugate gradients
    solution: Vectors
    residual: Vectors
    smoothed: Vectors
    direction: Vectors
    image: Vectors
    easy_image: Vectors  # of the direction, under the preconditioner


@func
def describe_jumps(given: Given, s: Scratch, b: int, rules: Rules):
    """The easy part of the Hessian: masses, and each jump's ``z`` and direction."""
    j, mass = int(0), real(0.0)
    for i in range(given.n):
        if s.chain.segment[b, i] > j:
            length = norm(s.chain.jump[b, j])
            gamma = given.gamma[series(b), i]
            if gamma == ZERO and length <= rules.noise * given.resolution[series(b)]:
                length = ZERO
            s.length[b, j] = length
            s.tension[b, j] = ratio(gamma, length)
            s.system.unit[b, j] = s.chain.jump[b, j] * ratio(ONE, length)
            z = wp.min(length / gamma, rules.uncoupled)
            s.system.z[b, j] = wp.where(gamma == ZERO, rules.uncoupled, z)
            s.system.inverse_mass[b, j] = ONE / mass
            j = j + 1
            mass = ZERO
        mass += s.chain.weight[series(b), i]
    s.system.inverse_mass[b, j] = ONE / mass
    factor(s.system, b, j, s.system.z)


@func
def solve_hessian(s: Scratch, b: int, count: int, rhs: Vectors, out: Vectors):
    """Solve with the easy part."""
    for j in range(count + 1):
        out[b, j] = rhs[b, j] * s.system.inverse_mass[b, j]
    for j in range(count):
        s.gap[b, j] = out[b, j + 1] - out[b, j]
    solve(s.system, b, count, s.gap, s.system.vectors)
    for j in range(count):
        s.system.residual[b, j] = dot(s.system.unit[b, j], s.system.vectors[b, j])
    solve_along(s.system, b, count, HESSIAN_TOL, s.along)
    for j in range(count):
        s.gap[b, j] = s.gap[b, j] - s.along[b, j] * s.system.unit[b, j]
    solve(s.system, b, count, s.gap, s.gap)
    for j in range(count):
        out[b, j] = out[b, j] + s.gap[b, j] * s.system.inverse_mass[b, j]
        out[b, j + 1] = out[b, j + 1] - s.gap[b, j] * s.system.inverse_mass[b, j + 1]


@func
def inner(u: Vectors, v: Vectors, b: int, count: int):
    total = real(0.0)
    for j in range(count + 1):
        total += dot(u[b, j], v[b, j])
    return total


@func
def start(s: Scratch, b: int, count: int):
    unit = real(TINY)  # Squares of the gradient's own units might overflow.
    for j in range(count + 1):
        unit = wp.max(unit, wp.max(wp.abs(s.residual[b, j])))
    unit = team_max(unit)
    for j in range(count + 1):
        s.residual[b, j] = s.residual[b, j] / unit
        s.solution[b, j] = Vector()
        s.direction[b, j] = Vector()
        s.easy_image[b, j] = Vector()
    s.unit[b] = unit
    s.energy[b] = ONE


@func
def change_direction(s: Scratch, b: int, n: int, count: int, energy: real):
    """Also write the vectors to which `geometry` will apply the curvature."""
    carry = energy / s.energy[b]
    s.energy[b] = energy
    for j in range(count + 1):
        s.direction[b, j] = s.smoothed[b, j] + carry * s.direction[b, j]
        s.easy_image[b, j] = s.residual[b, j] + carry * s.easy_image[b, j]
    for i in range(n):
        s.bent.at_data[b, i] = s.chain.weight[series(b), i] * s.direction[b, s.chain.segment[b, i]]
    for j in range(count):
        half = HALF * s.tension[b, j]
        s.bent.common[b, j] = half * (s.direction[b, j + 1] + s.direction[b, j])
        s.bent.opposed[b, j] = half * (s.direction[b, j + 1] - s.direction[b, j])


@func
def advance(s: Scratch, b: int, n: int, count: int):
    """Go to the minimum along ``direction``."""
    for j in range(count + 1):
        s.image[b, j] = s.easy_image[b, j]
    for i in range(n):
        j = s.chain.segment[b, i]
        s.image[b, j] = s.image[b, j] + s.bent.at_data[b, i]
    for j in range(count):
        s.image[b, j] = s.image[b, j] + (s.bent.common[b, j] - s.bent.opposed[b, j])
        s.image[b, j + 1] = s.image[b, j + 1] + (s.bent.common[b, j] + s.bent.opposed[b, j])
    length = s.energy[b] / inner(s.direction, s.image, b, count)
    for j in range(count + 1):
        s.solution[b, j] = s.solution[b, j] + (s.unit[b] * length) * s.direction[b, j]
        s.residual[b, j] = s.residual[b, j] - length * s.image[b, j]


@func
def penalty_gradient(s: Scratch, b: int, n: int, count: int, direct: real, out: Reals):
    # Equal neighbours leave λ = 0 together, so each such group gets its mean.
    first, total, mass = int(0), Vector(), real(0.0)
    for j in range(count + 1):
        total += s.solution[b, j] / s.system.inverse_mass[b, j]
        mass += ONE / s.system.inverse_mass[b, j]
        if j == count or s.length[b, j] > ZERO:
            s.smoothed[b, first] = total / mass
            s.smoothed[b, j] = total / mass
            first = j + 1
            total = Vector()
            mass = ZERO
    j = int(0)
    for i in range(n):
        slope = real(0.0)
        if s.chain.segment[b, i] > j:
            if s.length[b, j] > ZERO:
                apart = s.smoothed[b, j + 1] - s.smoothed[b, j]
                slope = direct * s.length[b, j] - HALF * dot(s.system.unit[b, j], apart)
            j += 1
        if leads(b):
            out[series(b), i] = slope


@wp.kernel
def begin(given: Given, s: Scratch, lanes: int, segment: wp.array2d[wp.int64]):
    lane, b = wp.tid()
    load(given, s.chain, segment, b, lane, lanes)


@wp.kernel
def solve_adjoint(given: Given, s: Scratch, rules: Rules, iteration: int):
    """One step from ``residual`` to ``solution``. In a flat space the first is exact."""
    b = wp.tid()
    if s.chain.status[b] != WORKING:
        return
    count = s.chain.count[b]
    if iteration == 0:
        describe_jumps(given, s, b, rules)
    if wp.static(IS_FLAT):
        solve_hessian(s, b, count, s.residual, s.solution)
        s.converged[b] = 1
        return
    if iteration == 0:
        start(s, b, count)
    else:
        advance(s, b, given.n, count)
    solve_hessian(s, b, count, s.residual, s.smoothed)
    energy = inner(s.residual, s.smoothed, b, count)
    if iteration == 0:
        s.goal[b] = rules.tol * rules.tol * energy
    if energy > s.goal[b]:
        s.converged[b] = 0
        change_direction(s, b, given.n, count, energy)
    else:
        s.converged[b] = int(wp.isfinite(energy))
        s.chain.status[b] = FINISHED


@wp.kernel
def conclude(
    given: Given, s: Scratch, direct: wp.array[real], grad_weight: Reals, grad_penalty: Reals
):
    """Also leave each point's force in ``bent.at_data``, for `geometry` to deliver."""
    b = wp.tid()
    scale = direct[series(b)]
    penalty_gradient(s, b, given.n, s.chain.count[b], scale, grad_penalty)
    for i in range(given.n):
        residual = s.chain.residual[b, i]
        moved = s.solution[b, s.chain.segment[b, i]]
        s.bent.at_data[b, i] = s.chain.weight[series(b), i] * (moved + (TWO * scale) * residual)
        slope = dot(residual, moved + scale * residual)
        if leads(b):
            grad_weight[series(b), i] = slope
