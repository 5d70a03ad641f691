"""The public call."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base import Progress, eager
from ..._segmentation import Centres, Request
from ..._validation import choice, integer, probability
from ..detect import read_min_share
from . import covariance, filtered, own
from .cuts import Weighed, find_cuts
from .drift import any_wanders
from .features import Described, require_windows
from .moments import moments
from .reader import Source, read_source
from .result import Regimes

_SHORTEST_WINDOW = 16


@eager
@torch.no_grad()
def detect_signal(
    x: Any,
    *,
    features: str | Callable[[Tensor], Any] = "covariance",
    window: int | None = None,
    lags: int = 0,
    t: Any = None,
    n_jumps: int | None = None,
    min_share: float = 0,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> Regimes:
    """Where a recording changes, what changes, and how surely.

    It describes disjoint windows by their ``features``, finds the changes between windows, and
    places each to the row. The channels' units, a few huge spikes, and constant or dependent
    channels do not matter.

    Args:
        x: One recording ``(time, channels)``: a tensor, an array, a frame or MNE's ``Raw``. Rows
            with a NaN, and those that MNE marks as bad, are missing.
        features: ``"covariance"`` looks for changes of the channels' covariance, and ``"all"`` for
            any lasting change: of level, size, correlation, rhythm or shape. A function takes a
            tensor ``(windows, rows, channels)`` and gives ``(windows, d)``. It may be called more
            than once, and changes are then placed to the window.
        window: The rows in a window; by default ``1.5 n^⅓``, and at least 16. A regime lasts
            about three windows or more.
        lags: For the covariance, join each channel by its last so many values, so that a change
            of rhythm counts too. So many rows after a missing one are then left out as well.
        t: The time of each row; by default a frame's dates, MNE's seconds, or the positions.
        n_jumps: Exactly this many changes.
        min_share: As in `detect`: 0.03 keeps the few large changes.
        alpha: The chance of reporting a change where there is none.
        progress: Whether to show a bar; by default, on a long run in a terminal or notebook.

    Returns:
        The `Regimes`.

    Example:
        >>> import torch, torchtvf as tvf
        >>> x = torch.randn(2000, 3, generator=torch.Generator().manual_seed(0))
        >>> x[1200:, 1] *= 9
        >>> regimes = tvf.detect_signal(x)
        >>> regimes.jumps.tolist(), regimes.explain()[0].what
        ([1200], 'variance of channel 1')
    """
    source, lags = read_source(x, t), integer(lags, "lags", 0)
    n = int(source.present.sum())
    default = max(_SHORTEST_WINDOW, round(1.5 * n ** (1 / 3)))
    window = default if window is None else integer(window, "window", 3)
    count = None if n_jumps is None else integer(n_jumps, "n_jumps", 0)
    alpha, min_share = probability(alpha, "alpha"), read_min_share(min_share, count)
    require_windows(n, window, count)

    with Progress(progress, 1, "detect_signal"):
        described = _describe(source, features, window, lags)
        require_windows(len(described.row), window, count, described.min_size)
        request = Request(
            n_jumps=None if count is None else np.array([count]),
            alpha=alpha,
            min_size=described.min_size,
            min_share=min_share,
            rule=described.rule,
        )
        return _regimes(source, window, lags, described, find_cuts(described.vectors, request))


def _describe(source: Source, features: Any, window: int, lags: int) -> Described:
    if not callable(features):
        choice(features, "features", ("covariance", "all"))
    if features == "covariance":
        return covariance.describe(source, window, lags)
    if lags:
        raise ValueError('lags is for features="covariance". Others see whole windows: drop lags.')
    if features == "all":
        return filtered.describe(source, window)
    return own.describe(source, window, features)


def _regimes(
    source: Source, window: int, lags: int, described: Described, weighed: Weighed
) -> Regimes:
    """Place each change to its row, and keep all that the result will be asked."""
    profiles = described.place(weighed.cuts)
    found = [profile.best for profile in profiles]
    falls = [(described.row[first : first + len(fall)], fall) for first, fall in profiles]

    jumps, present = described.row[found], source.present.nonzero()[:, 0]
    edges = [0, *torch.searchsorted(present, jumps).tolist(), len(present)]
    means, covariances = moments(source.x, present, edges)
    drifts = bool(weighed.noise.drifts[0])
    if described.levels is not None:
        drifts |= any_wanders(described.levels, window, found)

    # The first rows have no past either, but nothing is missing there.
    n_missing = len(source.x) - len(described.row) - int(source.present[:lags].cumprod(0).sum())
    dtype = torch.promote_types(source.x.dtype, torch.float32)
    parts: dict[str, Tensor] = {
        "jumps": jumps.to(source.device),
        "means": means.to(dtype).to(source.device),
        "covariances": covariances.to(dtype).to(source.device),
        "p_values": weighed.p_values.to(source.x.device),
        "shares": weighed.shares,
        "drifts": torch.tensor(drifts, device=source.device),
        "present": source.present.cpu(),
        "n_missing": torch.tensor(n_missing, device="cpu"),
        **described.sketch(found),
    }
    cut = np.diff(weighed.cuts.segment, prepend=0)[None] > 0
    for name, part in Centres.of(weighed.noise, cut, np.ones(1))._asdict().items():
        parts[f"centres_{name}"] = torch.from_numpy(np.asarray(part))
    moves = described.explain(weighed.cuts)
    regimes = Regimes.__new__(Regimes)
    return regimes._adopt(source.channels, window, source.times, parts, falls, moves)
