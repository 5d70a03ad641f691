"""The overlap of sliding windows, read from the series itself.

What enters a window with one step leaves it with a later one, so steps that far apart point in
opposite directions. Only directions count here, which neither changes nor outliers can dominate.
"""

import numpy as np

from .._backends.host import Array, Signal
from .._base.ragged import quotient

# The mean cosine at a window's length is -1/2 at most. Under this size it is taken for nothing.
_DEPTH = 0.15
_CHANCE = 1e-4  # of reading an overlap in a series that has none
_LONGEST, _MOST_STEPS = 4096, 2**16


def read_overlap(signal: Signal) -> Array:
    """``(B,)``: how many later windows each one overlaps, and 0 if no overlap shows."""
    step = np.diff(signal.x[:, : _MOST_STEPS + 1], axis=1)
    length = np.sqrt(np.einsum("bmd,bmd->bm", step, step)) * signal.valid[:, 1 : _MOST_STEPS + 1]
    longest = min(step.shape[1] // 3, _LONGEST)
    if longest < 3:
        return np.zeros(len(step), np.int64)
    step *= quotient(np.ones(1), length)[..., None]
    pairs = _lagged_products((length > 0)[..., None].astype(float), 2 * longest + 2).round()
    cosine = quotient(_lagged_products(step, 2 * longest + 2), pairs)

    # Lag 1 says nothing, since all fast noise shows there.
    lags = np.arange(2, longest + 1)
    room = lags <= (signal.length[:, None] - 1) // 3
    score = cosine[:, lags] * np.sqrt(pairs[:, lags]) * room
    row, lag = np.arange(len(step)), lags[score.argmin(1)]
    depth = -cosine[row, lag]
    # The other lags show how much the score varies by chance.
    error = np.sqrt(quotient((score**2).sum(1) - score.min(1) ** 2, room.sum(1) - 1, np.inf))
    others = np.maximum(room.sum(1) - 1, 1)
    from scipy.special import stdtrit  # Slow to import.

    clear = score.min(1) < stdtrit(others, _CHANCE / others) * error
    # A cycle, or noise that is smooth already, would show at other lags too.
    elsewhere = (abs(np.arange(cosine.shape[1]) - lag[:, None]) > 1) & (pairs > 0)
    before = np.where(elsewhere & (np.arange(cosine.shape[1]) <= lag[:, None] + 2), cosine, 0)
    alone = (before.min(1) > -depth / 2) & (cosine[row, 2 * lag] < depth / 2)
    found = clear & alone & (depth > _DEPTH)
    # A window that is no whole number of steps long shows at two lags.
    return np.where(found, lag - 1 + (cosine[row, lag + 1] < -depth / 3), 0)


def _lagged_products(x: Array, count: int) -> Array:
    """``(B, count)``: ``Σ x_i · x_{i+h}`` for each lag ``h``."""
    from scipy.fft import irfft, next_fast_len, rfft

    size = next_fast_len(x.shape[1] + count, real=True)
    spectrum = rfft(x.astype(np.float32), size, axis=1).view(np.float32)
    return irfft(np.einsum("bfd,bfd->bf", spectrum, spectrum), size)[:, :count]
