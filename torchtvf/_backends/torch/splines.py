"""Linear splines with elastic knots: the linear algebra of the second order.

With ``D`` the change of slope at each node and ``W`` the nodes' masses, they solve

    W x + Dᵀ u = force,    D x + offset = z u

where ``z`` and ``offset`` are 0 but at the knots. ``M = D W⁻¹ Dᵀ + diag(z)`` has condition ``n⁴``,
and is never formed. Unused nodes come last, and have no mass.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import bounds, pad, pool, ratio, slots, take
from ..._optim import conjugate_gradients
from ..registry import dispatched
from .tridiagonal import HESSIAN_TOL

# The z of a knot that costs nothing, for times and masses of at most order 1.
FREE = 1e140
# Conjugate gradients get this many steps, and two for each knot.
SPARE_STEPS = 30
_BURST = 4


class Bent(NamedTuple):
    x: Tensor  # (B, S, d), as is `u`
    u: Tensor


class _BlockTridiagonal:
    """A symmetric matrix of blocks ``(B, K, m, m)``, factored by cyclic reduction."""

    def __init__(self, diagonal: Tensor, upper: Tensor) -> None:
        self._stages = []
        while diagonal.shape[1] > 1:
            inverse = _inverse(diagonal[:, 1::2])
            upper = pad(upper, 0, 1 - diagonal.shape[1] % 2)
            before, after = upper[:, 0::2], upper[:, 1::2]  # the couplings of each odd block
            left, right = before @ inverse, after.mT @ inverse
            self._stages.append((inverse, left, right))
            diagonal = _less(diagonal[:, 0::2], left @ before.mT, right @ after)
            upper = -(left @ after)[:, : diagonal.shape[1] - 1]
        self._last = _inverse(diagonal)

    def solve(self, rhs: Tensor) -> Tensor:
        """For ``(B, K, m, d)``."""
        eliminated = []
        for _, left, right in self._stages:
            odd = rhs[:, 1::2]
            eliminated.append(odd)
            rhs = _less(rhs[:, 0::2], left @ odd, right @ odd)
        even = self._last @ rhs
        for (inverse, left, right), odd in zip(self._stages[::-1], eliminated[::-1], strict=True):
            count, size = odd.shape[1], odd.shape[1] + even.shape[1]
            following = pad(even, -1, 1)[:, :count]
            odd = inverse @ odd - left.mT @ even[:, :count] - right.mT @ following
            pairs = torch.stack([even, pad(odd, 0, even.shape[1] - count)], 2)
            even = pairs.flatten(1, 2)[:, :size]
        return even


def _inverse(blocks: Tensor) -> Tensor:
    """Of side 1 or 2, by Cramer's rule: pivoting would lose the small entries beside a large z."""
    if blocks.shape[-1] == 1:
        return 1 / blocks
    a, b, c, d = blocks.flatten(-2).unbind(-1)
    return _blocks(d, -b, -c, a) / (a * d - b * c)[..., None, None]


def _less(even: Tensor, from_next: Tensor, from_last: Tensor) -> Tensor:
    spare = even.shape[1] - from_next.shape[1]
    return even - pad(from_next, 0, spare) - pad(from_last, 1, spare - 1)


