"""Refusing a result that could not be held, before any of it is made."""

import os
from pathlib import Path

import torch


def require_memory(size: int, device: torch.device, what: str, remedy: str) -> None:
    """``size`` bytes may fill at most half of the memory, since the work needs a copy."""
    if size > 2**28 and 2 * size > (memory := _memory(device)):
        raise ValueError(
            f"{what} would take {size / 2**30:,.1f} GiB, over half of the {memory / 2**30:,.1f} "
            f"GiB that this process can use. {remedy}"
        )


def require_room(size: int, device: torch.device, what: str, remedy: str) -> None:
    """As `require_memory`, for work that holds ``size`` bytes at once, its copies included."""
    if size > 2**28 and size > (room := _memory(device, _mapped())):
        raise ValueError(
            f"{what} would take at least {size / 2**30:,.1f} GiB, and this process has room for "
            f"{room / 2**30:,.1f} GiB. {remedy}"
        )


def _mapped() -> int:
    """The bytes that already count against a cap on the address space, where Linux tells."""
    try:
        pages = int(Path("/proc/self/statm").read_text().split()[0])
    except OSError:
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE")


def _memory(device: torch.device, mapped: int = 0) -> float:
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if os.name != "posix" or device.type == "meta":
        return float("inf")
    import resource

    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return physical if cap == resource.RLIM_INFINITY else min(physical, cap - mapped)
