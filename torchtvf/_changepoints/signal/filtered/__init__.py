"""Features that see any lasting change: the distributions of filtered channels."""

import numpy as np

from ...._backends.host import Array
from ...._base import share
from ...._noise import as_they_are
from ..channels import Channels
from ..features import Described
from ..reader import Source
from .bank import Bank, whitening
from .moves import find_moves
from .placing import place


def describe(source: Source, window: int) -> Described:
    channels = Channels.of(source)
    bank = Bank.of(channels.x, window)
    shares = bank.shares(window)
    # Filters reach from each window into the next, so noise shows between those two apart.
    basis = whitening(shares[2:] - shares[:-2])
    windows = channels.x[:, : len(shares) * window].reshape(len(channels.x), -1, window)
    return Described(
        (shares - shares.mean(0)) @ basis,
        channels.row,
        lambda cuts: place(bank, shares, window, cuts),
        lambda cuts: find_moves(windows, channels, source.channels, cuts),
        channels.sketch,
        rule=as_they_are,
        min_size=3,  # One rare event is smeared over two.
        levels=np.stack(share(_medians, list(windows))).astype(float),
    )


def _medians(windows: Array) -> Array:
    """NumPy sorts short rows several times faster than it finds their medians."""
    rows = windows.shape[1]
    return np.sort(windows)[:, (rows - 1) // 2 : rows // 2 + 1].mean(1)
