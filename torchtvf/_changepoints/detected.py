"""What the results of `detect` and of `detect_signal` share: the evidence for each change."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._results import Segmented
from .._segmentation import critical_fall
from .._validation import probability


class Findings(NamedTuple):
    """Of one series' ``k`` changes."""

    p_values: Tensor  # (k,), as is `shares`
    shares: Tensor
    # An entry for each place at which a change might lie, by change and then by time.
    change: Tensor
    place: Tensor  # the index of the observation
    fall: Tensor  # twice the log-likelihood's fall if it did

    def intervals(self, level: float) -> Tensor:
        """``(k, 2)``. Each change's own place has no fall, so none is empty."""
        inside = self.fall <= float(critical_fall(1 - level))
        place, count = self.place[inside], self.change[inside].bincount()
        stop = count.cumsum(0)
        return torch.stack([place[stop - count], place[stop - 1]], 1)


class Detected(Segmented):
    """The base of `Changes` and `Regimes`."""

    def _findings(self, asked: str) -> Findings:
        """A batch refuses, as in `_jumps`."""
        raise NotImplementedError

    @property
    def p_values(self) -> Tensor:
        """The p-value of each of `jumps`, given the change before it and the one after.

        They allow for the search over all places, and are in float64.
        """
        return self._findings("p_values").p_values

    def jump_intervals(self, level: float = 0.95) -> Tensor:
        """Confidence intervals: the earliest and latest observation that could begin each segment.

        Args:
            level: The chance that an interval holds the true place, if that change is real and
                sudden, and its neighbours are where they were found.

        Returns:
            Indices of observations or rows, ``(k, 2)`` for the ``k`` jumps of one series.

        Example:
            >>> import torchtvf as tvf
            >>> y = [0.1, 0.0, -0.1, 0.1, 0.0, 5.0, 5.1, 4.9, 5.0, 5.1]
            >>> tvf.detect(y, "euclidean").jump_intervals()
            tensor([[5, 5]])
        """
        level, jumps = probability(level, "level"), self._jumps("jump_intervals()")
        if not len(jumps):
            return jumps.reshape(0, 2)
        return self._findings("jump_intervals()").intervals(level).to(jumps.device)

    def _evidence_columns(self, start: Any, level: float) -> list[list[Any]]:
        """``earliest``, ``latest``, ``p_value`` and ``share``, for segments from ``start`` on."""
        findings = self._findings("segments()")
        earliest, latest = ([start, *self._times_at(end)] for end in self.jump_intervals(level).T)
        p_values, shares = findings.p_values.tolist(), findings.shares.tolist()
        return [earliest, latest, [None, *p_values], [0.0, *shares]]

    def _title(self, level: float) -> str:
        count, caveat = len(self.jumps), self._caveat()
        if not count:
            return caveat[0].upper() + caveat[1:] if caveat else "No change"
        found = f"{count} change{'s' * (count > 1)}, with {100 * level:g}% intervals"
        return f"{found}; {caveat}" if caveat else found

    def _caveat(self) -> str:
        """What the count alone would hide, if anything."""
        raise NotImplementedError
