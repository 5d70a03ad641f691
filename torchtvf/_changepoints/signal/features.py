"""The seam between a recording and the search: what a kind of features must give."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._backends.host import Array
from ..._base import pool
from ..._noise import Reader, whiten
from ..explain import Moves, scores

CHUNK = 2**21  # entries at a time


class Cuts(NamedTuple):
    """The changes between a recording's windows."""

    segment: Array  # (windows,): each one's regime
    jumps: list[int]  # the first window of each new regime
    intervals: list[list[int]]  # the earliest and the latest that it could well be
    variance_ratio: int  # so many windows are worth one independent one
    fall: Array  # (windows, 2), as in `Evidence`


class Profile(NamedTuple):
    """How much worse than the best each candidate row is: twice the log-likelihood's fall."""

    first: int  # among the usable rows
    fall: Tensor

    @property
    def best(self) -> int:
        return self.first + int(self.fall.argmin())


class Described(NamedTuple):
    """A recording in one kind of features. Its windows tile the usable rows."""

    vectors: Array  # (windows, d), of order 1
    row: Tensor  # each usable row's index in the recording
    place: Callable[[Cuts], list[Profile]]  # each change, from between windows to a row
    explain: Callable[[Cuts], Moves]  # what moved at each, by name
    # Given the usable rows at which regimes begin, the parts that the result's picture needs.
    sketch: Callable[[list[int]], dict[str, Tensor]]
    rule: Reader = whiten  # how the count reads the vectors' noise
    min_size: int = 2  # the fewest windows in a regime
    levels: Array | None = None  # (c, windows): whatever else may drift, if the vectors hide it


def compare(parts: Iterable[Tensor], cuts: Cuts) -> tuple[Tensor, Tensor]:
    """Each regime's mean of some statistics, and each change's move in them over its error.

    ``parts`` are ``(windows, statistics)``, for some windows at a time.
    """
    segment, first, origin = torch.from_numpy(cuts.segment), 0, None
    count = segment.bincount()
    total = squares = torch.zeros((), device="cpu")
    for part in parts:
        own, first = segment[None, first : first + len(part)].to(part.device), first + len(part)
        origin = part[:1] if origin is None else origin
        total = total + pool((part - origin)[None], own, len(count))[0]
        squares = squares + pool((part - origin).square()[None], own, len(count))[0]
    assert origin is not None
    count = count.to(origin.device)
    mean, leverage = total / count[:, None], cuts.variance_ratio * (1 / count[1:] + 1 / count[:-1])
    misfit = (squares - total * mean).clamp(min=0)
    return origin + mean, scores(mean.diff(dim=0), misfit, count - 1, leverage)


def require_windows(n: int, window: int, n_jumps: int | None, min_size: int = 2) -> None:
    needed = 4 if n_jumps is None else min_size * (n_jumps + 1)
    if n < needed * window:
        raise ValueError(
            f"x has {n} usable rows, and needs {needed} windows of {window}. Shorten window"
            f"{'' if n_jumps is None else ', lower n_jumps'}, or drop channels full of NaN."
        )
