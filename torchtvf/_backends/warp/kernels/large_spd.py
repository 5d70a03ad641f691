"""`spd` for matrices that stay in memory. One thread has a matrix, and reads its whole team's rows.

Neighbouring threads have neighbouring series, and so read neighbouring entries.
"""

import warp as wp

from . import spectra
from .large_matrices import (
    AS_IT_IS,
    TRANSPOSED,
    Matrix,
    cholesky,
    compose,
    congruence,
    copy,
    eigh,
    gram_eigh,
    inverse_transpose,
    pack,
    product,
    symmetric_product,
    unpack,
)
from .numbers import HALF, INF, ONE, ZERO, Vectors, func, real, series

Points = wp.array4d[real]


@wp.struct
class Frame:
    SHARED = "basis", "dual"

    basis: Points  # G, at the point G Gᵀ
    dual: Points  # G⁻ᵀ


@wp.struct
class Logarithm:
    SHARED = "vectors", "values"

    vectors: Points  # as rows
    values: wp.array3d[real]


@wp.struct
class Frames:
    """From `link` to `rotate`, ``work`` has each jump's turn, and ``spare`` their products."""

    SHARED = "data", "work", "spare"

    data: Points  # Cholesky factors
    anchor: Frame
    frame: Frame  # the anchor, turned as transport from the first one turns it
    at_data: Logarithm  # It is stale from `stretch` to `relative_log`, and so lends its room.
    at_jump: Logarithm
    work: Points
    spare: Points


@func
def pack_logarithm(out: Vectors, b: int, i: int, log: Logarithm, work: Matrix):
    compose(work, log.vectors[series(b), i], log.values[series(b), i])
    pack(out, b, i, work)


@func
def exponentials(frames: Frames, move: Vectors, b: int, s: int):
    """Write ``exp(move / 2)`` to ``work``, and its inverse to ``spare``."""
    vectors = frames.at_data.vectors[series(b), s]
    values = frames.at_data.values[series(b), s]
    there = frames.work[series(b), s]
    back = frames.spare[series(b), s]
    unpack(vectors, move, b, s)
    eigh(values, vectors)
    least, most = real(INF), real(0.0)
    for k in range(values.shape[0]):
        values[k] = wp.exp(HALF * values[k])
        least = wp.min(least, values[k])
        most = wp.max(most, values[k])
    # A multiple of the identity is kept apart, so a small move brings little of their round-off.
    for r in range(values.shape[0]):
        for c in range(values.shape[0]):
            up, down = real(0.0), real(0.0)
            for k in range(values.shape[0]):
                outer = vectors[k, r] * vectors[k, c]
                up += (values[k] - least) * outer
                down += (ONE / values[k] - ONE / most) * outer
            there[r, c] = up + wp.where(r == c, least, ZERO)
            back[r, c] = down + wp.where(r == c, ONE / most, ZERO)


@func
def bend(frames: Frames, log: Logarithm, v: Vectors, b: int, i: int, far: real):
    a = frames.work[series(b), i]
    spare = frames.spare[series(b), i]
    vectors = log.vectors[series(b), i]
    values = log.values[series(b), i]
    unpack(a, v, b, i)
    congruence(a, vectors, AS_IT_IS, spare)
    for r in range(a.shape[0]):
        for c in range(r + 1):
            scaled = a[r, c] * spectra.bending(values[r], values[c], far)
            a[r, c] = scaled
            a[c, r] = scaled
    congruence(a, vectors, TRANSPOSED, spare)
    pack(v, b, i, a)


@func
def observe(frames: Frames, y: Points, b: int, i: int):
    cholesky(frames.data[series(b), i], y[series(b), i])


@func
def anchor(frames: Frames, levels: Points, b: int, s: int):
    cholesky(frames.anchor.basis[series(b), s], levels[series(b), s])
    inverse_transpose(frames.anchor.dual[series(b), s], frames.anchor.basis[series(b), s])


@func
def unit(frames: Frames, b: int, channel: int):
    row = frames.data[series(b), 0, channel]
    variance = real(0.0)
    for k in range(channel + 1):
        variance += row[k] * row[k]
    return wp.sqrt(variance)


@func
def sketch(frames: Frames, out: Vectors, b: int, i: int):
    vectors = frames.at_data.vectors[series(b), i]
    for r in range(vectors.shape[0]):
        scale = unit(frames, b, r)
        for c in range(vectors.shape[0]):
            vectors[c, r] = frames.data[series(b), i, r, c] / scale
    gram_eigh(frames.at_data.values[series(b), i], vectors, vectors, False)
    pack_logarithm(out, b, i, frames.at_data, frames.work[series(b), i])


@func
def lift(frames: Frames, level: Vectors, b: int, s: int, nearby: int):
    exponentials(frames, level, b, s)
    for r in range(frames.work.shape[2]):
        scale = unit(frames, b, r)
        for c in range(frames.work.shape[2]):
            frames.anchor.basis[series(b), s, r, c] = frames.work[series(b), s, r, c] * scale
            frames.anchor.dual[series(b), s, r, c] = frames.spare[series(b), s, r, c] / scale


