"""Spaces that are another space in disguise."""

import abc

from torch import Tensor

from .base import Space


class Chart(Space):
    """A space whose whole geometry is pulled back from `_model` through `_embed`."""

    @abc.abstractmethod
    def _push(self, x: Tensor, u: Tensor) -> Tensor:
        """The differential of `_embed` at ``x``."""

    @abc.abstractmethod
    def _pull(self, x: Tensor, v: Tensor) -> Tensor:
        """The inverse of `_push`."""

    @abc.abstractmethod
    def _pull_adjoint(self, x: Tensor, v: Tensor) -> Tensor:
        """The transpose of `_pull`: a Euclidean gradient here, as one in the model."""

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        return self._keep(self._model.dist(self._embed(x), self._embed(y)), keepdim)

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        return self._like(self._model.geodesic(self._embed(x), self._embed(y), s), x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self._like(self._model.expmap(self._embed(x), self._push(x, u)), x)

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        return self._pull(x, self._model.logmap(self._embed(x), self._embed(y)))

    def transp(self, x: Tensor, y: Tensor, v: Tensor) -> Tensor:
        return self._pull(y, self._model.transp(self._embed(x), self._embed(y), self._push(x, v)))

    def inner(
        self, x: Tensor, u: Tensor, v: Tensor | None = None, *, keepdim: bool = False
    ) -> Tensor:
        pushed = self._push(x, u)
        other = pushed if v is None else self._push(x, v)
        return self._keep(self._model.inner(self._embed(x), pushed, other), keepdim)

    def egrad2rgrad(self, x: Tensor, u: Tensor) -> Tensor:
        return self._pull(x, self._model.egrad2rgrad(self._embed(x), self._pull_adjoint(x, u)))

    def _like(self, embedded: Tensor, x: Tensor) -> Tensor:
        return self._restore(embedded, x.shape[x.ndim - self.ndim :])
