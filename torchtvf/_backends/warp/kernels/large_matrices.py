"""`matrices` for one that stays in memory, and whose side is known only when the kernel runs.

The result is the first argument. Unless a function says so, it may not be one of the others.
"""

import warp as wp

from .matrices import MOST_SWEEPS, ROOT_HALF, ROOT_TWO, SETTLED, rotation
from .numbers import EPS, HALF, ONE, SIZE, TEAM, TWO, ZERO, Vector, Vectors, func, ratio, real

Matrix, Row = wp.array2d[real], wp.array[real]
AS_IT_IS, TRANSPOSED = False, True


@func
def entry(a: Matrix, transposed: bool, r: int, c: int):
    return a[wp.where(transposed, c, r), wp.where(transposed, r, c)]


@func
def identity(out: Matrix):
    for r in range(out.shape[0]):
        for c in range(out.shape[0]):
            out[r, c] = wp.where(r == c, ONE, ZERO)


@func
def copy(out: Matrix, a: Matrix):
    for r in range(out.shape[0]):
        for c in range(out.shape[0]):
            out[r, c] = a[r, c]


@func
def product(out: Matrix, x: Matrix, transposed: bool, y: Matrix):
    """``x y``, or ``xᵀ y``."""
    for r in range(out.shape[0]):
        for c in range(out.shape[0]):
            total = real(0.0)
            for k in range(out.shape[0]):
                total += entry(x, transposed, r, k) * y[k, c]
            out[r, c] = total


@func
def symmetric_product(out: Matrix, x: Matrix, y: Matrix, transposed: bool):
    """``x y``, or ``x yᵀ``, where that is symmetric. It comes out exactly so."""
    for r in range(out.shape[0]):
        for c in range(r + 1):
            total = real(0.0)
            for k in range(out.shape[0]):
                total += x[r, k] * entry(y, transposed, k, c)
            out[r, c] = total
            out[c, r] = total


@func
def congruence(a: Matrix, g: Matrix, transposed: bool, spare: Matrix):
    """``a`` becomes ``g a gᵀ``, or ``gᵀ a g``."""
    product(spare, g, transposed, a)
    symmetric_product(a, spare, g, not transposed)


@func
def compose(out: Matrix, vectors: Matrix, values: Row):
    for r in range(out.shape[0]):
        for c in range(r + 1):
            total = real(0.0)
            for k in range(out.shape[0]):
                total += values[k] * vectors[k, r] * vectors[k, c]
            out[r, c] = total
            out[c, r] = total


@func
def pack(out: Vectors, b: int, i: int, a: Matrix):
    """Deal the lower triangle to the rows of the team that ``b`` leads, and pad it with zeros."""
    r, c = int(0), int(0)
    for row in range(b, b + TEAM):
        v = Vector()
        for k in range(SIZE):
            if r < a.shape[0]:
                v[k] = a[r, c] * wp.where(r == c, ONE, ROOT_TWO)
            c = wp.where(c == r, 0, c + 1)
            r += int(c == 0)
        out[row, i] = v


@func
def unpack(out: Matrix, vectors: Vectors, b: int, i: int):
    r, c = int(0), int(0)
    for row in range(b, b + TEAM):
        v = vectors[row, i]
        for k in range(SIZE):
            if r < out.shape[0]:
                value = v[k] * wp.where(r == c, ONE, ROOT_HALF)
                out[r, c] = value
                out[c, r] = value
            c = wp.where(c == r, 0, c + 1)
            r += int(c == 0)


@func
def cholesky(lower: Matrix, a: Matrix):
    for r in range(a.shape[0]):
        for c in range(r + 1):
            rest = real(a[r, c])
            for k in range(c):
                rest -= lower[r, k] * lower[c, k]
            if c == r:
                lower[r, c] = wp.sqrt(rest)
            else:
                lower[r, c] = rest / lower[c, c]
                lower[c, r] = ZERO


@func
def inverse_transpose(upper: Matrix, lower: Matrix):
    for r in range(lower.shape[0]):
        for c in range(r + 1):
            rest = wp.where(r == c, ONE, ZERO)
            for k in range(c, r):
                rest -= lower[r, k] * upper[c, k]
            upper[r, c] = ZERO
            upper[c, r] = rest / lower[r, r]


@func
def rotate_rows(a: Matrix, p: int, q: int, cosine: real, sine: real):
    for k in range(a.shape[0]):
        x, y = real(a[p, k]), real(a[q, k])
        a[p, k] = cosine * x - sine * y
        a[q, k] = sine * x + cosine * y


@func
def orthogonalise(a: Matrix, others: Matrix, with_others: bool):
    """Hestenes' rotations of the rows of ``a``, and the same ones of ``others``."""
    side = a.shape[0]
    negligible = real(side) * EPS * EPS  # The round-off in a sum grows with its length.
    sweeps, unfinished = int(0), bool(True)
    while unfinished and sweeps < MOST_SWEEPS:
        sweeps += 1
        unfinished = bool(False)
        for p in range(side):
            for q in range(p + 1, side):
                xx, yy, xy = real(0.0), real(0.0), real(0.0)
                for k in range(side):
                    xx += a[p, k] * a[p, k]
                    yy += a[q, k] * a[q, k]
                    xy += a[p, k] * a[q, k]
                if xy * xy > negligible * (xx * yy):
                    cosine, sine = rotation(HALF * (yy - xx), xy)
                    rotate_rows(a, p, q, cosine, sine)
                    if with_others:
                        rotate_rows(others, p, q, cosine, sine)
                    if xy * xy > SETTLED * (xx * yy) or sine * sine > SETTLED:
                        unfinished = True


@func
def normalise_row(a: Matrix, r: int):
    """Returns the length that it had."""
    square = real(0.0)
    for c in range(a.shape[0]):
        square += a[r, c] * a[r, c]
    length = wp.sqrt(square)
    for c in range(a.shape[0]):
        a[r, c] = a[r, c] * (ONE / length)
    return length


@func
def gram_eigh(logs: Row, a: Matrix, right: Matrix, with_right: bool):
    """The logarithms of the eigenvalues of ``aᵀ a``, whose eigenvectors replace the rows of ``a``.

    Where ``aᵀ = U Σ Vᵀ``, that leaves ``Uᵀ`` in ``a``, and if asked ``Vᵀ`` in ``right``.
    """
    side = a.shape[0]
    largest = real(0.0)  # Fourth powers of the matrix's own units might overflow.
    for r in range(side):
        for c in range(side):
            largest = wp.max(largest, wp.abs(a[r, c]))
    for r in range(side):
        for c in range(side):
            a[r, c] = a[r, c] * (ONE / largest)
    if with_right:
        identity(right)
    orthogonalise(a, right, with_right)
    for r in range(side):
        logs[r] = TWO * wp.log(normalise_row(a, r) * largest)


@func
def eigh(values: Row, a: Matrix):
    """The eigenvectors of a symmetric matrix replace its rows."""
    side, squares = a.shape[0], real(0.0)
    for r in range(side):
        for c in range(side):
            squares += a[r, c] * a[r, c]
    # Shifted to be positive definite, its eigenvalues are its singular values.
    size = wp.sqrt(squares)
    for r in range(side):
        for c in range(side):
            a[r, c] = ratio(a[r, c], size) + wp.where(r == c, TWO, ZERO)
    orthogonalise(a, a, False)
    for r in range(side):
        values[r] = size * (normalise_row(a, r) - TWO)
