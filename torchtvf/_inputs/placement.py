"""Where a call does its work. Results always return to the device of the data."""

import torch
from torch import Tensor

from .._backends import registry
from .._backends.torch import jacobi
from .._backends.variants import ENOUGH_THREADS, threads_per_slice, variant_on
from .._spaces import Space

# Without the fused kernels, a fit launches thousands of operations whatever its size. In that time
# one CPU thread fits about this many entries, and more where the GPU waits for an eigensolver.
ENTRIES_PER_THREAD = 2**20
_WITH_EIGENSOLVER = 4
# Before torch 2.12, CUDA decomposes larger matrices one at a time.
_BATCHED_SIDE = 32
_CPU = torch.device("cpu")


def precise_device(data: Tensor) -> torch.device:
    """The data's own device if it has float64, which MPS has not."""
    return _CPU if data.is_mps else data.device


def solving_device(data: Tensor, space: Space, by_newton: bool = False) -> torch.device:
    """``by_newton`` says that the work is to fit series by Newton's method, without Huber."""
    if data.is_cpu or not registry.backends_for(_CPU) or not space._format.portable:
        return precise_device(data)
    if by_newton and _fills_fused_kernels(data, space):
        return data.device
    return _CPU if _suits_cpu(data, space) else precise_device(data)


def _fills_fused_kernels(data: Tensor, space: Space) -> bool:
    """They take few launches, but a GPU's thread is slow, and each series has only a few."""
    first, geometry = data.ndim - space.ndim, space._embedding.model._geometry
    point = (data.shape[first:].numel(),) if geometry.flat else data.shape[first:]
    shape = data.shape[: first - 1].numel(), data.shape[first - 1], *point
    variant = variant_on(data.device, geometry.fused, shape)
    if variant is None:
        return False
    forced = registry.choice() == "warp"
    return forced or threads_per_slice(variant, data.device, shape) >= ENOUGH_THREADS


def _suits_cpu(data: Tensor, space: Space) -> bool:
    # A complex matrix is solved as a real one of twice the side.
    matrices = space.ndim == 2 and not space._geometry.flat
    side = data.shape[-1] * (1 + data.is_complex()) if matrices else 0
    if side > _BATCHED_SIDE and torch.__version__ < "2.12":
        return True
    limit = ENTRIES_PER_THREAD * torch.get_num_threads()
    return data.numel() < limit * (_WITH_EIGENSOLVER if side > jacobi.MAX_SIDE else 1)
