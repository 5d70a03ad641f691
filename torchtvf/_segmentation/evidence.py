"""What the noise about a finished partition says of each change."""

from typing import Any, NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array, Signal
from .._base.ragged import quotient
from .._noise import Noise


class Evidence(NamedTuple):
    """Of a batch, as arrays for its nodes or as tensors for its points. It holds no data."""

    drifts: Any  # (B,), as are the next two
    gap: Any
    is_gap_known: Any
    p_value: Any  # (B, m): of the change into each node, and 1 where there is none
    share: Any  # (B, m): what that change explains, over the misfit with no change
    # (B, m, 2): twice the log-likelihood's fall, if the next change, or the last, moved to a node
    fall: Any


def weigh(signal: Signal, cut: Array, noise: Noise, min_size: int) -> Evidence:
    """``noise`` is that of ``signal`` about ``cut``."""
    whitened, row = noise.whitened, np.nonzero(cut)[0]
    of_steps = np.where(cut, noise.step_p_values(), 1)
    p_value = of_steps.copy()
    of_levels = noise.take(row).p_values(host.own_gains(whitened.signal, cut)[cut])
    p_value[cut] = np.minimum(of_steps[cut], of_levels)

    total = host.misfit(signal, np.zeros_like(cut)) + signal.scatter
    share = quotient(host.jump_gains(signal, cut), total[:, None])

    size = noise.variance, noise.variance_ratio, ~noise.is_gap_known
    fall = host.profile_falls(whitened.signal, whitened.scale, cut, min_size, *size)
    if (of_steps < 1).any():
        fall = np.maximum(fall, _fall_from_sharp_steps(cut, of_steps))
    return Evidence(noise.drifts, noise.gap, noise.is_gap_known, p_value, share, fall)


def critical_fall(miss: Array | float) -> Array:
    """The fall at the true place, ``c``, has the distribution ``(1 − exp(−c / 2))²``.

    This is the one that it exceeds with a chance of ``miss``.
    """
    with np.errstate(divide="ignore"):
        return -2 * np.log(miss / (1 + np.sqrt(1 - miss)))


def _fall_from_sharp_steps(cut: Array, p_value: Array) -> Array:
    """A step that stands out by itself is in its place, as surely as it stands out."""
    row, segment = np.arange(len(cut))[:, None], cut.cumsum(1)
    into = np.zeros((len(cut), segment.max() + 2), np.float32)
    into[np.nonzero(cut)[0], segment[cut]] = critical_fall(p_value[cut])
    return np.stack([into[row, segment + 1], into[row, segment]], 2)
