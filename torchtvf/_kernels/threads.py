"""Our own pool of threads, as many as torch uses.

numba's ``parallel=True`` breaks in forked workers. And torch's own threads spin after each
operation, taking the cores that a kernel needs, so inside this pool torch runs on one thread.
"""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

Item = TypeVar("Item")
Result = TypeVar("Result")


def share(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """``function`` of each item, in parallel and without gradients."""
    workers = torch.get_num_threads()

    def run(item: Item) -> Result:
        with torch.no_grad():
            return function(item)

    return list((map if min(workers, len(items)) <= 1 else _pool(workers).map)(run, items))


@functools.cache
def _pool(workers: int) -> ThreadPoolExecutor:
    pool = ThreadPoolExecutor(workers, thread_name_prefix="torchtvf")
    everyone = threading.Barrier(workers)

    def go_serial(_: int) -> None:
        torch.get_num_threads()  # A thread's first call takes over the process's default.
        everyone.wait()
        torch.set_num_threads(1)

    list(pool.map(go_serial, range(workers)))
    # Each of those calls also changed the default for new threads. This puts it back.
    torch.set_num_threads(workers)
    return pool


if hasattr(os, "register_at_fork"):
    # A forked child inherits the pool but not its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)
