"""The partitions among which the count chooses, each judged by the noise that it leaves.

Which partitions they are does not depend on ``alpha``, except that a lower one needs more of them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array
from .._base import TINY
from .._noise import USUAL_ALPHA, Noise, Whitened, measure, most_jumps, without_changes

# Up to this many nodes, the best partition for every count costs less than a descent.
_SHORT = 64
# A descent's penalties are the thresholds at the usual alpha times a power of this.
_RUNG = 4.0


class Candidates(NamedTuple):
    """Each field has an entry for each partition. The first ``B`` are the series with no change."""

    cut: Array
    noise: Noise
    level: Array  # the least alpha at whose threshold it beats those that drop some of its jumps
    largest_p: Array  # of its changes

    def most_changes(self, accepted: Array) -> Array:
        """``(B,)``: the index of each series' accepted partition with the most changes."""
        return self.least(np.where(accepted, -self.noise.n_jumps, 0))

    def least(self, loss: Array) -> Array:
        """``(B,)``: the index of each series' partition of least loss, the first at a tie."""
        order = np.lexsort((loss, self.noise.rows))
        return order[np.diff(self.noise.rows[order], prepend=-1) > 0]


def propose(whitened: Whitened, alpha: float, min_size: int) -> Candidates:
    """The best for each count in a short series, and in a long one those that a descent visits."""
    unchanged, finest = without_changes(whitened), host.finest_partition(whitened.signal, min_size)
    most = np.minimum(finest.sum(1), most_jumps(whitened))
    short = np.flatnonzero((unchanged.length <= _SHORT) & (most > 0))
    long = np.flatnonzero((unchanged.length > _SHORT) & (most > 0))

    found = [Candidates(np.zeros_like(finest), unchanged, *np.zeros((2, len(finest))))]
    if len(short):
        found.append(_best_for_each_count(unchanged, short, most[short], min_size))
    start = _thinned(whitened, long, finest[long], most[long], min_size)
    found += _descent(unchanged, long, start, alpha, min_size)
    cut, noise, *levels = zip(*found, strict=True)
    return Candidates(np.concatenate(cut), Noise.join(noise), *map(np.concatenate, levels))


def _best_for_each_count(unchanged: Noise, rows: Array, most: Array, min_size: int) -> Candidates:
    cuts = host.partitions_for_counts(unchanged.whitened.signal, rows, most, min_size)
    counts = np.arange(cuts.shape[1])
    index = np.nonzero((counts > 0) & (counts <= most[:, None]))
    return _judged(unchanged, rows[index[0]], cuts[index], min_size)[0]


def _judged(unchanged: Noise, rows: Array, cut: Array, min_size: int) -> tuple[Candidates, Array]:
    """And each one's support, or its least gain where even that is hopeless."""
    noise = measure(unchanged, rows, cut)
    support = noise.sums.least_gain.copy()
    level = largest_p = noise.p_values(support)
    if (hopeful := largest_p < 1).any():
        signal = unchanged.whitened.signal
        support[hopeful] = host.support(signal, rows[hopeful], cut[hopeful], min_size)
        level = noise.p_values(support)
        largest_p[support <= 0] = 1  # Fewer jumps fit better.
    return Candidates(cut, noise, level, largest_p), support


def _thinned(whitened: Whitened, rows: Array, cut: Array, most: Array, min_size: int) -> Array:
    """Each partition without its weakest jumps, so that exactly ``most`` are left."""
    cut = cut.copy()
    while (fine := cut.sum(1) > most).any():
        endless = np.full(fine.sum(), np.inf)
        cut[fine] = host.coarsen(
            whitened.signal, rows[fine], cut[fine], endless, most[fine], min_size
        )
    return cut


def _descent(
    unchanged: Noise, rows: Array, cut: Array, alpha: float, min_size: int
) -> Iterator[Candidates]:
    """Drop the weakest jumps, a few at a time, until a partition stands at ``alpha``.

    From below, the changes that are still missing would pass for autocorrelated noise.
    """
    signal = unchanged.whitened.signal
    while len(rows):
        candidates, support = _judged(unchanged, rows, cut, min_size)
        yield candidates

        noise, level = candidates.noise, candidates.level
        falls = level >= alpha
        if not falls.any():
            return
        # If a random walk is the objection, no lower rung would meet it.
        rung = _rung_below(np.where(noise.walk_p >= level, 1, level))
        # The weakest jump goes in any case, and the margin keeps round-off from saving it.
        penalty = np.maximum(noise.threshold(rung), support * (1 + 1e-6))
        rows, cut, penalty = rows[falls], cut[falls], penalty[falls]
        fewer = host.coarsen(signal, rows, cut, penalty, np.zeros_like(rows), min_size)
        going = fewer.any(1) & (fewer.sum(1) < cut.sum(1))
        rows, cut = rows[going], fewer[going]


def _rung_below(p_value: Array) -> Array:
    """At the threshold of ``alpha`` itself, each ``alpha`` would descend its own way."""
    power = np.floor(np.log(np.maximum(p_value, TINY) / USUAL_ALPHA) / np.log(_RUNG))
    return USUAL_ALPHA * _RUNG**power
