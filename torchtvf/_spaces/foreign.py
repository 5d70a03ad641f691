"""Any other geoopt manifold, seen through our interface."""

import bisect
import copy
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._kernels.rows import EPS, ratio, sample, trailing
from .base import Refuse, Space

_NEEDED = ("dist", "logmap", "expmap")
# The base point of tangent coordinates need only be near the mean: this many points and steps.
_SAMPLE, _STEPS = 32, 8


class Foreign(Space):
    """Needs ``dist``, ``logmap`` and ``expmap``. It has no frames, and so no certificate."""

    _vectors_contract = False

    def __init__(self, manifold: geoopt.Manifold) -> None:
        super().__init__()
        state = [*manifold.parameters(), *manifold.buffers()]
        if any(x.ndim and x.is_floating_point() and x.dtype != torch.float64 for x in state):
            # Scalars promote by themselves, and copying would cut a learnable curvature's gradient.
            manifold = copy.deepcopy(manifold).double()
        self.manifold, self.name, self.ndim = manifold, manifold.name, manifold.ndim
        if not isinstance(self.ndim, int):
            raise TypeError(
                f"space has no ndim. Set {type(manifold).__name__}.ndim to a point's axes."
            )

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        # At equal points, many manifolds give a small positive distance and a NaN gradient.
        x, y = torch.broadcast_tensors(x, y)
        same = self._equal(x, y)
        x, y = (torch.where(self._keep(same, True), p.detach(), p) for p in (x, y))
        return self._keep(self.manifold.dist(x, y).masked_fill(same, 0), keepdim)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        x, y = torch.broadcast_tensors(x, y)
        return self.manifold.logmap(x, y).masked_fill(self._keep(self._equal(x, y), True), 0)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        x, u = torch.broadcast_tensors(x, u)
        still = self._keep(self._equal(u, torch.zeros_like(u)), True)
        return torch.where(still, x + u, self.manifold.expmap(x, u))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        try:
            return self.manifold.transp(x, y, v)
        except NotImplementedError:
            return self.proju(y, v)  # Enough to carry an optimiser's momentum.

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        # Without keepdim, geoopt's PoincareBall broadcasts its result wrongly.
        x, u, v = torch.broadcast_tensors(x, u, u if v is None else v)
        product = self.manifold.inner(x, u, v, keepdim=True)
        return self._keep(product.reshape(x.shape[: x.ndim - self.ndim]), keepdim)

    def projx(self, x: Tensor) -> Tensor:
        return self.manifold.projx(x)

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return self.manifold.proju(x, u)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        # geoopt's Lorentz writes to its argument.
        return self.manifold.egrad2rgrad(x, u.clone())

    def __repr__(self) -> str:
        return repr(self.manifold) if self.name else f"{type(self.manifold).__name__}()"

    def _arguments(self) -> tuple[Any, ...]:
        return (self.manifold,)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        return self.manifold._check_shape(shape, name)

    def _vectors(self, y: Tensor, weight: Tensor) -> Tensor:
        """Logarithms at a point near the mean, in a basis that is orthonormal there."""
        some, base = sample(y, weight, _SAMPLE), sample(y, weight, 1)
        for _ in range(_STEPS):
            # Half steps, since whole ones can overshoot where the curvature is negative.
            base = self.expmap(base, self.logmap(base, some).mean(1, keepdim=True) / 2)
        logs = self.logmap(base, y) * trailing(weight > 0, y)
        logs = logs.reshape(*weight.shape, -1)
        units = logs.abs().amax(1, keepdim=True)
        _, singular, right = torch.linalg.svd(ratio(logs, units), full_matrices=False)

        # Each of these is a sum of logarithms, and so tangent, which an axis need not be.
        basis = (singular[..., None] * right * units).reshape(len(y), -1, *y.shape[2:])
        gram = torch.stack([self.inner(base, basis, v) for v in basis.split(1, 1)], 1)
        values, vectors = torch.linalg.eigh(gram)
        axes = ratio(right.mT, singular[:, None] * (singular > EPS**0.5 * singular[:, :1])[:, None])
        return ratio(logs, units) @ (axes @ vectors * values.clamp(min=0).sqrt()[:, None])

    def _equal(self, x: Tensor, y: Tensor) -> Tensor:
        return (x == y)[..., None].flatten(-self.ndim - 1).all(-1)

    def _admit(self, y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
        flat, tol = y.detach().flatten(0, 1), max(eps**0.5, 1e-5)
        self._require_operations(flat[:1])
        judge = copy.deepcopy(self.manifold).double().to(y.device)

        def bad_among_first(count: int) -> bool:
            return not judge.check_point_on_manifold(flat[:count], atol=tol, rtol=tol)

        if len(flat) and bad_among_first(len(flat)):
            # geoopt judges a whole tensor at once, so search for the first bad point.
            first = bisect.bisect_left(range(1, len(flat) + 1), True, key=bad_among_first)
            refuse(
                torch.arange(len(flat), device=y.device).view(y.shape[:2]) == first,
                lambda _: f"is not a point of {self!r}. If it is only near one, apply its projx.",
            )
        return self.projx(y), y.new_full(y.shape[:2], EPS)

    def _require_operations(self, x: Tensor) -> None:
        """Products and scaled manifolds delegate, so only a call shows what is missing."""
        missing = []
        for operation, other in zip(_NEEDED, (x, x, torch.zeros_like(x)), strict=True):
            try:
                getattr(self.manifold, operation)(x, other)
            except NotImplementedError:
                missing.append(operation)
        if missing:
            raise TypeError(
                f"space is {self!r}, which has no {' and no '.join(missing)}. A fit needs dist, "
                "logmap and expmap: add them in a subclass, and test it with tvf.check_space."
            )
