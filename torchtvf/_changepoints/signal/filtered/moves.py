"""What moved at each change, in the terms of the channels and not of their filters."""

import numpy as np
import torch
from torch import Tensor

from ...._backends.host import Array
from ...._base.ragged import quotient
from ...explain import Moves
from ..channels import Channels
from ..features import CHUNK, Cuts, compare

_LAGS = 1, 2, 4, 8
# This share of a channel's rows at each end may be spikes, and is pulled in.
_SPIKES = 0.001


def find_moves(windows: Array, channels: Channels, names: list[str], cuts: Cuts) -> Moves:
    """``windows`` is ``(channels, windows, rows)``."""
    c, count, rows = windows.shape
    sample = channels.x[:, :: len(channels.row) // 2**15 + 1]
    low, high = np.quantile(sample, [_SPIKES, 1 - _SPIKES], 1)[..., None, None]
    step = max(CHUNK // (c * max(c, rows)), 1)
    parts = (windows[:, first : first + step].clip(low, high) for first in range(0, count, step))
    mean, score = compare(map(_statistics, parts), cuts)

    sizes = [c, c, c, len(_LAGS) * c, c * (c - 1) // 2]
    level, spread, skew, past, correlation = mean.split(sizes, 1)
    centre, size = torch.from_numpy(channels.centre), torch.from_numpy(channels.size)
    # The frequency of the sine that has this autocorrelation, in cycles a row.
    frequency = past[:, :c].clamp(-1, 1).acos() / (2 * torch.pi)
    shown = torch.cat([centre + size * level, size * spread**2, skew, frequency, correlation], 1)
    scores = list(score.split(sizes, 1))
    scores[3] = scores[3].unflatten(1, (len(_LAGS), c)).amax(1)  # A slow rhythm shows at long lags.

    whats = [
        f"{what} of {name}" for what in ("level", "spread", "shape", "rhythm") for name in names
    ]
    whats += [
        f"correlation of {names[i]} and {names[j]}" for i, j in np.transpose(np.triu_indices(c, 1))
    ]
    return Moves(whats, shown[:-1], shown[1:], torch.cat(scores, 1))


def _statistics(windows: Array) -> Tensor:
    """Of each window: levels, roots of spreads, skews, autocorrelations and correlations.

    It may overwrite ``windows``.
    """
    x, rows = windows.astype(float, copy=False).swapaxes(0, 1), windows.shape[2]
    level = x.mean(2)
    x -= level[..., None]

    def mean_product(*factors: Array) -> Array:
        """Without the products themselves, which would cost more than their sums."""
        total = np.einsum(",".join(["wcr"] * len(factors)) + "->wc", *factors)
        return total / max(factors[0].shape[2], 1)

    spread = np.sqrt(mean_product(x, x))
    x *= quotient(np.ones(1), spread)[..., None]
    past = [mean_product(x[..., lag:], x[..., :-lag]) for lag in _LAGS]
    first, second = np.triu_indices(x.shape[1], 1)
    scaled = torch.from_numpy(x)
    correlation = (scaled @ scaled.mT).numpy()[:, first, second] / rows
    parts = level, np.sqrt(spread), mean_product(x, x, x), *past, correlation
    return torch.from_numpy(np.hstack(parts))
