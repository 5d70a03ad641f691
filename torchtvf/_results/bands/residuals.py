"""The noise that draws reuse: the pilot's residuals, at the size that neighbours show."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import pad, pool, ratio, take, trailing
from ..._spaces import Space
from .spacing import Spacing

# A bend of the pilot beyond this many of the data's median ones is no noise.
_SIGNAL = 3.0
# The size of the noise is read in stretches of this many lags, each with the two beside it.
_STRETCH = 10
# Residuals that would have to grow by more than this say little of the noise.
_MOST_GROWTH = 2
# A residual of this many times the usual length near it is an outlier.
_FAR = 2.5


class Noise(NamedTuple):
    vectors: Tensor  # (B, n, *point): tangent at the pilot, and 0 at missing points
    is_outlier: Tensor  # (B, n)
    to_usual: Tensor  # (B, n): the factor that gives a vector the usual length of those near it

    @classmethod
    def about(cls, model: Space, pilot: Tensor, y: Tensor, at: Spacing) -> "Noise":
        vectors = _residuals(model, pilot, y, at)
        size, present = model.inner(pilot, vectors), (at.weight > 0).double()
        usual = ratio(_nearby(at.weight * size, at), _nearby(present, at))
        is_outlier = at.weight * size > _FAR**2 * usual
        ordinary = at.weight * ~is_outlier
        usual = ratio(_nearby(ordinary * size, at), _nearby(ordinary, at))
        return cls(vectors, is_outlier, ratio(usual, size).clamp(min=0).sqrt())


def _residuals(model: Space, pilot: Tensor, y: Tensor, at: Spacing) -> Tensor:
    """A pilot follows some of the noise, so its residuals are too small.

    They grow until they explain the *bends*: how far each point lies off the geodesic between its
    neighbours. Where the pilot follows nearly all of the noise, as at λ = 0, the bends stand in.
    """
    neighbours, residual = at.neighbours(), model.logmap(pilot, y)
    middle, bend, counts = _bends(model, pilot, y, at)
    seen = _nearby(counts * bend.square(), at)
    explained = _nearby(counts * neighbours.bend_variance(model.inner(pilot, residual)), at)

    grown = residual * trailing(ratio(seen, explained).clamp(min=1).sqrt(), residual)
    spread = neighbours.bend_variance(torch.ones_like(bend)).sqrt()
    bends = (residual - model.logmap(pilot, middle)) / trailing(spread, residual)
    followed = seen > _MOST_GROWTH**2 * explained
    return bends.where(trailing(followed, bends), grown) * trailing(at.weight > 0, grown)


def noise_variance(model: Space, pilot: Tensor, y: Tensor, at: Spacing) -> Tensor:
    """``(B,)``: the mean of a point's weight times its variance, as the bends show it."""
    _, bend, counts = _bends(model, pilot, y, at)
    expected = at.neighbours().bend_variance(torch.ones_like(bend)) * (counts > 0)
    return ratio((counts * bend.square()).sum(1), expected.sum(1))


def _bends(model: Space, pilot: Tensor, y: Tensor, at: Spacing) -> tuple[Tensor, Tensor, Tensor]:
    """Each point's place between its neighbours, its distance from it, and how that counts."""
    neighbours = at.neighbours()
    middle = neighbours.between(model, y)
    bend = model.dist(middle, y)
    usual = bend.where(at.weight > 0, torch.nan).nanmedian(1, keepdim=True).values
    is_noise = model.dist(neighbours.between(model, pilot), pilot) <= _SIGNAL * usual
    return middle, bend, at.weight * is_noise


def _nearby(x: Tensor, at: Spacing) -> Tensor:
    """For each point, the sum over its stretch and the two beside it."""
    stretch = at.step.clamp(min=0) // (_STRETCH * at.lag)
    sums = pad(pool(x, stretch, x.shape[1]), 1, 1)
    return take(sums[:, :-2] + sums[:, 1:-1] + sums[:, 2:], stretch)
