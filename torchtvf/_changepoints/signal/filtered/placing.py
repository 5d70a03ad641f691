"""From a change between two windows to its row, along the direction in which the vectors moved."""

import numpy as np
import torch

from ...._backends.host import Array
from ...._base import TINY
from ..features import Cuts, Profile
from .bank import Bank, whitening

_MARGIN = 2  # windows beyond a change's interval, in which it is sought too
_AT_A_TIME = 64  # windows


def place(bank: Bank, shares: Array, window: int, cuts: Cuts) -> list[Profile]:
    """No change passes half way to the next."""
    if not cuts.jumps:
        return []
    # The changes are now known, and no longer count as noise. One row is the least that shows.
    regime = np.pad(cuts.segment, 1, "edge")
    basis = whitening((shares[2:] - shares[:-2])[regime[4:] == regime[:-4]], 1 / window)
    vectors = shares @ basis
    edges, profiles = [0, *cuts.jumps, len(vectors)], []
    for j, (earliest, latest) in enumerate(cuts.intervals):
        start, now, stop = edges[j : j + 3]
        low = max(earliest - _MARGIN, (start + now + 1) // 2)
        high = min(latest + _MARGIN, (now + stop) // 2)
        direction, score = _discriminants(vectors[start:now], vectors[now:stop])
        sought = slice(low - start, high - start)
        rows = _along(bank, direction[sought] @ basis.T, low, window)
        rows += score[sought, None] - rows.mean(1, keepdims=True)
        fall = _fall(rows, *np.split(score, [now - start]))
        profiles.append(Profile(low * window + 1, torch.from_numpy(fall)))
    return profiles


def _fall(rows: Array, early: Array, late: Array) -> Array:
    """If the ``rows``' scores were normal about the means of the two regimes' window scores."""
    from scipy.ndimage import minimum_filter1d, uniform_filter1d  # Slow to import.

    # Filters blur a change over about this many rows, and their outputs jitter within them.
    window = rows.shape[1]
    blur = 2 * (window // 3) + 1
    lost = uniform_filter1d(rows.cumsum()[:-1], blur, mode="nearest")
    lost -= lost.min()
    long_run = window * np.r_[early - early.mean(), late - late.mean()].var()
    step, variance = max(late.mean() - early.mean(), 0), long_run + rows.var(1).mean()
    fall = 2 * step * minimum_filter1d(lost, blur, mode="nearest") / max(variance, TINY**0.5)
    return np.where(lost > 0, np.maximum(fall, TINY), 0)


def _discriminants(before: Array, after: Array) -> tuple[Array, Array]:
    """For each window, the move between the regimes' means, and how far along it the window lies.

    It has no say in those means itself, or it would favour the side that it is on.
    """

    def others(x: Array) -> Array:
        return (x.sum(0) - x) / (len(x) - 1)

    early = np.vstack([others(before), np.broadcast_to(before.mean(0), after.shape)])
    late = np.vstack([np.broadcast_to(after.mean(0), before.shape), others(after)])
    from_middle = np.vstack([before, after]) - (early + late) / 2
    return late - early, np.einsum("wd,wd->w", late - early, from_middle)


def _along(bank: Bank, weights: Array, first: int, window: int) -> Array:
    """``(windows, rows)``: the rows' features, summed with their window's ``weights``."""
    rows = np.empty((len(weights), window))
    for k in range(0, len(weights), _AT_A_TIME):
        some = weights[k : k + _AT_A_TIME]
        below = bank.below((first + k) * window, (first + k + len(some)) * window)
        rows[k : k + len(some)] = np.einsum(
            "wf,fwr->wr", some, below.reshape(-1, len(some), window)
        )
    return rows
