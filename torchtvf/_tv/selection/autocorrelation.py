"""Autocorrelated noise: the gap that it calls for, and what it does without one."""

import torch
from torch import Tensor

from ..._base import warn
from ..._inputs import Series
from ..._optim import select
from ..._segmentation.shared_noise import long_run_variance_ratio
from ..._solvers import Problem

# Neighbours plainly share their noise if it takes this many to be worth one independent point.
_PLAIN = 2.5
# In fewer times than this, missed changes look the same, and errors can fall by chance.
_FEWEST = 32


def automatic_gap(series: Series, folds: int) -> Tensor:
    """``(B,)``. Each fold keeps two blocks or more."""
    problem = _plain(series)
    longest = (problem.free.sum(1) + 1) // (2 * folds)
    return (long_run_variance_ratio(problem).round().long() - 1).minimum(longest).clamp(min=0)


def follows_shared_noise(series: Series, n_jumps: Tensor) -> Tensor:
    """``(B,)``: whether a fit jumps at most steps, of a series whose noise is dependent."""
    steps = _steps(series)
    suspect = (2 * n_jumps > steps) & (steps >= _FEWEST)
    rows = suspect.nonzero()[:, 0]
    if len(rows):
        suspect[rows] = long_run_variance_ratio(select(_plain(series), rows)) >= _PLAIN
    return suspect


def warn_of_failure(
    series: Series, ran_off: Tensor, follows_noise: Tensor | None, has_gap: bool
) -> None:
    ran_off = ran_off & (_steps(series) >= _FEWEST)
    if follows_noise is not None and follows_noise.any():
        failed, cause = follows_noise, "chose a fit that jumps at most steps"
        reason = "since neighbours share their noise"
    elif ran_off.any():
        failed, cause = ran_off, "ran off the end of its grid of λ"
        reason = "as it does if there is no noise or neighbours share it"
    else:
        return
    others = int(failed.sum()) - 1
    where = series.timeline.place("y", int(failed.nonzero()[0]))
    where += f" and {others} more" if others else ""
    remedy = 'for overlapping windows pass gap="auto", or use tvf.detect to find changes'
    if has_gap:
        reason = "although it had a gap, as it does if the series drifts or has no noise"
        remedy = "give lam or n_jumps, or use tvf.detect with trend=True"
    warn(f"Cross-validation {cause} for {where}, {reason}: {remedy}.")


def _steps(series: Series) -> Tensor:
    return (series.timeline.fresh & (series.timeline.weight > 0)).sum(1)


def _plain(series: Series) -> Problem:
    with torch.no_grad():
        return Problem.of(series._replace(huber=None, edge_weights=None, order=1))
