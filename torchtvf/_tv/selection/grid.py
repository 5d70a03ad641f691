"""Values of λ to try."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._inputs import Series
from ..._inputs.series import read_lam
from ..._solvers import Problem
from ..._validation import unpack
from .held_out import TIE, Sweep
from .lambda_max import critical_lam

LENGTH, EXTENSION = 20, 4
RATIO = 10 ** (-1 / 10)


def largest_lam(series: Series) -> Tensor:
    """``lambda_max``, of shape ``(B,)``."""
    if not len(series.points):
        return series.resolution.new_zeros(0)
    with torch.no_grad():
        return representable(critical_lam(Problem.of(series)), series)


def descending(top: Tensor, series: Series, steps: range = range(LENGTH)) -> Tensor:
    """``top · RATIO^k``: ``(B,) -> (L, B)``.

    The λ that smooths over a width grows as its power ``order``, and the steps grow to match.
    """
    powers = torch.arange(steps.start, steps.stop, dtype=top.dtype, device=top.device)
    return representable(top * RATIO ** (series.order * powers[:, None]), series)


def extension(top: Tensor, series: Series) -> Callable[[int], Tensor]:
    """What follows a grid of a given length."""
    return lambda length: descending(top, series, range(length, length + EXTENSION))


def ran_off(found: Sweep) -> Tensor:
    """Whether the errors fell beyond the usual grid, to the end or until they no longer changed."""
    errors = found.scores.errors
    last = errors.gather(0, errors.isfinite().sum(0, keepdim=True).clamp(min=1) - 1)[0]
    return (last <= errors.amin(0) * (1 + TIE)) & (found.best() < found.lams[:LENGTH][-1])


def representable(lam: Tensor, series: Series) -> Tensor:
    """The next λ that the caller's dtype holds, so that passing it back repeats the fit."""
    rounded = lam.to(series.real_dtype)
    above = rounded.nextafter(torch.full_like(rounded, torch.inf))
    rounded = torch.where(rounded < lam, above, rounded).double()
    return torch.where(rounded.isinf(), lam, rounded)


def read_lams(lams: Any, series: Series) -> Tensor:
    """``(L, B)``, from ``(L,)`` or ``(L, *batch)``."""
    values = read_lam(lams, "lams")
    if not values.ndim or not len(values):
        raise ValueError(f"lams has shape {tuple(values.shape)}. Give a sequence of one or more.")
    contents = unpack(lams, "lams")
    each = map(contents.part, range(len(values))) if contents.axes else values
    return torch.stack([series.lam(lam, "each of lams") for lam in each])
