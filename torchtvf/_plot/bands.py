"""Error bands of the lines that a picture draws."""

from collections.abc import Callable

import numpy as np

from .canvas import Clock, numpy
from .track import Band

# From points (draws, times, *point) to the heights of the lines, (draws, times, lines).
Lines = Callable[[np.ndarray], np.ndarray]


def half_widths(band: Band, clock: Clock, lines: Lines) -> np.ndarray:
    """``(times, lines)``, from each line's own errors. A distance would mix all the lines'."""
    rows = clock.rows[clock.first]
    errors = [
        np.abs(lines(numpy(draws)[:, rows]) - lines(numpy(truths)[:, rows]))
        for draws, truths in band.slices()
    ]
    return np.asarray(np.partition(np.concatenate(errors), band.rank - 1, axis=0)[band.rank - 1])


def refuse_band(band: Band | None, picture: str) -> None:
    if band is not None:
        raise ValueError(
            f"band shades lines, and this picture has none: {picture}. Drop it, and draw "
            "confidence_radius(), or any statistic of resample(), yourself."
        )
