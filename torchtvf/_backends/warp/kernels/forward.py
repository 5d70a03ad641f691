"""The solver's kernels of a fit: the stages of ``_solvers/newton/curved.py``.

A flat fit takes one round. A kernel has a thread for each row, or ``lanes`` of them.
"""

import warp as wp

from . import certificate
from . import denoise as denoising
from .damping import LEAST, adapt, inertia
from .numbers import INF, IS_FLAT, ONE, ZERO, leads, real, series
from .scratch import FINISHED, LAST_MOVE, WORKING, Given, Scratch, load


@wp.struct
class Rules:
    tol: real
    max_iter: int
    rough: bool
    sure: real  # A jump this many times the error bound is certainly there.
    noise: real  # A step within this many times the data's resolution is round-off.


@wp.kernel
def begin(given: Given, s: Scratch, lanes: int, segment: wp.array2d[wp.int64]):
    lane, b = wp.tid()
    load(given, s.chain, segment, b, lane, lanes)
    if leads(b):
        for i in range(lane, given.n, lanes):
            gamma = given.gamma[series(b), i]
            s.points.gamma[series(b), i] = wp.where(gamma < denoising.NEGLIGIBLE_GAMMA, ZERO, gamma)
            s.points.free[series(b), i] = int(given.free[series(b), i])
    if lane == 0:
        s.report.n_iter[b] = 0
        s.pace.damping[b] = ONE
        s.pace.least[b] = LEAST
        s.pace.size[b] = INF
        s.pace.objective[b] = INF


@wp.func
def goal_of(tol: real, objective: real, resolution: real):
    return wp.max(tol * wp.sqrt(objective) - resolution, resolution)


@wp.kernel
def certify(given: Given, s: Scratch, rules: Rules):
    b = wp.tid()
    if s.chain.status[b] != WORKING:
        s.chain.status[b] = FINISHED
        return
    bound, objective, smallest = certificate.certify(given, s.chain, s.runs, b)
    resolution = given.resolution[series(b)]
    finite = wp.isfinite(objective) and not wp.isnan(bound)
    s.report.objective[b] = objective
    s.report.bound[b] = bound + resolution
    if wp.static(IS_FLAT):
        s.report.converged[b] = s.report.converged[b] * int(finite)
        s.chain.status[b] = FINISHED
        return
    goal = goal_of(rules.tol, objective, resolution)
    stalled = s.pace.size[b] * s.pace.damping[b] <= rules.noise * resolution
    s.report.converged[b] = int(finite and (bound <= goal or stalled))
    done = bound <= wp.min(goal, smallest / rules.sure) or stalled
    if done or not finite or s.report.n_iter[b] == rules.max_iter:
        s.chain.status[b] = FINISHED


@wp.kernel
def denoise(given: Given, s: Scratch, accuracy: real, max_iter: int):
    b = wp.tid()
    if s.chain.status[b] != WORKING:
        return
    inertia(given, s.chain, s.points, b, s.pace.damping[b])
    n_iter, solved = denoising.denoise(
        s.chain, s.points, s.runs, s.system, s.denoised, b, given.n, accuracy, max_iter
    )
    if wp.static(IS_FLAT):
        s.report.n_iter[b] = n_iter
        s.report.converged[b] = int(solved)


@wp.kernel
def set_pace(given: Given, s: Scratch, rules: Rules):
    b = wp.tid()
    if s.chain.status[b] != WORKING:
        return
    objective = s.report.objective[b]
    resolution = given.resolution[series(b)]
    last = s.pace.size[b]
    adapt(s.system, s.denoised, s.pace, b, s.chain.count[b], objective, rules.noise * resolution)
    s.report.n_iter[b] = s.report.n_iter[b] + 1
    # Steps that shrink geometrically have size² / (last − size) still to go.
    goal = goal_of(rules.tol, objective, resolution)
    size = s.pace.size[b]
    if rules.rough and last < INF and size * size <= goal * (last - size):
        s.chain.status[b] = LAST_MOVE
        s.report.converged[b] = 1
        s.report.bound[b] = goal
