"""Transport of short directions' tangents: each segment keeps the first one's axes, as carried."""

import warp as wp

from .numbers import ONE, SIZE, TWO, Vector, Vectors, func


@wp.struct
class Path:
    mirror: Vectors  # the normal of each jump's reflection
    axes: wp.array3d[Vector]


@func
def align(path: Path, b: int, count: int, axis: int):
    v = Vector()
    for k in range(SIZE):
        if k == axis:
            v[k] = ONE
    path.axes[b, 0, axis] = v
    for s in range(count):
        v -= (TWO * wp.dot(v, path.mirror[b, s])) * path.mirror[b, s]
        path.axes[b, s + 1, axis] = v


@func
def to_first(path: Path, b: int, s: int, v: Vector):
    out = Vector()
    for k in range(SIZE):
        if k < path.axes.shape[2]:
            out[k] = wp.dot(v, path.axes[b, s, k])
    return out


@func
def from_first(path: Path, b: int, s: int, v: Vector):
    out = Vector()
    for k in range(SIZE):
        if k < path.axes.shape[2]:
            out += v[k] * path.axes[b, s, k]
    return out
