"""Which problems the fused kernels of `warp` cover, and how many at once. This needs no Warp."""

import functools
import importlib.util
import math
from typing import NamedTuple

import torch

from .._base import DEVICE_SLICE, scratch_budget
from .registry import backends_for, choice

# Vectors are padded with zeros to one of these lengths, so that few variants are ever compiled.
_LENGTHS = {"flat": (1, 3, 6, 10, 16), "sphere": (3, 4, 8)}
_MOST_SIDE_IN_REGISTERS, _MOST_SIDE = 4, 32
# Longer ones are spread over a team of threads. It is as small as registers allow, since each
# member repeats the work on scalars.
_TEAMS, _SHARES, _MOST_LENGTH = (2, 4, 8, 16, 32, 64, 128), (6, 9), 1024
WARP_SIZE = 32  # in CUDA's sense: the threads that run in step
# A GPU needs this many threads in a slice, unless its series are this short.
ENOUGH_THREADS, _SHORT = 128, 4096
# The devices on which the kernels did not load, or gave a wrong answer.
FAILED: set[torch.device] = set()


class Variant(NamedTuple):
    """The kernels are compiled once for each of these."""

    geometry: str  # "flat", "sphere", "spd" or "large_spd"
    size: int  # the coordinates that one thread holds, or for "spd" the side
    team: int = 1  # the threads that share a series

    def __str__(self) -> str:
        return f"{self.geometry}_{self.size}" + (f"x{self.team}" if self.team > 1 else "")

    @property
    def threads_per_point(self) -> int:
        """In the geometry's kernels. A matrix cannot be dealt out as a vector can."""
        return 1 if self.geometry == "large_spd" else self.team

    @property
    def series_per_warp(self) -> int:
        return max(WARP_SIZE // self.team, 1)


def variant_for(geometry: str | None, size: int) -> Variant | None:
    """For points whose last axis has this ``size``."""
    if geometry is None:
        return None
    if geometry != "spd":
        alone = [Variant(geometry, length) for length in _LENGTHS[geometry] if length >= size]
        return alone[0] if alone else _in_a_team(geometry, size)
    if size <= _MOST_SIDE_IN_REGISTERS:
        return Variant(geometry, size)
    return _in_a_team("large_spd", size * (size + 1) // 2) if size <= _MOST_SIDE else None


def _in_a_team(geometry: str, length: int) -> Variant | None:
    if length > _MOST_LENGTH:
        return None
    options = (Variant(geometry, share, team) for team in _TEAMS for share in _SHARES)
    return next(option for option in options if option.size * option.team >= length)


def scratch_per_series(variant: Variant, n: int, side: int) -> int:
    """In bytes, for the backward pass, which takes more. A test compares it with the records."""
    geometry, size, team = variant
    vector = size * (size + 1) // 2 if geometry == "spd" else size * team
    solver = 14 * vector + 18 * team + 5
    if geometry == "flat":
        frames = 3 * vector
    elif geometry == "sphere":
        frames = (4 + side * (team == 1)) * vector
    else:
        frames = 9 * side * side + 2 * side
    return 8 * (solver + frames) * (n + 2)


def series_per_slice(variant: Variant, device: torch.device, shape: tuple[int, ...]) -> int:
    """For series ``(B, n, *point)``. It is 0 if even one warp's worth needs too much scratch."""
    fitting = scratch_budget(device) // scratch_per_series(variant, shape[1], shape[-1])
    return fitting - fitting % variant.series_per_warp


def threads_per_slice(variant: Variant, device: torch.device, shape: tuple[int, ...]) -> int:
    by_entries = max(DEVICE_SLICE // max(math.prod(shape[1:]), 1), 1)
    return variant.team * min(shape[0], by_entries, series_per_slice(variant, device, shape))


def variant_on(
    device: torch.device, geometry: str | None, shape: tuple[int, ...]
) -> Variant | None:
    """The variant that should solve series ``(B, n, *point)`` on this device, if there is one."""
    if device in FAILED or not any(backend.name == "warp" for backend in backends_for(device)):
        return None
    variant, forced = variant_for(geometry, shape[-1]), choice() == "warp"
    if variant is None or not (forced or _is_installed()):
        return None
    # The torch kernels spread a long series over the device, and so are better for a few of those.
    needed = 1 if forced or shape[1] <= _SHORT else ENOUGH_THREADS
    return variant if threads_per_slice(variant, device, shape) >= needed else None


@functools.cache
def _is_installed() -> bool:
    return importlib.util.find_spec("warp") is not None
