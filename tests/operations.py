"""Counting what a fit asks of its device."""

import collections
import contextlib
import functools
from unittest import mock

import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchtvf as tvf
from torchtvf._backends import registry
from torchtvf._solvers import slices

WAITS = (
    "_local_scalar_dense",
    "item",
    "nonzero",
    "equal",
    "svd",
    "eigh",
    "masked_select",
    "unique",
)
# What goes to cuSOLVER, MAGMA or cuBLAS's batched solvers on CUDA.
FACTORISATIONS = ("svd", "eigh", "cholesky", "solve", "_lu", "_qr", "_inv", "lstsq")


class Operations(TorchDispatchMode):
    """``total`` counts all but views; ``waits`` those after which the host waits for the device.

    ``moved`` is the bytes that they read and write. ``factorised`` maps a routine and a side to
    the number of matrices in each of its calls.
    """

    def __init__(self):
        super().__init__()
        self.total = self.waits = self.moved = 0
        self.factorised = collections.defaultdict(list)

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        # In inference mode an operation can arrive whole that the device would see in parts.
        if is_composite(function):
            with self:
                return function.decompose(*args, **kwargs or {})
        result, name = function(*args, **kwargs or {}), function.overloadpacket.__name__
        if function.is_view:
            return result
        masks = name == "index" and any(x is not None and x.itemsize == 1 for x in args[1])
        self.total += 1
        self.waits += masks or any(word in name for word in WAITS)
        self.moved += size((args, result))
        if "linalg" in name and (kind := next((x for x in FACTORISATIONS if x in name), None)):
            self.factorised[kind.strip("_"), args[0].shape[-1]].append(args[0].shape[:-2].numel())
        return result


@functools.cache
def is_composite(function):
    return function.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)


def size(x):
    if isinstance(x, list | tuple):
        return sum(map(size, x))
    if not isinstance(x, torch.Tensor):
        return 0
    return min(x.nbytes, x.untyped_storage().nbytes())  # A broadcast is read once.


@contextlib.contextmanager
def as_a_gpu_would(fused):
    """Count without numba, and in a GPU's large slices. With ``fused``, launches count too."""

    def tolist(x, real=torch.Tensor.tolist):
        counts.waits += 1  # This is a transfer, which torch does not dispatch on the CPU.
        return real(x)

    with contextlib.ExitStack() as stack:
        stack.enter_context(
            mock.patch.dict(registry.CHOICES, {"only warp": registry.CHOICES["warp"][:1]})
        )
        stack.enter_context(registry.using("only warp" if fused else "torch"))
        stack.enter_context(mock.patch.object(slices, "_CPU_SLICE", slices.DEVICE_SLICE))
        if fused:
            import warp

            launch = stack.enter_context(mock.patch.object(warp, "launch", wraps=warp.launch))
        stack.enter_context(mock.patch.object(torch.Tensor, "tolist", tolist))
        with Operations() as counts:
            yield counts
        counts.launches = launch.call_count if fused else 0


def count_both_passes(y, space, lam, fused):
    x = y.clone().requires_grad_()
    with as_a_gpu_would(fused) as forward:
        values = tvf.fit(x, space, lam, progress=False).values
    with as_a_gpu_would(fused) as backward:
        values.backward(y)
    return forward, backward
