"""The curve that stands in for the truth: the result's own pilot, unless a smoother does better.

Steps that follow a smooth curve, or a fit at too large a λ, are biased. Draws about such steps
would not show it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import bounds, number_segments, pad, ratio, slots, take, trailing
from ..._inputs.series import any_entry
from ..._spaces import Space
from .recipe import PER_PLACE, Recipe
from .residuals import noise_variance
from .spacing import Spacing, observed_span

# Twicing turns a triangular kernel K into 2 K − K * K, whose peak is this many times as high.
_TWICED = 4 / 3
# A smoother's error is its variance, and about as much again in squared bias.
_WITH_BIAS = 2
_POINTS_PER_JUMP = 8
_SIZE_GRID = 2**20


class Pilot(NamedTuple):
    points: Tensor  # (B, n, *point)
    is_smoother: Tensor  # (B,)
    # (B, n): a smoother's own squared error, over the noise's. Draws repeat the error of the
    # result's pilot already, so this counts for the share of the score that the smoother gains.
    doubt: Tensor


def best_pilot(recipe: Recipe, at: Spacing) -> Pilot:
    """By Mallows' Cp, among the result's own and smoothers of every width.

    Each smoother keeps the 0, 1, 2, 4, ... largest jumps of the result's pilot.
    """
    model, own = recipe.model, recipe.pilot
    y, count = _without_outliers(recipe), (at.weight > 0).sum(1)
    # Under dependent noise, a parameter fits the noise of all the points within a lag.
    price = 2 * noise_variance(model, own, y, at) * at.lag[:, 0] * count / at.length[:, 0]

    def score(points: Tensor, parameters: Tensor) -> Tensor:
        return (at.weight * model.dist(points, y).square()).sum(1) + price * parameters

    least = own_score = score(own, recipe.parameters)
    best = Pilot(own, count < 0, torch.zeros_like(at.weight))
    for kept in _largest_jumps(model, own, at.weight > 0):
        for reach, smooth, leverage in _smoothed(model, y, at.weight, kept):
            points, parameters = take(smooth, at.middle), leverage.sum(1) + PER_PLACE * kept.sum(1)
            found = score(points, parameters)
            better = (found < least) & (reach <= count)
            doubt = (_WITH_BIAS * leverage * at.lag).clamp(max=1) * (1 - found / own_score)[:, None]
            least = found.where(better, least)
            best = Pilot(
                points.where(trailing(better, points), best.points),
                best.is_smoother | better,
                doubt.where(better[:, None], best.doubt),
            )
    return best


def _without_outliers(recipe: Recipe) -> Tensor:
    """Under Huber's cost, the data are drawn in to within δ of the result's pilot."""
    if (huber := recipe.series.huber) is None:
        return recipe.y
    share = (huber[:, None] / recipe.model.dist(recipe.pilot, recipe.y)).clamp(max=1)
    return recipe.model.geodesic(recipe.pilot, recipe.y, share)


def _largest_jumps(model: Space, pilot: Tensor, present: Tensor) -> Iterator[Tensor]:
    """Masks ``(B, n)`` of the points that follow them."""
    before, after = pilot[:, :-1], pilot[:, 1:]
    size = pad(model.dist(before, after) * any_entry(before != after), 1, 0)
    size = size * (slots(size) <= observed_span(present)[1])
    # A straight piece has equal steps, among which round-off must not choose.
    coarse = (_SIZE_GRID * ratio(size, size.amax(1, keepdim=True))).round()
    rank = coarse.argsort(dim=1, descending=True, stable=True).argsort(1)
    most = (size > 0).sum(1).minimum(present.sum(1) // _POINTS_PER_JUMP)
    yield rank < 0
    for power in range((2 * int(most.max()) - 1).bit_length()):
        yield rank < most.clamp(max=2**power)[:, None]


class _Smoothed(NamedTuple):
    reach: int  # of the kernel, in points
    points: Tensor
    leverage: Tensor  # (B, n): each point's share in its own value


def _smoothed(model: Space, y: Tensor, weight: Tensor, kept: Tensor) -> Iterator[_Smoothed]:
    """Ever wider kernel means between the ``kept`` jumps, by geodesics alone.

    Tukey's twicing, which adds back what a second smoothing takes, undoes most of their bias.
    """
    piece, size = number_segments(kept)
    ends = tuple(take(end, piece).clamp(*observed_span(weight)) for end in bounds(piece, size))
    once, mass = y, weight
    for passes in range(1, y.shape[1].bit_length()):
        once, mass = _widen(model, once, mass, ends, 2 ** (passes - 1))
        twice, again = once, weight
        for power in range(passes):
            twice, again = _widen(model, twice, again, ends, 2**power)
        points = model.expmap(once, -model.logmap(once, twice))
        yield _Smoothed(2**passes, points, _TWICED * ratio(weight, mass))


def _widen(
    model: Space, x: Tensor, mass: Tensor, ends: tuple[Tensor, ...], shift: int
) -> tuple[Tensor, Tensor]:
    """From triangular kernels that reach ``shift`` points to those of twice the reach."""
    own, (first, last) = slots(mass).clamp(*ends), ends
    before, after = (own - shift).maximum(first), (own + shift).minimum(last)
    early = take(mass, before) * (own - shift >= first) / 2
    late = take(mass, after) * (own + shift <= last) / 2
    sides = model.geodesic(take(x, before), take(x, after), ratio(late, early + late))
    total = early + mass + late
    return model.geodesic(x, sides, ratio(early + late, total)), total
