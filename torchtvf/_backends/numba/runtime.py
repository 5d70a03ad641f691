"""Compiling kernels, and running them on as many threads as torch uses."""

import functools
import gc
import hashlib
import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numba.extending
import numpy as np
import torch
from llvmlite import ir
from numba import float64, int64
from numba.core.typing.templates import infer_global, make_concrete_template

from ..._base import hand_over, share, stop_if_abandoned
from ..host import Array as Array
from ..host import array as array

# Its annotations describe the definition, not the function that results.
intrinsic: Any = numba.extending.intrinsic
# For outputs. Untyped, since the torch twins' records hold arrays until `tensors` converts them.
empty: Any = np.empty

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_HELPER_OPTIONS: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
# Below this many arithmetic operations, waking a thread costs more than it saves.
_WORK_PER_THREAD = 2_000_000
# Compiled code cannot see Ctrl-C, so one call does about this many: a fraction of a second's worth.
_WORK_PER_CALL = 100_000_000


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only compiled functions call, and that makes no array.

    It then needs no reference counting, which would slow both it and its compilation.
    """
    return numba.njit(function, _nrt=False, **_HELPER_OPTIONS)  # type: ignore[call-overload]


def summing_helper(function: Callable[..., Any]) -> Any:
    """Like `helper`, but its sums may be taken in any order, so that they vectorise."""
    options = {**_HELPER_OPTIONS, "fastmath": {"reassoc"}}
    return numba.njit(function, _nrt=False, **options)  # type: ignore[call-overload]


def allocating_helper(function: Callable[..., Any]) -> Any:
    """Like `helper`, for a function that makes arrays."""
    return numba.njit(function, _nrt=True, **_HELPER_OPTIONS)  # type: ignore[call-overload]


def by_class(helpers: dict[type, Any]) -> Any:
    """One helper out of several: the class of its first argument, a named tuple, picks which."""

    def function(record: Any, *args: Any) -> Any:
        return helpers[type(record)](record, *args)

    def pick(record: Any, *args: Any) -> Any:
        return helpers[record.instance_class].py_func

    if not numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        allocates = next(iter(helpers.values())).targetoptions["_nrt"]
        options: Any = {"_nrt": allocates, **_HELPER_OPTIONS}
        numba.extending.overload(function, options, strict=False)(pick)
    return function


def primitive(emit: Callable[..., Any], *signatures: Any, plain: Any = None) -> Any:
    """A function for compiled code, whose LLVM instructions ``emit(builder, *args)`` writes.

    Under NUMBA_DISABLE_JIT the host's kernels run as Python, and call ``plain``.
    """

    def function(*args: Any) -> Any:
        return plain(*args)

    template = make_concrete_template("primitive", function, signatures)
    infer_global(function, numba.types.Function(template))
    for signature in signatures:
        register = numba.extending.lower_builtin(function, *signature.args)
        register(lambda context, builder, signature, args: emit(builder, *args))
    return function


def _outline(builder: Any) -> None:
    """Keep the calling function small and out of line. It and its callers then compile fast."""
    builder.function.attributes.add("noinline")
    builder.function.attributes.add("optsize")


outline = primitive(_outline, numba.void(), plain=lambda: None)
# A float64 as the int64 with the same bits, and back.
bits_of = primitive(
    lambda builder, x: builder.bitcast(x, ir.IntType(64)),
    int64(float64),
    plain=lambda x: np.float64(x).view(np.int64),
)
float_of = primitive(
    lambda builder, x: builder.bitcast(x, ir.DoubleType()),
    float64(int64),
    plain=lambda x: np.int64(x).view(np.float64),
)


@functools.cache
def _sources_digest(package: Path = Path(__file__).parents[2]) -> str:
    """Of every file that compiled code can come from, or take a constant from."""
    digest = hashlib.sha256()
    files = sorted((package / "_backends").rglob("*.py"))
    ours = [file for file in files if not file.is_relative_to(package / "_backends" / "warp")]
    for file in [*ours, package / "_base" / "rows.py"]:
        digest.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()[:12]


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls, and cache it on disk where that is possible."""
    # numba names the cache by this, and would otherwise miss a change to a helper in another file.
    function.__qualname__ += f"_{_sources_digest()}"
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder is writable.
        return numba.njit(function, **_OPTIONS)


def arrays(inputs: tuple) -> Any:
    """A tuple or record of tensors, as one of contiguous arrays. They may be copies."""
    return tuple.__new__(type(inputs), map(array, inputs))


def tensors(outputs: Any) -> Any:
    """An array, or a tuple or record of them, as tensors that share their memory."""
    if isinstance(outputs, np.ndarray):
        return torch.from_numpy(outputs)
    return tuple.__new__(type(outputs), map(torch.from_numpy, outputs))


def launch(function: Any, count: int, cost: int, *args: Any) -> None:
    """Call ``function(start, stop, *args)`` over ``range(count)``; ``cost`` is one item's work."""
    stop_if_abandoned()
    if numba.config.DISABLE_JIT:  # type: ignore[attr-defined]
        with np.errstate(all="ignore"):
            function(0, count, *args)
        return
    if not function.overloads:
        _load(function, args)
    work = count * cost
    if work < 2 * _WORK_PER_THREAD:
        function(0, count, *args)
        return
    threads = min(work // _WORK_PER_THREAD, torch.get_num_threads())
    parts = min(count, threads * (1 + work // (threads * _WORK_PER_CALL)))
    ranges = itertools.pairwise(count * k // parts for k in range(parts + 1))
    run = hand_over if cost > _WORK_PER_CALL else share
    run(lambda ends: function(*ends, *args), list(ranges))


def _load(function: Any, args: tuple[Any, ...]) -> None:
    """Compile it or read it from the cache, without the collector walking torch's objects."""
    collecting = gc.isenabled()
    if collecting:  # Otherwise another thread may be about to enable it again.
        gc.disable()
    try:
        function(0, 0, *args)
    finally:
        if collecting:
            gc.enable()
