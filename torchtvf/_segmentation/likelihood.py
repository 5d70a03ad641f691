"""A check on the count, by the likelihood of each partition that it passed through.

The count reads its threshold from the residuals. So a missed change passes for slow noise, which
raises the threshold and loses more changes; and a random walk that is cut into steps looks like
faster noise than it is. A likelihood charges each partition for its own residuals, and so has
neither fault. Alone it has little power, and it overrules the count only where they are far apart.
"""

import numpy as np

from .._backends.host import Array, Signal
from .._base import TINY
from .._base.ragged import quotient
from .._noise.model import Noise, Recording

# Prices of a change, in units of what the best place gains from independent normal noise. Random
# walks seldom pay the first, and no kind of noise in the benchmarks pays the second.
_LENIENT, _STRICT = 0.55, 1.1
# That of one step in a random walk, whose increments may have heavy tails.
_SHARP = 5.0


class Likelihoods:
    """The best partitions so far, for a batch. A series' first sets the noise's dimension."""

    def __init__(self, recording: Recording, round_off: Array, alpha: float) -> None:
        signal, scale = recording.signal, recording.scale
        # A constant stretch would multiply every gain, though it holds no evidence.
        self._moving = np.maximum((scale > signal.weight / 10).sum(1), 1) / signal.length
        # No partition explains more than all the noise.
        steps, least = signal.length - 1, np.maximum(recording.least_energy, round_off)
        self._floor = steps * np.log(np.maximum(quotient(least, steps), TINY))
        self._alpha, size = alpha, len(signal.x)
        self._price = np.full(size, np.nan)  # of a change, in the units of `Moments.deviance`
        self._strict, self._lenient = np.full((2, size), np.inf)  # the least scores
        self._best = np.zeros(signal.weight.shape, bool)  # by the strict score
        self._best_drifts, self._threshold = np.zeros(size, bool), np.zeros(size)

    def record(self, rows: Array, cut: Array, noise: Noise, threshold: Array) -> None:
        """``noise`` and ``threshold`` are those of ``cut[rows]``."""
        from scipy.special import chdtri  # Slow to import.

        sums, new = noise.moments, np.isnan(self._price[rows])
        dimension, tail = sums.dimension[new], self._alpha / (2 * noise.length[new])
        self._price[rows[new]] = chdtri(noise.parameters * dimension, tail) / dimension
        price = cut[rows].sum(1) * self._price[rows]

        lenient = np.where(price > 0, sums.deviance + _LENIENT * price, np.inf)
        self._lenient[rows] = np.minimum(self._lenient[rows], lenient)
        # The model is rougher, the more dependence and tails the partition leaves.
        doubt = (1 + sums.rho) * np.sqrt(sums.dimension / noise.dimension) / self._moving[rows]
        strict = np.maximum(sums.deviance, self._floor[rows]) + _STRICT * doubt * price
        better = strict < self._strict[rows]
        rows = rows[better]
        self._strict[rows], self._best[rows] = strict[better], cut[rows]
        self._best_drifts[rows], self._threshold[rows] = noise.drifts[better], threshold[better]

    def overrule(self, rows: Array, cut: Array, threshold: Array, unchanged: Noise) -> None:
        """In place. ``unchanged`` is the noise of these rows if they have no change."""
        nothing = unchanged.moments.deviance
        far_more = self._best[rows].sum(1) > 2 * cut[rows].sum(1)
        ran_away = rows[far_more & (self._strict[rows] < nothing) & ~self._best_drifts[rows]]
        cut[ran_away], threshold[ran_away] = self._best[ran_away], self._threshold[ran_away]
        cut[rows[unchanged.drifts & (self._lenient[rows] > nothing)]] = False


def step_p_values(signal: Signal, dimension: Array) -> Array:
    """``(B, m)``: for the step into each node, if the series is a random walk.

    Levels mean nothing there, so no partition of least squares need have a jump at a long step.
    """
    from scipy.special import chdtrc

    step, n = np.diff(signal.x, axis=1), signal.length[:, None]
    square = np.einsum("bmd,bmd->bm", step, step) * signal.weight[:, 1:]
    others = quotient(square.sum(1, keepdims=True) - square, n - 2)
    size = quotient(square, _SHARP * others) * dimension[:, None]
    return np.pad(2 * n * chdtrc(dimension[:, None], size), [(0, 0), (1, 0)], constant_values=1)
