"""The automatic count: of the candidates that their own evidence accepts, that with most changes.

A larger ``alpha`` accepts all that a smaller one does, and so cannot find fewer.
"""

from typing import NamedTuple

import numpy as np

from .._backends.host import Array
from .._base.ragged import segment_sums
from .._noise import USUAL_ALPHA, Noise, Whitened, damp_slow_directions, discount_bursts, fit_noise
from .candidates import Candidates, propose
from .runaway import lost_to_a_runaway

# A partition absorbs part of a slow direction, so it takes a few rounds to see all of it.
_MOST_ROUNDS = 4
# A partition is accepted whatever else speaks against it, if all its p-values are under this.
_SURE = 0.001


class Choice(NamedTuple):
    cut: Array
    usual: Array  # what the usual alpha would have chosen, but for sharp steps
    noise: Noise  # about that


def count(whitened: Whitened, alpha: float, min_size: int) -> tuple[Array, Noise]:
    """Choose, and choose again wherever the residuals then show a burst or a slow direction."""
    cut, usual, noise = choose(whitened, alpha, min_size)
    discounted, moved = whitened, np.ones(len(cut), bool)
    for turn in range(_MOST_ROUNDS):
        new = usual & moved[:, None]
        discounted, bursty = discount_bursts(discounted, new)
        damped, slow = damp_slow_directions(discounted, new)
        rows = np.union1d(bursty, slow)
        if not len(rows):
            if turn == 0 and np.array_equal(cut, usual):
                return cut, noise  # `fit_noise` would only repeat this work.
            break
        again, moved = choose(damped.rows(rows), alpha, min_size), np.zeros_like(moved)
        moved[rows] = (again.usual != usual[rows]).any(1)
        cut[rows], usual[rows] = again.cut, again.usual
    return cut, fit_noise(whitened, cut)


def choose(whitened: Whitened, alpha: float, min_size: int) -> Choice:
    """With the whitening held fixed."""
    candidates = propose(whitened, min(alpha, USUAL_ALPHA), min_size)
    chosen = usual = candidates.most_changes(_accepted(candidates, USUAL_ALPHA))
    if alpha != USUAL_ALPHA:
        chosen = candidates.most_changes(_accepted(candidates, alpha))
    noise = candidates.noise.take(usual)
    cut = _with_sharp_steps(candidates.cut[chosen], noise, alpha, min_size)
    return Choice(cut, candidates.cut[usual], noise)


def _accepted(candidates: Candidates, alpha: float) -> Array:
    accepted = candidates.level < alpha
    # Only the surest, since two jumps that straddle one change may each be sure too.
    surest = candidates.least(np.where(candidates.noise.n_jumps > 0, candidates.largest_p, 1))
    accepted[surest] |= candidates.largest_p[surest] < min(alpha, _SURE)
    accepted[lost_to_a_runaway(candidates, alpha)] = True
    return accepted


def _with_sharp_steps(cut: Array, noise: Noise, alpha: float, min_size: int) -> Array:
    """And each step of a random walk that stands out by itself, if there is room for it."""
    if not noise.may_walk.any():
        return cut
    sharp = noise.step_p_values() < alpha
    size = segment_sums(np.diff(noise.whitened.signal.seen), cut | sharp)
    return cut | sharp & (np.minimum(size, np.roll(size, 1, 1)) >= min_size)
