"""Factorisations of many small matrices at once. None of these tracks gradients."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from .dispatch import twinned
from .rows import trailing

# cuSOLVER's batched eigensolver has failed on batches of about 32,000.
_CHUNK = 16_384


def symmetrize(a: Tensor) -> Tensor:
    return (a + a.mT) / 2


def compose(basis: Tensor, values: Tensor) -> Tensor:
    """``U diag(values) Uᵀ``."""
    return (basis * values[..., None, :]) @ basis.mT


def pack(a: Tensor) -> Tensor:
    """A symmetric matrix as a vector of the same length: ``(..., m, m) -> (..., m(m+1)/2)``."""
    m = a.shape[-1]
    row, column = torch.tril_indices(m, m, device=a.device)
    lower = a[..., row, column]
    return torch.where(row == column, lower, math.sqrt(2) * lower)


def unpack(v: Tensor) -> Tensor:
    """The inverse of `pack`."""
    index = torch.arange(side(v.shape[-1]), device=v.device)
    high, low = torch.maximum(index, index[:, None]), torch.minimum(index, index[:, None])
    full = v[..., high * (high + 1) // 2 + low]
    return torch.where(high == low, full, full / math.sqrt(2))


def side(packed_length: int) -> int:
    """``m``, from ``m(m+1)/2``."""
    return math.isqrt(2 * packed_length)


def _guarded(
    routine: Callable[[Tensor], tuple[Tensor, ...]],
) -> Callable[[Tensor], tuple[Tensor, ...]]:
    """Run in chunks. NaN can crash CUDA's linear algebra, so it goes round the routine."""

    @functools.wraps(routine)
    def run(a: Tensor) -> tuple[Tensor, ...]:
        flat = a.reshape(-1, *a.shape[-2:])
        poison = (0 * flat).sum((1, 2))
        parts = zip(*map(routine, flat.nan_to_num(0, 0, 0).split(_CHUNK)), strict=True)
        joined = (part[0] if len(part) == 1 else torch.cat(part) for part in parts)
        marked = (part + trailing(poison, part) for part in joined)
        return tuple(part.reshape(a.shape[:-2] + part.shape[1:]) for part in marked)

    return run


@twinned
@_guarded
def cholesky(a: Tensor) -> tuple[Tensor, ...]:
    """The lower factor ``L``, its inverse, and the conditioning ``Σ a_kk (a⁻¹)_kk``.

    The conditioning ignores the scale of each row and column, as the round-off in ``L`` does.
    Where ``a`` is not positive definite, it is not finite, and nor are the factors.
    """
    factor, info = torch.linalg.cholesky_ex(a)
    eye = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    failed = info[:, None, None] != 0
    inverse = torch.linalg.solve_triangular(torch.where(failed, eye, factor), eye, upper=False)
    factor, inverse = factor.masked_fill(failed, torch.nan), inverse.masked_fill(failed, torch.nan)
    scaled = inverse * a.diagonal(dim1=-2, dim2=-1).sqrt()[:, None]
    return factor, inverse, scaled.square().sum((1, 2))


@twinned
@_guarded
def eigh(a: Tensor) -> tuple[Tensor, ...]:
    """Eigenvalues, in any order, and eigenvectors of symmetric matrices."""
    return tuple(torch.linalg.eigh(a))


@twinned
@_guarded
def gram_eigh(a: Tensor) -> tuple[Tensor, ...]:
    """Logarithms of the eigenvalues of ``a aᵀ``, in any order, and its eigenvectors.

    Forming ``a aᵀ`` would square the condition number and lose the small eigenvalues.
    """
    basis, singular, _ = torch.linalg.svd(a)
    return 2 * singular.log(), basis


@_guarded
def svd(a: Tensor) -> tuple[Tensor, ...]:
    return tuple(torch.linalg.svd(a))


@twinned
def scale_packed(basis: Tensor, factors: Tensor, v: Tensor) -> Tensor:
    """Multiply the packed entries of ``Uᵀ v U`` by ``factors``, and rotate back."""
    return pack(basis @ unpack(factors * pack(basis.mT @ unpack(v) @ basis)) @ basis.mT)


def prefix_products(a: Tensor) -> Tensor:
    """``I, a₀, a₁ a₀, …``: ``(B, S - 1, m, m) -> (B, S, m, m)``, in ``log₂ S`` steps."""
    eye = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    product = torch.cat([eye.expand(len(a), 1, -1, -1), a], 1)
    stride = 1
    while stride < a.shape[1]:
        product[:, stride:] = product[:, stride:] @ product[:, :-stride]
        stride *= 2
    return product
