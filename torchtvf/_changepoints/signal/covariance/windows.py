"""The covariances of a recording's disjoint windows, and their logarithms."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...._backends.torch.matrices import compose, eigh
from ...._base import ratio
from ..features import CHUNK
from ..reader import Source
from .spikes import beside, without_spikes

# In whitened units. A window of constant rows gets this variance, and so has a logarithm.
_LEAST_VARIANCE = 1e-8
# Directions with less than this share of the largest variance are sums of the others.
_DEPENDENT = 1e-10
# A window counts for at most this many times the larger variance of its two neighbours.
_LONE = 4.0
# From this many dimensions on, the overall size has at most so many times the others' mean noise.
_MANY, _LOUDEST = 50, 6.0


class Rows(NamedTuple):
    """The rows that can be used, numbered from 0. Each is joined by the ``lags`` before it."""

    clean: Tensor  # this and the next two are the fields of `Cleaned`
    scale: Tensor
    event: Tensor
    place: Tensor  # each one's row in `clean`
    row: Tensor  # and in the recording
    lags: int
    window: int

    @classmethod
    def of(cls, source: Source, lags: int, window: int) -> "Rows":
        index = source.present.nonzero()[:, 0]
        place = (index[lags:] - index[: max(len(index) - lags, 0)] == lags).nonzero()[:, 0] + lags
        return cls(*without_spikes(source.x, index, window), place, index[place], lags, window)

    @property
    def width(self) -> int:
        return len(self.scale) * (self.lags + 1)

    def take(self, start: int, stop: int) -> Tensor:
        back = torch.arange(self.lags + 1, device=self.place.device)
        return self.clean[self.place[start:stop, None] - back].flatten(1)

    def windows(self) -> Iterator[tuple[slice, Tensor]]:
        """Some whole windows at a time: which, and for each an ``X`` of covariance ``XᵀX``."""
        count = len(self.place) // self.window
        step = max(CHUNK // (self.width * max(self.width, self.window)), 1)
        for first in range(0, count, step):
            last = min(first + step, count)
            rows = self.take(first * self.window, last * self.window)
            windows = rows.unflatten(0, (-1, self.window))
            windows = windows - windows[:, :1]  # A constant channel then has no round-off.
            windows -= windows.mean(1, keepdim=True)
            yield slice(first, last), windows.div_((self.window - 1) ** 0.5)

    def pseudocounts(self) -> Tensor:
        """Rows for such an ``X``, that add one event to each channel of rare events.

        A window of counts may hold none by chance, and its logarithm would then be far out.
        """
        event = self.event.repeat(self.lags + 1)
        return event.diag()[event > 0] / self.window**0.5


def trust(rows: Rows) -> Tensor:
    """``(windows,)``: weights for a mean of covariances, which a step in a level must not swamp."""
    variance = torch.cat([part.square().sum((1, 2)) for _, part in rows.windows()])
    # The channels' usual deviation is 1, and a window among constant ones may have that much.
    allowed = _LONE * beside(variance).amax(0).clamp(min=rows.width)
    return (allowed / variance).clamp(max=1).square()


def whitening(rows: Rows, weight: Tensor) -> Tensor:
    """``(width, rank)``, by the windows' pooled covariance."""
    pooled = rows.clean.new_zeros(rows.width, rows.width)
    for which, part in rows.windows():
        pooled.addmm_((part * weight[which, None, None]).flatten(0, 1).T, part.flatten(0, 1))
    pooled /= weight.sum()
    inverse = ratio(torch.ones_like(pooled[0]), pooled.diagonal().sqrt())
    values, vectors = torch.linalg.eigh(pooled * inverse * inverse[:, None])
    kept = values > _DEPENDENT * values[-1]
    whiten = inverse[:, None] * vectors[:, kept] / values[kept].sqrt()
    # The pseudocounts come second, or they would hide that some channels are sums of others.
    added = rows.pseudocounts() @ whiten
    lower = torch.linalg.cholesky(added.T @ added + torch.eye(whiten.shape[1]).to(whiten))
    return torch.linalg.solve_triangular(lower.T, whiten, upper=True, left=False)


def ridge(trace: Tensor, count: int) -> Tensor:
    """On its diagonal, this makes a covariance definite even from fewer rows than channels."""
    return trace / count + _LEAST_VARIANCE


def logarithms(rows: Rows, whiten: Tensor) -> Tensor:
    """``(windows, d)``: vectors at the distances of the whitened covariances' logarithms."""
    rank, added = whiten.shape[1], rows.pseudocounts() @ whiten
    row, column = torch.triu_indices(rank, rank, device=whiten.device)
    factor = torch.where(row == column, 1, 2**0.5).to(whiten)
    found = whiten.new_empty(len(rows.place) // rows.window, len(row))
    for which, part in rows.windows():
        x = torch.cat([part @ whiten, added.expand(len(part), -1, -1)], 1)
        logarithm = _logarithm(x, ridge(x.square().sum((1, 2)), rows.window)[:, None])
        found[which] = logarithm.flatten(1)[:, row * rank + column] * factor
    return _balanced(found, (row == column).to(found) / rank**0.5)


def _logarithm(x: Tensor, extra: Tensor) -> Tensor:
    """``log(XᵀX + extra · I)``, from the smaller of ``XᵀX`` and ``XXᵀ``."""
    if x.shape[1] >= x.shape[2]:
        values, vectors = eigh(x.mT @ x)
        return compose(vectors, (values + extra).log())
    values, vectors = eigh(x @ x.mT)
    axes = x.mT @ vectors  # Their squared lengths are the values.
    found = axes * ratio((values / extra).log1p(), values)[:, None] @ axes.mT
    found.diagonal(0, 1, 2).add_(extra.log())
    return found


def _balanced(x: Tensor, size: Tensor) -> Tensor:
    """In place, with the direction of overall ``size`` shrunk if it is far noisier than the rest.

    In hundreds of dimensions the threshold lies close above the mean gain, and one such direction
    alone would often cross it.
    """
    along = x @ size
    own = along.diff().square().mean()
    others = sum(part.diff(dim=0).square().sum() for part in x.split(1024, 1)) / (len(x) - 1) - own
    allowed = _LOUDEST * others / max(len(size) - 1, 1)
    if len(size) < _MANY or own <= allowed:
        return x
    return x.addr_(along * ((allowed / own).sqrt() - 1), size)
