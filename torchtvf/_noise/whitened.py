"""Vectors as the count reads them: with their noise made as plain as it can be."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._backends.host import Array, Signal
from .._base.ragged import quotient
from .outliers import winsorise
from .overlap import read_overlap
from .spread import relative_variance

# With at most this many distinct times, only the scatter within them can show the noise.
_FEW_TIMES = 5
UNKNOWN = -1  # as a gap


class Whitened(NamedTuple):
    """Outliers are winsorised, and noisy stretches weigh less.

    A partition may then show bursts and slow directions, which are damped too.
    """

    signal: Signal
    scale: Array  # (B, m): what brings each residual to the variance of a jump's gain
    least_energy: Array  # (B,): the noise that no partition may explain away
    spike: Array  # (B,): as in `Winsorised`
    gap: Array  # (B,): as given or read, or `UNKNOWN`
    replicates: Array  # (B,): the degrees of freedom within times, if there are only a few times
    self_normalised: bool = False  # whether running sums give the long-run variance

    def rows(self, index: Array) -> "Whitened":
        signal, *arrays, reading = self
        return Whitened._make([signal.rows(index), *(part[index] for part in arrays), reading])


Reader = Callable[[Signal, int | None], Whitened]  # such as `whiten`


def whiten(signal: Signal, gap: int | None) -> Whitened:
    """Without a ``gap``, the overlap of sliding windows is read from the signal."""
    replicates = _replicates(signal)
    if gap is None:
        overlap = read_overlap(signal)
        gaps = np.where((overlap > 0) | (replicates > 0), overlap, UNKNOWN)
    else:
        gaps = np.full(len(signal.x), gap)

    signal = signal._replace(x=signal.cost.levelled(signal))
    variance = relative_variance(signal)
    precision = 1 / np.maximum(variance, 1)
    x, square, spike = winsorise(signal, precision)
    few = replicates > 0
    x[few], square[few], spike[few] = signal.x[few], 0, 0
    signal = signal._replace(x=x, weight=signal.weight * precision, scatter=signal.scatter * few)
    scale = _scale(signal, _quietness(variance))
    return Whitened(signal, scale, _least_energy(scale, square), spike, gaps, replicates)


def _replicates(signal: Signal) -> Array:
    within = signal.seen[:, -1] - signal.length
    return within * ((signal.length <= _FEW_TIMES) & (within > signal.length))


def _quietness(variance: Array) -> Array:
    """A quiet stretch says less of the noise, or it would lower the threshold for all the rest."""
    return np.minimum(variance, 1)


def _scale(signal: Signal, weight: Array) -> Array:
    """A gain varies as ``Σ w² σ² / Σ w``, whether or not the weights are inverse variances."""
    mean = (signal.weight * weight).sum(1) / signal.length
    return signal.weight * np.sqrt(quotient(weight * signal.valid, mean[:, None]))


def _least_energy(scale: Array, square: Array) -> Array:
    """Distances from neighbours are about as large as residuals, so half is a safe floor."""
    return (scale**2 * square).sum(1) / 2
