"""The variant's vectors, and constants. Warp would round a plain literal to float32."""

import math

import warp as wp

from torchtvf._base import rows

from . import VARIANT

func = wp.func(inline=True)  # Otherwise each call would copy the whole record of arrays.
real = wp.float64
ZERO, HALF, ONE, TWO, INF = (real(x) for x in (0, 0.5, 1, 2, math.inf))
EPS, TINY = real(rows.EPS), real(rows.TINY)

IS_FLAT, TEAM, SIZE = VARIANT.geometry == "flat", VARIANT.team, VARIANT.size
LENGTH = SIZE * (SIZE + 1) // 2 if VARIANT.geometry == "spd" else SIZE
Vector = wp.types.vector(LENGTH, real)

Reals, Integers, Vectors = wp.array2d[real], wp.array2d[wp.int32], wp.array2d[Vector]


@func
def series(b: int):
    return b // TEAM


@func
def leads(b: int):
    """Whether this is the thread that writes what its team shares."""
    return b % TEAM == 0


@func
def team_max(x: real):
    most = real(x)
    if wp.static(TEAM > 1):
        most = wp.tile_max(wp.tile(x))[0]
    return most


@func
def dot(u: Vector, v: Vector):
    """A team's threads hold different coordinates, and repeat all the work on scalars."""
    total = wp.dot(u, v)
    if wp.static(TEAM > 1):
        total = wp.tile_sum(wp.tile(total))[0]
    return total


@func
def norm(v: Vector):
    return wp.sqrt(dot(v, v))


@func
def ratio(top: real, bottom: real):
    return wp.where(bottom == ZERO, ZERO, top / bottom)
