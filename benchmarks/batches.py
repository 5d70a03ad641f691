"""Many series at once."""

from .common import LAM, at_most, certified, geoopt_loss, race, show, spd_series


def against_one_loss(device, batch, m, limit):
    y = spd_series(batch, 150, m, device)
    p = certified(y, "spd", LAM).values
    ours, theirs = race(lambda: certified(y, "spd", LAM), lambda: geoopt_loss(p, y, LAM))
    work, against = f"Fit {batch:,} × 150 SPD {m}×{m}", f"one loss with geoopt, {show(theirs)}"
    return at_most(work, show(ours), against, ours / theirs, limit)


def rows(device):
    yield against_one_loss(device, 1000, 3, 1.0)
