"""What the residuals of a finished partition say: of the noise, and of each change."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import host
from .._backends.host import Array
from .._base import cuts, take
from .._base.ragged import quotient
from .._inputs import Series
from .._noise.model import UNKNOWN, Noise, Recording, estimate, gaps
from .._segmentation.likelihood import step_p_values
from .._segmentation.vectors import Flattened
from .._solvers import driver
from .model import Model, Prepared
from .search import is_developed, pack
from .trends import closer_path, develop, rough_path


class Evidence(NamedTuple):
    """For a batch. Its methods that concern single changes take a batch of one."""

    flat: Flattened
    first: Tensor  # (B, m): the index in y of each node's first observation
    cut: Array
    recording: Recording
    gap: Array  # (B,): as given or read
    noise: Noise

    @classmethod
    def of(
        cls, series: Series, segment: Tensor, model: Model, gap: int | None, robust: bool
    ) -> "Evidence":
        """``segment`` is in time order. If ``robust``, the data are read as the count does."""
        prepared = Prepared.of(series, model)
        whole, order = prepared.adjusted(segment), series.timeline.order
        (problem, time), packing = pack(whole, prepared.time), whole.packing()
        flat = Flattened.of(problem, robust, time)
        # Padding follows the last observation.
        segment = (take(segment, packing) * (problem.weight > 0)).cummax(1).values
        if time is not None and is_developed(problem):
            means = driver.node_means(problem._replace(free=cuts(segment)))
            path = closer_path(problem, time, means, rough_path(flat))
            flat = Flattened.of_vectors(problem, develop(problem, path), time)

        signal, cut = flat.signal, flat.partition(segment)
        index = packing if order is None else take(order, packing)
        first = take(index, flat.tensor(signal.seen[:, :-1]).clamp(max=index.shape[1] - 1))
        recording = (Recording.cleaned if robust else Recording.as_given)(signal)
        known = gaps(signal, gap) if robust else np.full(len(cut), UNKNOWN if gap is None else gap)
        noise = estimate(recording, np.arange(len(cut)), cut, known)
        return cls(flat, first, cut, recording, known, noise)

    @property
    def _is_noisy(self) -> Array:
        return self.noise.moments.energy > self.flat.round_off()

    @property
    def drifts(self) -> Tensor:
        return torch.from_numpy(self.noise.drifts & self._is_noisy)

    @property
    def gaps(self) -> Tensor:
        estimated = (self.noise.variance_ratio.round() - 1) * self._is_noisy
        return torch.from_numpy(np.where(self.gap == UNKNOWN, estimated, self.gap)).long()

    def intervals(self, level: float, min_size: int, automatic: bool) -> Tensor:
        """``(k, 2)`` indices in ``y``."""
        recording, noise = self.recording, self.noise
        partition = recording.signal, recording.scale[0], self.cut[0], min_size
        known = noise.variance[0], noise.variance_ratio[0], bool(self.gap[0] == UNKNOWN)
        nodes = host.confidence_intervals(*partition, *known, level)
        if automatic:
            sharp = self._step_p_values() < 1 - level
            nodes[sharp] = np.flatnonzero(self.cut[0])[sharp, None]
        return self.first[0, self.flat.tensor(nodes)]

    def p_values(self) -> Tensor:
        gain = host.jump_gains(self.recording.signal, self.cut)[self.cut]
        of_levels = self.noise.p_values(gain * (gain > self.flat.round_off()))
        return torch.from_numpy(np.minimum(of_levels, self._step_p_values()))

    def shares(self) -> Tensor:
        """What each change explains, over the misfit with no change."""
        total = self.flat.residual_cost(np.zeros_like(self.cut))
        total += self.flat.signal.scatter.sum()
        gain = host.jump_gains(self.flat.signal, self.cut)[self.cut]
        return torch.from_numpy(quotient(gain, total))

    def _step_p_values(self) -> Array:
        if not self.drifts[0] or self.gap[0] != UNKNOWN:
            return np.ones(self.cut.sum())
        return step_p_values(self.recording.signal, self.noise.moments.dimension)[self.cut]
