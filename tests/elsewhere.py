"""A stand-in for a GPU, which knows where each tensor would be.

Every tensor is really on the CPU. A ledger says which storages count as being on the device:
torch's Python entry points are patched to write and read it, and each ATen operation, autograd's
too, is checked against it. This shows placement only, never a real device's numbers or speed.
"""

import contextlib
import weakref
from unittest import mock

import torch
import torch._dynamo  # Optimisers import it late, and it would remember the patched functions.
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

HOST, DEVICE, EITHER = "host", "device", "either"
FACTORIES = "arange as_tensor empty eye full linspace logspace ones rand randint randn randperm"
FACTORIES += " tensor tril_indices triu_indices zeros"
FOLLOWERS = [(torch, f"{name}_like") for name in ("empty", "full", "ones", "zeros")]
FOLLOWERS += [(Tensor, f"new_{name}") for name in ("empty", "full", "ones", "tensor", "zeros")]
FOLLOWERS += [(Tensor, "new")]
INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
# Most operations take a 0-d tensor from the host. These do not.
NO_SCALARS = {"cat", "stack", "gather", "index_select", "searchsorted", "equal"}

ledger = weakref.WeakKeyDictionary()


class DeviceError(Exception):
    """Not a RuntimeError, so that no fallback in the library swallows it."""


def side(x):
    return ledger.get(x.untyped_storage(), HOST)


def tensors_in(values):
    for value in values:
        if isinstance(value, Tensor):
            yield value
        elif isinstance(value, list | tuple):
            yield from tensors_in(value)


class Referee(TorchDispatchMode):
    def __init__(self, kind):
        super().__init__()
        self.kind = kind

    def enter(self, x, where):
        if where == DEVICE and self.kind == "mps" and x.dtype == torch.float64:
            raise DeviceError("MPS has no float64")
        ledger[x.untyped_storage()] = where
        return x

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name, kwargs = operation.overloadpacket.__name__, kwargs or {}
        given = list(tensors_in([*args, *kwargs.values()]))
        sides = {side(x) for x in given}
        if DEVICE in sides and HOST in sides and name != "copy_":
            self.judge(name, args, given)
        result = operation(*args, **kwargs)
        # What C++ makes from nothing, such as a zero gradient, is wherever it is needed.
        placed = any(side(x) == HOST and x.ndim for x in given) or sides == {HOST}
        where = DEVICE if DEVICE in sides else HOST if placed else EITHER
        for x in tensors_in([result]):
            shared = any(x.untyped_storage() is old.untyped_storage() for old in given)
            if not shared or side(x) == EITHER:
                self.enter(x, where)
        return result

    def judge(self, name, args, given):
        if name in INDEXING and side(args[0]) != HOST:
            given = list(tensors_in([args[0], *args[2:]]))  # Indices may come from the host.
        written = given[0] if name.endswith("_") else None
        for x in given:
            if side(x) == HOST and (x.ndim or x is written or name in NO_SCALARS):
                raise DeviceError(f"{name} got tensors on both {self.kind} and the CPU")


class Transfer(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, referee, where):
        ctx.back = referee, side(x)
        return referee.enter(x.clone(), where)

    @staticmethod
    def backward(ctx, grad):
        referee, where = ctx.back
        return referee.enter(grad.clone(), where), None, None


@contextlib.contextmanager
def elsewhere(kind, default=False):
    """Let ``x.to(kind)`` work. ``default`` acts as ``torch.set_default_device(kind)``."""
    referee, cpu, device = Referee(kind), torch.device("cpu"), torch.device(kind, 0)
    real_to, real_numpy = Tensor.to, Tensor.numpy
    with cpu:
        torch.empty(0)  # torch lists its factories once, and must see the real ones.

    def move(x, target):
        where = DEVICE if torch.device(target).type == kind else HOST
        return x if side(x) == where else Transfer.apply(x, referee, where)

    def to(x, *args, copy=False, **kwargs):
        if args and isinstance(args[0], Tensor):
            target, dtype = args[0].device, args[0].dtype
        else:
            target, dtype, *_ = torch._C._nn._parse_to(*args, **kwargs)
        if target is not None and target.type == "cpu":
            x, target = move(x, target), None
        x = real_to(x, dtype or x.dtype, copy=copy)
        return x if target is None else move(x, target)

    def numpy(x, *, force=False):
        if side(x) == DEVICE and not force:
            raise DeviceError(f"numpy() of a tensor on {kind}")
        return real_numpy(x, force=force)

    def making(real, follows):
        def make(*args, **kwargs):
            target = kwargs.pop("device", None) or (device if default and not follows else None)
            source = args[0] if args and isinstance(args[0], Tensor) else None
            target = target or (cpu if source is None else source.device)
            if source is not None and real.__name__ == "as_tensor":
                return to(source, target, *args[1:], **kwargs)
            where = DEVICE if torch.device(target).type == kind else HOST
            return referee.enter(real(*args, **kwargs), where)

        return make

    patches = {
        (Tensor, "device"): property(lambda x: device if side(x) == DEVICE else cpu),
        (Tensor, "is_cpu"): property(lambda x: side(x) != DEVICE),
        (Tensor, f"is_{kind}"): property(lambda x: side(x) == DEVICE),
        (Tensor, "to"): to,
        (Tensor, "cpu"): lambda x: move(x, cpu),
        (Tensor, "numpy"): numpy,
    }
    for owner, name in [(torch, name) for name in FACTORIES.split()] + FOLLOWERS:
        patches[owner, name] = making(getattr(owner, name), (owner, name) in FOLLOWERS)
    with contextlib.ExitStack() as stack:
        for (owner, name), replacement in patches.items():
            stack.enter_context(mock.patch.object(owner, name, replacement))
        stack.enter_context(mock.patch.object(torch.cuda, "_lazy_init"))
        stack.enter_context(referee)
        yield device
