"""A recording's rows in units of each channel's usual deviation, and without their spikes."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...._base import EPS, ratio
from ..features import CHUNK

# A row with a channel beyond this many times its usual deviation, nearby, is pulled in.
_FENCE = 4.0
# A channel moves by rare events if it does so in this share of the windows in which it moves at
# all. The windows at the ends of a few dropouts are far fewer.
_OFTEN = 0.1


class Cleaned(NamedTuple):
    rows: Tensor  # (present rows, channels), over `scale`
    scale: Tensor  # (channels,), and 0 for one that is constant
    event: Tensor  # (channels,): over `scale`, the size of a rare event, as in counts; or 0


def without_spikes(x: Tensor, index: Tensor, window: int) -> Cleaned:
    """Of the rows ``x[index]``. A loud stretch sets its own standard."""
    count, channels = -(-len(index) // window), x.shape[1]
    # The last window is filled up with the rows before it.
    extra = count * window - len(index)
    index = torch.cat([index, index[-window - 1 :].flip(0)[1 : extra + 1]]).view(count, window)
    clean = x.new_empty((count, window, channels), dtype=torch.float64)
    centre, spread, usual, moving = clean.new_empty(4, count, channels)
    step = max(CHUNK // (window * channels), 1)
    parts = [slice(first, first + step) for first in range(0, count, step)]
    for part in parts:
        clean[part] = x[index[part]]
        centre[part] = clean[part].median(1).values
        size = clean[part].sub_(centre[part, None]).abs()
        moving[part] = size.count_nonzero(1)
        # Of the rows that move, or else every count among zeros would pass for a spike.
        spread[part] = size.sum(1) / moving[part]
        usual[part] = size.kthvalue(3 * window // 4, 1).values

    scale = spread.nanmedian(0).values.nan_to_num(0)
    scale = scale * (scale > 4 * EPS * centre.abs().median(0).values)
    inverse = ratio(torch.ones_like(scale), scale)
    event = _event(spread, moving, window) * inverse
    centre = (centre - centre.median(0).values) * inverse
    fence = _FENCE * (usual.maximum(beside(usual).amax(0)) * inverse).clamp(min=1)
    other_levels = beside(centre) - centre
    for part in parts:
        _pull_in(clean[part].mul_(inverse), fence[part], other_levels[:, part])
    clean += centre[:, None]
    return Cleaned(clean.flatten(0, 1)[: count * window - extra], scale, event)


def beside(values: Tensor) -> Tensor:
    """``(2, windows, ...)``: those of the windows before and after. An end has one, twice."""
    if len(values) == 1:
        return torch.stack([values, values])
    padded = torch.cat([values[1:2], values, values[-2:-1]])
    return torch.stack([padded[:-2], padded[2:]])


def _event(spread: Tensor, moving: Tensor, window: int) -> Tensor:
    """How far each channel moves in the windows in which it mostly keeps one value."""
    sparse = (moving > 0) & (2 * moving < window)
    often = sparse.sum(0) > _OFTEN * (moving > 0).sum(0)
    return spread.where(sparse & often, torch.nan).nanmedian(0).values.nan_to_num(0)


def _pull_in(windows: Tensor, fence: Tensor, other_levels: Tensor) -> None:
    """In place, for windows less their medians.

    A whole row moves, and towards a mean of rows. So channels that are sums of others still are,
    which their medians are not.
    """
    beyond = (windows.abs() / fence[:, None]).amax(2).clamp(min=1)
    own, row = (beyond > 1).nonzero().T
    # A row at the level of a neighbouring window lies beyond a step, and is no spike.
    elsewhere = ((windows[own, row] - other_levels[:, own]).abs() / fence[own]).amax(2).amin(0)
    beyond[own, row] = beyond[own, row].where(elsewhere > 1, 1)
    weight = beyond[:, None] ** -2
    mean = (weight @ windows / weight.sum(2, keepdim=True))[own, 0]
    windows[own, row] = mean.lerp(windows[own, row], weight[own, :, row])
