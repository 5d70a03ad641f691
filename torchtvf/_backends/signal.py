"""What the searches for change points work on: a batch of vectors, and the cost of a segment."""

from typing import NamedTuple

import numpy as np

from .._base.ragged import Array, quantile, quotient

# Steepness is read from strides of this many nodes, which thin out the noise.
_STRIDE = 4
# A step of over this many times the upper quartile is a change or an outlier, and not slope.
_REACH = 3.0


class Level(NamedTuple):
    """A segment costs its misfit about its mean. ``numba/host/costs`` has the arithmetic."""

    parameters: int = 1  # of each coordinate in a segment
    can_straddle: bool = False  # whether a segment of any length can lie well across a jump

    def rows(self, index: Array) -> "Level":
        return self

    def levelled(self, signal: "Signal") -> Array:
        """Vectors with the same misfits, in which outliers and noisy stretches show."""
        return signal.x

    def steepness(self, signal: "Signal") -> Array | float:
        """``(B, m)``: how far apart the neighbours in a segment may lie without any noise."""
        return 0.0


class Line(NamedTuple):
    """A segment costs its misfit about a straight line. The members are those of `Level`."""

    time: Array  # (B, m), of order 1
    parameters: int = 2
    can_straddle: bool = True

    def rows(self, index: Array) -> "Line":
        return self._replace(time=self.time[index])

    def levelled(self, signal: "Signal") -> Array:
        if signal.x.shape[1] < 2:
            return signal.x
        valid, step = signal.valid[:, 1:], np.diff(signal.x, axis=1)
        length = np.linalg.norm(step, axis=2)
        reach = _REACH * quantile(length, valid, [0.75])
        share = valid * np.minimum(quotient(reach, length, 1), 1)
        duration = (share * np.diff(self.time)).sum(1, keepdims=True)
        slope = quotient((share[..., None] * step).sum(1), duration)
        return signal.x - self.time[..., None] * slope[:, None]

    def steepness(self, signal: "Signal") -> Array:
        from scipy.ndimage import maximum_filter1d, median_filter  # Slow to import.

        place, last = np.arange(signal.x.shape[1]) - _STRIDE // 2, signal.length[:, None] - 1
        early = place.clip(0, np.maximum(last - _STRIDE, 0))
        late = np.minimum(early + _STRIDE, last)
        row = np.arange(len(early))[:, None]
        step = np.linalg.norm(signal.x[row, late] - signal.x[row, early], axis=2) / _STRIDE
        # A turn shortens the strides across it.
        typical = median_filter(step, (1, 4 * _STRIDE + 1), mode="nearest")
        return maximum_filter1d(typical, _STRIDE + 1, mode="nearest")


Cost = Level | Line


class Signal(NamedTuple):
    """``B`` series of up to ``m`` nodes. A node is the observations of one time, pooled."""

    x: Array  # (B, m, d), of order 1
    weight: Array  # (B, m), zero in the padding
    seen: Array  # (B, m + 1): how many observations precede each node
    length: Array  # (B,): how many nodes
    scatter: Array  # (B,): the misfit within nodes
    round_off: Array  # (B,): the most that a jump could gain from the data's rounding
    cost: Cost = Level()

    @classmethod
    def of(cls, x: Array, length: Array) -> "Signal":
        """Exact vectors of equal weight, one at each time."""
        seen = np.minimum(np.arange(x.shape[1] + 1), length[:, None])
        none = np.zeros(len(x))
        return cls(np.ascontiguousarray(x), np.diff(seen).astype(float), seen, length, none, none)

    @property
    def valid(self) -> Array:
        return np.arange(self.x.shape[1]) < self.length[:, None]

    def rows(self, index: Array) -> "Signal":
        *arrays, cost = self
        return Signal._make([*(part[index] for part in arrays), cost.rows(index)])
