"""Covariances over sliding windows."""

from typing import Any

import torch
from torch import Tensor

from .._arrays import as_tensor, choice, integer, number, warn
from .._containers import Contents, is_dated, unpack
from .._inputs.times import Times, read_times
from .._kernels.matrices import symmetrize

# Entries of centred windows held at once; overlapping windows repeat the signal many times.
_CHUNK = 2**24
_SWAMPED = 10


def sliding_covariance(
    x: Any, window: int, step: int = 1, *, shrinkage: float = 0.0, shrink_to: str = "identity"
) -> Tensor:
    """Unbiased covariances of windows: ``(*batch, time, channels) -> (*batch, n, c, c)``.

    Window ``i`` covers the rows from ``i * step``; rows after the last whole window are unused.
    A window that holds a NaN gives NaN, which ``nan_policy="omit"`` skips. Differentiable in ``x``.
    The result is at least float32, since 16 bits cannot keep a covariance positive definite.

    ``shrinkage`` mixes in that share of a diagonal matrix. With ``shrink_to="identity"`` it holds
    the window's mean variance. With ``"diagonal"`` it holds each channel's own mean variance over
    the recording, and so ignores the channels' units.
    """
    signal, contents = as_tensor(x, "x"), unpack(x, "x")
    choice(shrink_to, "shrink_to", ("identity", "diagonal"))
    window, step = integer(window, "window", 2), integer(step, "step", 1)
    shrinkage = number(shrinkage, "shrinkage", most=1)
    if signal.ndim < 2 or signal.shape[-2] < window or not signal.shape[-1]:
        raise ValueError(
            f"x has shape {tuple(signal.shape)}, which holds no window of {window} rows. The axes "
            "are (*batch, time, channels): transpose it if channels come first, or shorten window."
        )
    last = contents.axis(signal.ndim - 1)
    if signal.shape[-1] > signal.shape[-2] or is_dated(last.labels) or last.name == "time":
        warn(
            f"x is read as {signal.shape[-2]} times of {signal.shape[-1]} channels. Do channels "
            "come first? The axes are (*batch, time, channels), so then swap the last two."
        )
    precise = (signal.cpu() if signal.is_mps else signal).double()
    missing = ~precise.isfinite().all(-1, keepdim=True)
    # Zeros stand in for missing rows, so that no NaN reaches another window's gradient.
    windows = precise.masked_fill(missing, 0).unfold(-2, window, step)
    parts = []
    for part in windows.split(max(1, _CHUNK // max(1, windows[..., 0, :, :].numel())), -3):
        # Centring each window by itself keeps the digits under a large offset. The mean alone
        # would leave round-off in a constant channel, to pass for its variance.
        shifted = part - part[..., :1]
        centred = shifted - shifted.mean(-1, keepdim=True)
        parts.append(symmetrize(centred @ centred.mT) / (window - 1))
    covariance = torch.cat(parts, -3)
    spoilt = missing.unfold(-2, window, step).any(-1, keepdim=True)
    if shrinkage:
        variance, whole = covariance.diagonal(0, -2, -1), ~spoilt[..., 0]
        if shrink_to == "identity":
            target = variance.mean(-1, keepdim=True)
            _warn_if_erased(variance, shrinkage * target, whole, last.labels)
        else:
            count = whole.sum(-2, keepdim=True).clamp(min=1)
            target = (variance * whole).sum(-2, keepdim=True) / count
        covariance = torch.lerp(covariance, target.expand_as(variance).diag_embed(), shrinkage)
    dtype = torch.promote_types(signal.dtype, torch.float32)
    return covariance.masked_fill(spoilt, torch.nan).to(dtype).to(signal.device)


def _warn_if_erased(variance: Tensor, added: Tensor, whole: Tensor, labels: Any) -> None:
    swamped = whole & (variance > 0) & (added > _SWAMPED * variance)
    erased = 2 * swamped.sum(-2) > whole.sum(-2)
    if erased.any():
        channel = int(erased.nonzero()[0, -1])
        warn(
            f"Shrinkage erases channel {channel if labels is None else labels[channel]!r}: in most "
            f"windows it adds over {_SWAMPED} times that channel's variance. Use "
            'shrink_to="diagonal", which ignores the channels\' units.'
        )


def window_times(t: Any, window: int, step: int = 1, *, at: str = "center") -> Any:
    """The recording's time for each window of `sliding_covariance`, to pass to `fit` as ``t``.

    ``t`` is the time of each row, a labelled recording, or the number of rows. ``at`` picks each
    window's ``"start"``, ``"center"`` (row ``window // 2``) or ``"end"`` (its last row).
    """
    window, step = integer(window, "window", 2), integer(step, "step", 1)
    offsets = {"start": 0, "center": window // 2, "end": window - 1}
    offset = offsets[choice(at, "at", offsets)]
    times = _row_times(t)
    keys = times.keys if times.keys.ndim else torch.arange(integer(t, "t", 0))
    if keys.ndim != 1 or len(keys) < window:
        raise ValueError(
            f"t has shape {tuple(keys.shape)}. Give one time for each row of the recording, "
            f"at least {window} of them."
        )
    return times.export(keys[offset : len(keys) - window + offset + 1 : step])


def _row_times(t: Any) -> Times:
    """The labels of a recording's rows; or ``t`` itself, if it holds times."""
    contents: Contents = unpack(t, "t")
    labels = contents.axis(max(len(contents.axes) - 2, 0)).labels
    if len(contents.axes) > 1 and labels is not None:
        return read_times(labels)
    times = read_times(t)
    return read_times(labels) if times.unit is None and is_dated(labels) else times
