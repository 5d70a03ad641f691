"""A check on the thresholds, by the likelihood of each candidate.

A missed change passes for slow noise, which raises the threshold and loses more changes. A
likelihood charges each partition for its own residuals, and so does not run away. Alone it has
little power, and it overrules the thresholds only where it finds clearly more.
"""

import numpy as np

from .._backends.host import Array
from .._base import TINY
from .._noise import USUAL_ALPHA, Noise
from .candidates import Candidates

# The price of a change, in units of what the best place gains from independent normal noise.
_PRICE = 1.1
# The likelihood must find this many times the thresholds' changes.
_MORE = 1.5
# A node is still if a whole series of such would hold this share of one usual node's variance.
_STILL = 0.01


def lost_to_a_runaway(candidates: Candidates, alpha: float) -> Array:
    """The indices of the partitions that it accepts, at most one for each series."""
    noise = candidates.noise
    rows, n_jumps = noise.rows, noise.n_jumps
    standing = n_jumps[candidates.most_changes(candidates.level < USUAL_ALPHA)]
    # The finest partition leaves no change to pass for a direction of the noise.
    finest = noise.take(candidates.least(-n_jumps))
    deviance, changes = _deviance(noise), _PRICE * _doubt(noise) * n_jumps

    def loss(alpha: float) -> Array:
        return deviance + changes * finest.price(alpha, finest.sums.dimension)[rows]

    best = candidates.least(np.where(n_jumps >= standing[rows], loss(USUAL_ALPHA), np.inf))
    likelier = loss(alpha)[best] < deviance[: len(best)]
    # With a known gap, no residual can raise it.
    return best[likelier & (n_jumps[best] > _MORE * standing) & ~finest.is_gap_known]


def _deviance(noise: Noise) -> Array:
    """No partition explains more than all the noise."""
    least = np.maximum(noise.whitened.least_energy[noise.rows], noise.round_off)
    steps = np.maximum(noise.length - 1, 1)
    return np.maximum(noise.sums.deviance, steps * np.log(np.maximum(least / steps, TINY)))


def _doubt(noise: Noise) -> Array:
    """Dependence, heavy tails and short segments each make the likelihood rougher."""
    whitened = noise.whitened
    dependence, tails = 1 + noise.sums.rho, np.sqrt(noise.sums.dimension / noise.dimension)
    # A constant stretch would multiply every gain, though it holds no evidence.
    weight = whitened.signal.weight
    moves = whitened.scale**2 * weight.sum(1, keepdims=True) > _STILL * weight**2
    moving = moves.sum(1)[noise.rows]
    free = np.maximum(moving - noise.parameters * (noise.n_jumps + 1), 1)
    return dependence * tails * noise.length / free
