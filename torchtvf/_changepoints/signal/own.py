"""Features that a user's function makes of each window."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backends.host import array
from ..._inputs import read_series
from ..._solvers import Problem
from ..._spaces.euclidean import VECTORS
from ..._spaces.features import named
from ..._validation import as_tensor, unpack
from ..explain import Moves
from ..habits import column_scales
from .channels import Channels
from .features import CHUNK, Cuts, Described, Profile, compare
from .reader import Source


def describe(source: Source, window: int, function: Callable[[Tensor], Any]) -> Described:
    """Each feature is divided by the size of its own noise, so that its unit does not matter."""
    row = source.present.nonzero()[:, 0]
    windows = row[: len(row) // window * window].view(-1, window)
    step = max(CHUNK // (window * source.x.shape[1]), 1)
    answers = [_ask(function, source, part) for part in windows.split(step)]
    if len({values.shape[1] for values, _ in answers}) > 1:
        raise ValueError("features gave vectors of different lengths. Give all windows the same.")
    values = torch.cat([values for values, _ in answers])
    names = named(answers[0][1], values.shape[1], "feature")
    problem = Problem.of(read_series(values, VECTORS))
    scaled = (values - values.median(0).values) / column_scales(
        problem, torch.finfo(values.dtype).eps
    )[0]

    def explain(cuts: Cuts) -> Moves:
        mean, score = compare([values], cuts)
        return Moves(names, mean[:-1], mean[1:], score)

    return Described(
        array(scaled),
        row,
        lambda cuts: _at_windows(cuts, window),
        explain,
        lambda jumps: Channels.of(source).sketch(jumps),
    )


def _ask(function: Callable[[Tensor], Any], source: Source, rows: Tensor) -> tuple[Tensor, Any]:
    """The features of these windows in float64, and their names if the answer has any."""
    contents = unpack(function(source.x[rows].to(source.device)), "features")
    values = as_tensor(contents, "the result of features").detach().cpu().double()
    if values.ndim not in (1, 2) or len(values) != len(rows) or not values.numel():
        raise ValueError(
            f"features gave shape {tuple(values.shape)} for windows of shape "
            f"{(*rows.shape, source.x.shape[1])}. Give ({len(rows)}, d): a vector for each window."
        )
    values = values.reshape(len(rows), -1)
    if (bad := ~values.isfinite()).any():
        k, column = bad.nonzero()[0].tolist()
        raise ValueError(
            f"features gave {values[k, column]} in column {column}, for the window that starts at "
            f"row {int(rows[k, 0])}. Make it finite there, or mark those rows missing by NaN."
        )
    labels = contents.axis(1).labels
    is_named = labels is not None and labels.inferred_type == "string"
    return values, list(labels) if is_named else None


def _at_windows(cuts: Cuts, window: int) -> list[Profile]:
    """A row is as likely as the nearest edge between windows, but only edges are chosen."""
    profiles = []
    for jump, (earliest, latest) in zip(cuts.jumps, cuts.intervals, strict=True):
        fall = np.r_[cuts.fall[earliest:jump, 0], 0, cuts.fall[jump + 1 : latest + 1, 1]]
        fall = fall.repeat(window).clip(np.finfo(np.float32).tiny)
        first = earliest * window - window // 2
        fall[jump * window - first] = 0
        profiles.append(Profile(first, torch.from_numpy(fall)))
    return profiles
