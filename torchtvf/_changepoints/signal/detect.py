"""The public call."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._backends.host import array
from ..._base import Progress, eager, require_memory
from ..._noise import fit_noise, whiten
from ..._segmentation import Request, critical_fall, segment, signal_of, weigh
from ..._validation import integer, probability
from ..detect import read_min_share
from . import summary
from .placing import place
from .reader import read_source
from .result import Regimes
from .windows import Rows, logarithms, whitening

_SHORTEST_WINDOW = 16
_FEWEST_WINDOWS = 4
# Each change is sought over its windows' interval at this level.
_WIDE = 0.999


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
    _require_windows(n, window, count)
    width = source.x.shape[1] * (lags + 1)
    what, remedy = (
        f"The covariances of {width:,} channels and lags",
        "Lengthen window, or use fewer.",
    )
    require_memory(8 * width**2 * (n // window + 1), source.x.device, what, remedy)
    rows = Rows.of(source, lags, window)
    _require_windows(len(rows.place), window, count)
    basis = whitening(rows, torch.finfo(source.x.dtype).eps)
    if not basis.shape[1]:
        raise ValueError("Every channel of x is constant within windows, so it has no covariance.")

    signal = signal_of(array(logarithms(rows, basis)))
    request = Request(
        None if count is None else np.array([count]), alpha=alpha, min_share=min_share
    )
    with Progress(progress, 1, "detect"):
        cut, _, noise = segment(signal, request)
    evidence = weigh(signal, cut, noise or fit_noise(whiten(signal, None), cut), request.min_size)
    del signal, noise
    places, ids = np.flatnonzero(cut[0]), cut[0].cumsum()
    wide, inside = np.c_[places, places], evidence.fall[0] <= critical_fall(1 - _WIDE)
    np.minimum.at(wide[:, 0], ids[inside[:, 0]], np.flatnonzero(inside[:, 0]))
    np.maximum.at(wide[:, 1], ids[inside[:, 1]] - 1, np.flatnonzero(inside[:, 1]))
    profiles = place(rows, basis, places.tolist(), wide.tolist())
    found = [profile.best for profile in profiles]

    jumps, present = rows.row[found], source.present.nonzero()[:, 0]
    edges = [0, *torch.searchsorted(present, jumps).tolist(), n]
    means, covariances = summary.moments(source.x, present, edges)
    starts, columns = summary.columns(rows, found)
    dtype = torch.promote_types(source.x.dtype, torch.float32)
    candidates = [rows.row[first : first + len(fall)] for first, fall in profiles]
    parts: dict[str, Tensor] = {
        "jumps": jumps.to(source.device),
        "means": means.to(dtype).to(source.device),
        "covariances": covariances.to(dtype).to(source.device),
        "p_values": torch.from_numpy(evidence.p_value[cut]).to(source.x.device),
        "shares": torch.from_numpy(evidence.share[cut]),
        "drifts": torch.from_numpy(evidence.drifts)[0].to(source.device),
        "column_starts": rows.row[starts],
        "columns": columns.float(),
    }
    moves = summary.find_moves(
        source, rows, torch.from_numpy(ids).to(jumps.device), int(evidence.gap[0]) + 1
    )
    falls = [(index, profile.fall) for index, profile in zip(candidates, profiles, strict=True)]
    return Regimes.__new__(Regimes)._adopt(
        source.channels, window, source.times, parts, falls, moves
    )


def _require_windows(n: int, window: int, n_jumps: int | None) -> None:
    needed = _FEWEST_WINDOWS if n_jumps is None else 2 * (n_jumps + 1)
    if n < needed * window:
        raise ValueError(
            f"x has {n} usable rows, and needs {needed} windows of {window}. Shorten window"
            f"{'' if n_jumps is None else ', lower n_jumps'}, or drop channels full of NaN."
        )
