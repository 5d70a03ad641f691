"""Covariances and cross-spectra over sliding windows."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import eager, require_memory, warn
from .._base.operators import Definition, is_traced, register
from .._inputs.recordings import is_time, read_rows, transposed
from .._inputs.times import Times, read_times
from .._validation import choice, flag, integer, is_dated, is_raw, number, unpack, widen
from .._validation.containers import is_epochs

# Entries of centred windows held at once; overlapping windows repeat the signal many times.
_CHUNK = 2**24
_SWAMPED = 10
_MOST_IN_DOUBT = 2**29  # bytes of result, from a recording whose axes seem swapped


class _Windows(NamedTuple):
    """Exported programs store this schema."""

    x: Tensor
    window: int
    step: int
    shrinkage: float
    shrink_to: str

    @classmethod
    def read(cls, x: Any, window: Any, step: Any, shrinkage: Any, shrink_to: Any) -> "_Windows":
        return cls(
            x,
            integer(window, "window", 2),
            integer(step, "step", 1),
            number(shrinkage, "shrinkage", most=1),
            choice(shrink_to, "shrink_to", ("identity", "diagonal")),
        )


def sliding_covariance(
    x: Any,
    window: int,
    step: int = 1,
    *,
    shrinkage: float = 0.0,
    shrink_to: str = "identity",
    debias: bool = False,
) -> Tensor:
    """Unbiased covariances of a signal's windows. Complex signals give Hermitian ones, for `HPD`.

    Args:
        x: ``(*batch, time, channels)``: a tensor, array or frame; or MNE's ``Raw``.
        window: The rows in a window. Rows after the last whole one are unused.
        step: Window ``i`` starts at row ``i * step``.
        shrinkage: The share of a diagonal matrix to mix in, against singular covariances.
        shrink_to: ``"identity"`` fills that diagonal with the window's mean variance.
            ``"diagonal"`` takes each channel's mean variance over the recording, and so ignores
            the channels' units.
        debias: Scale them up, so that the affine-invariant mean of windows of independent normal
            rows is their true covariance. Otherwise that mean, and so any fit, is too small.

    Returns:
        ``(*batch, n, channels, channels)``, differentiable in ``x``, and at least float32, since 16
        bits cannot keep a covariance positive definite. A window that holds a NaN gives NaN, which
        ``nan_policy="omit"`` skips.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.data.sliding_covariance([[0], [2], [6]], window=2).flatten().tolist()
        [2.0, 8.0]
    """
    windows = _Windows.read(x, window, step, shrinkage, shrink_to)
    if flag(debias, "debias") and windows.shrinkage:
        raise ValueError("debias holds for plain covariances, not with shrinkage. Drop one.")
    if is_traced(x):
        _require_a_window(x, x.shape, windows.window)
        real = x if x.is_floating_point() or x.is_complex() else x.double()
        _, window, step, shrinkage, shrink_to = windows
        matrices = _operator(_Windows(real, window, step, shrinkage, shrink_to))
    else:
        matrices = _sliding(windows, _covariance)
    return matrices / _bias(matrices, windows.window - 1) if debias else matrices


def _bias(matrices: Tensor, freedom: int) -> Tensor:
    """From the expected log-determinant of a Wishart matrix."""
    channels = matrices.shape[-1]
    if freedom < channels:
        raise ValueError(
            f"Windows of {freedom + 1} rows are singular in {channels} channels, and have no mean "
            "to debias. Lengthen window."
        )
    share = 1 if matrices.is_complex() else 0.5
    halves = share * (freedom - torch.arange(channels, dtype=torch.float64, device="cpu"))
    return halves.digamma().mean().exp() / (share * freedom)


def sliding_cross_spectrum(
    x: Any,
    window: int,
    step: int = 1,
    *,
    band: tuple[float, float],
    rate: float = 1.0,
    segment: int | None = None,
    shrinkage: float = 0.0,
    shrink_to: str = "identity",
) -> Tensor:
    """Cross-spectral densities of windows, averaged over a band: complex matrices for `HPD`.

    This is Welch's method, with Hann tapers that overlap by half. Entry ``(i, j)`` has the phase by
    which channel ``i`` leads channel ``j``. The other arguments are those of `sliding_covariance`.

    Args:
        x: ``(*batch, time, channels)``.
        band: The lowest and the highest frequency, in the units of ``rate``.
        rate: Samples in a unit of time.
        segment: The rows in one transform; by default a quarter of the window.

    Returns:
        ``(*batch, n, channels, channels)``. They are singular unless the seven or so segments times
        the frequencies in the band outnumber the channels.

    Example:
        >>> import torch, torchtvf as tvf
        >>> x = torch.randn(512, 3)
        >>> tvf.data.sliding_cross_spectrum(x, 256, 128, band=(8, 12), rate=128).shape
        torch.Size([3, 3, 3])
    """
    window, rate = integer(window, "window", 2), number(rate, "rate")
    length = max(window // 4, 2) if segment is None else integer(segment, "segment", 2)
    if length > window:
        raise ValueError(f"segment is {length}, and window only {window}. Shorten segment.")
    if not isinstance(band, tuple | list) or len(band) != 2:
        raise TypeError(f"band is {band!r}. Give the lowest and the highest frequency, as a pair.")
    low, high = (number(end, "band") for end in band)
    bins = [k for k in range(length // 2 + 1) if low <= k * rate / length <= high]
    if not bins or high > rate / 2:
        raise ValueError(
            f"band is {band}, but at rate={rate:g} the frequencies run from 0 to {rate / 2:g} in "
            f"steps of {rate / length:g}. Give the sampling rate, widen band, or lengthen segment."
        )

    def welch(windows: Tensor) -> Tensor:
        if windows.is_complex():
            raise TypeError("x is complex. For analytic signals, use sliding_covariance.")
        place = torch.arange(length, dtype=windows.dtype, device=windows.device)
        taper = (place * (torch.pi / length)).sin().square()
        pieces = _centred(windows.unfold(-1, length, length - length // 2))
        sides = windows.new_tensor([1 if 2 * k in (0, length) else 2 for k in bins])
        scale = (sides / (rate * taper.square().sum())).sqrt()
        spectra = (torch.fft.rfft(pieces * taper)[..., bins[0] : bins[-1] + 1] * scale).flatten(-2)
        return _gram(spectra) / spectra.shape[-1]

    return _sliding(_Windows.read(x, window, step, shrinkage, shrink_to), welch)


def _centred(windows: Tensor) -> Tensor:
    """The mean alone would leave round-off in a constant channel, to pass for its variance."""
    shifted = windows - windows[..., :1]
    return shifted - shifted.mean(-1, keepdim=True)


def _gram(rows: Tensor) -> Tensor:
    product = rows @ rows.mH
    return (product + product.mH) / 2


def _covariance(windows: Tensor) -> Tensor:
    # Centring each window by itself keeps the digits under a large offset.
    return _gram(_centred(windows)) / (windows.shape[-1] - 1)


@eager
def _sliding(given: _Windows, estimate: Callable[[Tensor], Tensor]) -> Tensor:
    """``estimate`` makes a matrix of each ``(channels, window)``."""
    x, window, step, shrinkage, shrink_to = given
    contents = unpack(x, "x")
    signal = read_rows(x, contents, "window_times", complex_ok=True)
    _require_a_window(x, signal.shape, window)
    last = contents.axis(signal.ndim - 1)
    wide = signal.shape[-1] > signal.shape[-2] and not is_time(contents.axis(signal.ndim - 2))
    _check_size(x, signal, window, step, wide or is_time(last) or is_epochs(x))
    precise = widen(signal.cpu() if signal.is_mps else signal)
    missing = ~precise.isfinite().all(-1, keepdim=True)
    # Zeros stand in for missing rows, so that no NaN reaches another window's gradient.
    windows = precise.masked_fill(missing, 0).unfold(-2, window, step)
    window_size = max(1, windows[..., 0, :, :].numel())
    parts = windows.split(max(1, _CHUNK // window_size), -3)
    matrices = torch.cat(list(map(estimate, parts)), -3)
    spoilt = missing.unfold(-2, window, step).any(-1, keepdim=True)
    if shrinkage:
        variance, whole = matrices.diagonal(0, -2, -1).real, ~spoilt[..., 0]
        if shrink_to == "identity":
            target = variance.mean(-1, keepdim=True)
            _warn_if_erased(variance, shrinkage * target, whole, last.labels)
        else:
            count = whole.sum(-2, keepdim=True).clamp(min=1)
            target = (variance * whole).sum(-2, keepdim=True) / count
        diagonal = target.expand_as(variance).diag_embed().to(matrices)
        matrices = torch.lerp(matrices, diagonal, shrinkage)
    single = torch.complex64 if matrices.is_complex() else torch.float32
    dtype = torch.promote_types(signal.dtype, single)
    return matrices.masked_fill(spoilt, torch.nan).to(dtype).to(signal.device)


def _check_size(x: Any, signal: Tensor, window: int, step: int, seems_swapped: bool) -> None:
    *batch, rows, channels = signal.shape
    count = math.prod(batch) * ((rows - window) // step + 1)
    size = count * channels**2 * (16 if signal.is_complex() else 8)
    if seems_swapped:
        doubt = (
            f"x is read as {rows} times of {channels} channels. Do channels come first? The axes "
            f"are (*batch, time, channels), so then swap the last two: {transposed(x)}."
        )
        if size > _MOST_IN_DOUBT:
            raise ValueError(f"{doubt} As it is, the result would take {size / 2**30:,.1f} GiB.")
        warn(doubt)
    what = f"{count:,} matrices of {channels} channels"
    require_memory(size, signal.device, what, "Lengthen step, or take a part of x at a time.")


def _require_a_window(x: Any, shape: tuple[int, ...], window: int) -> None:
    if len(shape) < 2 or shape[-2] < window or shape[-1] == 0:
        swap = "" if is_raw(x) else f"transpose it if channels come first, by {transposed(x)}, or "
        raise ValueError(
            f"x has shape {tuple(shape)}, which holds no window of {window} rows. The axes "
            f"are (*batch, time, channels): {swap}shorten window."
        )


def _fake_covariances(windows: _Windows) -> tuple[Tensor]:
    *batch, rows, channels = windows.x.shape
    shape = *batch, (rows - windows.window) // windows.step + 1, channels, channels
    return (windows.x.new_empty(shape, dtype=torch.promote_types(windows.x.dtype, torch.float32)),)


_operator = register(
    Definition(
        name="sliding_covariance",
        arguments=_Windows,
        compute=lambda windows: (_sliding(windows, _covariance),),
        fake=_fake_covariances,
        own_axes=lambda windows: {"x": 2},
    )
)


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

    Args:
        t: The time of each row ``(time,)``, a labelled recording, or the number of rows.
        window: As in `sliding_covariance`.
        step: Likewise.
        at: Each window's ``"start"``, ``"center"`` (row ``window // 2``) or ``"end"`` (last row).

    Returns:
        ``(n,)`` times. Dates stay dates.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.data.window_times(12, window=4, step=4).tolist()
        [2, 6, 10]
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
    if is_raw(t):
        return read_times(t.times)
    contents = unpack(t, "t")
    labels = contents.axis(max(len(contents.axes) - 2, 0)).labels
    if len(contents.axes) > 1 and labels is not None:
        return read_times(labels)
    times = read_times(t)
    return read_times(labels) if times.unit is None and is_dated(labels) else times
