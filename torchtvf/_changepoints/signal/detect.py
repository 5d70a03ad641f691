"""The public call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._base import Progress, eager
from ..._segmentation import Request
from ..._validation import integer, probability
from ..detect import read_min_share
from . import covariance
from .cuts import find_cuts
from .features import require_windows
from .moments import moments
from .reader import read_source
from .result import Regimes

_SHORTEST_WINDOW = 16


@eager
@torch.no_grad()
def detect_signal(
    x: Any,
    *,
    window: int | None = None,
    lags: int = 0,
    t: Any = None,
    n_jumps: int | None = None,
    min_share: float = 0,
    alpha: float = 0.05,
    progress: bool | None = None,
) -> Regimes:
    """Where the covariance of a recording's channels changes, what changes, and how surely.

    It runs `detect` on the covariances of disjoint windows, and then places each change to the row.
    The channels' units, a few huge spikes, and constant or dependent channels do not matter.

    Args:
        x: One recording ``(time, channels)``: a tensor, an array, a frame or MNE's ``Raw``. Rows
            with a NaN, and those that MNE marks as bad, are missing.
        window: The rows in a window; by default ``1.5 n^⅓``, and at least 16. A regime lasts
            about three windows or more.
        lags: Join each channel by its last so many values, so that a change of rhythm counts too.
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
    request = Request(
        None if count is None else np.array([count]), None, alpha, min_share=min_share
    )
    require_windows(n, window, count)

    with Progress(progress, 1, "detect_signal"):
        described = covariance.describe(source, window, lags)
        require_windows(len(described.row), window, count)
        weighed = find_cuts(described.vectors, request)
    profiles = described.place(weighed.cuts)
    found = [profile.best for profile in profiles]

    jumps, present = described.row[found], source.present.nonzero()[:, 0]
    edges = [0, *torch.searchsorted(present, jumps).tolist(), n]
    means, covariances = moments(source.x, present, edges)
    dtype = torch.promote_types(source.x.dtype, torch.float32)
    parts: dict[str, Tensor] = {
        "jumps": jumps.to(source.device),
        "means": means.to(dtype).to(source.device),
        "covariances": covariances.to(dtype).to(source.device),
        "p_values": weighed.p_values.to(source.x.device),
        "shares": weighed.shares,
        "drifts": torch.from_numpy(weighed.noise.drifts)[0].to(source.device),
        **described.sketch(found),
    }
    falls = [(described.row[first : first + len(fall)], fall) for first, fall in profiles]
    return Regimes.__new__(Regimes)._adopt(
        source.channels, window, source.times, parts, falls, described.explain(weighed.cuts)
    )
