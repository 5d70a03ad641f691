"""Distributions on the line, as quantile functions."""

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._base import EPS, with_value
from .._validation import as_tensor
from .capabilities import Embedding, Format, Refuse
from .chart import Chart
from .euclidean import VECTORS
from .features import Features, Labels, quantiles
from .isotonic import isotonic


class Wasserstein(Chart):
    """Distributions on a line, as quantile functions ``(m,)`` that never fall.

    The distance is ``sqrt(Σ width · (q − q')²)``, in the data's units. ``projx`` is isotonic
    regression, and ``expmap`` applies it where a step would leave the space.

    Args:
        probs: The quantiles' levels ``(m,)``. A level's cell ends halfway to its neighbours, and
            the outer cells reach 0 and 1. By default ``(k + 0.5) / m``, each of width ``1 / m``.

    Example:
        >>> import torchtvf as tvf
        >>> early, late = [60, 70, 80], [65, 75, 85]
        >>> round(tvf.fit([early, late], tvf.Wasserstein(), lam=0).jump_sizes.item(), 6)
        5.0
    """

    name = "Wasserstein"
    ndim = 1

    def __init__(self, probs: Tensor | ArrayLike | None = None) -> None:
        super().__init__()
        # Not a buffer: Module.half() must not change the metric.
        self.probs = None if probs is None else _check_probs(probs)
        self._arguments = repr((None if self.probs is None else self.probs.tolist(),))

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        return self.projx(x + u)

    def projx(self, x: Tensor) -> Tensor:
        return isotonic(x, self._width(x))

    def extra_repr(self) -> str:
        return "" if self.probs is None else f"probs=<{len(self.probs)} levels>"

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if shape and self.probs is not None and shape[-1] != len(self.probs):
            return False, (
                f"{name} has {shape[-1]} quantiles, but probs has {len(self.probs)} levels. "
                "Give one quantile for each level, along the last axis."
            )
        return super()._check_shape(shape, name)

    def _width(self, like: Tensor) -> Tensor:
        if self.probs is None:
            return like.new_full(like.shape[-1:], 1 / like.shape[-1])
        inner = (self.probs[1:] + self.probs[:-1]) / 2
        return inner.diff(prepend=inner.new_zeros(1), append=inner.new_ones(1)).to(like)

    @property
    def _format(self) -> Format:
        return Format(_validate, picture="densities", features=self._features)

    def _features(self, x: Tensor, labels: Labels) -> Features:
        even = (torch.arange(x.shape[1], device="cpu") + 0.5) / x.shape[1]
        return quantiles(x, even if self.probs is None else self.probs)

    @property
    def _embedding(self) -> Embedding:
        return Embedding(
            VECTORS,
            embed=lambda x: x * self._width(x).sqrt(),
            restore=lambda x, shape: _monotone(x / self._width(x).sqrt()),
            push=lambda x, u: u * self._width(u).sqrt(),
            pull=lambda x, v: v / self._width(v).sqrt(),
            pull_adjoint=lambda x, v: v / self._width(v).sqrt(),
            project=self._uncross,
        )

    def _uncross(self, x: Tensor) -> Tensor:
        """Falls of round-off are left to `_monotone`, which keeps tied quantiles' gradients."""
        root = self._width(x).sqrt()
        q = x / root
        crossed = (_monotone(q) - q).amax(-1, True) > 64 * EPS * q.abs().amax(-1, True)
        return torch.where(crossed, self.projx(q) * root, x) if crossed.any() else x


def _validate(y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
    monotone = _monotone(y)
    size = y.detach().abs().amax(-1)
    refuse((monotone - y).amax(-1) > min(64 * eps, 1e-2) * size, _explain_decrease)
    return monotone, 2 * EPS * size


def _monotone(q: Tensor) -> Tensor:
    """Remove decreases of round-off. cummax's own gradient would merge tied quantiles."""
    return with_value(q.detach().cummax(-1).values, q)


def _explain_decrease(q: Tensor) -> str:
    k = int(q.diff().argmin())
    return (
        f"is not a quantile function: it falls from {q[k]:.6g} to {q[k + 1]:.6g} at position "
        f"{k + 1}. Convert densities with tvf.data.quantiles_from_densities, and samples with "
        "tvf.data.quantiles_from_samples."
    )


def _check_probs(probs: Tensor | ArrayLike) -> Tensor:
    levels = as_tensor(probs, "probs").detach().to("cpu", copy=True).to(torch.float64)
    if levels.ndim != 1 or not len(levels):
        raise ValueError(
            f"probs has shape {tuple(levels.shape)}. Give one level for each quantile."
        )
    bad = ~((levels >= 0) & (levels <= 1))
    bad[1:] |= levels.diff() <= 0
    if bad.any():
        k = int(bad.nonzero()[0])
        raise ValueError(
            f"probs[{k}] is {levels[k]:g}. Levels must rise strictly and lie between 0 and 1: "
            "sort them, and divide percentages by 100."
        )
    return levels
