"""Records of a batch: nested named tuples whose tensors have a row for each problem.

Anything else in a record, such as a space or None, is shared by all rows.
"""

from collections.abc import Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._base import trailing

Record = TypeVar("Record")


def select(record: Record, rows: Tensor | slice) -> Record:
    """The rows with these numbers."""
    whole: Any = record
    if isinstance(record, Tensor):
        return whole[rows] if isinstance(rows, slice) else whole.index_select(0, rows)
    if isinstance(record, tuple):
        return _like(record, (select(field, rows) for field in record))
    return record


def concatenate(parts: Sequence[Record]) -> Record:
    """Tensors may differ along axis 1, as levels do. Spare slots then repeat the first."""
    first = parts[0]
    if len(parts) > 1 and isinstance(first, Tensor):
        return _concatenate_tensors(parts)
    if len(parts) > 1 and isinstance(first, tuple):
        return _like(first, map(concatenate, zip(*parts, strict=True)))
    return first


def replace_rows(record: Record, count: int, rows: Tensor, others: Record) -> Record:
    """A record of ``count`` rows, with those of ``others`` in place of ``rows``."""
    source = torch.arange(count, device=rows.device)
    source[rows] = count + torch.arange(len(rows), device=rows.device)
    return select(concatenate([record, others]), source)


def either(rows: Tensor, chosen: Record, other: Record) -> Record:
    """The rows of ``chosen`` that a mask marks, and the rest from ``other``."""
    whole: Any = other
    if isinstance(chosen, Tensor):
        return whole.where(~trailing(rows, chosen), chosen)
    if isinstance(chosen, tuple):
        return _like(chosen, (either(rows, *pair) for pair in zip(chosen, whole, strict=True)))
    return chosen


def _like(record: Any, fields: Iterable[Any]) -> Any:
    return record._make(fields) if hasattr(record, "_make") else tuple(fields)


def _concatenate_tensors(parts: Any) -> Any:
    if len({part.shape[1:] for part in parts}) == 1:
        return torch.cat(list(parts))
    slot = torch.arange(max(part.shape[1] for part in parts), device=parts[0].device)
    return torch.cat([part[:, slot * (slot < part.shape[1])] for part in parts])
