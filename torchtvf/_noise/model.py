"""What a partition's residuals say of the noise: its variance, tails and autocorrelation."""

from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import LAGS, Array, Moments, Signal
from .._base.ragged import quotient
from .outliers import winsorise
from .overlap import read_overlap
from .spread import relative_variance

# Heavy tails are judged in the mean of this many points, the fewest that `winsorise` leaves alone.
_SHORT_SEGMENT = 5
# The least of many noisy estimates is too low, so each lag after the first is handicapped by this
# many standard errors.
_HANDICAP = 0.5
# Noise that is worth fewer independent nodes than this cannot be told from a trend.
_FEWEST_INDEPENDENT = 10
# With at most this many distinct times, only the scatter within them can show the noise.
_FEW_TIMES = 5
UNKNOWN = -1  # as a gap


class Recording(NamedTuple):
    """A signal, and how to read its noise from residuals."""

    signal: Signal
    scale: Array  # (B, m): what brings each residual to the variance of a jump's gain
    least_energy: Array  # (B,): the noise that no partition may explain away
    spike: Array  # (B,): as in `Winsorised`

    @classmethod
    def as_given(cls, signal: Signal) -> "Recording":
        return cls(signal, _scale(signal, 1.0), *np.zeros((2, len(signal.x))))

    @classmethod
    def cleaned(cls, signal: Signal) -> "Recording":
        """With outliers winsorised, and noisy stretches given less weight."""
        signal = signal._replace(x=signal.cost.levelled(signal))
        variance = relative_variance(signal)
        precision = 1 / np.maximum(variance, 1)
        x, square, spike = winsorise(signal, precision)
        few = replicates(signal) > 0
        x[few], square[few], spike[few] = signal.x[few], 0, 0
        signal = signal._replace(x=x, weight=signal.weight * precision)
        # A quiet stretch has less weight, or it would lower the threshold for all the rest.
        scale = _scale(signal, np.minimum(variance, 1))
        # Distances from neighbours are about as large as residuals, so half is a safe floor.
        return cls(signal, scale, (scale**2 * square).sum(1) / 2, spike)


def replicates(signal: Signal) -> Array:
    """``(B,)``: the degrees of freedom within times, in a series that has only a few times."""
    within = signal.seen[:, -1] - signal.length
    return within * ((signal.length <= _FEW_TIMES) & (within > signal.length))


def _scale(signal: Signal, weight: Array | float) -> Array:
    """A gain varies as ``Σ w² σ² / Σ w``, whether or not the weights are inverse variances."""
    mean = (signal.weight * weight).sum(1) / signal.length
    return signal.weight * np.sqrt(quotient(weight * signal.valid, mean[:, None]))


class Noise(NamedTuple):
    """Each field has an entry for each series."""

    variance: Array  # summed over the coordinates
    dimension: Array  # of the normal noise that it resembles
    variance_ratio: Array  # long-run variance over variance: so many nodes are worth one
    freedom: Array  # the degrees of freedom of `variance`, counting nodes as independent
    length: Array
    drifts: Array  # whether it wanders too slowly to be told from a trend
    moments: Moments
    parameters: int  # as in `Signal`

    def threshold(self, alpha: float) -> Array:
        """The gain that noise exceeds anywhere with a chance of ``alpha``, by Bonferroni."""
        from scipy.special import fdtri  # Slow to import.

        unit, places, degrees = self._law_of_gains()
        # The lower tail of the reciprocal keeps its digits when the chance is tiny.
        inverse = fdtri(*degrees, np.minimum(alpha / places, 0.5))
        return np.where(self.freedom > 0, quotient(unit, np.nan_to_num(inverse), np.inf), np.inf)

    def p_values(self, gain: Array) -> Array:
        """The inverse of `threshold`, for the gains of one series."""
        from scipy.special import fdtr

        unit, places, degrees = self._law_of_gains()
        tail = fdtr(*degrees, quotient(unit, gain, np.inf))
        return np.where((self.freedom > 0) & (tail < 0.5), np.minimum(places * tail, 1), 1)

    def _law_of_gains(self) -> tuple[Array, Array, tuple[Array, Array]]:
        """A unit, a number of trials, and the degrees of the F distribution of unit over gain."""
        known = np.maximum(self.dimension * self.freedom / self.variance_ratio, 0.1)
        unit = self.parameters * self.variance * self.variance_ratio
        places = 2 * self.length / self.variance_ratio
        return unit, places, (known, self.parameters * self.dimension)


