"""What the labels of a call's observations say: of their shape, their times and their partners."""

from typing import Any, NamedTuple

import numpy as np

from .._base import warn
from .._validation import Axis, Contents, is_dated, is_default, is_pandas, pair, stack, unpack
from .times import Times, label_times, read_times, source_of


class Layout(NamedTuple):
    name: str
    axes: tuple[Axis, ...]  # one for each axis of the observations
    sequence: int  # which of them is the sequence axis, or the first of an image's
    dims: int  # how many axes that is
    dated: bool  # whether dates on that axis are the default times, as they are in pandas
    parts: tuple[tuple[Axis, ...], ...]  # as in `Contents`
    channels: int = 0  # how many axes of a point the caller has before the sequence axis

    @property
    def entry_names(self) -> list[str] | None:
        """Of a point's entries, or of a matrix's channels."""
        labels = self.axes[-1].labels if self.sequence + self.dims < len(self.axes) else None
        named = labels is not None and labels.inferred_type == "string"
        return [str(label) for label in labels] if named else None  # type: ignore[union-attr]

    @property
    def is_labelled(self) -> bool:
        return bool(self.parts) or not is_default(self.axes[self.sequence].labels)

    def broadcast_to(self, ndim: int) -> "Layout":
        extra = ndim - len(self.axes)
        if not extra:
            return self
        axes = (Axis(),) * extra + self.axes
        return self._replace(axes=axes, sequence=self.sequence + extra, parts=())

    def along(self, axis: int) -> "Layout":
        """With another axis moved to the sequence's place."""
        axes = list(self.axes)
        axes.insert(self.sequence, axes.pop(axis))
        return self._replace(axes=tuple(axes), parts=self.parts if axis == self.sequence else ())

    def for_edges(self, x: Any, name: str) -> Any:
        """An argument ``(*batch, k)``, whose last axis is its own."""
        contents = unpack(x, name)
        return pair(contents, (*self.axes[: self.sequence], *contents.axes[-1:]), name, self.name)

    def for_series(self, x: Any, name: str) -> Any:
        """An argument with an entry for each series, in the order of the batch."""
        return self._paired(x, name, self.sequence)

    def for_observations(self, x: Any, name: str) -> Any:
        return self._paired(x, name, self.sequence + self.dims)

    def for_points(self, x: Any, name: str) -> Any:
        return self._paired(x, name, len(self.axes))

    def _paired(self, x: Any, name: str, count: int) -> Any:
        contents = unpack(x, name)
        if not contents.axes:
            return x
        size, stacked = len(self.parts or contents.parts), len(contents.axes) == count
        one_for_each_part = len(contents.values) == size if stacked else bool(self.parts)
        if not (size and count >= 2 and one_for_each_part):
            return pair(contents, self.axes[:count], name, self.name)
        # Each series of a list has labels of its own.
        mine = [contents.part(i) if stacked else contents for i in range(size)]
        theirs = self.parts or [self.axes[1:]] * size
        pairs = zip(mine, theirs, strict=True)
        return stack([pair(a, axes[: count - 1], name, self.name) for a, axes in pairs], name)

    def times(self, t: Any) -> Times | None:
        """The argument ``t``. None stands for the positions."""
        labels = self.axes[self.sequence].labels
        if isinstance(t, str) and t == "index":
            if labels is None and self.parts and self.sequence == 1:
                return read_times([axes[0].labels for axes in self.parts], "pandas")
            if labels is None:
                raise ValueError(
                    f't is "index", but the sequence axis of {self.name}, axis {self.sequence}, '
                    "has no labels. Pass a pandas or xarray object, or give the times themselves."
                )
            self._warn_of_several_series(labels, only_if_dated=True)
            return label_times(labels)
        if t is not None:
            return read_times(self.for_observations(t, "t"), source_of(t))
        if is_dated(labels):
            return read_times(labels) if self.dated else None
        self._warn_of_several_series(labels, only_if_dated=False)
        self._warn_of_misplaced_dates()
        return None

    def _warn_of_several_series(self, labels: Any, only_if_dated: bool) -> None:
        if labels is None or labels.nlevels == 1:
            return
        levels = [labels.get_level_values(k) for k in range(labels.nlevels)]
        several = sum(level.nunique() > 1 for level in levels) > 1
        if several and (any(map(is_dated, levels)) or not only_if_dated):
            warn(
                f"{self.name} has a MultiIndex of {list(labels.names)}, and is read as one series, "
                "which can jump from one group to the next. For a batch with a series for each "
                f"group, pass [part.droplevel(0) for _, part in {self.name}.groupby(level=0)]. If "
                "it is one series, give its times as t."
            )

    def _warn_of_misplaced_dates(self) -> None:
        for k, axis in enumerate(self.axes):
            if k != self.sequence and (is_dated(axis.labels) or axis.name == "time"):
                warn(
                    f"The times of {self.name} run along axis {k}, but in this space the sequence "
                    f"is axis {self.sequence}: the axes are (*batch, n, *point). Transpose "
                    f"{self.name}, or give t if this is meant."
                )
                return


def as_matrices(contents: Contents, name: str) -> Contents:
    """A frame with a row for each time and channel, as ``rolling().cov()`` makes, as a stack."""
    if len(contents.axes) != 2 or not is_pandas(contents.axes[0].labels, "MultiIndex"):
        return contents
    rows, columns = (axis.labels for axis in contents.axes)
    if (
        not columns.is_unique
        or (channel := columns.get_indexer(rows.get_level_values(-1))).min() < 0
    ):
        return contents
    if not rows.is_unique:
        raise ValueError(
            f"{name} has the row {rows[rows.duplicated().argmax()]} twice. Give each matrix a "
            "label of its own."
        )
    outer = rows.droplevel(-1)
    times = outer.unique()
    dtype = np.result_type(contents.values.dtype, np.float32)
    stack = np.full((len(times), len(columns), len(columns)), np.nan, dtype)
    stack[times.get_indexer(outer), channel] = contents.values
    return Contents(stack, (Axis(times), Axis(columns), Axis(columns)))
