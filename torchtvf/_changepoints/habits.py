"""Data that the count would misread: columns in other units, and values that are held."""

import torch
from torch import Tensor

from .._base import EPS, pad, warn
from .._inputs import Series
from .._solvers import Problem
from .._solvers.problem import changes, free_edges

_MOST_STEPS = 4096
# A step this many times the median one is a change or an outlier, and counts as no longer.
_REACH = 5.0
_DROWNS = 5.0  # times the noise of the next column
# Where fewer than this share of the columns are drowned, those are the odd ones.
_SOME_COLUMNS = 0.1
# Beside the others' noise, a column's rounding then weighs less than a millionth.
_OVER_ROUNDING = 1e3
_MANY_VALUES = 20


def column_noise(problem: Problem) -> Tensor:
    """``(B, 1, d)``: from the steps between neighbours, and 0 for a column that is constant."""
    y, stride = problem.y.detach(), problem.y.shape[1] // _MOST_STEPS + 1
    # A missing point holds the last observation.
    counts = (problem.weight > 0) & (pad(problem.weight, 1, -1).cumsum(1) > 0)
    step = y[:, ::stride] - y.roll(1, 1)[:, ::stride]
    step = step.where(counts[:, ::stride, None], torch.nan)
    size = (step - step.nanmedian(1, keepdim=True).values).abs()
    usual = size.where(size > 0, torch.nan).nanmedian(1, keepdim=True).values
    noise = usual * (size / usual).clamp(max=_REACH).square().nanmean(1, keepdim=True).sqrt()
    return noise.nan_to_num(0)


def column_scales(problem: Problem, eps: float) -> Tensor:
    """Their noise, but no less than keeps small their round-off, and their rounding to ``eps``."""
    typical, noise = problem.y.detach().abs().median(1, keepdim=True).values, column_noise(problem)
    rounded = (noise > 0) & (noise <= eps * typical)
    noise = noise.maximum(1e4 * EPS * typical).maximum(rounded * _OVER_ROUNDING * eps * typical)
    largest = problem.y.detach().abs().amax(1, keepdim=True)
    return noise.where(noise > 0, largest.where(largest > 0, 1))


def warn_if_drowned(series: Series) -> None:
    """Where some columns' noise outweighs the rest, and dwarfs all that another column does."""
    problem = Problem.of(series)
    y = problem.y.detach()
    if y.shape[2] < 2:
        return
    noise, column = column_noise(problem)[:, 0].sort(1, descending=True)
    mean = (problem.weight[..., None] * y).sum(1, keepdim=True)
    spread = (problem.weight[..., None] * (y - mean).square()).sum(1).sqrt().gather(1, column)
    variance = (noise / noise[:, :1]).square()
    loud = variance.cumsum(1)[:, :-1] > variance.sum(1, keepdim=True) / 2
    moving = noise > 1e4 * EPS * mean[:, 0].abs().gather(1, column)
    quiet = (noise[:, :-1] > _DROWNS * noise[:, 1:]) & (noise[:, :-1] > 3 * spread[:, 1:])
    below = moving.sum(1, keepdim=True) - moving.cumsum(1)[:, :-1]
    some = below >= _SOME_COLUMNS * moving.sum(1, keepdim=True).double()
    drowned = loud & quiet & some & moving[:, 1:]
    if drowned.any():
        row, rank = drowned.nonzero()[0].tolist()
        names = series.layout.entry_names or range(noise.shape[1])
        first, other = (names[int(column[row, k])] for k in (0, rank + 1))
        warn(
            f"In {series.timeline.place('y', row)}, the noise of column {first!r} is "
            f"{noise[row, 0] / noise[row, rank + 1]:.3g} times that of column {other!r}, and would "
            "hide a change there. Pass standardize=True, unless their units are comparable."
        )


def warn_if_held(series: Series, n_jumps: Tensor) -> None:
    """Where each of many distinct values is repeated, so that no noise shows."""
    rows, timeline = (n_jumps > 0).nonzero()[:, 0], series.timeline
    if not len(rows):
        return
    first_entry = series.points.detach()[..., None].flatten(2)[rows, :, 0].real
    free = free_edges(timeline.weight[rows], timeline.fresh[rows])
    moves = changes(first_entry) & free
    count, rested = moves.sum(1), ~moves & free
    held = (count >= _MANY_VALUES) & (4 * (moves[:, 1:] & rested[:, :-1]).sum(1) > 3 * count)
    rows, count = rows[held], count[held]
    distinct = changes(first_entry[held].sort(1).values).sum(1)
    if (suspect := 4 * distinct > 3 * count).any():
        warn(
            f"{series.timeline.place('y', int(rows[suspect][0]))} repeats each of its values, so "
            "every new one looks like a change. If they are readings that were held or filled "
            "forward, keep one row of each, or pass as gap the number of repeats."
        )
