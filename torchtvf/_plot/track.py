"""What a picture is told of a result."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from torch import Tensor

from .._inputs import Times
from .._spaces import Space


class Band(NamedTuple):
    """The draws of a bootstrap. They are made only if the picture has a line to shade."""

    level: float
    rank: int  # from 1: which of the draws' errors has that level
    # Some draws at a time, and the true curve of each. Both are (draws, n, *point).
    slices: Callable[[], Iterator[tuple[Tensor, Tensor]]]


class Track(NamedTuple):
    """One series and its step function. Points, and the indices of points, are as in ``y``."""

    space: Space  # the one that understands the tensors `data` and `values`
    times: Times
    observed: Tensor  # the points that have weight, in time order
    data: Tensor
    weights: Tensor
    values: Tensor
    segment_ids: Tensor
    jumps: Tensor
    jump_sizes: Tensor
    trend: bool = False  # whether the values move within a segment
    intervals: Tensor | None = None  # (k, 2): the earliest and latest place of each jump
    curve: bool = False  # whether the values are one continuous line, whose `jumps` are kinks
    band: Band | None = None