@func
def link(frames: Frames, jump: Vectors, b: int, s: int, length: int):
    left = frames.at_jump.vectors[series(b), s]
    right = frames.spare[series(b), s]
    logs = frames.at_jump.values[series(b), s]
    head = frames.anchor.basis[series(b), s + 1]
    product(left, head, TRANSPOSED, frames.anchor.dual[series(b), s])
    gram_eigh(logs, left, right, True)
    product(frames.work[series(b), s], right, TRANSPOSED, left)
    least, most, squares = real(INF), real(-INF), real(0.0)
    for k in range(length):
        least = wp.min(least, logs[k])
        most = wp.max(most, logs[k])
        squares += logs[k] * logs[k]
    return spectra.drag(least, most, squares)


@func
def align(frames: Frames, b: int, count: int, axis: int):
    turns = frames.work[series(b)]
    products = frames.spare[series(b)]
    side = turns.shape[1]
    for r in range(side):
        products[0, r, axis] = wp.where(r == axis, ONE, ZERO)
    for s in range(count):
        for r in range(side):
            total = real(0.0)
            for k in range(side):
                total += turns[s, r, k] * products[s, k, axis]
            products[s + 1, r, axis] = total


@func
def rotate(frames: Frames, jump: Vectors, b: int, s: int, has_jump: bool):
    work = frames.work[series(b), s]
    drifted = frames.spare[series(b), s]
    turn = frames.at_data.vectors[series(b), s]
    # A Newton–Schulz step, since a long product drifts from orthogonal.
    product(work, drifted, TRANSPOSED, drifted)
    for r in range(work.shape[0]):
        for c in range(work.shape[0]):
            work[r, c] = wp.where(r == c, real(1.5), ZERO) - HALF * work[r, c]
    product(turn, drifted, AS_IT_IS, work)
    product(frames.frame.basis[series(b), s], frames.anchor.basis[series(b), s], AS_IT_IS, turn)
    product(frames.frame.dual[series(b), s], frames.anchor.dual[series(b), s], AS_IT_IS, turn)
    if has_jump:
        copy(work, frames.at_jump.vectors[series(b), s])
        product(frames.at_jump.vectors[series(b), s], work, AS_IT_IS, turn)
        pack_logarithm(jump, b, s, frames.at_jump, work)


@func
def relative_log(frames: Frames, residual: Vectors, b: int, i: int, s: int, length: int):
    vectors = frames.at_data.vectors[series(b), i]
    logs = frames.at_data.values[series(b), i]
    product(vectors, frames.data[series(b), i], TRANSPOSED, frames.frame.dual[series(b), s])
    gram_eigh(logs, vectors, vectors, False)
    pack_logarithm(residual, b, i, frames.at_data, frames.work[series(b), i])
    total, squares = real(0.0), real(0.0)
    for k in range(length):
        total += logs[k]
        squares += logs[k] * logs[k]
    return spectra.stiffness(total, squares, length)


@func
def stretch(frames: Frames, move: Vectors, b: int, s: int, origin: int):
    exponentials(frames, move, b, s)
    basis = frames.frame.basis[series(b), origin]
    dual = frames.frame.dual[series(b), origin]
    product(frames.anchor.basis[series(b), s], basis, AS_IT_IS, frames.work[series(b), s])
    product(frames.anchor.dual[series(b), s], dual, AS_IT_IS, frames.spare[series(b), s])


@func
def point(frames: Frames, levels: Points, b: int, slot: int, s: int):
    basis = frames.anchor.basis[series(b), s]
    symmetric_product(levels[series(b), slot], basis, basis, TRANSPOSED)


@func
def receive(frames: Frames, gradient: Points, out: Vectors, b: int, s: int):
    a = frames.work[series(b), s]
    given = gradient[series(b), s]
    for r in range(a.shape[0]):
        for c in range(a.shape[0]):
            a[r, c] = HALF * (given[r, c] + given[c, r])
    congruence(a, frames.frame.basis[series(b), s], TRANSPOSED, frames.spare[series(b), s])
    pack(out, b, s, a)


@func
def bend_at_data(frames: Frames, residual: Vectors, v: Vectors, b: int, i: int):
    bend(frames, frames.at_data, v, b, i, ZERO)


@func
def bend_at_jump(frames: Frames, jump: Vectors, v: Vectors, b: int, s: int, far: real):
    bend(frames, frames.at_jump, v, b, s, far)


@func
def deliver(frames: Frames, residual: Vectors, force: Vectors, out: Points, b: int, i: int, s: int):
    a = frames.work[series(b), i]
    spare = frames.spare[series(b), i]
    vectors = frames.at_data.vectors[series(b), i]
    values = frames.at_data.values[series(b), i]
    unpack(a, force, b, i)
    congruence(a, vectors, AS_IT_IS, spare)
    for r in range(a.shape[0]):
        for c in range(r + 1):
            scaled = a[r, c] * spectra.outwards(values[r], values[c])
            a[r, c] = scaled
            a[c, r] = scaled
    congruence(a, vectors, TRANSPOSED, spare)
    congruence(a, frames.frame.dual[series(b), s], AS_IT_IS, spare)
    copy(out[series(b), i], a)
