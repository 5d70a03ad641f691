"""The affine-invariant metric (Pennec, Fillard and Ayache 2006).

Everything is computed after whitening by a Cholesky factor.
"""

from typing import Any

import torch
from torch import Tensor

from .._backends.torch.bases import align, relative_log, stretch
from .._backends.torch.fista import Links
from .._backends.torch.matrices import (
    cholesky,
    compose,
    eigh,
    gram_eigh,
    pack,
    scale_packed,
    symmetrize,
    unpack,
)
from .._base import first_order, norm, ratio, sample, slots, take
from .base import Space
from .capabilities import Coordinates, Geometry
from .curvature import Symmetric
from .frames import Unrolled
from .matrix_functions import exp_symmetric, factor, factors, log_gram, power_gram, sinhc

# The base point of tangent coordinates need only be near the mean: this many points and steps.
_SAMPLE, _STEPS = 16, 2


def _congruence(g: Tensor, a: Tensor) -> Tensor:
    return symmetrize(g @ a @ g.mT)


def _units(data: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """For each series, a basis of its first point's deviations, and ``size`` indices that pick it.

    From the identity, a long move would leave a basis and its dual inconsistent by round-off.
    """
    deviations = norm(data[:, :1])
    units = torch.stack([deviations, 1 / deviations], 2)
    return units.diag_embed(), data.new_zeros(len(data), size, dtype=torch.long)


def _packed_congruence(q: Tensor) -> Tensor:
    """The matrix of ``v ↦ Qᵀ v Q`` on packed vectors."""
    row, column = torch.tril_indices(q.shape[-1], q.shape[-1], device=q.device)
    by_row, by_column = q.mT[..., row, :], q.mT[..., column, :]
    both = by_row[..., row] * by_column[..., column] + by_row[..., column] * by_column[..., row]
    scale = (1 + (row == column).to(q)).rsqrt()
    return both.mul_(scale * scale[:, None])


class AffineCurvature(Symmetric):
    """``h / tanh h`` and ``h / sinh h`` in the logarithm's eigenbasis, ``h`` being half a gap."""

    def __init__(self, frame: Tensor, index: Tensor, r: Tensor) -> None:
        self._frame, self._index = frame, index
        values, self._vectors = eigh(unpack(r))
        m = values.shape[-1]
        row, column = torch.tril_indices(m, m, device=r.device)
        first, second = values[..., row] / 2, values[..., column] / 2
        h = first - second
        far = 1 / sinhc(h)
        self.near, self.far = far * h.cosh() - 1, far - 1
        self._outwards = far * (first + second).neg_().exp_()

    def scale(self, factors: Tensor, v: Tensor) -> Tensor:
        return scale_packed(self._vectors, factors, v)

    def deliver(self, v: Tensor) -> Tensor:
        dual = take(self._frame[:, :, 1], self._index)
        return _congruence(dual, unpack(self.scale(self._outwards, v)))


class AffineFrames:
    """A basis ``G`` is both the point ``G Gᵀ`` and a frame there. Data are Cholesky factors."""

    def observe(self, y: Tensor) -> Tensor:
        return cholesky(y)[0]

    def sketch(self, data: Tensor) -> Tensor:
        return relative_log(*_units(data, data.shape[1]), data)[0]

    def lift(self, vectors: Tensor, nearby: Tensor, data: Tensor) -> Tensor:
        return stretch(*_units(data, vectors.shape[1]), vectors)

    def anchor(self, points: Tensor) -> Tensor:
        lower, inverse, _ = cholesky(points)
        return torch.stack([lower, inverse.mT], 2)

    def point(self, anchor: Tensor) -> Tensor:
        return symmetrize(anchor[:, :, 0] @ anchor[:, :, 0].mT)

    def logs(self, anchor: Tensor, segment: Tensor, data: Tensor) -> tuple[Tensor, Tensor]:
        return relative_log(anchor, segment, data)

    def exp(self, anchor: Tensor, move: Tensor) -> Tensor:
        return stretch(anchor, slots(move), move)

    def link(self, tail: Tensor, head: Tensor) -> Links:
        pairs = torch.stack([tail, head], 2).flatten(0, 1)
        aligned, jump, drag = (part.unflatten(0, tail.shape[:2]) for part in align(pairs))
        turn = head[:, :, 1].mT @ aligned[:, :, 1, 0]
        return Links.of(jump[:, :, 0], matrix=_packed_congruence(turn), drag=drag[:, :, 0])

    def unroll(self, anchor: Tensor, segment: Tensor, data: Tensor) -> Unrolled:
        frame, jump, drag = align(anchor)
        residual, stiffness = self.logs(frame, segment, data)
        return Unrolled(frame, jump, residual, stiffness, drag)

    def advance(self, frame: Tensor, origin: Tensor, move: Tensor) -> Tensor:
        return stretch(frame, origin, move)

    def receive(self, frame: Tensor, gradient: Tensor) -> Tensor:
        return pack(_congruence(frame[:, :, 0].mT, gradient))

    def curvature(self, frame: Tensor, index: Tensor, r: Tensor) -> AffineCurvature:
        return AffineCurvature(frame, index, r)


class _Distance(torch.autograd.Function):
    """The distance with its closed-form gradient, which is 0 at equal points."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, y: Tensor) -> Tensor:
        whiten = cholesky(x)[1]
        logs, vectors = gram_eigh(whiten @ cholesky(y)[0])
        logs = logs * (x != y).flatten(-2).any(-1, keepdim=True)
        ctx.save_for_backward(x, y, whiten, logs, vectors)
        return norm(logs)

    @staticmethod
    @first_order
    def backward(ctx: Any, saved: tuple[Tensor, ...], grad: Tensor) -> tuple[Tensor | None, ...]:
        whiten, logs, vectors = saved[2:]
        basis, slope = whiten.mT @ vectors, logs * ratio(grad, norm(logs))[..., None]
        need_x, need_y = ctx.needs_input_grad
        grad_x = symmetrize(compose(basis, -slope)) if need_x else None
        grad_y = symmetrize(compose(basis, slope / logs.exp())) if need_y else None
        return grad_x, grad_y


_FRAMES = AffineFrames()


def _logs_near_the_mean(y: Tensor, weight: Tensor) -> Tensor:
    data = _FRAMES.observe(y)
    some = sample(data, weight, _SAMPLE)
    base = _FRAMES.anchor(sample(y, weight, 1))
    index = torch.zeros_like(weight[:, :1], dtype=torch.long)
    for _ in range(_STEPS):
        logs, stiffness = _FRAMES.logs(base, index.expand(-1, _SAMPLE), some)
        move = logs.sum(1, keepdim=True) / stiffness.sum(1)[:, None, None]
        base = stretch(base, index, move)
    return relative_log(base, index.expand_as(weight), data)[0]


class Affine(Space):
    name, ndim = "SPD", 2
    _geometry = Geometry(_FRAMES, fused="spd", hadamard=True)
    _coordinates = Coordinates(_logs_near_the_mean)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._keep(_Distance.apply(x, y), keepdim)

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        lower, whiten = factors(x)
        s = torch.as_tensor(s, dtype=x.dtype, device=x.device)
        return _congruence(lower, power_gram(whiten @ factor(y), s))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        lower, whiten = factors(x)
        return _congruence(lower, exp_symmetric(_congruence(whiten, u)))

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        lower, whiten = factors(x)
        return _congruence(lower, log_gram(whiten @ factor(y)))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        lower, whiten = factors(x)
        root = power_gram(whiten @ factor(y), x.new_tensor(0.5))
        return _congruence(lower @ root @ whiten, v)

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        whiten = factors(x)[1]
        left = _congruence(whiten, u)
        right = left if v is None else _congruence(whiten, v)
        return (left * right).sum((-2, -1), keepdim=keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return _congruence(x, u)


AFFINE = Affine()
