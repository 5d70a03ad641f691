"""From what users pass to checked tensors and numbers, and the words for saying what was wrong."""

import numbers
import sys
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .containers import unpack

_LARGEST = sys.float_info.max  # torch 2.7 cannot trace this look-up.


def as_tensor(x: Any, name: str, complex_ok: bool = False) -> Tensor:
    """A real floating tensor. It may share memory with ``x``, so never write to it."""
    x = unpack(x, name).values
    if isinstance(x, list | tuple) and _holds_tensors(x):
        parts = [as_tensor(part, f"{name}[{i}]", complex_ok) for i, part in enumerate(x)]
        _require_equal_shapes(parts, name)
        # On MPS large integers have moved to the host, to become float64.
        mixed = any(part.is_mps for part in parts) and any(part.is_cpu for part in parts)
        return torch.stack([part.cpu() for part in parts] if mixed else parts)
    if not isinstance(x, Tensor):
        x = torch.from_numpy(_as_array(x, name))
    if x.is_complex() and not complex_ok:
        raise TypeError(
            f"{name} is complex, and only real values are supported. If the imaginary part is "
            f"round-off, pass {name}.real. For Hermitian matrices use tvf.HPD(), and for phases "
            f"tvf.Circle() on {name}.angle()."
        )
    if x.layout != torch.strided or x.is_nested:
        raise TypeError(f"{name} is sparse or nested. Pass a dense tensor.")
    if torch.autograd.forward_ad.unpack_dual(x).tangent is not None:
        raise NotImplementedError(
            f"{name} has a forward-mode tangent. Use reverse mode: backward()."
        )
    if type(x) is not Tensor:
        x = x.as_subclass(Tensor)
    if x.is_floating_point() or x.is_complex():
        return x.resolve_conj()
    return _floats_on_mps(x) if x.is_mps else x.to(torch.float64)


def widen(x: Tensor) -> Tensor:
    """In double precision, real or complex."""
    return x.to(torch.complex128 if x.is_complex() else torch.float64)


def _floats_on_mps(x: Tensor) -> Tensor:
    """MPS has no float64. Integers that float32 would round go to the host instead."""
    exact = x.cpu().double()
    return x.float() if torch.equal(exact.float().double(), exact) else exact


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
    listed = isinstance(x, list | tuple)
    if isinstance(x, np.ma.MaskedArray):
        hidden = np.ma.getmaskarray(x)
        x = x.data if x.dtype.kind in "mM" or not hidden.any() else np.where(hidden, np.nan, x.data)
    if isinstance(x, np.ndarray) and x.dtype == object:
        x = x.tolist()
    if isinstance(x, list | tuple) and any(map(np.ma.isMaskedArray, x)):
        parts = [_as_array(part, f"{name}[{i}]") for i, part in enumerate(x)]
        _require_equal_shapes(parts, name)
        x = parts
    try:
        array = np.asarray(x)
    except ValueError:
        _require_equal_shapes([_as_array(part, f"{name}[{i}]") for i, part in enumerate(x)], name)
        raise
    if array.dtype.kind in "mM":  # As objects, the finest of these would become integers.
        array = _as_numbers(array, name)
    if array.dtype.kind not in "biufc":
        array = _as_numbers(np.asarray(x, dtype=object), name)
    if array.dtype.kind == "c":
        return array.astype(np.complex64 if array.itemsize == 8 and not listed else np.complex128)
    keeps = array.dtype.kind == "f" and array.itemsize <= 8 and not listed
    # torch takes neither foreign byte order, nor negative strides, nor read-only memory.
    array = np.require(array, f"f{array.itemsize}" if keeps else "f8", ["C", "W", "A", "E"])
    return array.copy() if min(array.strides, default=0) < 0 else array


def _as_numbers(entries: np.ndarray, name: str) -> np.ndarray:
    for index, entry in np.ndenumerate(entries):
        if isinstance(entry, str | bytes | np.datetime64 | np.timedelta64) or not hasattr(
            entry, "__float__"
        ):
            raise TypeError(
                f"{place(name, index)} is {entry!r:.60}, not a number. Pass numbers only, with NaN "
                "for missing values; times belong in t."
            )
    return entries.astype(np.float64)


def place(name: str, index: Sequence[Any]) -> str:
    """``y[2, 41]``. None stands for a whole axis."""
    entries = [":" if k is None else str(int(k)) for k in index]
    return f"{name}[{', '.join(entries)}]" if entries else name


def require(ok: Tensor, values: Tensor, name: str, remedy: str) -> None:
    """Raise for the first entry of ``values`` that is not ``ok``."""
    if not ok.all():
        index = tuple((~ok).nonzero()[0].tolist())
        raise ValueError(f"{place(name, index)} is {values[index].item():g}. {remedy}")


def non_negative(x: Any, name: str, remedy: str) -> Tensor:
    if type(x) is float and 0 <= x < torch.inf:
        return torch.from_numpy(np.array(x))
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
    if isinstance(x, (Tensor, np.ndarray)) and x.ndim == 0:
        x = x.item()
    if isinstance(x, bool) or not isinstance(x, numbers.Integral):
        raise TypeError(f"{name} is {x!r}. Give a whole number, {least} or more.")
    if x < least:
        raise ValueError(f"{name} is {x}. Give a whole number, {least} or more.")
    return int(x)


def number(x: Any, name: str, most: float = float("inf")) -> float:
    """A finite number from 0 to ``most``."""
    if isinstance(x, (Tensor, np.ndarray)) and x.ndim == 0:
        x = x.item()
    span = "finite number, 0 or more" if most == float("inf") else f"number from 0 to {most:g}"
    if isinstance(x, bool) or not isinstance(x, numbers.Real):
        raise TypeError(f"{name} is {x!r}. Give a {span}.")
    if not 0 <= float(x) <= min(most, _LARGEST):
        raise ValueError(f"{name} is {x}. Give a {span}.")
    return float(x)


def probability(x: Any, name: str) -> float:
    value = number(x, name, most=1)
    if value in (0, 1):
        raise ValueError(f"{name} is {x}. Give a chance strictly between 0 and 1.")
    return value


def read_gap(gap: Any) -> int | None:
    """None for ``"auto"``."""
    if not isinstance(gap, str):
        return integer(gap, "gap", 0)
    if gap != "auto":
        raise ValueError(f"gap is {gap!r}. Give 'auto', or a whole number of steps, 0 or more.")
    return None


def choice(x: Any, name: str, options: Collection[str]) -> str:
    if not isinstance(x, str) or x not in options:
        error = ValueError if isinstance(x, str) else TypeError
        raise error(f"{name} is {x!r}. Choose one of {list(options)}.")
    return str(x)


def flag(x: Any, name: str) -> bool:
    if not isinstance(x, (bool, np.bool_)):
        raise TypeError(f"{name} is {x!r}. Give True or False.")
    return bool(x)
