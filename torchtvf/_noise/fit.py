"""What a partition's residuals say of the noise: its variance, tails and autocorrelation."""

import numpy as np

from .._backends import host
from .._backends.host import Array, ResidualSums
from .._base.ragged import quotient
from . import dependence, self_normalised
from .bursts import discount_bursts
from .model import USUAL_ALPHA, Noise
from .slow import damp_slow_directions
from .whitened import UNKNOWN, Whitened

# Heavy tails are judged in the mean of this many points, the fewest that `winsorise` leaves alone.
_SHORT_SEGMENT = 5
# With shorter segments than this, on average, residuals say nothing of the noise's dependence.
_NODES_PER_JUMP = 3
# What a change must gain in likelihood over a random walk, in units of what the best place gains
# from independent normal noise. Walks seldom pay it.
_WALK_PRICE = 0.55


def fit_noise(whitened: Whitened, cut: Array) -> Noise:
    """The noise of each series about its partition, however that was found."""
    whitened, _ = discount_bursts(whitened, cut)
    whitened, _ = damp_slow_directions(whitened, cut)
    unchanged = without_changes(whitened)
    return measure(unchanged, unchanged.rows, cut) if cut.any() else unchanged


def without_changes(whitened: Whitened) -> Noise:
    """The noise of each series if it has no change."""
    none = np.zeros(whitened.scale.shape, bool)
    return _of_residuals(whitened, np.arange(len(none)), none)


def measure(unchanged: Noise, rows: Array, cut: Array) -> Noise:
    """`fit_noise` with the whitening held fixed, for any number of partitions of these ``rows``."""
    noise = _of_residuals(unchanged.whitened, rows, cut)
    if not unchanged.drifts.any():
        return noise
    return noise._replace(walk_p=_walk_p_values(noise, unchanged))


def most_jumps(whitened: Whitened) -> Array:
    """``(B,)``: with more, a partition leaves too little to show the noise."""
    estimated = (whitened.gap == UNKNOWN) | whitened.self_normalised
    nodes = np.where(estimated, _NODES_PER_JUMP, 1) * whitened.signal.cost.parameters
    return whitened.signal.length // nodes


def _of_residuals(whitened: Whitened, rows: Array, cut: Array) -> Noise:
    signal, gap = whitened.signal, whitened.gap[rows]
    sums = host.residual_sums(signal, whitened.scale, rows, cut, whitened.self_normalised)
    n, fitted = signal.length[rows], signal.cost.parameters * sums.segments
    freedom = n - fitted * np.maximum(gap + 1, 1)

    own = quotient(sums.energy, freedom)
    autocorrelation = 1 - quotient(sums.variogram, sums.pairs * own[:, None], 1)
    estimated = dependence.variance_ratio(autocorrelation, sums.pairs, fitted, n)
    slow = dependence.drifts(autocorrelation, sums.pairs, n, gap)

    freedom += whitened.replicates[rows]
    energy = np.maximum(sums.energy, whitened.least_energy[rows]) + signal.scatter[rows]
    variance, dimension = quotient(energy, freedom), _dimension_with_tails(sums, n, _SHORT_SEGMENT)
    variance_ratio = np.where(gap == UNKNOWN, estimated, gap + 1)
    if whitened.self_normalised:
        long_run = self_normalised.long_run_variance(sums.bridge, signal.valid[rows], cut)
        variance_ratio = quotient(long_run, variance, 1)
        dimension = _dimension_with_tails(sums, n, 2)  # No pair of outliers was winsorised.
        dimension = np.minimum(dimension, self_normalised.most_dimensions(n, fitted))
    return Noise(
        whitened,
        rows,
        variance,
        dimension,
        variance_ratio,
        freedom=freedom * (sums.segments - 1 <= most_jumps(whitened)[rows]),
        drifts=slow & (sums.energy > signal.round_off[rows]),
        walk_p=np.zeros(len(rows)),
        sums=sums,
    )


def _dimension_with_tails(sums: ResidualSums, n: Array, nodes: float) -> Array:
    """Match the variance of the gain of so many nodes, which is 2 / ν for normal noise in ν."""
    normal = 2 / sums.dimension
    excess = np.maximum(quotient(n * sums.quartic, sums.energy**2) - 1 - normal, 0)
    return 2 / (normal + excess / nodes)


def _walk_p_values(noise: Noise, unchanged: Noise) -> Array:
    """A random walk that is cut into steps leaves residuals that look like faster noise than it is.

    A likelihood does not have that fault, so where a series drifts, its partition must also be
    likelier than no change. All its jumps but one pay the usual price, and what is left is tested.
    """
    from scipy.special import chdtrc  # Slow to import.

    p_values = np.zeros(len(noise.rows))
    index = np.flatnonzero(unchanged.may_walk[noise.rows] & (noise.n_jumps > 0))
    some = noise.take(index)
    dimension = some.sums.dimension
    gain = (unchanged.sums.deviance[some.rows] - some.sums.deviance) / _WALK_PRICE
    left = np.fmax(gain - (some.n_jumps - 1) * some.price(USUAL_ALPHA, dimension), 0)
    p_values[index] = 2 * some.length * chdtrc(some.parameters * dimension, left * dimension)
    return p_values
