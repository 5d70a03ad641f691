"""What everything that is saved shares: a format number, and a place on ``torch.load``'s list."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch

Maker = TypeVar("Maker", bound=Callable[..., Any])


def loadable(maker: Maker) -> Maker:
    """Let ``torch.load`` call this class or function. Files name it, so it must never move."""
    torch.serialization.add_safe_globals([maker])
    return maker


def opened(state: dict[str, Any], newest: int, what: str) -> dict[str, Any]:
    """A stored record without its format number, unless a later release wrote it."""
    fields = dict(state)
    if (version := fields.pop("format")) > newest:
        raise ValueError(f"This {what} was saved in format {version}. Upgrade torchtvf to open it.")
    return fields
