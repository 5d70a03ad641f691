"""Twin of `...numba.certificate`."""

import warp as wp

from torchtvf._backends.torch import certificate as reference

from .numbers import INF, ONE, TWO, ZERO, Vector, dot, func, norm, ratio, real, series
from .scratch import Chain, Given, Runs

RADIUS = real(reference.RADIUS)


@func
def ends_segment(chain: Chain, b: int, i: int, n: int):
    return i + 1 == n or chain.segment[b, i + 1] > chain.segment[b, i]


@func
def certify(given: Given, chain: Chain, runs: Runs, b: int):
    """The error bound, the objective and the smallest jump. ``runs`` is only scratch here."""
    n = given.n
    objective = real(0.0)
    smallest = real(INF)
    total, mass = Vector(), real(0.0)
    runs.u[b, 0] = Vector()
    for i in range(n):
        weight = chain.weight[series(b), i]
        residual = chain.residual[b, i]
        total += weight * residual
        mass += weight
        objective += weight * dot(residual, residual)
        if ends_segment(chain, b, i, n):
            s = chain.segment[b, i]
            leaving = Vector()
            if i + 1 < n:
                length = norm(chain.jump[b, s])
                gamma = given.gamma[series(b), i + 1]
                objective += TWO * gamma * length
                smallest = wp.min(smallest, length)
                leaving = chain.jump[b, s] * ratio(ONE, length) * gamma
            runs.mean[b, s] = (total + (leaving - runs.u[b, s])) / mass
            runs.u[b, s + 1] = leaving
            total, mass = Vector(), real(0.0)

    bound, node_mass, starts = real(0.0), real(0.0), bool(True)
    u, mismatch, clipped = Vector(), Vector(), Vector()
    for i in range(n):
        if starts:
            u = runs.u[b, chain.segment[b, i]]
            mismatch = runs.mean[b, chain.segment[b, i]]
        node_mass += chain.weight[series(b), i]
        u += chain.weight[series(b), i] * (mismatch - chain.residual[b, i])
        starts = ends_segment(chain, b, i, n)
        overshoot = real(0.0)
        if not starts:
            if not given.free[series(b), i + 1]:
                continue
            square, radius = dot(u, u), RADIUS * given.gamma[series(b), i + 1]
            if square > radius * radius:
                overshoot = ONE - radius / wp.sqrt(square)
        gradient = node_mass * mismatch + clipped - overshoot * u
        bound += dot(gradient, gradient) / node_mass
        clipped = overshoot * u
        node_mass = ZERO
    return wp.sqrt(bound), objective, smallest
