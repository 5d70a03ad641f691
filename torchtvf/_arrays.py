"""From what users pass to checked tensors and numbers, and the words for saying what was wrong."""

import inspect
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def is_pandas(x: Any, *kinds: str) -> bool:
    """Without importing pandas: whoever holds one of its objects already has."""
    pandas = sys.modules.get("pandas")
    kinds = kinds or ("Series", "DataFrame", "Index")
    return pandas is not None and isinstance(x, tuple(getattr(pandas, kind) for kind in kinds))


def as_tensor(x: Any, name: str) -> Tensor:
    """A real floating tensor. It may share memory with ``x``, so never write to it."""
    if isinstance(x, list | tuple) and _holds_tensors(x):
        parts = [as_tensor(part, f"{name}[{i}]") for i, part in enumerate(x)]
        _require_equal_shapes(parts, name)
        return torch.stack(parts)
    if not isinstance(x, Tensor):
        x = torch.from_numpy(_as_array(x, name))
    if x.is_complex():
        raise TypeError(
            f"{name} is complex, and only real values are supported. If the imaginary part is "
            f"round-off, pass {name}.real. A Hermitian A + iB is the real matrix [[A, -B], [B, A]]."
        )
    if x.layout != torch.strided or x.is_nested:
        raise TypeError(f"{name} is sparse or nested. Pass a dense tensor.")
    if torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
        raise NotImplementedError(
            f"{name} has a forward-mode tangent. Use reverse mode: backward()."
        )
    if type(x) is not Tensor:
        x = x.as_subclass(Tensor)
    return x if x.is_floating_point() else x.to(torch.float64)


def _holds_tensors(x: Any) -> bool:
    while isinstance(x, list | tuple) and x:
        x = x[0]
    return isinstance(x, Tensor)


def _require_equal_shapes(parts: Sequence[Any], name: str) -> None:
    for i, part in enumerate(parts):
        if part.shape != parts[0].shape:
            raise ValueError(
                f"{name}[{i}] has shape {tuple(part.shape)}, but {name}[0] has "
                f"{tuple(parts[0].shape)}. Points must share one shape. Pad series of unequal "
                "length, and give the padding weight zero."
            )


def _as_array(x: Any, name: str) -> np.ndarray:
    given = x
    if is_pandas(x):
        x = x.to_numpy()
        if x.dtype == object:
            x = np.where(np.asarray(given.isna()), np.nan, x)
    if isinstance(x, np.ma.MaskedArray):
        x = np.where(np.ma.getmaskarray(x), np.nan, x.data)
    if isinstance(x, np.ndarray) and x.dtype == object:
        x = x.tolist()
    try:
        array = np.asarray(x)
    except ValueError:
        _require_equal_shapes([_as_array(part, f"{name}[{i}]") for i, part in enumerate(x)], name)
        raise
    if array.dtype.kind not in "biufc":
        array = _as_numbers(np.asarray(x, dtype=object), name)
    if array.dtype.kind == "c":
        return array.astype(np.complex128)
    keeps = array.dtype.kind == "f" and array.itemsize <= 8 and not isinstance(given, list | tuple)
    # torch takes neither foreign byte order, nor negative strides, nor read-only memory.
    array = np.require(array, f"f{array.itemsize}" if keeps else "f8", ["C", "W", "A", "E"])
    return array.copy() if min(array.strides, default=0) < 0 else array


def _as_numbers(entries: np.ndarray, name: str) -> np.ndarray:
    for index, entry in np.ndenumerate(entries):
        if isinstance(entry, str | bytes) or not hasattr(entry, "__float__"):
            raise TypeError(
                f"{place(name, index)} is {entry!r:.60}, not a number. Pass numbers only, with NaN "
                "for missing values; times belong in t."
            )
    return entries.astype(np.float64)


def place(name: str, index: Sequence[Any]) -> str:
    """``y[2, 41]``."""
    return f"{name}[{', '.join(str(int(k)) for k in index)}]" if len(index) else name


def require(ok: Tensor, values: Tensor, name: str, remedy: str) -> None:
    """Raise for the first entry of ``values`` that is not ``ok``."""
    if not ok.all():
        index = tuple((~ok).nonzero()[0].tolist())
        raise ValueError(f"{place(name, index)} is {values[index].item():g}. {remedy}")


def non_negative(x: Any, name: str, remedy: str) -> Tensor:
    values = as_tensor(x, name)
    require((values >= 0) & (values < torch.inf), values, name, remedy)
    return values


def jump_counts(x: Any, name: str) -> Tensor:
    """Whole numbers of jumps, as floats."""
    remedy = "Give a whole number of jumps, 0 or more."
    values = non_negative(x, name, remedy)
    require(values == values.round(), values, name, remedy)
    return values.detach()


def broadcast(x: Tensor, shape: tuple[int, ...], name: str, meaning: str) -> Tensor:
    pairs = zip(reversed(x.shape), reversed(shape), strict=False)
    if x.ndim > len(shape) or any(have not in (1, want) for have, want in pairs):
        raise ValueError(
            f"{name} has shape {tuple(x.shape)}, which does not broadcast to {tuple(shape)}. "
            f"Give {meaning}."
        )
    return x.expand(shape)


def integer(x: Any, name: str, least: int) -> int:
    if isinstance(x, Tensor | np.ndarray) and x.ndim == 0:
        x = x.item()
    if isinstance(x, bool) or not isinstance(x, numbers.Integral):
        raise TypeError(f"{name} is {x!r}. Give a whole number, {least} or more.")
    if x < least:
        raise ValueError(f"{name} is {x}. Give a whole number, {least} or more.")
    return int(x)


def number(x: Any, name: str, most: float = float("inf")) -> float:
    """A finite number from 0 to ``most``."""
    if isinstance(x, Tensor | np.ndarray) and x.ndim == 0:
        x = x.item()
    span = "finite number, 0 or more" if most == float("inf") else f"number from 0 to {most:g}"
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise TypeError(f"{name} is {x!r}. Give a {span}.")
    if not 0 <= float(x) <= min(most, sys.float_info.max):
        raise ValueError(f"{name} is {x}. Give a {span}.")
    return float(x)


def probability(x: Any, name: str) -> float:
    value = number(x, name, most=1)
    if value in (0, 1):
        raise ValueError(f"{name} is {x}. Give a chance strictly between 0 and 1.")
    return value


def choice(x: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(x, str) or x not in options:
        error = ValueError if isinstance(x, str) else TypeError
        raise error(f"{name} is {x!r}. Choose one of {list(options)}.")
    return x


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package and torch."""
    package = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
