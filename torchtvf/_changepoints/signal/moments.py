"""The ordinary mean and covariance of stretches of rows."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from .features import CHUNK


class Moments(NamedTuple):
    means: Tensor  # (stretches, channels)
    covariances: Tensor


def moments(x: Tensor, index: Tensor, edges: list[int]) -> Moments:
    """Of the rows ``x[index]`` between each two ``edges``, in float64."""
    means, covariances, step = [], [], max(CHUNK // x.shape[1], 1)
    for start, stop in itertools.pairwise(edges):
        parts, origin = index[start:stop].split(step), x[index[start]].double()
        sums = [_less(origin, x, part).sum(0) for part in parts]
        mean = torch.stack(sums).sum(0) / (stop - start)
        squares = mean.new_zeros(len(mean), len(mean))
        for part in parts:
            centred = _less(origin, x, part).sub_(mean)
            squares += centred.T @ centred
        means.append(origin + mean)
        covariances.append(squares / max(stop - start - 1, 1))
    return Moments(torch.stack(means), torch.stack(covariances))


def _less(origin: Tensor, x: Tensor, rows: Tensor) -> Tensor:
    """``x[rows] − origin``, with fewer copies."""
    return x.index_select(0, rows).double().sub_(origin)
