"""Factorisations of many small matrices at once. None of these tracks gradients."""

import functools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._base import scratch_budget, trailing
from ..registry import dispatched
from . import jacobi

# Up to this condition number of ``a aᵀ``, forming it costs a logarithm at most about 3e-13.
GRAM_CONDITION = 1000.0
# cuSOLVER's batched eigensolver has failed on about 32,000 matrices, and has taken this many bytes
# of workspace for each, however small.
_MOST_MATRICES, _WORKSPACE = 16_384, 270_000

Factors = tuple[Tensor, ...]


def symmetrize(a: Tensor) -> Tensor:
    return (a + a.mT) / 2


def compose(basis: Tensor, values: Tensor) -> Tensor:
    """``U diag(values) Uᵀ``."""
    return (basis * values[..., None, :]) @ basis.mT


def pack(a: Tensor) -> Tensor:
    """A symmetric matrix as a vector of the same length: ``(..., m, m) -> (..., m(m+1)/2)``."""
    m = a.shape[-1]
    row, column = torch.tril_indices(m, m, device=a.device)
    return _entries(a.flatten(-2), row * m + column) * _weights(row, column, a)


def unpack(v: Tensor) -> Tensor:
    """The inverse of `pack`."""
    m = side(v.shape[-1])
    index = torch.arange(m, device=v.device)
    high, low = torch.maximum(index, index[:, None]), torch.minimum(index, index[:, None])
    full = _entries(v, (high * (high + 1) // 2 + low).flatten()).unflatten(-1, (m, m))
    return full / _weights(high, low, v)


def _entries(v: Tensor, index: Tensor) -> Tensor:
    """``v[..., index]``, several times sooner."""
    return v.gather(-1, index.expand(*v.shape[:-1], -1))


def _weights(row: Tensor, column: Tensor, like: Tensor) -> Tensor:
    return (row != column).to(like.dtype).add_(1).sqrt_()


def side(packed_length: int) -> int:
    """``m``, from ``m(m+1)/2``."""
    return math.isqrt(2 * packed_length)


def _batched(routine: Callable[[Tensor], Factors]) -> Callable[[Tensor], Factors]:
    """Let a routine for ``(N, m, m)`` take any leading axes."""

    @functools.wraps(routine)
    def run(a: Tensor) -> Factors:
        parts = routine(a.reshape(-1, *a.shape[-2:]))
        return tuple(part.reshape(a.shape[:-2] + part.shape[1:]) for part in parts)

    return run


def _library(routine: Callable[[Tensor], Factors], a: Tensor, at_once: int) -> Factors:
    """Run in chunks. NaN can crash CUDA's linear algebra, so it goes round the routine."""
    poison = (0 * a).sum((1, 2))
    parts = zip(*map(routine, a.nan_to_num(0, 0, 0).split(at_once)), strict=True)
    joined = (part[0] if len(part) == 1 else torch.cat(part) for part in parts)
    return tuple(part + trailing(poison, part) for part in joined)


def _within_workspace(a: Tensor) -> int:
    """How many matrices an eigensolver gets at once. The host waits after each call."""
    return min(max(scratch_budget(a.device) // _WORKSPACE, 1), _MOST_MATRICES)


@dispatched
@_batched
def cholesky(a: Tensor) -> Factors:
    """The lower factor ``L``, its inverse, and the conditioning ``Σ a_kk (a⁻¹)_kk``.

    The conditioning ignores the scale of each row and column, as the round-off in ``L`` does.
    Where ``a`` is not positive definite, it is not finite, and nor are the factors.
    """
    tiny = a.shape[-1] <= jacobi.MAX_SIDE
    factor, inverse = jacobi.cholesky(a) if tiny else _library(_cholesky, a, _MOST_MATRICES)
    scaled = inverse * a.diagonal(dim1=-2, dim2=-1).sqrt()[:, None]
    return factor, inverse, scaled.square_().sum((1, 2))


def _cholesky(a: Tensor) -> Factors:
    factor, info = torch.linalg.cholesky_ex(a)
    eye = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    failed = info[:, None, None] != 0
    inverse = torch.linalg.solve_triangular(torch.where(failed, eye, factor), eye, upper=False)
    return factor.masked_fill_(failed, torch.nan), inverse.masked_fill_(failed, torch.nan)


@dispatched
@_batched
def eigh(a: Tensor) -> Factors:
    """Eigenvalues, in any order, and eigenvectors of symmetric matrices."""
    if a.shape[-1] <= jacobi.MAX_SIDE:
        return jacobi.eigh(a)
    return _library(torch.linalg.eigh, a, _within_workspace(a))


@dispatched
@_batched
def gram_eigh(a: Tensor) -> Factors:
    """Logarithms of the eigenvalues of ``a aᵀ``, in any order, and its eigenvectors."""
    basis, singular = _svd(a, with_right=False)
    return 2 * singular.log(), basis


@_batched
def svd(a: Tensor) -> Factors:
    """``U``, ``s`` in any order and ``V``, with ``a = U diag(s) Vᵀ``."""
    return _svd(a, with_right=True)


def _svd(a: Tensor, with_right: bool) -> Factors:
    """From ``a aᵀ``, but for the matrices whose small singular values that would lose."""
    if a.shape[-1] <= jacobi.MAX_SIDE:
        return jacobi.svd(a, with_right)
    scale = jacobi.largest_entry(a)
    unit = a / scale if a.is_mps else a.double() / scale
    squares, left = eigh(unit @ unit.mT)
    length = squares.sqrt()
    found = [left, length * scale[:, 0]]
    if with_right:
        found.append(unit.mT @ left / length[:, None])
    found = [part.to(a.dtype) for part in found]
    hard = squares.amax(1) >= GRAM_CONDITION * squares.amin(1)
    if not a.is_meta and len(rows := hard.nonzero()[:, 0]):
        left, singular, right = _library(torch.linalg.svd, a[rows], _within_workspace(a))
        for part, careful in zip(found, (left, singular, right.mT), strict=False):
            part[rows] = careful
    return tuple(found)


@dispatched
def scale_packed(basis: Tensor, factors: Tensor, v: Tensor) -> Tensor:
    """Multiply the packed entries of ``Uᵀ v U`` by ``factors``, and rotate back."""
    return pack(basis @ unpack(factors * pack(basis.mT @ unpack(v) @ basis)) @ basis.mT)


def prefix_products(a: Tensor) -> Tensor:
    """``I, a₀, a₁ a₀, …``: ``(B, S - 1, m, m) -> (B, S, m, m)``."""
    eye = torch.eye(a.shape[-1], dtype=a.dtype, device=a.device)
    product = torch.cat([eye.expand(len(a), 1, -1, -1), a], 1)
    _accumulate(product[:, 1:])
    return product


def _accumulate(a: Tensor) -> None:
    """Brent and Kung's (1982) scan, in place: two products a matrix, in ``2 log₂ S`` steps."""
    if a.shape[1] < 2:
        return
    odd, even = a[:, 1::2], a[:, 2::2]
    odd.copy_(odd @ a[:, :-1:2])
    _accumulate(odd)
    if even.shape[1]:
        even.copy_(even @ odd[:, : even.shape[1]])
