"""A second reading of the noise, for hundreds of features that are dependent in unknown ways.

The running sums of each segment's residuals give the long-run variance (Shao and Zhang 2010). No
autocorrelation is estimated, so a rhythm, which such features show plainly, does no harm.
"""

import numpy as np

from .._backends.host import Array, Signal
from .._base.ragged import quotient, segment_sums
from .whitened import Whitened

_DIMENSIONS = 100.0  # that are trusted to average out, in segments of one node
# With fewer segments than this the trust falls no further, or plain changes would be missed.
_FEW = 5
_SHORT = 9  # nodes. In shorter segments it rises no further.


def as_they_are(signal: Signal, gap: int | None) -> Whitened:
    """In place of `whiten`, for bounded vectors of equal weight whose coordinates are whitened."""
    none = np.zeros(len(signal.x), np.int64)
    return Whitened(signal, np.sqrt(signal.weight), 0.0 * none, 0.0 * none, none, none, True)


def most_dimensions(n: Array, segments: Array) -> Array:
    """Real regimes wander in a few directions, and the more so, the longer they are."""
    return _DIMENSIONS / np.sqrt(np.maximum(n / np.maximum(segments, _FEW), _SHORT))


def long_run_variance(bridge: Array, valid: Array, cut: Array) -> Array:
    """A segment's running sums are a Brownian bridge, whose squares add up to ``(m² − 1) / 6``."""
    size = segment_sums(valid.astype(float), cut)
    return quotient(bridge, (valid * (1 - size**-2) / 6).sum(1))
