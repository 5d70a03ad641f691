"""From a change between two windows to its row, by the likelihoods of the two regimes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..features import CHUNK, Profile
from .windows import Rows, shrunk

_DEGREES = 5  # of Student's distribution
_MARGIN = 2  # windows beyond a change's interval, in which it is sought too
_CONTEXT = 24  # windows on each side, from which the evidence's own noise is read


class _Student(NamedTuple):
    mean: Tensor
    whiten: Tensor
    log_size: Tensor

    @classmethod
    def of(cls, rows: Rows, whiten: Tensor, start: int, stop: int) -> "_Student":
        origin, step = rows.take(start, start + 1), max(CHUNK // rows.width, 1)
        total, squares = whiten.new_zeros(whiten.shape[1]), whiten.new_zeros(())
        for first in range(start, stop, step):
            part = (rows.take(first, min(first + step, stop)) - origin) @ whiten
            total, squares = total + part.sum(0), squares + part.T @ part
        mean = total / (stop - start)
        lower = torch.linalg.cholesky(
            shrunk(squares / (stop - start) - mean.outer(mean), stop - start)
        )
        inverse = torch.linalg.solve_triangular(lower.T, whiten, upper=True, left=False)
        return cls(
            origin @ inverse + torch.linalg.solve(lower, mean),
            inverse,
            lower.diagonal().log().sum(),
        )

    def log_density(self, x: Tensor) -> Tensor:
        square = (x @ self.whiten - self.mean).square().sum(1)
        power = (_DEGREES + self.whiten.shape[1]) / 2
        return -self.log_size - power * (square / (_DEGREES - 2)).log1p()


def place(
    rows: Rows, whiten: Tensor, jumps: list[int], intervals: list[list[int]]
) -> list[Profile]:
    """``jumps`` and ``intervals`` count windows. No change passes half way to the next."""
    window, profiles = rows.window, []
    edges = [0, *(window * jump for jump in jumps), len(rows.place)]
    after = _Student.of(rows, whiten, edges[0], edges[1]) if jumps else None
    for j, (earliest, latest) in enumerate(intervals):
        start, now, stop = edges[j : j + 3]
        before, after = after, _Student.of(rows, whiten, now, stop)
        assert before is not None
        low = max(window * (earliest - _MARGIN), (start + now) // 2 + 1)
        high = min(window * (latest + _MARGIN), (now + stop) // 2 - 1)
        first = min(low, max(start, now - _CONTEXT * window))
        x = rows.take(first, max(high, min(stop, now + _CONTEXT * window)))
        ratio = after.log_density(x) - before.log_density(x)
        lost = torch.cat([ratio.new_zeros(1), ratio.cumsum(0)])[low - first : high - first + 1]
        best = low - first + int(lost.argmin())
        noise = max(_overdispersion(part, window) for part in (-ratio[:best], ratio[best:]))
        profiles.append(Profile(low, 2 * (lost - lost.min()) / noise))
    return profiles


def _overdispersion(evidence: Tensor, window: int) -> float:
    """For a true likelihood, its long-run variance is twice its mean. Dependence raises that."""
    if len(evidence) < 2 * window:
        return 1.0
    sums = evidence.unfold(0, window, window).sum(1)
    # A row that falls on the wrong side is misleading only by how far it is below the mean.
    variance = 2 * (sums - sums.mean()).clamp(max=0).square().mean()
    return max(float(variance / (2 * sums.mean().clamp(min=0.1))), 1.0)
