"""What SPD matrices of any size derive from the eigenvalues of a logarithm."""

import warp as wp

from torchtvf._backends.torch import bases

from .numbers import HALF, ONE, TINY, ZERO, func, real

_DRAG = real(bases.DRAG)


@func
def stiffness(total: real, squares: real, side: int):
    """From the eigenvalues' sum, and that of their squares."""
    spread = wp.max(squares - total * total / real(side), ZERO)
    return wp.sqrt(ONE + spread / real(2 * side + 2))


@func
def drag(least: real, most: real, squares: real):
    h = HALF * (most - least)
    return _DRAG * h * h * h / (wp.sqrt(squares) * (real(4.0) + h * h) + TINY)


@func
def shrinkage(h: real):
    return wp.where(h == ZERO, ONE, h / wp.sinh(h))


@func
def bending(x: real, y: real, far: real):
    """``(h / tanh h − 1) + far (h / sinh h − 1)``, for half the gap ``h`` between two of them."""
    h = HALF * (x - y)
    shrink = shrinkage(h)
    return (wp.sqrt(shrink * shrink + h * h) - ONE) + far * (shrink - ONE)


@func
def outwards(x: real, y: real):
    """The divided difference of the logarithm between ``exp x`` and ``exp y``."""
    return shrinkage(HALF * (x - y)) * wp.exp(-HALF * (x + y))
