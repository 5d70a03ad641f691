"""How long the noise lasts, from its autocorrelation ``(·, lags)`` within segments."""

import numpy as np

from .._backends.host import LAGS, Array
from .._base.ragged import quotient

# Noise that is worth fewer independent nodes than this cannot be told from a trend.
_FEWEST_INDEPENDENT = 10


def inflation(correlation: Array) -> Array:
    """The long-run variance of an AR(1) process with this autocorrelation, over its variance."""
    return quotient(1 + correlation, 1 - correlation, np.inf)


def variance_ratio(autocorrelation: Array, pairs: Array, fitted: Array, n: Array) -> Array:
    """The least ``h · inflation(ρ_h)``, since every ``h``-th node alone would do that well."""
    rho = _unbiased(autocorrelation.clip(0, 1), fitted[:, None], n[:, None])
    candidates = np.where(_are_enough(pairs, n), LAGS * inflation(rho), np.inf)
    return np.minimum(candidates.min(1), n)


def _unbiased(seen: Array, fitted: Array, n: Array) -> Array:
    """Correlations are seen too low: by ``2 ρ / n``, and more for each fitted parameter.

    Those take ``(τ − 1) fitted / n`` of the variance, for ``τ = h · inflation(ρ)``. Solving for ρ,
    and not putting in the one that is seen, keeps this right for segments of three nodes.
    """
    share = fitted / n
    return quotient(seen * (1 + 2 / n) + (LAGS - 1) * share, 1 - (LAGS + 1) * share, 1)


def drifts(autocorrelation: Array, pairs: Array, n: Array, gap: Array) -> Array:
    """Each lag with a high correlation gives a rate of decay, and so a count of independent nodes.

    Lag 1 alone would miss a trend under fast noise.
    """
    high = np.logical_and.accumulate(autocorrelation > 0.5, axis=1)
    if not high.any():
        return high[:, 0]
    short = np.maximum(n[:, None] / 16, 1) >= LAGS
    telling = high & short & _are_enough(pairs, n) & (gap[:, None] < LAGS)
    rate = (autocorrelation.clip(0, 1) * telling) ** (1 / LAGS)
    return telling.any(1) & (n < _FEWEST_INDEPENDENT * inflation(rate.max(1)))


def _are_enough(pairs: Array, n: Array) -> Array:
    return 3 * pairs >= n[:, None]
