"""The frames of vectors, as in ``_spaces/flat_frames.py``. Transport changes nothing."""

import warp as wp

from .numbers import ONE, ZERO, Vector, Vectors, func, real

Points = Vectors


@wp.struct
class Frames:
    data: Vectors
    anchor: Vectors
    frame: Vectors  # a copy, which `stretch` reads while it writes new anchors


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
    frames.anchor[b, s] = level[b, s]


@func
def link(frames: Frames, jump: Vectors, b: int, s: int, length: int):
    jump[b, s] = frames.anchor[b, s + 1] - frames.anchor[b, s]
    return ZERO


@func
def align(frames: Frames, b: int, count: int, axis: int):
    pass


@func
def rotate(frames: Frames, jump: Vectors, b: int, s: int, has_jump: bool):
    frames.frame[b, s] = frames.anchor[b, s]


@func
def relative_log(frames: Frames, residual: Vectors, b: int, i: int, s: int, length: int):
    residual[b, i] = frames.data[b, i] - frames.frame[b, s]
    return ONE


@func
def stretch(frames: Frames, move: Vectors, b: int, s: int, origin: int):
    frames.anchor[b, s] = frames.frame[b, origin] + move[b, s]


@func
def point(frames: Frames, levels: Points, b: int, slot: int, s: int):
    levels[b, slot] = frames.anchor[b, s]


@func
def receive(frames: Frames, gradient: Points, out: Vectors, b: int, s: int):
    out[b, s] = gradient[b, s]


@func
def bend_at_data(frames: Frames, residual: Vectors, v: Vectors, b: int, i: int):
    v[b, i] = Vector()


@func
def bend_at_jump(frames: Frames, jump: Vectors, v: Vectors, b: int, s: int, far: real):
    v[b, s] = Vector()


@func
def deliver(frames: Frames, residual: Vectors, force: Vectors, out: Points, b: int, i: int, s: int):
    out[b, i] = force[b, i]
