"""Compiled twins of the torch kernels, for the CPU. Importing this registers them."""

from . import (
    adjoint,
    bases,
    centring,
    certificate,
    damping,
    denoise,
    fista,
    flat,
    flat_curves,
    huber,
    matrices,
    reflections,
    splines,
    trend_filter,
    tridiagonal,
)
