"""The speed of `detect`, beside its peers. `benchmarks.detection` has its error rates."""

import functools

import numpy as np
import ruptures

import torchtvf as tvf

from .common import LAM, Row, at_most, certified, peak_memory, race, show, spd_series
from .detectors import PEERS

TRUTH = np.array([30, 60, 90, 120])


def accuracy(found):
    """How many have the right count, and their mean Hausdorff distance from the truth."""
    gaps = [abs(np.array(jumps)[:, None] - TRUTH) for jumps in found if len(jumps) == len(TRUTH)]
    misses = [max(gap.min(0).max(), gap.min(1).max()) for gap in gaps]
    off = f", {np.mean(misses):.2f} steps off" if gaps else ""
    return f"count right in {len(gaps) / len(found):.0%}{off}"


def jumps_of(changes):
    return [row.nonzero()[0] for row in changes.jump_mask.cpu().numpy()]


def known_count(y):
    def ours():
        return tvf.detect(y, "spd", n_jumps=4, progress=False)

    def theirs():
        values, vectors = np.linalg.eigh(y.cpu().numpy())
        logs = (vectors * np.log(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
        detector = ruptures.KernelCPD("linear")
        return [detector.fit(x.reshape(-1, 9)).predict(n_bkps=4)[:-1] for x in logs]

    mine, other = race(ours, theirs, repeats=20)
    against = f"ruptures with its logarithms, {show(other)}, {accuracy(theirs())}"
    work = "Detect 4 jumps, 50 × 150 SPD 3×3"
    return at_most(work, f"{show(mine)}, {accuracy(jumps_of(ours()))}", against, mine / other, 1)


def defaults(y):
    def ours(count):
        return tvf.detect(y[:count], "spd", progress=False)

    def theirs(peer):
        return [peer(series, "spd") for series in y[:50]]

    mine, fit = race(lambda: ours(1000), lambda: certified(y, "spd", LAM))
    found = f"{show(mine)}, {accuracy(jumps_of(ours(1000)))}"
    yield at_most("Detect, 1,000 × 150 SPD 3×3", found, f"one fit, {show(fit)}", mine / fit, 5)
    for name, peer in PEERS.items():
        mine, other = race(lambda: ours(50), functools.partial(theirs, peer), repeats=1)
        yield Row(
            "Detect, 50 × 150 SPD 3×3",
            f"{show(mine)}, {accuracy(jumps_of(ours(50)))}",
            f"{name}, {show(other)}, {accuracy(theirs(peer))}",
            f"{other / mine:.3g}× faster",
        )


def scaling(device, levels, name):
    small, large = (spd_series(1, n, 3, device, levels(n)) for n in (100_000, 1_000_000))
    calls = (functools.partial(tvf.detect, y, "spd", progress=False) for y in (small, large))
    before, after = race(*calls, repeats=2)
    work = f"Detect, 1 × 1,000,000 SPD 3×3, {name}"
    yield at_most(work, show(after), f"a tenth of it, {show(before)}", after / before, 15)

    peaks = (peak_memory(y, "tvf.detect(y, 'spd', progress=False)") for y in (small, large))
    before, after = ((peak - imports) / 1e6 for imports, peak in peaks)
    against = f"a tenth of it, {before:,.0f} MB"
    yield at_most(
        "Its peak memory over the imports", f"{after:,.0f} MB", against, after / before, 15
    )


def rows(device):
    yield known_count(spd_series(50, 150, 3, device))
    yield from defaults(spd_series(1000, 150, 3, device))
    yield from scaling(device, lambda n: n // 30, "a change every 30")
    yield from scaling(device, lambda n: 1, "no change")
