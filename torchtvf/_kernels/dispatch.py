"""Choosing between a kernel's torch version and its compiled twin."""

import functools
import importlib
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

Kernel = TypeVar("Kernel", bound=Callable[..., Any])

_choice = os.environ.get("TORCHTVF_KERNELS") or "numba"
if _choice not in ("numba", "torch"):
    raise ValueError(f"TORCHTVF_KERNELS is {_choice!r}. Set it to 'numba' or 'torch', or unset it.")
use_compiled = _choice == "numba"


def twinned(reference: Kernel) -> Kernel:
    """On the CPU, call the function of the same module and name under ``compiled`` instead.

    A twin returns ``NotImplemented`` for the sizes at which torch is faster.
    """
    package, _, module = reference.__module__.rpartition(".")

    @functools.cache
    def twin() -> Callable[..., Any]:
        return getattr(importlib.import_module(f"{package}.compiled.{module}"), reference.__name__)

    @functools.wraps(reference)
    def kernel(*args: Any) -> Any:
        if use_compiled and args[0].is_cpu:
            result = twin()(*args)
            if result is not NotImplemented:
                return result
        return reference(*args)

    return cast(Kernel, kernel)
