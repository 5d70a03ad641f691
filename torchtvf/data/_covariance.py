"""Covariances over sliding windows."""

from typing import Any

import torch
from torch import Tensor

from .._arrays import as_tensor, choice, integer, is_pandas, number
from .._inputs import read_times
from .._kernels.matrices import symmetrize

# Entries of centred windows held at once; overlapping windows repeat the signal many times.
_CHUNK = 2**24


def sliding_covariance(x: Any, window: int, step: int = 1, *, shrinkage: float = 0.0) -> Tensor:
    """Unbiased covariances of windows: ``(*batch, time, channels) -> (*batch, n, c, c)``.

    Window ``i`` covers the rows from ``i * step``; rows after the last whole window are unused.
    ``shrinkage`` mixes in that share of the identity, scaled to the mean variance. A window that
    holds a NaN gives NaN, which ``nan_policy="omit"`` skips. Differentiable in ``x``. The result
    is at least float32, since 16 bits cannot keep a covariance positive definite.
    """
    signal = as_tensor(x, "x")
    window, step = integer(window, "window", 2), integer(step, "step", 1)
    shrinkage = number(shrinkage, "shrinkage", most=1)
    if signal.ndim < 2 or signal.shape[-2] < window or not signal.shape[-1]:
        raise ValueError(
            f"x has shape {tuple(signal.shape)}, which holds no window of {window} rows. The axes "
            "are (*batch, time, channels): transpose it if channels come first, or shorten window."
        )
    precise = (signal.cpu() if signal.is_mps else signal).double()
    missing = ~precise.isfinite().all(-1, keepdim=True)
    # Zeros stand in for missing rows, so that no NaN reaches another window's gradient.
    windows = precise.masked_fill(missing, 0).unfold(-2, window, step)
    parts = []
    for part in windows.split(max(1, _CHUNK // max(1, windows[..., 0, :, :].numel())), -3):
        # Centring each window by itself keeps the digits under a large offset.
        centred = part - part.mean(-1, keepdim=True)
        parts.append(symmetrize(centred @ centred.mT) / (window - 1))
    covariance = torch.cat(parts, -3)
    if shrinkage:
        variance = covariance.diagonal(0, -2, -1)
        target = variance.mean(-1, keepdim=True).expand_as(variance).diag_embed()
        covariance = torch.lerp(covariance, target, shrinkage)
    spoilt = missing.unfold(-2, window, step).any(-1, keepdim=True)
    dtype = torch.promote_types(signal.dtype, torch.float32)
    return covariance.masked_fill(spoilt, torch.nan).to(dtype).to(signal.device)


def window_times(t: Any, window: int, step: int = 1, *, at: str = "center") -> Any:
    """The recording's time for each window of `sliding_covariance`, to pass to `fit` as ``t``.

    ``t`` is the time of each row, or the number of rows. ``at`` picks each window's ``"start"``,
    ``"center"`` (row ``window // 2``) or ``"end"`` (its last row).
    """
    window, step = integer(window, "window", 2), integer(step, "step", 1)
    offsets = {"start": 0, "center": window // 2, "end": window - 1}
    offset = offsets[choice(at, "at", offsets)]
    times = read_times(t.index if is_pandas(t, "DataFrame") else t)
    keys = times.keys if times.keys.ndim else torch.arange(integer(t, "t", 0))
    if keys.ndim != 1 or len(keys) < window:
        raise ValueError(
            f"t has shape {tuple(keys.shape)}. Give one time for each row of the recording, "
            f"at least {window} of them."
        )
    return times.export(keys[offset : len(keys) - window + offset + 1 : step])
