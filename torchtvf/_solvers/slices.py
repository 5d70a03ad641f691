"""Working through a batch in slices: to bound memory, and to give each thread its own."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._backends.registry import NUMBA, backends_for
from .._base import DEVICE_SLICE, share
from .._optim import Record, concatenate

_CPU_SLICE = 2**20  # in entries of y. A GPU needs larger slices to stay busy.
_WORTH_THREADS = 2**16


def in_slices(
    work: Callable[[slice], Record], y: Tensor, compiled: bool, copies: int = 1
) -> Record:
    """``work`` on slices of the batch ``y``, joined. Each series counts ``copies`` times.

    ``compiled`` says that it mostly runs kernels, which leave the interpreter to other threads.
    """
    batch, entries, threads = len(y), copies * y.numel(), torch.get_num_threads()
    threaded = compiled and entries >= _WORTH_THREADS and NUMBA in backends_for(y.device)
    count = math.ceil(entries / (_CPU_SLICE if y.is_cpu else DEVICE_SLICE))
    if threaded:
        count = threads * math.ceil(count / threads)
    count = min(count, batch)
    slices = [slice(batch * k // count, batch * (k + 1) // count) for k in range(count)]

    shared = count if threaded else 0
    if threaded and count == batch and count % threads == 1:
        shared -= 1  # A last, lone series would leave threads idle, so its kernels get them.
    with torch.no_grad():
        return concatenate(share(work, slices[:shared]) + [work(rows) for rows in slices[shared:]])
