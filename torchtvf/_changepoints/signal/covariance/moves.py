"""What is kept of the windows' covariances: what moved, and a picture's columns."""

import itertools
from collections.abc import Iterator

import torch
from torch import Tensor

from ...._base import pool
from ...._spaces import features
from ...explain import Moves
from ..features import Cuts, compare
from ..moments import moments
from ..reader import Source
from .windows import Rows

_MOST_COLUMNS = 300


def find_moves(source: Source, rows: Rows, weight: Tensor, cuts: Cuts) -> Moves:
    """From the windows. Spikes play no part. The values shown are means with this ``weight``."""
    segment = torch.from_numpy(cuts.segment).to(rows.clean.device)
    mass, scale = segment.bincount(weight), rows.scale.repeat(rows.lags + 1)
    total = rows.clean.new_zeros(len(mass), rows.width, rows.width)

    def statistics() -> Iterator[Tensor]:
        """It fills `total` on its way, so that each window's covariance is made only once."""
        for which, windows in rows.windows():
            own, part = segment[None, which], windows.mT @ windows
            total.add_(pool((part * weight[which, None, None])[None], own, len(mass))[0])
            yield _features(source, rows, part).scored.nan_to_num(0, 0, 0)

    _, score = compare(statistics(), cuts)
    names, shown, *_ = _features(source, rows, total / mass[:, None, None] * scale.outer(scale))
    return Moves(names, shown[:-1], shown[1:], score)


def _features(source: Source, rows: Rows, covariances: Tensor) -> features.Features:
    """Those of the channels, and each one's correlation with its own past."""
    size = len(source.channels)
    found = features.covariances(covariances[:, :size, :size], source.channels)
    deviation, own = covariances.diagonal(0, 1, 2).sqrt(), torch.arange(size, rows.width)
    past = covariances[:, own % size, own] / deviation[:, own % size] / deviation[:, own]
    names = [
        f"autocorrelation of {source.channels[k % size]} at lag {k // size}" for k in own.tolist()
    ]
    return features.joined(found, features.Features(names, past, features.fisher(past)))


def columns(rows: Rows, jumps: list[int]) -> tuple[list[int], Tensor]:
    """Stretches that straddle no change: the first row of each, and its covariance."""
    width, edges = max(rows.window, len(rows.place) // _MOST_COLUMNS), []
    for start, stop in itertools.pairwise([0, *jumps, len(rows.place)]):
        count = max((stop - start) // width, 1)
        edges += [start + (stop - start) * k // count for k in range(count)]
    found = moments(rows.clean, rows.place, [*edges, len(rows.place)]).covariances
    return edges, found
