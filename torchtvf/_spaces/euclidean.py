"""Scalars, vectors and arrays."""

import functools
import math

import torch
from torch import Tensor

from .._base import EPS, norm
from .base import Space
from .capabilities import Embedding, Format, Geometry, Refuse
from .flat_frames import FlatFrames


class Euclidean(Space):
    """Arrays, with the norm of the difference as distance.

    Args:
        ndim: A point is this many last axes. A 1-D ``y`` is a series of scalars; for a batch of
            those, use 0.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.fit([[0, 0, 1], [2, 5, 5]], tvf.Euclidean(0), lam=0.1).n_jumps
        tensor([1, 1])
    """

    name = "Euclidean"
    ndim = 1
    reversible = True
    _geometry = Geometry(FlatFrames(), flat=True, fused="flat")

    def __init__(self, ndim: int = 1) -> None:
        super().__init__()
        if not isinstance(ndim, int) or isinstance(ndim, bool):
            raise TypeError(f"ndim is {ndim!r}. Give the number of axes of a point, as an int.")
        if ndim < 0:
            raise ValueError(f"ndim is {ndim}. Give the number of axes of a point: 0 or more.")
        self.ndim = ndim
        self._arguments = repr((ndim,))

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._keep(norm(self._embed(x - y)), keepdim)

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        return torch.lerp(x, y, self._per_point(s, x))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return x + u

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return y - x

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return torch.broadcast_tensors(x, y, v)[2]

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        product = self.proju(x, u * (u if v is None else v))
        return self._keep(self._embed(product).sum(-1), keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self.proju(x, u)

    def extra_repr(self) -> str:
        return "" if self.ndim == 1 else f"ndim={self.ndim}"

    @functools.cached_property
    def _format(self) -> Format:
        return Format(self._validate, scalars=self.ndim == 1)

    @functools.cached_property
    def _embedding(self) -> Embedding:
        return Embedding(
            VECTORS,
            embed=self._embed,
            restore=lambda x, shape: x.reshape(x.shape[:-1] + shape),
            pull=lambda x, v: v.reshape(x.shape),
        )

    def _embed(self, x: Tensor) -> Tensor:
        return x.flatten(-self.ndim) if self.ndim else x[..., None]

    def _validate(self, y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
        sizes = y.detach().abs()
        largest = sizes.flatten(2).amax(2) if self.ndim else sizes
        return y, largest.mul_(EPS * math.sqrt(y.shape[2:].numel()))


VECTORS, SCALARS = Euclidean(), Euclidean(0)
