"""The frames of directions, as in ``_spaces/sphere.py``. Transport reflects in a jump's middle."""

import importlib
import math

import warp as wp

from .numbers import (
    EPS,
    HALF,
    ONE,
    SIZE,
    TEAM,
    TWO,
    ZERO,
    Vector,
    Vectors,
    dot,
    func,
    norm,
    ratio,
    real,
    team_max,
)

transport = importlib.import_module(".reflections" if TEAM > 1 else ".axes", __package__)

Points = Vectors

_QUARTER_TURN, _OPPOSITE, _CANCELLED = real(math.pi / 2), real(4 * EPS.value), real(EPS.value**0.5)
_MIN_STIFFNESS = real(0.6)


@wp.struct
class Frames:
    data: Vectors
    anchor: Vectors
    frame: Vectors  # a copy, which `stretch` reads while it writes new anchors
    path: transport.Path


@func
def sinc(angle: real):
    return wp.where(angle == ZERO, ONE, wp.sin(angle) / angle)


@func
def least_axis(x: Vector, b: int, length: int):
    """The first of the ``length`` axes along which ``x`` is least."""
    first = b % TEAM * SIZE
    least, index = real(2.0), int(length)
    for k in range(SIZE):
        if first + k < length and wp.abs(x[k]) < least:
            least, index = wp.abs(x[k]), first + k
    candidate = wp.where(least == -team_max(-least), index, length)
    chosen = int(-team_max(-real(candidate)))
    axis = Vector()
    for k in range(SIZE):
        axis[k] = wp.where(first + k == chosen, ONE, ZERO)
    return axis


@func
def log(x: Vector, y: Vector, b: int, length: int):
    """Opposite points have many shortest paths. This picks one."""
    angle = TWO * wp.atan2(norm(x - y), norm(x + y))
    chord = y + wp.where(angle > _QUARTER_TURN, ONE, -ONE) * x
    toward = chord - dot(chord, x) * x
    if angle > _QUARTER_TURN and norm(toward) <= _OPPOSITE:
        axis = least_axis(x, b, length)
        toward = axis - dot(axis, x) * x
    return toward * ratio(angle, norm(toward))


@func
def exp(x: Vector, v: Vector):
    angle = norm(v)
    moved = wp.cos(angle) * x + sinc(angle) * v
    return moved / norm(moved)


@func
def bend(log: Vector, v: Vector, near: real, far: real):
    """The part of ``v`` across ``log``, times ``near (θ / tan θ − 1) + far (θ / sin θ − 1)``."""
    angle = norm(log)
    along, spread = log * ratio(ONE, angle), ONE / sinc(angle)
    factor = near * (spread * wp.cos(angle) - ONE) + far * (spread - ONE)
    return factor * (v - dot(v, along) * along)


@func
def observe(frames: Frames, y: Points, b: int, i: int):
    frames.data[b, i] = y[b, i]


@func
def anchor(frames: Frames, levels: Points, b: int, s: int):
    frames.anchor[b, s] = levels[b, s]


@func
def sketch(frames: Frames, out: Vectors, b: int, i: int):
    out[b, i] = frames.data[b, i]


@func
def lift(frames: Frames, level: Vectors, b: int, s: int, nearby: int):
    direction = wp.where(norm(level[b, s]) > _CANCELLED, level[b, s], frames.data[b, nearby])
    frames.anchor[b, s] = direction / norm(direction)


@func
def link(frames: Frames, jump: Vectors, b: int, s: int, length: int):
    tail = frames.anchor[b, s]
    toward = log(tail, frames.anchor[b, s + 1], b, length)
    jump[b, s] = toward
    frames.path.mirror[b, s] = exp(tail, HALF * toward)
    return ZERO


@func
def align(frames: Frames, b: int, count: int, axis: int):
    transport.align(frames.path, b, count, axis)


@func
def rotate(frames: Frames, jump: Vectors, b: int, s: int, has_jump: bool):
    frames.frame[b, s] = frames.anchor[b, s]
    if has_jump:
        jump[b, s] = transport.to_first(frames.path, b, s, jump[b, s])


@func
def relative_log(frames: Frames, residual: Vectors, b: int, i: int, s: int, length: int):
    toward = log(frames.frame[b, s], frames.data[b, i], b, length)
    residual[b, i] = transport.to_first(frames.path, b, s, toward)
    angle = norm(toward)
    across = wp.cos(angle) / sinc(angle)
    return wp.max((ONE + real(length - 2) * across) / real(length - 1), _MIN_STIFFNESS)


@func
def stretch(frames: Frames, move: Vectors, b: int, s: int, origin: int):
    tangent = transport.from_first(frames.path, b, origin, move[b, s])
    frames.anchor[b, s] = exp(frames.frame[b, origin], tangent)


@func
def point(frames: Frames, levels: Points, b: int, slot: int, s: int):
    levels[b, slot] = frames.anchor[b, s]


@func
def receive(frames: Frames, gradient: Points, out: Vectors, b: int, s: int):
    x = frames.frame[b, s]
    tangent = gradient[b, s] - dot(gradient[b, s], x) * x
    out[b, s] = transport.to_first(frames.path, b, s, tangent)


@func
def bend_at_data(frames: Frames, residual: Vectors, v: Vectors, b: int, i: int):
    v[b, i] = bend(residual[b, i], v[b, i], ONE, ZERO)


@func
def bend_at_jump(frames: Frames, jump: Vectors, v: Vectors, b: int, s: int, far: real):
    v[b, s] = bend(jump[b, s], v[b, s], ONE, far)


@func
def deliver(frames: Frames, residual: Vectors, force: Vectors, out: Points, b: int, i: int, s: int):
    toward = residual[b, i]
    v = force[b, i]
    angle = norm(toward)
    unit = toward * ratio(ONE, angle)
    along = dot(v, unit)
    turned = v + bend(toward, v, ZERO, ONE) + along * (wp.cos(angle) - ONE) * unit
    carried = transport.from_first(frames.path, b, s, turned)
    out[b, i] = carried - along * wp.sin(angle) * frames.frame[b, s]
