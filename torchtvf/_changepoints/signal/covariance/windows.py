"""A recording's rows without their spikes, and the covariances of its disjoint windows."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...._backends.torch.matrices import compose, eigh
from ...._base import ratio
from ..features import CHUNK
from ..reader import Source

# A row with a channel beyond this many times its usual deviation, nearby, is pulled in.
_FENCE = 4.0
# In whitened units. A window of constant rows gets this variance, and so has a logarithm.
_LEAST_VARIANCE = 1e-8
# Directions with less than this share of the largest variance are sums of the others.
_DEPENDENT = 1e-10
# From this many dimensions on, the overall size has at most so many times the others' mean noise.
_MANY, _LOUDEST = 50, 6.0


class Rows(NamedTuple):
    """The rows that can be used, numbered from 0. Each is joined by the ``lags`` before it."""

    clean: Tensor  # (present rows, channels), over `scale`
    scale: Tensor  # (channels,), and 0 for one that is constant
    place: Tensor  # each one's row in `clean`
    row: Tensor  # and in the recording
    lags: int
    window: int

    @classmethod
    def of(cls, source: Source, lags: int, window: int) -> "Rows":
        index = source.present.nonzero()[:, 0]
        clean, scale = _without_spikes(source.x, index, window)
        place = (index[lags:] - index[: max(len(index) - lags, 0)] == lags).nonzero()[:, 0] + lags
        return cls(clean, scale, place, index[place], lags, window)

    @property
    def width(self) -> int:
        return len(self.scale) * (self.lags + 1)

    def take(self, start: int, stop: int) -> Tensor:
        back = torch.arange(self.lags + 1, device=self.place.device)
        return self.clean[self.place[start:stop, None] - back].flatten(1)

    def covariances(self) -> Iterator[Tensor]:
        """Of each whole window, some at a time."""
        count = len(self.place) // self.window
        step = max(CHUNK // (self.width * max(self.width, self.window)), 1)
        for first in range(0, count, step):
            rows = self.take(first * self.window, min(first + step, count) * self.window)
            windows = rows.unflatten(0, (-1, self.window))
            windows = windows - windows[:, :1]  # A constant channel then has no round-off.
            windows -= windows.mean(1, keepdim=True)
            yield windows.mT @ windows / (self.window - 1)


def _without_spikes(x: Tensor, index: Tensor, window: int) -> tuple[Tensor, Tensor]:
    """A spike moves towards its window's median. A loud stretch sets its own standard.

    The whole row moves, so channels that depend on each other still do.
    """
    count, channels = -(-len(index) // window), x.shape[1]
    # The last window is filled up with the rows before it.
    extra = count * window - len(index)
    index = torch.cat([index, index[-window - 1 :].flip(0)[1 : extra + 1]]).view(count, window)
    clean = x.new_empty((count, window, channels), dtype=torch.float64)
    centre, spread, usual = clean.new_empty(3, count, 1, channels)
    step = max(CHUNK // (window * channels), 1)
    parts = [slice(first, first + step) for first in range(0, count, step)]
    for part in parts:
        clean[part] = x[index[part]]
        centre[part] = clean[part].median(1, keepdim=True).values
        size = clean[part].sub_(centre[part]).abs()
        spread[part] = size.mean(1, keepdim=True)
        usual[part] = size.kthvalue(3 * window // 4, 1, keepdim=True).values

    scale = spread.where(spread > 0, torch.nan).nanmedian(0).values[0].nan_to_num(0)
    scale = scale * (scale > 4 * torch.finfo(x.dtype).eps * centre.abs().median(0).values[0])
    inverse = ratio(torch.ones_like(scale), scale)
    nearby = usual.maximum(usual[[0, *range(count - 1)]]).maximum(usual[[*range(1, count), -1]])
    fence = _FENCE * (nearby * inverse).clamp(min=1)
    for part in parts:
        beyond = (clean[part].mul_(inverse).abs() / fence[part]).amax(2, keepdim=True)
        clean[part] /= beyond.clamp(min=1).square()
    clean += (centre - centre.median(0).values) * inverse
    return clean.flatten(0, 1)[: count * window - extra], scale


def whitening(rows: Rows, eps: float) -> Tensor:
    """``(width, rank)``, by the windows' pooled covariance. ``eps`` is the data's precision."""
    pooled = sum(part.sum(0) for part in rows.covariances()) / (len(rows.place) // rows.window)
    assert isinstance(pooled, Tensor)
    inverse = ratio(torch.ones_like(pooled[0]), pooled.diagonal().sqrt())
    values, vectors = torch.linalg.eigh(pooled * inverse * inverse[:, None])
    kept = values > max(_DEPENDENT, (100 * eps) ** 2) * values[-1]
    return inverse[:, None] * vectors[:, kept] / values[kept].sqrt()


def shrunk(covariances: Tensor, count: int) -> Tensor:
    """Positive definite, even from fewer rows than channels."""
    rank, variance = covariances.shape[-1], covariances.diagonal(0, -2, -1).mean(-1, keepdim=True)
    extra = rank / count * variance + _LEAST_VARIANCE
    return covariances + extra.expand(covariances.shape[:-1]).diag_embed()


def logarithms(rows: Rows, whiten: Tensor) -> Tensor:
    """``(windows, d)``: vectors at the distances of the whitened covariances' logarithms."""
    rank = whiten.shape[1]
    row, column = torch.triu_indices(rank, rank, device=whiten.device)
    factor = torch.where(row == column, 1, 2**0.5).to(whiten)
    found, first = whiten.new_empty(len(rows.place) // rows.window, len(row)), 0
    for part in rows.covariances():
        values, vectors = eigh(shrunk(whiten.T @ part @ whiten, rows.window))
        found[first : first + len(part)] = compose(vectors, values.log())[:, row, column] * factor
        first += len(part)
    return _balanced(found, (row == column).to(found) / rank**0.5)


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
