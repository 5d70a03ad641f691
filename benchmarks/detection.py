"""The tables in docs/changes.md: python -m benchmarks.detection [table ...]"""

import sys
from pathlib import Path

import numpy as np

import torchtvf as tvf

from . import marked, noise

RUNS = 400


def false_alarms(kind, space, runs, n):
    y = noise.unchanged(kind, space, runs, n)
    return (tvf.detect(y, space, progress=False).n_jumps > 0).double().mean().item()


def power(size, rho, runs):
    """The share of runs with exactly the three changes, each within 5 steps."""
    changes = tvf.detect(
        noise.steps([0, size, 0, size], 50, rho, runs), "euclidean", progress=False
    )
    three = changes.jump_mask[changes.n_jumps == 3].nonzero()[:, 1].view(-1, 3).numpy()
    return (abs(three - [50, 100, 150]) <= 5).all(1).sum() / runs


def coverage(size, rho, runs, **options):
    """Of runs with one jump: the share whose interval holds the change, and the median width."""
    y = noise.steps([0, size], 100, rho, runs)
    changes = tvf.detect(y, "euclidean", progress=False, **options)
    early, late = np.array([one.jump_intervals()[0] for one in changes if one.n_jumps == 1]).T
    return ((early <= 100) & (late >= 100)).mean(), np.median(late - early + 1), len(early) / runs


def alarm_table():
    yield "Noise", "Vectors", "SPD", "Sphere", "Wasserstein"
    for kind in noise.KINDS:
        rates = [
            [false_alarms(kind, space, RUNS, n) for n in (200, 1000)] for space in noise.SPACES
        ]
        yield kind, *(f"{100 * short:.1f} / {100 * long:.1f}" for short, long in rates)


def short_table():
    yield "Noise", "n = 20", "n = 50", "n = 100"
    for kind in "Independent", "AR(0.5)", "AR(0.8)":
        yield kind, *(f"{false_alarms(kind, 'euclidean', RUNS, n):.0%}" for n in (20, 50, 100))


def power_table():
    yield "Noise", "Size of each change", "All three found"
    for size, rho in (2, 0), (2.5, 0.5), (4, 0.8):
        yield f"AR({rho})" if rho else "Independent", size, f"{power(size, rho, 1000):.0%}"


def interval_table():
    yield "Noise", "Size", "Covered", "Median width", "Default call finds it", "Then covered"
    for rho, size in (0, 1), (0, 3), (0.5, 1), (0.5, 3):
        held, width, _ = coverage(size, rho, 1000, n_jumps=1)
        then, _, found = coverage(size, rho, 1000)
        name = f"AR({rho})" if rho else "Independent"
        yield name, size, f"{held:.0%}", f"{width:g}", f"{found:.0%}", f"{then:.0%}"


def real_table():
    from . import detectors

    data = marked.collections(Path(__file__).parents[2] / "shared" / "data" / "changes")
    nulls = [noise.unchanged(kind, "euclidean", 200, 200) for kind in ("Independent", "AR(0.5)")]
    yield "Method", *data, "False alarms: independent, AR(0.5)"
    for name, method in {"`tvf.detect`": detectors.ours, **detectors.PEERS}.items():
        cells = ("{:.3f} / {:.3f}".format(*marked.scores(some, method)) for some in data.values())
        alarms = (np.mean([bool(method(y, "euclidean")) for y in runs]) for runs in nulls)
        yield name, *cells, ", ".join(f"{rate:.0%}" for rate in alarms)


TABLES = {
    "alarms": alarm_table,
    "short": short_table,
    "power": power_table,
    "intervals": interval_table,
    "real": real_table,
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        for number, row in enumerate(TABLES[table]()):
            print("|", " | ".join(map(str, row)), "|", flush=True)
            print("| --- " * len(row) + "|\n" if number == 0 else "", end="")
        print()
