"""From a change between two windows to its row, by the likelihoods of the two regimes."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ...._noise import USUAL_ALPHA
from ...._segmentation import critical_fall
from ..features import CHUNK, Profile
from .windows import Rows, ridge

_DEGREES = 5  # of Student's distribution
_MARGIN = 2  # windows beyond a change's interval, in which it is sought too
_CONTEXT = 24  # windows on each side, from which the evidence's own noise is read

_Reader = Callable[[int, int], Tensor]  # the whitened rows from one to another


class _Student(NamedTuple):
    mean: Tensor
    whiten: Tensor
    log_size: Tensor

    @classmethod
    def of(cls, read: _Reader, added: Tensor, start: int, stop: int) -> "_Student":
        """``added`` has the whitened pseudocounts."""
        origin, count = read(start, start + 1)[0], stop - start
        total, squares = torch.zeros_like(origin), origin.new_zeros(())
        for first in range(start, stop, step := max(CHUNK // len(origin), 1)):
            part = read(first, min(first + step, stop)) - origin
            total, squares = total + part.sum(0), squares + part.T @ part
        mean = total / count
        covariance = squares / count - mean.outer(mean) + added.T @ added
        covariance.diagonal().add_(ridge(covariance.trace(), count))
        lower = torch.linalg.cholesky(covariance)
        return cls(origin + mean, lower.inverse().T, lower.diagonal().log().sum())

    def log_density(self, x: Tensor) -> Tensor:
        square = ((x - self.mean) @ self.whiten).square().sum(1)
        power = (_DEGREES + len(self.mean)) / 2
        return -self.log_size - power * (square / (_DEGREES - 2)).log1p()


def place(
    rows: Rows, whiten: Tensor, jumps: list[int], intervals: list[list[int]]
) -> list[Profile]:
    """``jumps`` and ``intervals`` count windows. No change passes half way to the next.

    A regime's mean helps to place a change, unless a level steps or drifts within the regime, and
    then it misleads. So each change is placed with the levels and without.
    """
    added = rows.pseudocounts() @ whiten
    readers = (partial(read, rows, whiten) for read in (_with_levels, _without_levels))
    ways = [_profiles(rows, read, added, jumps, intervals) for read in readers]
    return [_choose(*both) for both in zip(*ways, strict=True)]


def _choose(levelled: Profile, plain: Profile) -> Profile:
    """The levels count only if they point to a row that is plausible without them."""
    fall = float(plain.fall[levelled.fall.argmin()])
    return levelled if fall <= critical_fall(USUAL_ALPHA) else plain


def _with_levels(rows: Rows, whiten: Tensor, start: int, stop: int) -> Tensor:
    return rows.take(start, stop) @ whiten


def _without_levels(rows: Rows, whiten: Tensor, start: int, stop: int) -> Tensor:
    """Each row less the mean of the windows before it and after it.

    Beside a step the two disagree, and the nearer one is on the row's own side.
    """
    window, count = rows.window, len(rows.place)
    first = max(min(start, count - window) - window, 0)
    x = rows.take(first, min(max(stop, window) + window, count))
    x = (x - x[:1]) @ whiten
    total = torch.cat([torch.zeros_like(x[:1]), x.cumsum(0)])
    means = (total[window:] - total[:-window]) / window
    row = torch.arange(start - first, stop - first, device=x.device)
    x = x[start - first : stop - first]
    past, future = (x - means[at.clamp(0, len(means) - 1)] for at in (row - window, row + 1))
    nearer = past.where((past.norm(dim=1) < future.norm(dim=1))[:, None], future)
    agree = (past - future).norm(dim=1) < nearer.norm(dim=1)
    return ((past + future) / 2).where(agree[:, None], nearer)


def _profiles(
    rows: Rows, read: _Reader, added: Tensor, jumps: list[int], intervals: list[list[int]]
) -> Iterator[Profile]:
    if not jumps:
        return
    window = rows.window
    edges = [0, *(window * jump for jump in jumps), len(rows.place)]
    regimes = (
        _Student.of(read, added, *_inner(*ends, window)) for ends in itertools.pairwise(edges)
    )
    for j, (before, after) in enumerate(itertools.pairwise(regimes)):
        (start, now, stop), (earliest, latest) = edges[j : j + 3], intervals[j]
        low = max(window * (earliest - _MARGIN), (start + now) // 2 + 1)
        high = min(window * (latest + _MARGIN), (now + stop) // 2 - 1)
        first = min(low, max(start, now - _CONTEXT * window))
        x = read(first, max(high, min(stop, now + _CONTEXT * window)))
        ratio = after.log_density(x) - before.log_density(x)
        lost = torch.cat([ratio.new_zeros(1), ratio.cumsum(0)])[low - first : high - first + 1]
        best = low - first + int(lost.argmin())
        noise = max(_overdispersion(part, window) for part in (-ratio[:best], ratio[best:]))
        yield Profile(low, 2 * (lost - lost.min()) / noise)


def _inner(start: int, stop: int, window: int) -> tuple[int, int]:
    """A regime less its end windows. Their rows are in doubt, and would vote for where they are."""
    end = min(window, (stop - start) // 4)
    return start + end, stop - end


def _overdispersion(evidence: Tensor, window: int) -> float:
    """For a true likelihood, its long-run variance is twice its mean. Dependence raises that."""
    if len(evidence) < 2 * window:
        return 1.0
    sums = evidence.unfold(0, window, window).sum(1)
    # A row that falls on the wrong side is misleading only by how far it is below the mean.
    variance = 2 * (sums - sums.mean()).clamp(max=0).square().mean()
    return max(float(variance / (2 * sums.mean().clamp(min=0.1))), 1.0)
