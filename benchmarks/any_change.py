"""`detect_signal(features="all")` and states. As a group, their speed; as a script, the tables.

python -m benchmarks.any_change [table ...]

claspy needs an older NumPy than the tests use. Set CLASPY_PYTHON to an interpreter that has it.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import torch
from sklearn.metrics import adjusted_mutual_info_score

import torchtvf as tvf

from . import marked, recordings
from .common import Row, at_most, peak_memory, race, show

ROWS, MARGIN = 3000, 44
FOLDER = Path(__file__).parents[2] / "shared" / "data" / "changes"
MOTIONS = "0102032 0123405670 012034560 0121234050 01234564780 012340 010230 01213210 0102012"


def _referenced(rng, shape):
    x = rng.normal(size=(*shape[:2], 19))
    return x - x.mean(2, keepdims=True)


NOISES = recordings.NOISES | {
    "19 channels less their mean": _referenced,
    "Poisson(0.1)": lambda rng, shape: 1.0 * rng.poisson(0.1, shape),
    "Binary": lambda rng, shape: 1.0 * (rng.random(shape) < 0.5),
}


def _level(rng, after):
    return rng.normal(size=(ROWS, 32)) + after[:, None] * np.eye(32)[rng.integers(32)]


def _size(rng, after):
    return rng.normal(size=(ROWS, 3)) * (1 + after[:, None] * np.eye(3)[rng.integers(3)])


def _correlation(rng, after):
    x = rng.normal(size=(ROWS, 3))
    x[after, 1] = 0.6 * x[after, 0] + 0.8 * x[after, 1]
    return x


def _rhythm(rng, after):
    return np.sin(np.where(after, 0.45, 0.3).cumsum()) + 0.5 * rng.normal(size=ROWS)


def _shape(rng, after):
    return np.where(after, rng.exponential(size=ROWS) - 1, rng.normal(size=ROWS))


# The word that `explain` should use: the change in words, and its maker.
CHANGES = {
    "level": ("One deviation in one of 32 channels", _level),
    "spread": ("One of three channels doubles", _size),
    "correlation": ("A correlation goes from 0 to 0.6", _correlation),
    "rhythm": ("A sine in noise of 0.5 goes from 0.30 to 0.45 radians a row", _rhythm),
    "shape": ("Normal noise turns exponential", _shape),
}


def detect(x, **options):
    return tvf.detect_signal(x, features="all", progress=False, **options)


def false_alarms(kind, channels, runs, rows=ROWS):
    noise = NOISES[kind](np.random.default_rng(channels), (runs, rows, channels))
    return np.mean([len(detect(x).jumps) > 0 for x in noise])


def honest_walks(channels, runs):
    """The share of random walks that give no change, or say that they drift."""
    walks = np.random.default_rng(0).normal(size=(runs, ROWS, channels)).cumsum(1)
    return np.mean([bool(found.drifts or not found.n_jumps) for found in map(detect, walks)])


def power(word, runs):
    """The share of runs that find the change alone; and of those, that cover it and name it."""
    rng, found = np.random.default_rng(0), []
    for row in rng.integers(1000, 2000, runs):
        regimes = detect(CHANGES[word][1](rng, np.arange(ROWS) >= row))
        if regimes.n_jumps == 1 and abs(regimes.jumps - row) <= MARGIN:
            early, late = regimes.jump_intervals()[0]
            found.append((bool(early <= row <= late), word in regimes.explain()[0].what))
    return len(found) / runs, *np.mean(found, 0)


def found_step(rows, runs):
    """The share of runs that find a step in the middle of one channel alone, within 16 rows."""
    x = np.random.default_rng(0).normal(size=(runs, rows)) + 3 * (np.arange(rows) >= rows // 2)
    found = (regimes.jumps for regimes in map(detect, x))
    return np.mean([len(jumps) == 1 and abs(int(jumps[0]) - rows // 2) <= 16 for jumps in found])


def collections(folder):
    """For each, its recordings with their changes and their segments' states."""
    files, other = (dict(np.load(folder / f"{name}.npz")) for name in ("benchmarks", "recordings"))

    def benchmark(prefix):
        names = [name for name in files if name.startswith(prefix) and name.count(".") == 1]
        return [(files[k], files[f"{k}.changes"], files[f"{k}.states"]) for k in names]

    def recorded(name, states):
        changes = other[f"{name}_changes"]
        return other[name], changes, np.resize(list(map(int, states)), len(changes) + 1)

    return {
        "TSSB": benchmark("tssb"),
        "UTSA": benchmark("utsa"),
        "Motion capture": [recorded(f"mocap{k}", s) for k, s in enumerate(MOTIONS.split(), 1)],
        "Muscles": [recorded(f"emg{k}", "01") for k in range(1, 7)],
    }


def scores(collection, method=detect):
    """The mean cover, and the mean adjusted mutual information of the rows' states."""
    rows = []
    for x, changes, states in collection:
        regimes, truth = method(x), states[np.searchsorted(changes, np.arange(len(x)), "right")]
        cover = marked.cover(changes, regimes.jumps.tolist(), len(x))
        rows.append((cover, adjusted_mutual_info_score(truth, regimes.states().labels)))
    return np.mean(rows, 0)


