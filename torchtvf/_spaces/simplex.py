"""Compositions: shares of a whole, mapped to the sphere by their square roots."""

import torch
from torch import Tensor

from .._base import EPS, ratio
from .capabilities import Embedding, Format, Refuse
from .chart import Chart
from .features import shares
from .sphere import DIRECTIONS


def _shares(x: Tensor) -> Tensor:
    # Through the total, a zero part would get a gradient after all.
    x = x.masked_fill(x == 0, 0)
    return x / x.sum(-1, keepdim=True)


def _explain(parts: Tensor) -> str:
    if parts.min() < 0:
        return (
            f"has a negative part ({parts.min():.6g} at position {int(parts.argmin())}). Parts are "
            "shares, percentages or counts; if this is round-off, clamp it: y.clamp(min=0)."
        )
    return "is all zeros, so it has no shares. Give it weight zero to mark it as missing."


def _roots(x: Tensor) -> Tensor:
    shares = _shares(x)
    zero = shares == 0
    return shares.masked_fill(zero, 1).sqrt().masked_fill(zero, 0)


def _positive(x: Tensor) -> Tensor:
    """The nearest roots of shares, for directions that are further out than round-off."""
    outside = x.amin(-1, keepdim=True) < -64 * EPS
    if not outside.any():
        return x
    corner = torch.zeros_like(x).scatter_(-1, x.argmax(-1, keepdim=True), 1)
    clipped = torch.where(x.amax(-1, keepdim=True) > 0, x.clamp(min=0), corner)
    return torch.where(outside, DIRECTIONS.projx(clipped), x)


def _validate(y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
    refuse((y < 0).any(-1) | (y == 0).all(-1), _explain)
    return _shares(y), torch.full_like(y[..., 0], 4 * EPS)


class Simplex(Chart):
    """Non-negative parts ``(k,)``; the distance is the angle between the roots of their shares.

    Shares, percentages and counts all serve as points. The root has no finite slope at 0, so a
    zero part gets gradient 0 and carries no tangent: leave a face by `geodesic`, not `expmap`.

    Example:
        >>> import torchtvf as tvf
        >>> votes = [[60, 30, 10], [6, 3, 1], [20, 30, 50], [2, 3, 5]]
        >>> tvf.fit(votes, tvf.Simplex(), lam=0.05).jumps
        tensor([2])
    """

    name = "Simplex"
    ndim = 1
    _format = Format(_validate, picture="shares", features=shares)
    _embedding = Embedding(
        DIRECTIONS,
        embed=_roots,
        restore=lambda x, shape: x.square(),
        push=lambda x, u: ratio(u, 2 * _roots(x)),
        pull=lambda x, v: 2 * _roots(x) * v,
        pull_adjoint=lambda x, v: 2 * _roots(x) * v,
        project=_positive,
    )

    def projx(self, x: Tensor) -> Tensor:
        return _shares(x.clamp(min=0))

    def proju(self, x: Tensor, u: Tensor) -> Tensor:
        return u - _shares(x) * u.sum(-1, keepdim=True)

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if not shape or shape[-1] < 2:
            return False, (
                f"{name} has shape {tuple(shape)}, but a composition needs 2 or more parts along "
                "the last axis. Pass a single share p as (p, 1 - p)."
            )
        return True, None
