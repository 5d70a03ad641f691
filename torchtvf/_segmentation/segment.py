"""The one function under `detect` and `detect_signal`: from vectors to cuts, and their noise."""

from typing import NamedTuple

import numpy as np

from .._backends import host
from .._backends.host import Array, Signal
from .._noise import Noise, Reader, fit_noise, whiten
from .count import count


class Request(NamedTuple):
    """Those arguments of `detect`. The arrays are ``(B,)``."""

    n_jumps: Array | None = None
    penalty: Array | None = None
    alpha: float = 0.05
    gap: int | None = None
    min_size: int = 2
    min_share: float = 0.0
    rule: Reader = whiten  # how the noise is read

    @property
    def automatic(self) -> bool:
        return self.n_jumps is None and self.penalty is None

    def rows(self, index: slice) -> "Request":
        n_jumps, penalty = (None if part is None else part[index] for part in self[:2])
        return self._replace(n_jumps=n_jumps, penalty=penalty)


class Segmentation(NamedTuple):
    cut: Array  # (B, m): the nodes that begin a new segment
    penalty: Array  # (B,): the price of a jump, in the signal's units
    noise: Noise | None  # about `cut`, unless the count was given and needed none


def noise_about(signal: Signal, cut: Array, request: Request) -> Noise:
    """The noise that the automatic count would have, had it found this partition."""
    return fit_noise(request.rule(signal, request.gap), cut)


def segment(signal: Signal, request: Request) -> Segmentation:
    """The partitions of a batch: for a count, for a penalty, or by the automatic count.

    A penalty is in the signal's units.
    """
    if request.n_jumps is not None:
        cut = host.partition_for_count(signal, request.n_jumps, request.min_size)
        return Segmentation(cut, np.zeros(len(cut)), None)
    if request.penalty is not None:
        price = request.penalty + signal.round_off
        return Segmentation(
            host.partition_for_penalty(signal, price, request.min_size), price, None
        )

    whitened = request.rule(signal, request.gap)
    cut, noise = count(whitened, request.alpha, request.min_size)
    threshold = noise.threshold(request.alpha)
    if not request.min_share:
        return Segmentation(cut, threshold, noise)
    explained = host.misfit(signal, np.zeros_like(cut)) - host.misfit(signal, cut)
    price = request.min_share * explained
    cut = host.best_subset(signal, cut, price)
    return Segmentation(cut, np.maximum(threshold, price), fit_noise(whitened, cut))
