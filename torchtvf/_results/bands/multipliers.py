"""The random factors of the residuals. They are a hash of the seed, the draw and the step.

So a series gets the same draws however it is batched, padded or sliced, and on any device.
"""

import numpy as np
import torch
from torch import Tensor

from .spacing import Spacing

# With a gap, blocks of this many lags share a factor, and so keep their dependence.
_BLOCK = 3
_FEWEST_BLOCKS = 6
# Their boundaries part up to 1 / _BLOCK of the pairs that share noise. This makes up for those.
_RESTORED = (_BLOCK / (_BLOCK - 1)) ** 0.5


def multipliers(key: int, draw: Tensor, at: Spacing, only_signs: Tensor) -> Tensor:
    """``(R, n)``, for the draws with the numbers ``draw (R,)``: normal, or ``only_signs``."""
    dependent = at.lag > 1
    length = (_BLOCK * at.lag).minimum(at.length // _FEWEST_BLOCKS).maximum(at.lag)
    step, block_length, number = (
        x.cpu().numpy().astype(np.uint64)
        for x in (at.step.clamp(min=0), length.where(dependent, 1), draw[:, None])
    )
    stream = _mix(np.uint64(key), number)
    block = (step + stream % block_length) // block_length  # Each draw has its own boundaries.
    uniform = ((_mix(stream, block) >> np.uint64(12)) + 0.5) / 2**52
    normal = torch.special.ndtri(torch.from_numpy(uniform)).to(at.step.device)
    return normal.sign().where(only_signs, (_RESTORED * normal).where(dependent, normal))


def _mix(state: np.ndarray | np.uint64, index: np.ndarray) -> np.ndarray:
    """The output number ``index`` of the generator SplitMix64."""
    x = state + (index + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return np.asarray(x ^ (x >> np.uint64(31)))
