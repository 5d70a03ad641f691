"""`detect_signal` on raw rows. As a group, its speed; as a script, the manual's tables.

python -m benchmarks.recordings [table ...]
"""

import sys
from pathlib import Path

import numpy as np
import torch

import torchtvf as tvf

from . import marked
from .common import at_most, peak_memory, race, show
from .noise import autoregression

NOISES = {
    "White": lambda rng, shape: rng.normal(size=shape),
    "AR(0.9)": lambda rng, shape: autoregression(rng, shape, 0.9),
    "Student t, 3 degrees of freedom": lambda rng, shape: rng.standard_t(3, shape),
}


def false_alarms(kind, channels, runs):
    recordings = NOISES[kind](np.random.default_rng(channels), (runs, 3000, channels))
    return np.mean([int(tvf.detect_signal(x).n_jumps) > 0 for x in recordings])


def doubling(kind, runs):
    """The median rows off; and the shares of runs that name the channel, and that cover the row."""
    rng, found = np.random.default_rng(0), []
    for x in NOISES[kind](rng, (runs, 3000, 3)):
        row, channel = rng.integers(1000, 2000), rng.integers(3)
        x[row:, channel] *= 2
        regimes = tvf.detect_signal(x)
        if not regimes.n_jumps:
            found.append((np.inf, False, False))
            continue
        nearest = (regimes.jumps - row).abs().argmin()
        early, late = regimes.jump_intervals()[nearest]
        named = regimes.explain(1)[nearest].what == f"variance of channel {channel}"
        found.append((abs(int(regimes.jumps[nearest]) - row), named, bool(early <= row <= late)))
    off, named, covered = np.array(found).T
    return np.median(off), named.mean(), covered.mean()


def collections(folder):
    files = dict(np.load(folder / "motion.npz")) | dict(np.load(folder / "recordings.npz"))

    def some(names, margin):
        return [marked.Marked(files[k], None, [files[f"{k}_changes"]], margin) for k in names]

    return {
        "HASC": some(["hasc"], 100),
        "Motion capture": some([f"mocap{k}" for k in range(1, 10)], 30),
        "Muscles": some([f"emg{k}" for k in range(1, 7)], 200),
    }


def ours(**options):
    return lambda x, _: tvf.detect_signal(x, progress=False, **options).jumps.tolist()


def alarm_table():
    yield "Noise", "False alarms: 1 / 4 / 32 channels", "Rows off", "Named first", "Covered"
    for kind in NOISES:
        alarms = " / ".join(f"{false_alarms(kind, c, 200):.1%}" for c in (1, 4, 32))
        off, named, covered = doubling(kind, 200)
        yield kind, alarms, f"{off:g}", f"{named:.0%}", f"{covered:.0%}"


def real_table():
    from .detectors import ON_ROWS

    data = collections(Path(__file__).parents[2] / "shared" / "data" / "changes")
    yield "Method", *data
    methods = {"`detect_signal`": ours(), "With `min_share=0.03`": ours(min_share=0.03)}
    methods |= {'With `features="all"`': ours(features="all"), **ON_ROWS}
    for name, method in methods.items():
        yield name, *("{:.2f} / {:.2f}".format(*marked.scores(x, method)) for x in data.values())


def rows(device):
    x = torch.randn(3600 * 256, 64, dtype=torch.float64, device=device)
    x[len(x) // 3 :, :8] *= 1.5
    window = round(1.5 * len(x) ** (1 / 3))

    def by_hand():
        return tvf.detect(tvf.data.sliding_covariance(x, window, window), "spd", progress=False)

    calls = (lambda part=part: tvf.detect_signal(part, progress=False) for part in (x, x[::10]))
    whole, tenth, other = race(*calls, by_hand, repeats=1)
    work = "`detect_signal`, an hour of 64 channels at 256 Hz"
    yield at_most(work, show(whole), f"covariances and `detect`, {show(other)}", whole / other, 2)
    yield at_most(work, show(whole), f"a tenth of it, {show(tenth)}", whole / tenth, 15)
    imports, peak = peak_memory(x, "tvf.detect_signal(y, progress=False)")
    used, given = f"{(peak - imports) / 1e6:,.0f} MB", f"its input, {x.nbytes / 1e6:.0f} MB"
    yield at_most("Its peak memory over the imports", used, given, (peak - imports) / x.nbytes, 5)


if __name__ == "__main__":
    marked.print_tables({"alarms": alarm_table, "real": real_table}, sys.argv[1:])