def recovered_states(dimensions, runs):
    """The share of runs in which the order A B A C B A is recovered, at steps of 2.5 deviations."""
    order = np.array([0, 1, 0, 2, 1, 0])
    truth = 2.5 * np.array([0, 1, -1])[order].repeat(50)[:, None] * np.eye(dimensions)[0]
    y = truth + np.random.default_rng(0).normal(size=(runs, *truth.shape))
    found = (one.states() for one in tvf.detect(y, "euclidean", progress=False))
    return np.mean(
        [one.labels[[0, *one.jumps.tolist()]].tolist() == order.tolist() for one in found]
    )


def alarm_table():
    yield "Noise", "False alarms: 1 / 4 channels"
    for kind in NOISES:
        yield kind, " / ".join(f"{false_alarms(kind, c, 100):.0%}" for c in (1, 4))
    walks = " / ".join(f"{1 - honest_walks(c, 100):.0%}" for c in (1, 4))
    yield "A random walk that is cut, and not said to drift", walks


def short_table():
    lengths = 100, 200, 300, 400, 500, 700, 1000
    yield "Rows", *lengths
    for kind in "White", "AR(0.9)":
        rates = ([false_alarms(kind, c, 200, n) for c in (1, 4)] for n in lengths)
        yield (
            f"False alarms, {kind}: 1 / 4 channels",
            *("{:.1%} / {:.1%}".format(*r) for r in rates),
        )
    yield "A step of 3 deviations is found alone", *(f"{found_step(n, 200):.0%}" for n in lengths)


def power_table():
    yield "Change", f"Found alone, within {MARGIN} rows", "Then covered", "Then named first"
    for word, (change, _) in CHANGES.items():
        yield change, *(f"{rate:.0%}" for rate in power(word, 100))


def real_table():
    data = collections(FOLDER)
    yield "Cover / AMI", *data
    for name, method in ('`features="all"`', detect), ("The covariance", tvf.detect_signal):
        yield name, *("{:.3f} / {:.3f}".format(*scores(some, method)) for some in data.values())


def states_table():
    yield "Dimensions", "A B A C B A is recovered"
    for dimensions in 1, 3:
        yield dimensions, f"{recovered_states(dimensions, 200):.0%}"


CLASPY = """
import json, sys, time
import numpy as np
from claspy.segmentation import BinaryClaSPSegmentation
def run(x):
    return BinaryClaSPSegmentation(n_jobs=int(sys.argv[1])).fit_predict(np.array(x)).tolist()
series = json.load(sys.stdin)
run(series[0])
start = time.perf_counter()
found = [run(x) for x in series]
print(json.dumps([time.perf_counter() - start, found]))
"""


def beside_claspy():
    work = '`features="all"`, 38 series of TSSB'
    if "CLASPY_PYTHON" not in os.environ or not FOLDER.is_dir():
        return Row(work, "skipped: it needs CLASPY_PYTHON and the shared data")
    data = collections(FOLDER)["TSSB"]
    (ours,) = race(lambda: [detect(x) for x, *_ in data], repeats=1)
    command = [os.environ["CLASPY_PYTHON"], "-c", CLASPY, str(torch.get_num_threads())]
    series = json.dumps([x.ravel().tolist() for x, *_ in data])
    theirs, found = json.loads(subprocess.check_output(command, input=series, text=True))
    pairs = zip(data, found, strict=True)
    cover = np.mean([marked.cover(changes, jumps, len(x)) for (x, changes, _), jumps in pairs])
    against = f"claspy, {show(theirs)}, with cover {cover:.3f}"
    return at_most(work, show(ours), against, ours / theirs, 0.1)


def rows(device):
    x = torch.randn(3600 * 256, 64, dtype=torch.float64, device=device)
    x[len(x) // 3 :, :8] *= 1.5

    def covariance(x, lags=0):
        return tvf.detect_signal(x, lags=lags, progress=False)

    calls = lambda: detect(x), lambda: detect(x[::10]), lambda: covariance(x)
    whole, tenth, other = race(*calls, repeats=1)
    work = '`features="all"`, an hour of 64 channels at 256 Hz'
    yield at_most(work, show(whole), f"the covariance, {show(other)}", whole / other, 1 / 3)
    yield at_most(work, show(whole), f"a tenth of it, {show(tenth)}", whole / tenth, 12)
    imports, peak = peak_memory(x, "tvf.detect_signal(y, features='all', progress=False)")
    used, given = f"{(peak - imports) / 1e6:,.0f} MB", f"its input, {x.nbytes / 1e6:.0f} MB"
    yield at_most("Its peak memory over the imports", used, given, (peak - imports) / x.nbytes, 3)

    lagged, plain = race(lambda: covariance(x[:20_000], 2), lambda: covariance(x[:20_000]))
    work = "Covariances of 20,000 × 64 with `lags=2`"
    yield at_most(work, show(lagged), f"`lags=0`, {show(plain)}", lagged / plain, 12)
    yield beside_claspy()


TABLES = {
    "alarms": alarm_table,
    "short": short_table,
    "power": power_table,
    "real": real_table,
    "states": states_table,
}

if __name__ == "__main__":
    marked.print_tables(TABLES, sys.argv[1:])
