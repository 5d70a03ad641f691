"""Random filters of the channels, and the shares of rows at which each lies below its levels.

The filters are dilated, as MiniRocket's are (Dempster, Schmidt and Webb 2021). Shares have no
units, need no cleaning of spikes, and do not mind constant or dependent channels.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...._backends.host import Array
from ...._base import share
from ...._base.ragged import quotient

FILTERS, TAPS, LEVELS = 128, 9, 3
# The widest filter spans this many windows.
_SPAN = 1.5
# Levels are read from about this many rows, and outputs are made for about this many at a time.
_SAMPLE, _BLOCK = 2048, 4096
# A level lies this far above its quantile, so that no round-off splits the rows that tie there.
_CLEARANCE = 1e-4


class Filters(NamedTuple):
    """Those of one dilation. Each runs over ``x[first] + sign · x[second]``."""

    dilation: int
    first: Array  # (F,), as are the next two
    second: Array
    sign: Array
    taps: Array  # (F, taps)

    def outputs(self, x: Array, start: int, stop: int) -> Array:
        """``(F, stop − start)``, from channels ``(c, n)`` that reach beyond both ends."""
        reach = self.dilation * (self.taps.shape[1] // 2)
        near = x[:, start - reach : stop + reach]
        source, paired = near[self.first], self.sign != 0
        source[paired] += self.sign[paired, None] * near[self.second[paired]]
        runs = np.lib.stride_tricks.sliding_window_view(source, stop - start, 1)
        return np.einsum("ft,ftn->fn", self.taps, runs[:, :: self.dilation])


class Bank(NamedTuple):
    """The filters for one recording."""

    x: Array  # (c, n): the channels at size 1
    margin: int  # the farthest that a filter reaches to either side
    filters: list[Filters]
    levels: Array  # (F, levels), for all filters in turn

    @classmethod
    def of(cls, x: Array, window: int) -> "Bank":
        """The draws are always the same, and touch no global random state."""
        random, n = np.random.default_rng(0), x.shape[1]
        filters = list(_draw(random, len(x), max(_SPAN * window / (TAPS - 1), 1)))
        margin = max(some.dilation for some in filters) * (TAPS // 2)
        bank = cls(x, margin, filters, np.empty(0))

        # Short runs from all over the recording.
        run = min(n, 64) if n > 2 * _SAMPLE else n
        starts = np.linspace(0, n - run, _SAMPLE // run if run < n else 1).astype(int)
        sample = np.sort(np.hstack([bank._outputs(start, start + run) for start in starts]))
        chance = (np.arange(LEVELS) + random.random((len(sample), 1))) / LEVELS
        levels = np.take_along_axis(sample, (chance * sample.shape[1]).astype(int), 1)
        return bank._replace(levels=levels + np.float32(_CLEARANCE))

    def below(self, start: int, stop: int) -> Array:
        """``(features, stop − start)``: whether each filter is below each level, at these rows."""
        below = self._outputs(start, stop)[:, None] < self.levels[..., None]
        return below.reshape(-1, stop - start)

    def shares(self, window: int) -> Array:
        """``(windows, features)``: the means of `below`."""
        count, step = self.x.shape[1] // window, max(_BLOCK // window, 1)
        shares = np.empty((count, self.levels.size))

        def fill(first: int) -> None:
            below = self.below(first * window, min(first + step, count) * window)
            counts = below.reshape(len(below), -1, window).sum(2, dtype=np.int32)
            shares[first : first + step] = counts.T / window

        share(fill, range(0, count, step))
        return shares

    def _outputs(self, start: int, stop: int) -> Array:
        """The recording is mirrored at its ends: only here, since a padded copy of it is large."""
        low, high, n = start - self.margin, stop + self.margin, self.x.shape[1]
        near = self.x[:, max(low, 0) : high]
        if low < 0 or high > n:
            near = np.pad(near, [(0, 0), (max(-low, 0), max(high - n, 0))], "reflect")
        rows = self.margin, self.margin + stop - start
        return np.vstack([some.outputs(near, *rows) for some in self.filters])


def whitening(steps: Array, least: float = 0.0) -> Array:
    """``(features, features)``: by the correlation of differences of shares, plus a ridge.

    Without it, whatever many filters share would drown the rest. A feature that never moves is
    dropped, unless it is allowed a ``least`` noise.
    """
    from scipy.linalg import solve_triangular  # Slow to import.

    count = max(len(steps), 1)
    inverse = quotient(np.ones(1), np.sqrt((steps**2).sum(0) / count + least**2))
    steps = steps * inverse
    # Few steps could be whitened completely, and any series would then look like a random walk.
    ridge = max(len(inverse) / (2 * count), 1)
    lower = np.linalg.cholesky(steps.T @ steps / count + ridge * np.eye(len(inverse)))
    return solve_triangular(lower, np.diag(inverse), lower=True).T


def _draw(random: np.random.Generator, channels: int, widest: float) -> Iterator[Filters]:
    # The channels themselves, so that their levels count.
    own = np.arange(max(2 * channels, FILTERS // 16)) % channels
    yield Filters(1, own, own, np.zeros(len(own), np.float32), np.ones((len(own), 1), np.float32))

    count = max(FILTERS, 2 * channels)
    taps = random.normal(size=(count, TAPS)).astype(np.float32)
    taps -= taps.mean(1, keepdims=True)
    dilation = np.exp(random.uniform(0, np.log(widest + 1), count)).astype(int)
    # Every other filter is of a sum or a difference, so that correlations count.
    first = np.arange(count) // 2 % channels
    second = (first + 1 + random.integers(max(channels - 1, 1), size=count)) % channels
    paired = (np.arange(count) % 2 == 1) & (channels > 1)
    sign = (paired * random.choice([-1, 1], count)).astype(np.float32)
    for size in np.unique(dilation).tolist():
        some = dilation == size
        yield Filters(size, first[some], second[some], sign[some], taps[some])
