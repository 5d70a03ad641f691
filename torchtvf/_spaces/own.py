"""A caller's own `Space`, with all that solvers need derived from its pointwise geometry."""

import inspect
import math

import torch
from torch import Tensor

from .._base import EPS, norm, ratio, trailing
from .base import Space
from .capabilities import Embedding, Format, Geometry, Refuse
from .euclidean import VECTORS
from .foreign import Foreign
from .own_frames import DerivedFrames, coordinates, tangent_basis

# A length is measured along these fractions of a point's size, and the steadiest is taken.
_PROBES = [8.0**-k for k in range(7)]


def require_points(space: Space, y: Tensor, refuse: Refuse) -> None:
    outside = ~space.contains(y.detach())
    refuse(outside, lambda _: f"is not a point of {space!r}. Correct it, or give it weight zero.")


class _Adapted(Foreign):
    manifold: Space

    @property
    def _format(self) -> Format:
        inherited = super()._format
        return inherited._replace(public=inherited.public or self.manifold)


class OwnChart(_Adapted):
    _geometry = Geometry(tangents=False)  # Only its model has them.

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        return self._call("geodesic", x, y, s=s)

    @property
    def _embedding(self) -> Embedding:
        restore = self.manifold.from_chart
        return Embedding(VECTORS, self._embed, lambda v, shape: restore(v), pull=self._pull)

    def _pull(self, x: Tensor, v: Tensor) -> Tensor:
        """The differential of ``from_chart``, by autograd."""
        tracked = torch.is_grad_enabled() and (x.requires_grad or v.requires_grad)
        with torch.inference_mode(False):
            at, along = self._embed(x.clone()), v.clone()
            return torch.autograd.functional.jvp(self.manifold.from_chart, at, along, tracked)[1]

    def _embed(self, x: Tensor) -> Tensor:
        v = self.manifold.to_chart(x)
        if v.shape[:-1] != x.shape[: x.ndim - self.ndim]:
            raise TypeError(
                f"{self!r}.to_chart gives shape {tuple(v.shape)} for {tuple(x.shape)}. It must put "
                "a point's coordinates along one last axis."
            )
        return v

    def _validate(self, y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
        v = self._embed(y.detach())
        require_points(self.manifold, y, refuse)
        return y, 4 * EPS * math.sqrt(v.shape[-1]) * v.abs().amax(-1)


class Own(_Adapted):
    """Without a transport it has no frames, and runs on the approximate solvers."""

    def __init__(self, manifold: Space) -> None:
        super().__init__(manifold)
        self.curvature = manifold.curvature

    @property
    def _geometry(self) -> Geometry:
        frames = DerivedFrames(self) if self.manifold._defines("transp") else None
        return super()._geometry._replace(frames=frames, measured=self.curvature is None)

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        x, y, v = torch.broadcast_tensors(x, y, v)
        return torch.where(self._keep(self._equal(x, y), True), v, super().transp(x, y, v))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return super().proju(*torch.broadcast_tensors(x, u))

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        x, u, w = torch.broadcast_tensors(x, u, u if v is None else v)
        if self.manifold._defines("inner"):
            if "keepdim" in inspect.signature(self.manifold.inner).parameters:
                return super().inner(x, u, w, keepdim=keepdim)
            return self._keep(self._call("inner", x, u, w), keepdim)
        if v is None:
            return self._keep(self._length(x, u).square(), keepdim)
        first, second = self._length(x, u), self._length(x, w)
        u, w = ratio(u, trailing(first, u)), ratio(w, trailing(second, w))
        cosine = (self._length(x, u + w).square() - self._length(x, u - w).square()) / 4
        return self._keep(first * second * cosine, keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        if self.manifold._defines("egrad2rgrad"):
            return super().egrad2rgrad(x, u)
        basis = tangent_basis(self, x.reshape(-1, *x.shape[x.ndim - self.ndim :]))
        basis = coordinates(basis, 2)
        return (basis.mT @ (basis @ u.reshape(len(basis), -1, 1))).reshape(x.shape)

    def _length(self, x: Tensor, u: Tensor) -> Tensor:
        """``dist(x, expmap(x, t u)) / t``, at a ``t`` neither past the cut locus nor round-off."""
        size, speed = (norm(coordinates(z, z.ndim - self.ndim)) for z in (x, u))
        t = ratio(size, speed).clamp(min=1) * trailing(x.new_tensor(_PROBES), size[None])
        lengths = self.dist(x, self.expmap(x, self._keep(t, True) * u)) / t
        change = (lengths.diff(dim=0) / lengths[1:]).abs().nan_to_num(torch.inf)
        return lengths.gather(0, change.argmin(0, keepdim=True))[0]

    def _validate(self, y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
        self._require_operations(y.detach().flatten(0, 1)[:1])
        require_points(self.manifold, y, refuse)
        y = self.projx(y)
        x, other = y.detach(), y.detach().roll(1, 1)
        distance, velocity = self.dist(x, other), norm(coordinates(self.logmap(x, other), 2))
        lost = ~(distance.isfinite() & velocity.isfinite())
        refuse(
            lost & lost.roll(-1, 1) if (lost & lost.roll(-1, 1)).any() else lost,
            lambda _: (
                f"has no finite distance or logarithm to its neighbour in {self!r}. If it is not a "
                "point, correct it; otherwise test the space with tvf.check_space."
            ),
        )
        return y, 8 * EPS * norm(coordinates(x, 2)) * ratio(distance, velocity)
