"""The one record of the noise, from which thresholds, p-values, intervals and gaps all come."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._backends.host import Array, ResidualSums
from .._base.ragged import quotient
from .whitened import UNKNOWN, Whitened

# Whatever must not depend on the caller's alpha is decided at this one.
USUAL_ALPHA = 0.05
# One step of a random walk must be this many times what normal increments would reach, since
# theirs may have heavy tails.
_SHARP = 5.0
# A gain of this many thresholds is beyond a random walk. The likelihood cannot say so of a gradual
# change, which it takes for a walk.
_BEYOND_A_WALK = 3.0


class Noise(NamedTuple):
    """The noise about some partitions. From ``rows`` on, each field has an entry for each."""

    whitened: Whitened  # the weights, the whitening and the known gaps, for each series
    rows: Array  # the partition's series
    variance: Array  # summed over the coordinates
    dimension: Array  # of the normal noise that it resembles
    variance_ratio: Array  # long-run variance over variance: so many nodes are worth one
    freedom: Array  # the degrees of freedom of `variance`, counting nodes as independent
    drifts: Array  # whether the residuals vary so slowly that they may be a trend
    walk_p: Array  # the p-value of the partition against a random walk, and 0 if there is no rival
    sums: ResidualSums

    @classmethod
    def join(cls, parts: Sequence["Noise"]) -> "Noise":
        """Of more partitions of the same whitened series."""
        whitened, *columns, sums = zip(*parts, strict=True)
        joined = ResidualSums._make(map(np.concatenate, zip(*sums, strict=True)))
        return cls._make([whitened[0], *map(np.concatenate, columns), joined])

    def take(self, index: Array) -> "Noise":
        whitened, *columns, sums = self
        taken = ResidualSums._make(part[index] for part in sums)
        return Noise._make([whitened, *(part[index] for part in columns), taken])

    @property
    def n_jumps(self) -> Array:
        return self.sums.segments.astype(np.int64) - 1

    @property
    def length(self) -> Array:
        return self.whitened.signal.length[self.rows]

    @property
    def parameters(self) -> int:
        return self.whitened.signal.cost.parameters

    @property
    def round_off(self) -> Array:
        return self.whitened.signal.round_off[self.rows]

    @property
    def is_gap_known(self) -> Array:
        return self.whitened.gap[self.rows] != UNKNOWN

    @property
    def may_walk(self) -> Array:
        return self.drifts & ~self.is_gap_known

    @property
    def gap(self) -> Array:
        """As given or read, or else as estimated."""
        estimated = (self.variance_ratio.round() - 1) * (self.sums.energy > self.round_off)
        return np.where(self.is_gap_known, self.whitened.gap[self.rows], estimated).astype(np.int64)

    def threshold(self, alpha: Array | float) -> Array:
        """The gain that noise of this size exceeds anywhere with a chance of ``alpha``."""
        from scipy.special import fdtri  # Slow to import.

        law = self._law_of_gains()
        # The lower tail of the reciprocal keeps its digits when the chance is tiny.
        inverse = fdtri(law.known, law.moved, np.minimum(alpha / law.places, 0.5))
        gain = quotient(law.unit, np.nan_to_num(inverse), np.inf)
        return np.where(self.freedom > 0, np.maximum(gain, self.round_off), np.inf)

    def p_values(self, gain: Array) -> Array:
        """Of one gain for each partition. The inverse of `threshold`, but for random walks."""
        p_values = self.tail(gain)
        if (self.walk_p > p_values).any():
            return np.maximum(p_values, np.minimum(self.walk_p, self.tail(gain / _BEYOND_A_WALK)))
        return p_values

    def tail(self, gain: Array) -> Array:
        """The inverse of `threshold`."""
        from scipy.special import fdtr

        law, p_values = self._law_of_gains(), np.ones(len(gain))
        # A gain below the mean of the noise's is no evidence, and most are.
        at = (self.freedom > 0) & (gain > np.maximum(law.unit, self.round_off))
        p_values[at] = law.places[at] * fdtr(law.known[at], law.moved[at], law.unit[at] / gain[at])
        return np.minimum(p_values, 1)

    def step_p_values(self) -> Array:
        """``(·, m)``: for the step into each node, where the noise may be a random walk; else 1.

        Levels mean nothing there, so no partition of least squares need have a jump at a long step.
        """
        from scipy.special import chdtrc

        signal, walks = self.whitened.signal, self.may_walk
        rows, dimension = self.rows[walks], self.sums.dimension[walks]
        step, n = np.diff(signal.x[rows], axis=1), signal.length[rows, None]
        square = np.einsum("bmd,bmd->bm", step, step) * signal.weight[rows, 1:]
        others = quotient(square.sum(1, keepdims=True) - square, n - 2)
        size = quotient(square, _SHARP * others)
        row, node = np.nonzero(size > 1)
        tail = chdtrc(dimension[row], size[row, node] * dimension[row])
        p_values = np.ones((len(walks), signal.x.shape[1]))
        p_values[np.flatnonzero(walks)[row], node + 1] = np.minimum(2 * n[row, 0] * tail, 1)
        return p_values

    def price(self, alpha: float, dimension: Array) -> Array:
        """What the best place gains in `ResidualSums.deviance` from independent normal noise."""
        from scipy.special import chdtri

        return chdtri(self.parameters * dimension, alpha / (2 * self.length)) / dimension

    def _law_of_gains(self) -> "_Law":
        return _Law(
            unit=self.parameters * self.variance * self.variance_ratio,
            known=np.maximum(self.dimension * self.freedom / self.variance_ratio, 0.1),
            moved=self.parameters * self.dimension,
            places=2 * self.length / self.variance_ratio,
        )


class _Law(NamedTuple):
    """At one place, ``unit / gain`` has the F distribution on ``known`` and ``moved`` degrees."""

    unit: Array
    known: Array
    moved: Array
    places: Array  # how many such trials a search is worth, for Bonferroni's correction
