"""Transport of long directions' tangents, whose axes would not fit: through each jump in turn."""

import warp as wp

from .numbers import TWO, Vector, Vectors, dot, func


@wp.struct
class Path:
    mirror: Vectors  # the normal of each jump's reflection


@func
def align(path: Path, b: int, count: int, axis: int):
    pass


@func
def to_first(path: Path, b: int, s: int, v: Vector):
    out = Vector(v)
    for j in range(s - 1, -1, -1):
        out -= (TWO * dot(out, path.mirror[b, j])) * path.mirror[b, j]
    return out


@func
def from_first(path: Path, b: int, s: int, v: Vector):
    out = Vector(v)
    for j in range(s):
        out -= (TWO * dot(out, path.mirror[b, j])) * path.mirror[b, j]
    return out
