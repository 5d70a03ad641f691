"""Results that may hold a batch of them."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from .._spaces import Space
from .base import Result
from .table import of_columns


class Indexed(Result):
    """Its parts have the batch axes first."""

    _VARIABLE: ClassVar[str]  # what messages call one
    _UNIT: ClassVar[str]  # what a batch is made of
    _POINTS: ClassVar[str] = "values"  # the member that has an entry for each point

    @property
    def _batch(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _require_one(self, asked: str, otherwise: str = "") -> None:
        if self._batch:
            raise ValueError(
                f"{asked} belongs to one {self._UNIT}, and this is a batch of shape {self._batch}. "
                f"Use {self._VARIABLE}[i].{asked}{otherwise}."
            )

    def __len__(self) -> int:
        if not self._batch:
            raise TypeError(
                f"This {type(self).__name__} is one {self._UNIT}, not a batch. Its points are in "
                f"{self._VARIABLE}.{self._POINTS}."
            )
        return self._batch[0]

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> Any:
        """The results at ``index``, which addresses the batch axes as it would a tensor's."""
        len(self)
        batch = self._batch
        device = self._parts[self._ATTRIBUTES[0]].device
        rows = torch.arange(math.prod(batch), device=device).view(batch)[index]
        parts = {
            name: part[torch.unravel_index(rows.to(part.device), batch)]
            for name, part in self._parts.items()
        }
        return self._with(parts, index)

    def _with(self, parts: dict[str, Tensor], index: Any) -> Any:
        return self.__new__(type(self))._hold(parts, self._shared)

    def __iter__(self) -> Iterator[Any]:
        return (self[i] for i in range(len(self)))


class Batched(Indexed):
    """A fit in a space, with its objective."""

    objective: Tensor

    def _adopt(self, space: Space, parts: dict[str, Tensor], shared: dict[str, Any]) -> Self:
        self.space, self._space = space._format.public or space, space
        return self._hold(parts, shared)

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.objective.shape)

    @functools.cached_property
    def values(self) -> Any:
        """Shaped and ordered like ``y``, and identical between jumps. Trees are in lists."""
        with torch.enable_grad():  # The first reader's mode must not decide for later ones.
            return self._space._format.export(self._parts["values"])

    def _with(self, parts: dict[str, Tensor], index: Any) -> Any:
        kind = self._kind_at(index)
        return kind.__new__(kind)._adopt(self._space, parts, self._shared)

    def _kind_at(self, index: Any) -> type["Batched"]:
        return type(self)

    def _description(self) -> list[str]:
        facts = [repr(self.space)]
        if self._batch:
            facts.append(f"batch={self._batch}")
        facts.append(self._size())
        if self._space.ndim and self._space._embedding.model._geometry.tangents:
            facts.append(
                "point=" + "×".join(map(str, self._parts["values"].shape[-self._space.ndim :]))
            )
        if self.objective.numel():
            facts += self._facts()
        if "converged" in self._parts and (short := int((~self._parts["converged"]).sum())):
            facts.append(f"{short} not converged")
        return facts

    def _cells(self) -> list[Sequence[str]]:
        """By default, a row for each member of the batch."""
        return of_columns(self._summary())

    def _summary(self) -> dict[str, Tensor]:
        names = (name for name in self._ATTRIBUTES if self._parts[name].shape == self._batch)
        return {name: self._parts[name] for name in names}

    def _size(self) -> str:
        """For the ``repr``, as is `_facts`, which an empty batch is spared."""
        raise NotImplementedError

    def _facts(self) -> list[str]:
        raise NotImplementedError


def points_of(init: Any) -> Any:
    """An earlier result stands for its values."""
    return init.values if isinstance(init, Batched) else init


def span(values: Tensor) -> str:
    """``0.2``, or ``0.1..0.3``."""
    spec = ".3g" if values.is_floating_point() else "d"
    low, high = format(values.min().item(), spec), format(values.max().item(), spec)
    return low if low == high else f"{low}..{high}"
