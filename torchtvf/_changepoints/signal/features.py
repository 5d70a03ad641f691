"""The seam between a recording and the search: what a kind of features must give."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..._backends.host import Array
from ..explain import Moves

CHUNK = 2**21  # entries at a time


class Cuts(NamedTuple):
    """The changes between a recording's windows."""

    segment: Array  # (windows,): each one's regime
    jumps: list[int]  # the first window of each new regime
    intervals: list[list[int]]  # the earliest and the latest that it could well be
    variance_ratio: int  # so many windows are worth one independent one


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


def require_windows(n: int, window: int, n_jumps: int | None) -> None:
    needed = 4 if n_jumps is None else 2 * (n_jumps + 1)
    if n < needed * window:
        raise ValueError(
            f"x has {n} usable rows, and needs {needed} windows of {window}. Shorten window"
            f"{'' if n_jumps is None else ', lower n_jumps'}, or drop channels full of NaN."
        )
