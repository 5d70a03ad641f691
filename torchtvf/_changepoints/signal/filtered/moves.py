"""What moved at each change, in the terms of the channels and not of their filters."""

import numpy as np
import torch
from torch import Tensor

from ...._backends.host import Array
from ...._base import ratio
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
    mean, score = compare((_statistics(torch.from_numpy(part)) for part in parts), cuts)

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


def _statistics(x: Tensor) -> Tensor:
    """Of each window: levels, roots of spreads, skews, autocorrelations and correlations."""
    x = x.double().transpose(0, 1)
    level = x.mean(2, keepdim=True)
    x = x - level
    spread = x.square().mean(2, keepdim=True).sqrt()
    x = ratio(x, spread)
    past = [(x[..., lag:] * x[..., :-lag]).mean(2).nan_to_num(0) for lag in _LAGS]
    first, second = torch.triu_indices(x.shape[1], x.shape[1], 1, device=x.device)
    correlation = (x @ x.mT)[:, first, second] / x.shape[2]
    skew = (x * x * x).mean(2)
    return torch.cat([level[..., 0], spread[..., 0].sqrt(), skew, *past, correlation], 1)
