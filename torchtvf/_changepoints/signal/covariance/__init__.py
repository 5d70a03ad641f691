"""Features that see the channels' covariance: the logarithm of each window's."""

from torch import Tensor

from ...._backends.host import array
from ...._base import require_memory
from ..features import Described, require_windows
from ..reader import Source
from .moves import columns, find_moves
from .placing import place
from .windows import Rows, logarithms, trust, whitening


def describe(source: Source, window: int, lags: int) -> Described:
    width, windows = source.x.shape[1] * (lags + 1), int(source.present.sum()) // window
    what = f"The covariances of {width:,} channels and lags"
    remedy = "Lengthen window, or use fewer."
    require_memory(8 * width**2 * (windows + 1), source.x.device, what, remedy)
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
