"""Choosing the number of change points.

Start with many. Estimate the noise from the residuals, set a penalty from it, and drop the change
points that do not pay. Repeat until none is dropped. Then `likelihood` checks the result.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from .._backends import host
from .._backends.host import Array, Signal
from .._base.ragged import segment_sums
from .._noise.model import UNKNOWN, Noise, Recording, estimate, gaps, replicates
from .._noise.outliers import bursts
from .._noise.slow import damp_slow_directions
from .._optim import select
from .._solvers import Problem, newton
from .._solvers.slices import in_slices
from .likelihood import Likelihoods, step_p_values
from .vectors import Flattened

# With shorter segments than this, on average, the residuals say nothing of the noise.
_NODES_PER_JUMP = 3
# A partition absorbs part of a slow direction, so it takes a few rounds to see all of it.
_MOST_DAMPINGS = 4
_WEIGHT_OF_A_BURST = 0.1


class Rule(NamedTuple):
    alpha: float = 0.05
    gap: int | None = None
    min_size: int = 2


def choose_partition(signal: Signal, round_off: Array, rule: Rule) -> tuple[Array, Array]:
    """The partitions, and the thresholds that they ended on. No gain of ``round_off`` counts."""
    search, rows = _Search(signal, round_off, rule), np.arange(len(signal.x))
    for remaining in range(_MOST_DAMPINGS, -1, -1):
        search.count(rows)
        rows = rows[search.cut[rows].any(1) & (search.gap[rows] == UNKNOWN)]
        if not (len(rows) and remaining and signal.x.shape[2] > 1):
            break
        rows = damp_slow_directions(search.recording, rows, search.cut)
    return search.cut, search.threshold


def long_run_variance_ratio(problem: Problem) -> Tensor:
    """``(B,)``: how many observed times are worth one independent one, changes aside."""

    def work(rows: slice) -> Tensor:
        part = select(problem, rows)
        flat = Flattened.of(part.pack(part.packing()), automatic=True)
        search, every = _Search(flat.signal, flat.round_off(), Rule()), np.arange(len(part.y))
        search.count(every)
        noise = search.noise(every)
        return flat.tensor(np.where(noise.variance > search.round_off, noise.variance_ratio, 1))

    return in_slices(work, problem.y, newton.supports(problem.space))


class _Search:
    """A batch's partitions and thresholds. Its methods change those of some rows."""

    def __init__(self, signal: Signal, round_off: Array, rule: Rule) -> None:
        self.recording, self.gap = Recording.cleaned(signal), gaps(signal, rule.gap)
        self.round_off, self.rule = round_off, rule
        self.finest = host.finest_partition(signal, rule.min_size)
        self.cut, self.threshold = self.finest.copy(), np.empty(len(round_off))

    def noise(self, rows: Array) -> Noise:
        return estimate(self.recording, rows, self.cut, self.gap)

    def count(self, rows: Array) -> None:
        cut, likelihoods = self.cut, Likelihoods(self.recording, self.round_off, self.rule.alpha)
        cut[rows] = self.finest[rows]
        self._descend(rows, likelihoods.record)
        self._discount_bursts(rows[cut[rows].any(1)])

        # With a known gap, no residual can raise it.
        rows = rows[self.gap[rows] == UNKNOWN]
        unchanged = estimate(self.recording, rows, np.zeros_like(cut), self.gap)
        likelihoods.overrule(rows, cut, self.threshold, unchanged)
        self._add_sharp_steps(rows[unchanged.drifts])

    def _descend(self, rows: Array, watch: Callable[..., None] = lambda *_: None) -> None:
        """Coarsen each partition until it is the best at the threshold that its residuals give.

        From below, the changes that are still missing would pass for autocorrelated noise.
        """
        signal, cut, threshold = self.recording.signal, self.cut, self.threshold
        while len(rows):
            needed = _NODES_PER_JUMP * signal.cost.parameters * cut[rows].sum(1)
            judged = rows[(needed <= signal.length[rows]) | (replicates(signal)[rows] > 0)]
            noise = self.noise(judged)
            threshold[rows] = np.inf
            threshold[judged] = np.maximum(noise.threshold(self.rule.alpha), self.round_off[judged])
            watch(judged, cut, noise, threshold[judged])
            rows = rows[host.coarsen(signal, rows, cut, threshold[rows], self.rule.min_size)]

    def _discount_bursts(self, rows: Array) -> None:
        if not len(rows):
            return
        signal, scale, _, spike = self.recording
        found = bursts(signal.rows(rows), self.cut[rows], spike[rows])
        for part in signal.weight, scale:
            part[rows] *= np.where(found, _WEIGHT_OF_A_BURST, 1)
        self._descend(rows[found.any(1)])

    def _add_sharp_steps(self, rows: Array) -> None:
        noise = self.noise(rows)
        rows, dimension = rows[noise.drifts], noise.moments.dimension[noise.drifts]
        if not len(rows):
            return
        signal = self.recording.signal.rows(rows)
        sharp = step_p_values(signal, dimension) < self.rule.alpha
        size = segment_sums(np.diff(signal.seen), self.cut[rows] | sharp)
        self.cut[rows] |= sharp & (np.minimum(size, np.roll(size, 1, 1)) >= self.rule.min_size)
