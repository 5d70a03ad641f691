"""Twins of `...numba.damping`."""

import warp as wp

from torchtvf._backends.torch import damping as reference

from .numbers import INF, ONE, ZERO, dot, func, real, series
from .scratch import Chain, Denoised, Given, JumpSystem, Pace, Points

OVERLAP, FASTER, SLOWER = real(reference.OVERLAP), real(reference.FASTER), real(reference.SLOWER)
LEAST, LIFT = real(reference.LEAST), real(reference.LIFT)


@func
def inertia(given: Given, chain: Chain, points: Points, b: int, damping: real):
    """Write ``points.w``."""
    s = int(0)
    for i in range(given.n):
        load = chain.weight[series(b), i] * chain.stiffness[series(b), i] * damping
        if chain.segment[b, i] > s:
            extra = chain.drag[series(b), s] * given.gamma[series(b), i] * damping
            points.w[b, i - 1] = points.w[b, i - 1] + extra
            load += extra
            s += 1
        points.w[b, i] = load


@func
def adapt(
    system: JumpSystem,
    denoised: Denoised,
    pace: Pace,
    b: int,
    count: int,
    objective: real,
    noise: real,
):
    square = real(0.0)
    overlap = real(0.0)
    last = pace.size[b]
    for s in range(count + 1):
        move = denoised.move[b, s]
        mass = ONE / system.inverse_mass[b, s]
        square += mass * dot(move, move)
        if last > ZERO and last < INF:
            overlap += mass * dot(move, denoised.last_move[b, denoised.origin[b, s]]) / last / last
    for s in range(count + 1):
        denoised.last_move[b, s] = denoised.move[b, s]
    factor = wp.where(wp.abs(overlap) > OVERLAP, wp.clamp(ONE - overlap, FASTER, SLOWER), ONE)
    if objective > pace.objective[b] + noise * (ONE + objective):
        pace.least[b] = LIFT * pace.least[b]
    pace.damping[b] = wp.max(pace.damping[b] * factor, pace.least[b])
    pace.size[b] = wp.sqrt(square)
    pace.objective[b] = objective
