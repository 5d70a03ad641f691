"""The wild bootstrap: new data about a pilot, fitted as one batch, in slices."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._base import DEVICE_SLICE, ratio, take, trailing
from ..._optim import select
from ..._spaces import Space
from .drift import without_drift
from .multipliers import multipliers
from .pilot import Pilot, best_pilot
from .recipe import Recipe, nearest_points
from .residuals import Noise
from .spacing import Spacing

DRAWS = 200
_CPU_SLICE = 2**20  # in entries of the draws' points


def require_tangents(space: Space) -> None:
    if not space._embedding.model._geometry.tangents:
        raise ValueError(
            f"Draws reflect and stretch the residuals, which needs tangent vectors, and "
            f"{space._format.public or space!r} has none. For how sure a change is, use the "
            "p_values and jump_intervals() of tvf.detect."
        )


def fewest_draws(level: float) -> int:
    return math.ceil(round(level / (1 - level), 6))


def rank_of(level: float, draws: int) -> int:
    """One more error is below the one of this rank, from 1, with a chance of ``level`` or more."""
    if draws < fewest_draws(level):
        raise ValueError(
            f"level is {level:g}, which {draws} draws cannot show. Give "
            f"draws={fewest_draws(level)} or more."
        )
    return min(max(math.ceil(round(level * (draws + 1), 6)), 1), draws)


class Drawn(NamedTuple):
    """A slice of the draws. Points are ``(R, n, *point)``, in time order."""

    draw: Tensor  # (R,), as is `row`
    row: Tensor
    values: Tensor  # in the series' own space
    truth: Tensor  # in its model: the pilot, moved by its own likely error


class Bootstrap(NamedTuple):
    recipe: Recipe
    at: Spacing
    pilot: Pilot
    noise: Noise
    keys: tuple[int, int]  # of the random streams: for the noise, and for the pilot's doubt

    @classmethod
    def of(cls, recipe: Recipe, gap: Tensor | int, seed: int) -> "Bootstrap":
        """``gap`` is a number that was given, or an estimate ``(B,)``."""
        timeline = recipe.series.timeline
        if isinstance(gap, Tensor):
            gap = without_drift(recipe.model, recipe.y, timeline, gap)
        at = Spacing.of(timeline, gap)
        pilot = best_pilot(recipe, at)
        noise = Noise.about(recipe.model, pilot.points, recipe.y, at)
        first, second = np.random.SeedSequence(seed).generate_state(2, np.uint64).tolist()
        return cls(recipe, at, pilot, noise, (first, second))

    def curves(self, draws: int) -> Tensor:
        """``(draws, B, n, *point)``, in the caller's order and dtype."""
        series = self.recipe.series
        curves = series.data.new_empty(draws, *series.points.shape)
        for drawn in self._slices(draws):
            draw, row = (index.to(curves.device) for index in (drawn.draw, drawn.row))
            curves[draw, row] = series.export(self._unsort(drawn.values, drawn.row))
        return curves

    def radius(self, draws: int, rank: int) -> Tensor:
        """``(*batch, n)``: the draws' error of this rank. Only unfinished series keep theirs."""
        series, embedding = self.recipe.series, self.recipe.series.space._embedding
        radii, waiting = [], []
        for drawn in self._slices(draws):
            waiting.append(embedding.model.dist(embedding.embed(drawn.values), drawn.truth))
            if sum(map(len, waiting)) >= draws:
                errors = torch.cat(waiting)
                whole = len(errors) // draws * draws
                radii.append(errors[:whole].unflatten(0, (-1, draws)).kthvalue(rank, 1).values)
                waiting = [errors[whole:]]
        return series.export(series.timeline.unsort(torch.cat(radii)))

    def with_truths(self, draws: int) -> Iterator[tuple[Tensor, Tensor]]:
        """Slices of the draws and of the curves that they estimate, ordered like ``y``."""
        for drawn in self._slices(draws):
            truth = nearest_points(self.recipe.series, drawn.truth, drawn.row)
            yield self._unsort(drawn.values, drawn.row), self._unsort(truth, drawn.row)

    def _slices(self, draws: int) -> Iterator[Drawn]:
        """Series by series, so that each is soon finished."""
        y = self.recipe.y
        total = draws * len(y)
        size = max((_CPU_SLICE if y.is_cpu else DEVICE_SLICE) // y[0].numel(), 1)
        for start in range(0, total, size):
            index = torch.arange(start, min(start + size, total), device=y.device)
            draw, row = index % draws, index // draws
            truth, data = self._simulate(draw, row)
            if self.recipe.unit is not None:
                truth = truth * self.recipe.unit[row]
            yield Drawn(draw, row, self.recipe.fit(data, row), truth)

    def _simulate(self, draw: Tensor, row: Tensor) -> tuple[Tensor, Tensor]:
        """For each draw, the curve that it is measured against, and its data."""
        model = self.recipe.model
        at, pilot, noise = select((self.at, self.pilot, self.noise), row)
        # Signs keep the noise's tails, and do where many residuals are averaged. Few need normal
        # factors to vary enough, which an outlier must be spared.
        only_signs = noise.is_outlier | (~pilot.is_smoother[:, None] & (at.lag == 1))

        def moved(key: int, size: Tensor | float) -> Tensor:
            factor = size * multipliers(key, draw, at, only_signs)
            return model.expmap(pilot.points, noise.vectors * trailing(factor, noise.vectors))

        data = moved(self.keys[0], 1)
        if not pilot.is_smoother.any():
            return pilot.points, data
        doubt = pilot.doubt.sqrt() * noise.to_usual
        if (huber := self.recipe.series.huber) is not None:  # Lesser outliers hide beside others.
            most = ratio(huber[row, None], model.inner(pilot.points, noise.vectors).sqrt())
            doubt = doubt.minimum(most)
        truth = take(moved(self.keys[1], doubt), at.middle)
        return truth.where(trailing(pilot.is_smoother, truth), pilot.points), data

    def _unsort(self, x: Tensor, row: Tensor) -> Tensor:
        order = self.recipe.series.timeline.order
        return x if order is None else take(x, order.argsort(1)[row])
