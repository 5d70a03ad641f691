"""What a recording's states are made from, and what they hold."""

import numpy as np
from torch import Tensor

from ..._backends.host import array
from ..._backends.torch.matrices import compose, eigh
from ..._base import pool
from ..._segmentation import Centres, Request, noise_about, signal_of
from .moments import Moments


def pooled(regimes: Moments, size: Tensor, state: Tensor) -> Moments:
    """Each state's moments, as if from all its rows, from those of regimes of this ``size``."""
    count, size = int(state.max()) + 1, size.double()[:, None]

    def total(values: Tensor) -> Tensor:
        return pool(values[None], state[None], count)[0]

    means, covariances = (part.double() for part in regimes)
    mean = total(size * means) / total(size)
    apart = means - mean[state]
    squares = (size - 1)[..., None] * covariances + (size * apart)[..., None] * apart[:, None]
    return Moments(mean, total(squares) / (total(size) - 1).clamp(min=1)[..., None])


def centres_of_columns(columns: Tensor, regime: Tensor) -> Centres:
    """For a file of format 14, from the positive definite covariances that its picture shows."""
    size = columns.diagonal(0, 1, 2).mean(0).sqrt()
    values, vectors = eigh(columns / size.outer(size))
    signal = signal_of(array(compose(vectors, values.log()).flatten(1)))
    cut = np.diff(array(regime), prepend=0)[None] > 0
    return Centres.of(noise_about(signal, cut, Request()), cut, np.ones(1))
