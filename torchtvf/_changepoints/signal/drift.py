"""Whether a recording's channels wander, which features of their distributions cannot tell."""

import numpy as np

from ..._backends.host import Array, Signal
from ..._noise import USUAL_ALPHA
from ..._segmentation import Request, noise_about


def any_wanders(levels: Array, window: int, jumps: list[int]) -> bool:
    """``levels (c, windows)`` drift within regimes, or a random walk explains them as well.

    They are medians, so a window belongs to the regime that has most of its rows.
    """
    signal = Signal.of(levels[..., None], np.full(len(levels), levels.shape[1]))
    cut = np.zeros(levels.shape, bool)
    cut[:, np.clip(np.round(np.divide(jumps, window)), 1, levels.shape[1] - 1).astype(int)] = True
    noise = noise_about(signal, cut, Request())
    return bool((noise.drifts | (noise.walk_p > USUAL_ALPHA)).any())