def gaps(signal: Signal, given: int | None) -> Array:
    """``(B,)``: the one given, or else the overlap of windows, or else `UNKNOWN`."""
    if given is not None:
        return np.full(len(signal.x), given)
    overlap = read_overlap(signal)
    return np.where((overlap > 0) | (replicates(signal) > 0), overlap, UNKNOWN)


def estimate(recording: Recording, rows: Array, cut: Array, gap: Array) -> Noise:
    """From the residuals of ``cut[rows]``. A known ``gap (B,)`` sets the variance ratio."""
    signal = recording.signal
    sums = host.residual_moments(signal, recording.scale, rows, cut)
    n, known = signal.length[rows].astype(float), gap[rows] != UNKNOWN
    fitted = signal.cost.parameters * sums.segments
    freedom = n - fitted * np.where(known, gap[rows] + 1, 1)
    own, energy = (
        quotient(sums.energy, freedom),
        np.maximum(sums.energy, recording.least_energy[rows]),
    )
    autocorrelation = 1 - quotient(sums.variogram, sums.pairs * own[:, None], 1)
    # Residuals far below the floor say nothing of the noise, however they are shaped.
    real = np.minimum(quotient(4 * sums.energy, energy), 1)
    autocorrelation *= real[:, None]
    estimated = _variance_ratio(autocorrelation, sums.pairs, fitted[:, None], n[:, None])
    variance_ratio = np.where(known, gap[rows] + 1, estimated)
    within = replicates(signal)[rows]
    energy, freedom = energy + signal.scatter[rows] * (within > 0), freedom + within
    variance = quotient(energy, freedom)

    # Match the variance of a short segment's gain, which is 2 / ν for normal noise in ν dimensions.
    normal = 2 / sums.dimension
    excess = real * np.maximum(quotient(n * sums.quartic, sums.energy**2) - 1 - normal, 0)
    drifts = _drifts(autocorrelation, sums.pairs, n[:, None], gap[rows, None])
    return Noise(
        variance,
        2 / (normal + excess / _SHORT_SEGMENT),
        variance_ratio,
        freedom,
        n,
        drifts,
        sums,
        signal.cost.parameters,
    )


def inflation(correlation: Array) -> Array:
    """The long-run variance of an AR(1) process with this autocorrelation, over its variance."""
    return quotient(1 + correlation, 1 - correlation, np.inf)


def _variance_ratio(autocorrelation: Array, pairs: Array, fitted: Array, n: Array) -> Array:
    """The least ``h · inflation(ρ_h)``, since every ``h``-th node alone would do that well."""
    rho = autocorrelation.clip(0, 1)
    rho = rho + (2 * rho * LAGS + LAGS - 1) * fitted / n  # Fitting means lowers correlations.
    error = np.sqrt(inflation(rho[:, :1].clip(max=0.999) ** 2) / n)  # Bartlett's formula
    rho += _HANDICAP * error * (LAGS > 1)
    candidates = np.where(pairs >= n / 3, LAGS * inflation(rho), np.inf)
    return np.minimum(candidates.min(1), n[:, 0])


def _drifts(autocorrelation: Array, pairs: Array, n: Array, gap: Array) -> Array:
    """Each lag with a high correlation gives a rate of decay, and so a count of independent nodes.

    Lag 1 alone would miss a trend under fast noise.
    """
    high = np.logical_and.accumulate(autocorrelation > 0.5, axis=1)
    short = np.maximum(n / 16, 1) >= LAGS
    telling = high & short & (pairs >= n / 3) & (gap < LAGS)
    rate = (autocorrelation.clip(0, 1) * telling) ** (1 / LAGS)
    return telling.any(1) & (n[:, 0] < _FEWEST_INDEPENDENT * inflation(rate.max(1)))
