"""A recording's usable rows on the host, with each channel at size 1."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends.host import Array, array
from ..._base import share
from ..._base.ragged import quantile
from .features import CHUNK
from .reader import Source

_SAMPLE = 2**13  # rows, from which sizes are read
_MOST_STRETCHES = 1500  # in a picture
# Far beyond any level of a filter, and far within float32.
_LARGEST = 1e15


class Channels(NamedTuple):
    x: Array  # (channels, rows), in float32
    centre: Array  # (channels,), as is `size`
    size: Array
    row: Tensor  # each one's index in the recording

    @classmethod
    def of(cls, source: Source) -> "Channels":
        """A size lies between those of a channel's values and of its steps, whatever its spikes."""
        row = source.present.nonzero()[:, 0]
        some = torch.arange(0, len(row) - 1, len(row) // _SAMPLE + 1, device=row.device)
        now, then = (array(source.x[row[some + k]].double().T) for k in (0, 1))
        centre = np.median(now, 1)
        values, steps = (_usual(abs(part)) for part in (now - centre[:, None], then - now))
        size = np.where(steps > 0, np.sqrt(values) * np.sqrt(steps), values)

        x, step = np.empty((len(centre), len(row)), np.float32), max(CHUNK // 16 // len(centre), 1)
        if not size.all():  # The sample may have missed a channel's few events.
            size = np.where(size > 0, size, _extent(source.x, row, centre, step))

        def fill(first: int) -> None:
            part = array(source.x.index_select(0, row[first : first + step]).double())
            part -= centre
            part /= size
            x[:, first : first + step] = part.clip(-_LARGEST, _LARGEST, out=part).T

        share(fill, range(0, len(row), step))
        return cls(x, centre, size, row)

    def sketch(self, jumps: list[int]) -> dict[str, Tensor]:
        """The least and greatest values of short stretches that straddle no change."""
        n = len(self.row)
        starts = np.union1d(np.arange(0, n, -(-n // _MOST_STRETCHES)), jumps).astype(np.int64)
        ends = [extreme.reduceat(self.x, starts, 1).T for extreme in (np.minimum, np.maximum)]
        first = self.row[torch.from_numpy(starts).to(self.row.device)]
        return {"column_starts": first, "envelope": torch.from_numpy(np.stack(ends, 2))}


def _usual(sizes: Array) -> Array:
    """Each row's median, of those that are not 0."""
    return quantile(sizes, sizes > 0, [0.5])[:, 0]


def _extent(x: Tensor, row: Tensor, centre: Array, step: int) -> Array:
    """Each channel's greatest distance from its centre, or 1 if it is constant."""
    extent = np.max([abs(array(x[part].double()) - centre).max(0) for part in row.split(step)], 0)
    return np.where(extent > 0, extent, 1)
