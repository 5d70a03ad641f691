"""Factorisations of one small matrix, in registers."""

import math

import warp as wp

from .numbers import EPS, HALF, ONE, SIZE, TWO, Vector, func, real

Matrix = wp.types.matrix((SIZE, SIZE), real)
Row = wp.types.vector(SIZE, real)

ROOT_TWO, ROOT_HALF = real(math.sqrt(2)), real(math.sqrt(0.5))
MOST_SWEEPS = 30
# Jacobi's method converges quadratically, so a sweep of squared angles below this is the last.
SETTLED = EPS


@func
def pack(a: Matrix):
    """A symmetric matrix as a vector of the same length."""
    v = Vector()
    for i in range(SIZE):
        for j in range(SIZE):
            if j <= i:
                v[i * (i + 1) // 2 + j] = a[i, j] * wp.where(i == j, ONE, ROOT_TWO)
    return v


@func
def unpack(v: Vector):
    a = Matrix()
    for i in range(SIZE):
        for j in range(SIZE):
            if j <= i:
                entry = v[i * (i + 1) // 2 + j] * wp.where(i == j, ONE, ROOT_HALF)
                a[i, j] = entry
                a[j, i] = entry
    return a


@func
def congruence(g: Matrix, a: Matrix):
    """``g a gᵀ``, exactly symmetric."""
    product = g @ a @ wp.transpose(g)
    return HALF * (product + wp.transpose(product))


@func
def compose(vectors: Matrix, values: Row):
    """The symmetric matrix with these eigenvalues, and the rows of ``vectors`` as eigenvectors."""
    total = Matrix()
    for k in range(SIZE):
        total += wp.outer(values[k] * vectors[k], vectors[k])
    return total


@func
def cholesky(a: Matrix):
    lower = Matrix()
    for i in range(SIZE):
        for j in range(SIZE):
            if j <= i:
                rest = a[i, j] - wp.dot(lower[i], lower[j])
                if j == i:
                    lower[i, j] = wp.sqrt(rest)
                else:
                    lower[i, j] = rest / lower[j, j]
    return lower


@func
def invert_lower(lower: Matrix):
    inverse = Matrix()
    for i in range(SIZE):
        row = Row()
        row[i] = ONE
        for j in range(SIZE):
            if j < i:
                row -= lower[i, j] * inverse[j]
        inverse[i] = row / lower[i, i]
    return inverse


@func
def rotation(half_gap: real, off_diagonal: real):
    """The cosine and sine of the smaller angle that makes a symmetric 2×2 matrix diagonal."""
    radius = wp.sqrt(half_gap * half_gap + off_diagonal * off_diagonal)
    adjacent = wp.abs(half_gap) + radius
    scale = ONE / wp.sqrt(TWO * radius * adjacent)
    return adjacent * scale, wp.sign(half_gap) * off_diagonal * scale


@func
def gram_eigh(a: Matrix):
    """The logarithms of the eigenvalues of ``a aᵀ``, then ``Uᵀ`` and ``Vᵀ`` of ``a = U Σ Vᵀ``.

    By Hestenes' one-sided Jacobi method, which keeps the small eigenvalues' digits.
    """
    largest = real(0.0)  # Fourth powers of the matrix's own units might overflow.
    for i in range(SIZE):
        largest = wp.max(largest, wp.max(wp.abs(a[i])))
    left, right = wp.transpose(a) * (ONE / largest), wp.identity(SIZE, real)
    sweeps, unfinished = int(0), bool(True)
    while unfinished and sweeps < MOST_SWEEPS:
        sweeps += 1
        unfinished = False
        for i in range(SIZE):
            for j in range(SIZE):
                if i < j:
                    x = left[i]
                    y = left[j]
                    xx, yy, xy = wp.dot(x, x), wp.dot(y, y), wp.dot(x, y)
                    if xy * xy > EPS * EPS * (xx * yy):
                        cosine, sine = rotation(HALF * (yy - xx), xy)
                        left[i] = cosine * x - sine * y
                        left[j] = sine * x + cosine * y
                        p = right[i]
                        q = right[j]
                        right[i] = cosine * p - sine * q
                        right[j] = sine * p + cosine * q
                        if xy * xy > SETTLED * (xx * yy) or sine * sine > SETTLED:
                            unfinished = True
    logs = Row()
    for k in range(SIZE):
        square = wp.dot(left[k], left[k])
        logs[k] = wp.log(square * largest * largest)
        left[k] = left[k] * (ONE / wp.sqrt(square))
    return logs, left, right
