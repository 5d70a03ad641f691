"""Compiling kernels, and running them on as many threads as torch uses."""

import functools
import itertools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba
import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
# Below this many arithmetic operations, waking a thread costs more than it saves.
_WORK_PER_THREAD = 400_000


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only other compiled functions call."""
    return numba.njit(function, **_HELPER_OPTIONS)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable.
        return numba.njit(function, **_OPTIONS)


def array(tensor: Tensor) -> Array:
    """One memory layout for every call, so that each kernel compiles once."""
    return np.ascontiguousarray(tensor.numpy(force=True))


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="torchtvf")


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


def launch(function: Callable[..., None], count: int, cost: int, *args: Any) -> None:
    """Call ``function(start, stop, *args)`` over ``range(count)``; ``cost`` is one item's work."""
    available = torch.get_num_threads()
    threads = min(available, count, count * cost // _WORK_PER_THREAD)
    if threads <= 1:
        function(0, count, *args)
        return
    mine, *others = itertools.pairwise(count * k // threads for k in range(threads + 1))
    futures = [_pool(available - 1).submit(function, *share, *args) for share in others]
    function(*mine, *args)
    for future in futures:
        future.result()