class Spline:
    """In the basis of hat functions, whose *corners* are the knots and both ends."""

    def __init__(self, time: Tensor, mass: Tensor, knots: Tensor, z: Tensor) -> None:
        self.time, self.mass, self.knots = time, mass, knots
        self.run = pad(knots, 1, -1).cumsum(1)  # A knot ends its run.
        size, count = int(self.run[:, -1].max()) + 1, self.run[:, -1:]
        last = (mass > 0).sum(1, keepdim=True) - 1
        self.corner = pad(bounds(self.run, size)[1].minimum(last), 1, 0)
        self.inner = (slots(self.corner) > 0) & (slots(self.corner) <= count)
        self.z = take(z, self.corner) * self.inner

        at_corners = take(time, self.corner)
        self.inverse_step = ratio(torch.ones_like(at_corners[:, 1:]), at_corners.diff(dim=1))
        step = take(at_corners.diff(dim=1), self.run)
        self.share = ratio(time - take(at_corners, self.run), step) * (mass > 0)
        left, right = 1 - self.share, self.share
        gram = self._to_corners(mass * left, mass * right, left, right)
        self.gram = gram.masked_fill(gram == 0, 1)
        self.overlap = pool(mass * left * right, self.run, size)

        inner, inverse = self.inner, self.inverse_step
        own = -(pad(inverse, 1, 0) + pad(inverse, 0, 1)) * inner
        diagonal = _blocks(self.gram, own, own, -self.z.where(inner, 1))
        upper = _blocks(self.overlap, inverse * inner[:, 1:], inverse * inner[:, :-1], 0 * inverse)
        self._system = _BlockTridiagonal(diagonal, upper)

    def at_knots(self, force: Tensor) -> Tensor:
        """``u (B, S, d)``, but 0 between the knots."""
        return self._to_nodes(self._solve(force, None)[:, :, 1])

    def solve(self, force: Tensor, offset: Tensor | None = None) -> Bent:
        corners = self._solve(force, offset)
        x = self._interpolate(corners[:, :, 0])
        # u is the residuals' double sum, but for a line in each run, which the knots decide.
        shear = (force - self.mass[..., None] * x).cumsum(1)[:, :-1]
        sums = pad((self.time.diff(dim=1)[..., None] * shear).cumsum(1), 1, 0)
        between = sums - self._interpolate(take(sums, self.corner))
        u = between.masked_fill(self.knots[..., None], 0) + self._interpolate(corners[:, :, 1])
        return Bent(x * (self.mass > 0)[..., None], u * interior(self.mass)[..., None])

    def solve_along(self, unit: Tensor, rhs: Tensor, tol: float) -> Tensor:
        """Solve ``((E Eᵀ) ∘ M⁻¹) q = rhs (B, S)`` on the knots. The rows of ``E`` are ``unit``."""
        e = take(unit, self.corner) * self.inner[..., None]
        gram = _BlockTridiagonal(self.gram[..., None, None], self.overlap[..., None, None])

        def product(q: Tensor) -> Tensor:
            offset = q[..., None] * e
            return (e * self._system.solve(torch.stack([0 * e, -offset], 2))[:, :, 1]).sum(-1)

        def precondition(r: Tensor) -> Tensor:  # Exact when all kinks are parallel.
            u = r[..., None] * e
            x = gram.solve(change_of_slope(u, self.inverse_step)[:, :, None])[:, :, 0]
            return (e * change_of_slope(x, self.inverse_step)).sum(-1) + self.z * r

        rhs, limit = take(rhs, self.corner) * self.inner, 2 * e.shape[1] + SPARE_STEPS
        solved = conjugate_gradients(product, precondition, rhs, tol, limit, test_every=_BURST)
        return self._to_nodes(solved.solution[..., None])[..., 0]

    def _solve(self, force: Tensor, offset: Tensor | None) -> Tensor:
        load = self._to_corners(force, force, 1 - self.share[..., None], self.share[..., None])
        kinks = 0 * load if offset is None else -take(offset, self.corner) * self.inner[..., None]
        return self._system.solve(torch.stack([load, kinks], 2))

    def _to_corners(self, before: Tensor, after: Tensor, left: Tensor, right: Tensor) -> Tensor:
        size = self.corner.shape[1]
        return pool(before * left, self.run, size) + pool(after * right, self.run + 1, size)

    def _to_nodes(self, values: Tensor) -> Tensor:
        return take(values, self.run + 1).masked_fill(~self.knots[..., None], 0)

    def _interpolate(self, values: Tensor) -> Tensor:
        return torch.lerp(take(values, self.run), take(values, self.run + 1), self.share[..., None])


def _blocks(*entries: Tensor) -> Tensor:
    return torch.stack(entries, -1).unflatten(-1, (2, 2))


def interior(mass: Tensor) -> Tensor:
    """``(B, S)``: the nodes that have a neighbour on each side."""
    return pad(mass[:, 1:] > 0, 0, 1) & (slots(mass) > 0)


def change_of_slope(x: Tensor, inverse_step: Tensor) -> Tensor:
    """``D x`` at the interior nodes. It is also ``Dᵀ u``, for a ``u`` that is 0 elsewhere."""
    return pad(x.diff(dim=1) * inverse_step[..., None], 1, 1).diff(dim=1)


@dispatched
def solve_kinks(time: Tensor, mass: Tensor, z: Tensor, unit: Tensor, force: Tensor) -> Bent:
    """With the flat objective's Hessian: a kink is free along its ``unit``, and elastic across.

    The knots are where ``z > 0``.
    """
    spline = Spline(time, mass, z > 0, z)
    freed = spline.solve_along(unit, (unit * spline.at_knots(force)).sum(-1), HESSIAN_TOL)
    return spline.solve(force, -freed[..., None] * unit)
