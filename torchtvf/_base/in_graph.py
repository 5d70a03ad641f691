"""Helpers for code that Dynamo traces. Importing this loads the compiler, so it waits."""

from typing import Any

import torch

from .autograd import TRANSFORMABLE


@torch.compiler.allow_in_graph  # Dynamo cannot trace these Functions. The stage after it can.
def apply(name: str, *inputs: Any) -> Any:
    return TRANSFORMABLE[name].apply(*inputs)


@torch.compiler.assume_constant_result  # So Dynamo runs it, and does not trace it.
def is_exporting() -> bool:
    """For an older Dynamo, to which ``torch.compiler.is_exporting()`` is always True."""
    from torch._dynamo.symbolic_convert import InstructionTranslator

    return torch.compiler.is_exporting() or InstructionTranslator.current_tx().export
