"""Counting what a fit asks of its device."""

import collections
import functools

import torch
from torch.utils._python_dispatch import TorchDispatchMode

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
