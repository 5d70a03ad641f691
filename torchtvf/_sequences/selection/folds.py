"""Dealing observations to folds. A series gets the same folds however it is padded or batched."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._inputs.series import Timeline
from ..._kernels.rows import pad, pool, take


class Folds(NamedTuple):
    number: Tensor  # (B, n) in time order: each observation's fold; -1 where it is missing
    held_out: Tensor  # (B, K, n)
    training: Tensor  # (B, K, n), never empty


def deal(timeline: Timeline, folds: int, seed: int, gap: int) -> Folds:
    present = timeline.weight > 0
    moment = timeline.fresh.cumsum(1)
    if gap:
        number = (moment - take(moment, present.long().argmax(1, keepdim=True))) // gap
    else:
        # The stream's first draws do not depend on its length, so padding changes nothing.
        draws = torch.from_numpy(np.random.default_rng(seed).random(present.shape[1]))
        keys = draws.to(present.device)[present.cumsum(1) - 1].masked_fill(~present, 2)
        number = keys.argsort(1).argsort(1)
    blocks = number.masked_fill(~present, -1).amax(1) + 1
    number = (number % folds).masked_fill(~present, -1)
    held_out = number[:, None] == torch.arange(folds, device=number.device)[:, None]
    training = present[:, None] & ~(_within(gap, held_out, moment) if gap else held_out)

    starved = ~training.any(2, keepdim=True)
    if gap and (short := starved.flatten(1).any(1) | (blocks < folds)).any():
        row = int(short.nonzero()[0])
        raise ValueError(
            f"{timeline.place('y', row)} is too short for gap={gap}: {folds} folds need "
            f"observations over {(folds - 1) * gap + 1} steps or more, and each must leave some to "
            f"train on. It has {int(present[row].sum())}. Lower gap, or give lam yourself."
        )
    # A lone observation cannot be held out.
    return Folds(number, held_out & ~starved, training | (starved & present[:, None]))


def _within(gap: int, marked: Tensor, moment: Tensor) -> Tensor:
    """The points at most ``gap`` distinct times from a marked one."""
    n = moment.shape[1]
    before = pad(pool(marked.mT.long(), moment, n), 1, 0).cumsum(1)
    return (
        take(before, (moment + gap + 1).clamp(max=n)) > take(before, (moment - gap).clamp(min=0))
    ).mT
