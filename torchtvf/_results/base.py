"""The base of every fitted result. A result holds answers, and runs no search."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from torch import Tensor

from .._inputs import Times
from .table import as_html


class Result:
    """It is made of *parts*, which are tensors, and of other things that they share."""

    _MAKER: ClassVar[str]  # the call that gives this result
    _MAKERS_ARGUMENTS: ClassVar[str] = "y, space"
    _ATTRIBUTES: ClassVar[tuple[str, ...]]  # the public parts

    def __init__(self) -> None:
        raise TypeError(
            f"A {type(self).__name__} comes from tvf.{self._MAKER}({self._MAKERS_ARGUMENTS}), and "
            "cannot be made directly."
        )

    def _hold(self, parts: dict[str, Tensor], shared: dict[str, Any]) -> Self:
        self._parts, self._shared = parts, shared
        for name in self._ATTRIBUTES:
            setattr(self, name, parts[name])
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._description())})"

    def _repr_html_(self) -> str:
        return as_html(self._cells(), repr(self))

    def _description(self) -> list[str]:
        """For the ``repr``."""
        raise NotImplementedError

    def _cells(self) -> list[Sequence[str]]:
        """The table for Jupyter."""
        raise NotImplementedError


class Segmented(Result):
    """A result that cuts time into segments."""

    @property
    def _times(self) -> Times:
        return self._shared["times"]._replace(keys=self._parts["time_keys"])

    @property
    def jumps(self) -> Tensor:
        """The index of the first observation of each new segment, in time order."""
        return self._jumps("jumps")

    @property
    def jump_times(self) -> Any:
        """The times of `jumps`. Numbers come as a tensor, and dates stay dates, with their zone."""
        keys = self._times.keys
        return self._times.export(keys[self._jumps("jump_times").to(keys.device)])

    def _jumps(self, asked: str) -> Tensor:
        """A batch refuses, and names the member that was ``asked`` for."""
        raise NotImplementedError

    def _times_at(self, index: Tensor) -> Any:
        keys = self._times.keys
        return self._times.cells(keys[index.to(keys.device)])
