"""The arrays that the solver works in. The host allocates them all.

A record's ``SHARED`` names those with one row for a whole team. Its threads may read such an array
together, but no launch both reads and writes it.
"""

import warp as wp

from .numbers import Integers, Reals, Vectors, func, leads, real, series

# A series' status. After a last move it ends without another certificate.
FINISHED, LAST_MOVE, WORKING = 0, 1, 2


@wp.struct
class Given:
    """The caller's tensors, all shared. ``free`` and ``gamma`` are of the edge into a point."""

    weight: Reals
    free: wp.array2d[wp.bool]
    gamma: Reals
    resolution: wp.array[real]
    n: int
    length: int  # of a point's last axis, before it was padded


@wp.struct
class Chain:
    """A step function, unrolled as in ``_spaces/frames.py``."""

    SHARED = "weight", "stiffness", "drag"

    status: wp.array[wp.int32]
    count: wp.array[wp.int32]  # of jumps
    # For each point
    weight: Reals
    segment: Integers
    residual: Vectors
    stiffness: Reals
    # For each jump
    jump: Vectors
    drag: Reals


@func
def load(given: Given, chain: Chain, segment: wp.array2d[wp.int64], b: int, lane: int, lanes: int):
    if lane == 0:
        chain.status[b] = WORKING
        chain.count[b] = int(segment[series(b), given.n - 1])
    for i in range(lane, given.n, lanes):
        chain.segment[b, i] = int(segment[series(b), i])
        if leads(b):
            chain.weight[series(b), i] = given.weight[series(b), i]


@wp.struct
class Points:
    """A flat problem. All but ``y`` and ``w`` are about the edge that leads into each point."""

    SHARED = "free", "gamma"

    y: Vectors
    w: Reals
    free: Integers
    gamma: Reals  # 0 at a break
    z: Reals
    cut: Integers


@wp.struct
class JumpSystem:
    """``M``, with the pivots that `factor` finds, and the vectors of `solve_along`."""

    inverse_mass: Reals
    z: Reals
    inverse_pivot: Reals
    unit: Vectors
    vectors: Vectors
    residual: Reals
    coupling: Reals
    direction: Reals
    image: Reals
    smoothed: Reals


@wp.struct
class Runs:
    """The points pooled between cuts. The first two have an entry for each run."""

    first: Integers
    mean: Vectors  # less the run's first point
    gap: Vectors  # for each cut, as are the rest
    gamma: Reals
    u: Vectors
    length: Reals  # of u
    step: Reals
    alone: Reals  # the step if no other cut moved
    trial_z: Reals


@wp.struct
class Denoised:
    """For each new segment."""

    level: Vectors  # of the old segments, from the first
    origin: Integers
    move: Vectors
    last_move: Vectors


@wp.struct
class Bent:
    """Vectors that the curvature multiplies in place."""

    at_data: Vectors
    common: Vectors  # how a jump's two ends move together
    opposed: Vectors  # and apart


@wp.struct
class Pace:
    damping: wp.array[real]
    least: wp.array[real]
    size: wp.array[real]
    objective: wp.array[real]


@wp.struct
class Report:
    n_iter: wp.array[wp.int32]
    converged: wp.array[wp.int32]
    objective: wp.array[real]
    bound: wp.array[real]


@wp.struct
class Scratch:
    chain: Chain
    points: Points
    system: JumpSystem
    runs: Runs
    denoised: Denoised
    pace: Pace
    report: Report
