"""How much memory work may take, and refusing beforehand a result that could not be held."""

import os
from pathlib import Path

import torch

# On a GPU, a solver takes a batch in slices of at most this many entries.
DEVICE_SLICE = 2**25
# Scratch takes this share of a GPU's free memory, or else these bytes.
_SHARE_OF_FREE, _DEFAULT_BUDGET = 0.5, 2**31


def scratch_budget(device: torch.device) -> int:
    """The bytes that a kernel may work in."""
    if device.type != "cuda":
        return _DEFAULT_BUDGET
    try:
        free = torch.cuda.mem_get_info(device)[0]
    except (AssertionError, AttributeError, RuntimeError):  # Not every build or driver can say.
        return _DEFAULT_BUDGET
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return int(_SHARE_OF_FREE * (free + cached))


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
