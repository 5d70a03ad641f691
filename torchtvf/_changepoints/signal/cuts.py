"""From the vectors of a recording's windows to the changes between them, with their evidence."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._backends import host
from ..._backends.host import Array, Signal
from ..._noise import Noise
from ..._segmentation import Request, critical_fall, noise_about, segment, signal_of, weigh
from .features import Cuts

# Each change is sought over the interval of windows that misses it with this chance.
_MISS = 0.001
# One window pays for a regime only if it has few others to share it with.
_SHORT = 3


class Weighed(NamedTuple):
    cuts: Cuts
    p_values: Tensor  # (k,), as is `shares`
    shares: Tensor
    noise: Noise  # about `cuts`, with a node for each window


class _Across(NamedTuple):
    """A window that holds rows of two regimes, and the short one that has formed about it."""

    window: int
    start: int
    stop: int
    nearer: slice  # the windows of the regime, before or after, that it resembles more

    @property
    def change(self) -> int:
        return self.window + (self.nearer.stop == self.start)


def find_cuts(vectors: Array, request: Request) -> Weighed:
    signal = signal_of(vectors)
    if vectors.shape[1] > len(vectors):
        signal = signal._replace(x=np.ascontiguousarray(_in_their_span(vectors))[None])
    cut, noise = _search(signal, request)
    if across := _across_a_change(cut, noise, request.alpha):
        signal, cut = _replaced(signal, across), _joined(cut, across)
        if request.automatic:
            noise = noise_about(signal, cut, request)
        else:  # The count that was given has changes to spare now.
            cut, noise = _search(signal, request)
    evidence = weigh(signal, cut, noise, request.min_size)

    jumps, regime, fall = np.flatnonzero(cut[0]), cut[0].cumsum(), evidence.fall[0]
    earliest, latest = jumps.copy(), jumps.copy()
    early, late = (np.flatnonzero(side <= critical_fall(_MISS)) for side in fall.T)
    np.minimum.at(earliest, regime[early], early)
    np.maximum.at(latest, regime[late] - 1, late)
    intervals = np.c_[earliest, latest].tolist()
    cuts = Cuts(regime, jumps.tolist(), intervals, int(evidence.gap[0]) + 1, fall)
    p_values, shares = (torch.from_numpy(part[cut]) for part in (evidence.p_value, evidence.share))
    return Weighed(cuts, p_values, shares, noise)


def _search(signal: Signal, request: Request) -> tuple[Array, Noise]:
    cut, _, noise = segment(signal, request)
    return cut, noise or noise_about(signal, cut, request)


def _in_their_span(vectors: Array) -> Array:
    """At the same distances in no more dimensions than vectors, by Cholesky's pivoted factor."""
    from scipy.linalg.lapack import dpstrf  # Slow to import.

    # The model of the noise knows a constant stretch by windows that are exactly equal.
    moves = np.r_[True, (vectors[1:] != vectors[:-1]).any(1)]
    centred = vectors[moves]
    centred -= centred.mean(0)
    factor, order, rank, _ = dpstrf(centred @ centred.T, lower=True)
    return np.tril(factor[:, : max(rank, 1)])[order.argsort()[moves.cumsum() - 1]]


def _across_a_change(cut: Array, noise: Noise, alpha: float) -> list[_Across]:
    """The windows that have made two changes of one, by being unlike both of its sides.

    The regimes beside such a window's own differ from each other, but not from the rest of it.
    """
    signal, edges = noise.whitened.signal, [0, *np.flatnonzero(cut[0]), cut.shape[1]]
    x, suspects = signal.x[0], list[_Across]()
    for first, start, stop, last in zip(edges, edges[1:], edges[2:], edges[3:], strict=False):
        if stop - start <= _SHORT < min(start - first, last - stop):
            sides = slice(first, start), slice(stop, last)
            away = np.array([np.square(x[start:stop] - x[side].mean(0)).sum(1) for side in sides])
            odd = int(away.min(0).argmax())
            suspects.append(_Across(start + odd, start, stop, sides[away[:, odd].argmin()]))
    if not suspects:
        return []

    def stand(trial: Array, alpha: float) -> Array:
        return host.own_gains(signal, trial)[0] > noise.threshold(alpha)

    apart = cut.copy()
    beside = [one.window + k for one in suspects for k in (0, 1)]
    apart[0, beside] = True
    # The rest must show no sign of a change at all, or a brief regime that is real would go too.
    without, as_one = stand(apart, 1.0), stand(_joined(cut, suspects), alpha)
    without[beside] = False
    return [
        one
        for one in suspects
        if as_one[one.change] and not without[one.start : one.stop + 1].any()
    ]


def _joined(cut: Array, across: list[_Across]) -> Array:
    cut = cut.copy()
    for one in across:
        cut[0, [one.start, one.stop]] = False
        cut[0, one.change] = True
    return cut


def _replaced(signal: Signal, across: list[_Across]) -> Signal:
    x = signal.x.copy()
    for one in across:
        x[0, one.window] = np.median(x[0, one.nearer], 0)  # A constant regime stays exactly so.
    return signal._replace(x=x)
