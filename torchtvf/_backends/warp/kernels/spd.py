"""The affine-invariant frames, as in ``_spaces/spd_affine.py``, of matrices that fit registers."""

import warp as wp

from torchtvf._backends.torch import bases

from . import spectra
from .matrices import (
    Matrix,
    Row,
    cholesky,
    compose,
    congruence,
    gram_eigh,
    invert_lower,
    pack,
    unpack,
)
from .numbers import HALF, ONE, SIZE, ZERO, Vector, Vectors, func, norm, real

Points = wp.array2d[Matrix]

_NEGLIGIBLE_TERM = real(bases.NEGLIGIBLE_TERM)
# The exponential's series is summed up to this norm, and its result squared.
_SHORT, _MOST_SQUARINGS = real(0.5), 60


@wp.struct
class Frame:
    basis: Matrix  # G, at the point G Gᵀ
    dual: Matrix  # G⁻ᵀ


@wp.struct
class Logarithm:
    vectors: Matrix  # as rows
    values: Row


@wp.struct
class Frames:
    data: wp.array2d[Matrix]  # Cholesky factors
    anchor: wp.array2d[Frame]
    frame: wp.array2d[Frame]  # the anchor, turned as transport from the first one turns it
    turn: wp.array2d[Matrix]  # which aligns a jump's head with its tail
    axes: wp.array3d[Row]  # the columns of the product of the turns so far
    at_data: wp.array2d[Logarithm]
    at_jump: wp.array2d[Logarithm]


@func
def moved(frame: Frame, move: Vector):
    """``G exp(move / 2)``, with its dual."""
    size, scale, squarings = HALF * norm(move), real(0.5), int(0)
    while size > _SHORT and squarings < _MOST_SQUARINGS:
        size *= HALF
        scale *= HALF
        squarings += 1
    step = unpack(scale * move)
    term, even, odd = wp.identity(SIZE, real), wp.identity(SIZE, real), Matrix()
    power, bound = int(1), real(size)
    while bound > _NEGLIGIBLE_TERM and size <= _SHORT:
        term = term @ step * (ONE / real(power))
        if power % 2 == 0:
            even += term
        else:
            odd += term
        power += 1
        bound *= size / real(power)
    there, back = even + odd, even - odd
    for _ in range(squarings):
        there = there @ there
        back = back @ back
    return Frame(frame.basis @ there, frame.dual @ back)


@func
def bend(log: Logarithm, v: Vector, far: real):
    a = log.vectors @ unpack(v) @ wp.transpose(log.vectors)
    scaled = Matrix()
    for i in range(SIZE):
        for j in range(SIZE):
            if j < i:
                entry = a[i, j] * spectra.bending(log.values[i], log.values[j], far)
                scaled[i, j] = entry
                scaled[j, i] = entry
    return pack(wp.transpose(log.vectors) @ scaled @ log.vectors)


@func
def observe(frames: Frames, y: Points, b: int, i: int):
    frames.data[b, i] = cholesky(y[b, i])


@func
def anchor(frames: Frames, levels: Points, b: int, s: int):
    lower = cholesky(levels[b, s])
    frames.anchor[b, s] = Frame(lower, wp.transpose(invert_lower(lower)))


@func
def units(frames: Frames, b: int):
    """Where a cold start begins: at the first point's variances."""
    first = frames.data[b, 0]
    unit = Row()
    for k in range(SIZE):
        unit[k] = wp.length(first[k])
    return Frame(wp.diag(unit), wp.diag(ONE / unit))


@func
def sketch(frames: Frames, out: Vectors, b: int, i: int):
    logs, vectors, _ = gram_eigh(units(frames, b).dual @ frames.data[b, i])
    out[b, i] = pack(compose(vectors, logs))


@func
def lift(frames: Frames, level: Vectors, b: int, s: int, nearby: int):
    frames.anchor[b, s] = moved(units(frames, b), level[b, s])


@func
def link(frames: Frames, jump: Vectors, b: int, s: int, length: int):
    between = wp.transpose(frames.anchor[b, s].dual) @ frames.anchor[b, s + 1].basis
    logs, left, right = gram_eigh(between)
    frames.at_jump[b, s] = Logarithm(left, logs)
    frames.turn[b, s] = wp.transpose(right) @ left
    return spectra.drag(wp.min(logs), wp.max(logs), wp.dot(logs, logs))


@func
def align(frames: Frames, b: int, count: int, axis: int):
    v = Row()
    for k in range(SIZE):
        if k == axis:
            v[k] = ONE
    frames.axes[b, 0, axis] = v
    for s in range(count):
        v = frames.turn[b, s] @ v
        frames.axes[b, s + 1, axis] = v


@func
def rotate(frames: Frames, jump: Vectors, b: int, s: int, has_jump: bool):
    axes = Matrix()
    for k in range(SIZE):
        axes[k] = frames.axes[b, s, k]
    # A Newton–Schulz step, since a long product drifts from orthogonal.
    turn = wp.transpose(real(1.5) * axes - HALF * (axes @ (wp.transpose(axes) @ axes)))
    here = frames.anchor[b, s]
    frames.frame[b, s] = Frame(here.basis @ turn, here.dual @ turn)
    if has_jump:
        log = Logarithm(frames.at_jump[b, s].vectors @ turn, frames.at_jump[b, s].values)
        frames.at_jump[b, s] = log
        jump[b, s] = pack(compose(log.vectors, log.values))


@func
def relative_log(frames: Frames, residual: Vectors, b: int, i: int, s: int, length: int):
    logs, vectors, _ = gram_eigh(wp.transpose(frames.frame[b, s].dual) @ frames.data[b, i])
    frames.at_data[b, i] = Logarithm(vectors, logs)
    residual[b, i] = pack(compose(vectors, logs))
    return spectra.stiffness(wp.dot(logs, Row(ONE)), wp.dot(logs, logs), SIZE)


@func
def stretch(frames: Frames, move: Vectors, b: int, s: int, origin: int):
    frames.anchor[b, s] = moved(frames.frame[b, origin], move[b, s])


@func
def point(frames: Frames, levels: Points, b: int, slot: int, s: int):
    levels[b, slot] = congruence(frames.anchor[b, s].basis, wp.identity(SIZE, real))


@func
def receive(frames: Frames, gradient: Points, out: Vectors, b: int, s: int):
    out[b, s] = pack(congruence(wp.transpose(frames.frame[b, s].basis), gradient[b, s]))


@func
def bend_at_data(frames: Frames, residual: Vectors, v: Vectors, b: int, i: int):
    v[b, i] = bend(frames.at_data[b, i], v[b, i], ZERO)


@func
def bend_at_jump(frames: Frames, jump: Vectors, v: Vectors, b: int, s: int, far: real):
    v[b, s] = bend(frames.at_jump[b, s], v[b, s], far)


@func
def deliver(frames: Frames, residual: Vectors, force: Vectors, out: Points, b: int, i: int, s: int):
    log = frames.at_data[b, i]
    a = log.vectors @ unpack(force[b, i]) @ wp.transpose(log.vectors)
    scaled = Matrix()
    for r in range(SIZE):
        for c in range(SIZE):
            if c <= r:
                entry = a[r, c] * spectra.outwards(log.values[r], log.values[c])
                scaled[r, c] = entry
                scaled[c, r] = entry
    out[b, i] = congruence(frames.frame[b, s].dual @ wp.transpose(log.vectors), scaled)
