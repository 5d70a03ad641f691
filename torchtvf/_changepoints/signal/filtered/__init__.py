"""Features that see any lasting change: the distributions of filtered channels."""

import numpy as np

from ...._backends.host import Array
from ...._base.ragged import quotient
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
        levels=np.stack([np.median(channel, 1) for channel in windows]).astype(float),
    )
