"""Features that see the channels' covariance: the logarithm of each window's."""

import torch
from torch import Tensor

from ...._backends.host import array
from ...._base import ratio
from ...._base.memory import require_room
from ..features import Described, require_windows
from ..reader import Source
from .moves import columns, find_moves
from .placing import place
from .windows import Rows, logarithms, trust, whitening


def describe(source: Source, window: int, lags: int) -> Described:
    _require_room(source, window, lags)
    rows = Rows.of(source, lags, window)
    require_windows(len(rows.place), window, 0)
    weight = trust(rows)
    basis = whitening(rows, weight)
    if not basis.shape[1]:
        raise ValueError("Every channel of x is constant within windows, so it has no covariance.")

    def sketch(jumps: list[int]) -> dict[str, Tensor]:
        starts, covariances = columns(rows, jumps)
        return {"column_starts": rows.row[starts], "columns": covariances.float()}

    return Described(
        array(logarithms(rows, basis)),
        rows.row,
        lambda cuts: place(rows, basis, cuts.jumps, cuts.intervals),
        lambda cuts: find_moves(source, rows, weight, cuts),
        sketch,
    )


def _require_room(source: Source, window: int, lags: int) -> None:
    """For the rows in float64, and the windows' vectors, which the search copies four times."""
    x, index = source.x, source.present.nonzero()[:, 0]
    channels, windows = x.shape[1], len(index) // window
    width = channels * (lags + 1)
    what = f"{windows:,} covariances of {width:,} channels and lags"
    remedy = "Lengthen window, use fewer channels or lags, or take a part of x at a time."
    rows = 8 * len(index) * channels
    require_room(rows + 4 * 8 * width**2, x.device, what, remedy)  # for the whitening

    rank = _least_rank(x[index[:: max(len(index) // (2 * channels), 1)]]) * (lags + 1)
    length = rank * (rank + 1) // 2
    # Long vectors are reduced to their span first, and the search is on the host.
    searched = 4 * min(length, windows) if x.is_cpu else 0
    require_room(rows + 8 * windows * (length + searched), x.device, what, remedy)


def _least_rank(sample: Tensor) -> int:
    """How many channels clearly are neither constant nor sums of others, in some rows."""
    steps = sample.double().diff(dim=0)
    return int(torch.linalg.matrix_rank(ratio(steps, steps.norm(dim=0)), rtol=1e-3))
