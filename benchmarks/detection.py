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


def first_p_values(changes):
    """Of a batch with one jump in each series."""
    changes.drifts  # noqa: B018 (It fits the whole batch's noise at once.)
    return np.array([one.p_values.item() for one in changes])


def false_evidence(kind, space, runs, n):
    """The share of series in which the best single change has a p-value under 0.05."""
    y = noise.unchanged(kind, space, runs, n)
    return (first_p_values(tvf.detect(y, space, n_jumps=1, progress=False)) < 0.05).mean()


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


def alarm_table(rate=false_alarms):
    yield "Noise", "Vectors", "SPD", "Sphere", "Wasserstein"
    for kind in noise.KINDS:
        rates = [[rate(kind, space, RUNS, n) for n in (200, 1000)] for space in noise.SPACES]
        yield kind, *(f"{100 * short:.1f} / {100 * long:.1f}" for short, long in rates)


def short_table():
    yield "Noise", "n = 20", "n = 50", "n = 100"
    for kind in "Independent", "AR(0.5)", "AR(0.8)":
        given = [(kind, "euclidean", RUNS, n) for n in (20, 50, 100)]
        yield kind, *(f"{false_alarms(*one):.0%} ({false_evidence(*one):.0%})" for one in given)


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


def found_in_walks(size, n, runs):
    """The share of random walks in which one step of so many increments is placed exactly."""
    increments = np.random.default_rng(0).normal(size=(runs, n, 1))
    increments[:, n // 2] += size
    changes = tvf.detect(increments.cumsum(1), "euclidean", progress=False)
    return changes.jump_mask[:, n // 2].double().mean().item()


def alarms_in_streams(runs):
    """The share of quiet series with an alarm, if they are searched at each new point to 300."""
    y = noise.unchanged("Independent", "euclidean", runs, 300)
    looks = (tvf.detect(y[:, :n], "euclidean", progress=False).n_jumps > 0 for n in range(10, 301))
    return np.any(list(looks), 0).mean()


def drifting(kind, runs, n=200):
    y = noise.unchanged(kind, "euclidean", runs, n)
    return tvf.detect(y, "euclidean", progress=False).drifts.double().mean().item()


def alarms_about(shape, kind, runs, n=200, **options):
    """False alarms in noise of this kind, about a ``shape`` of the position."""
    y = noise.KINDS[kind](np.random.default_rng(0), runs, n, 1) + shape(np.arange(n))[:, None]
    changes = tvf.detect(y, "euclidean", progress=False, **options)
    return (changes.n_jumps > 0).double().mean().item()


def found_on_a_line(step, turn, margin, runs):
    """The share of runs with just the one change, near its place in the middle of 200 points."""
    since = np.arange(200) - 100
    y = since / 20 + (step + turn * since) * (since >= 0)
    y = y[:, None] + np.random.default_rng(0).normal(size=(runs, 200, 1))
    changes = tvf.detect(y, "euclidean", trend=True, progress=False)
    near = changes.jump_mask[:, 100 - margin : 101 + margin].any(1)
    return (near & (changes.n_jumps == 1)).double().mean().item()


def trend_table():
    yield "Series", "Call", "Outcome", "Rate"
    for kind in "Random walk", "AR(0.8)":
        yield kind, "default", "`drifts`", f"{drifting(kind, RUNS):.0%}"
    found = found_in_walks(30, 400, RUNS)
    yield "A walk of 400 with a step of 30 increments", "default", "found", f"{found:.0%}"
    streams = f"{alarms_in_streams(RUNS):.0%}"
    yield "Independent noise that grows from 10 to 300", "at each new point", "false alarm", streams
    kinds = "Independent", "AR(0.5)", "AR(0.8)", "Student t, 3 degrees of freedom"
    for name, shape, option in [
        ("A line", lambda i: i / 2, {"trend": True}),
        ("A cycle of size 3", lambda i: 3 * np.sin(2 * np.pi * i / 20.37), {"period": 20.37}),
    ]:
        rates = " / ".join(f"{alarms_about(shape, kind, RUNS, **option):.0%}" for kind in kinds)
        series = f"{name}, in independent / AR(0.5) / AR(0.8) / t noise"
        yield series, f"`{next(iter(option))}`", "false alarm", rates
    for name, step, turn, margin in ("step of 3", 3, 0, 5), ("turn of 0.1 a step", 0, 0.1, 15):
        rate = f"{found_on_a_line(step, turn, margin, RUNS):.0%}"
        yield f"A line with a {name}", "`trend`", f"found alone, within {margin}", rate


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
    "evidence": lambda: alarm_table(false_evidence),
    "short": short_table,
    "power": power_table,
    "intervals": interval_table,
    "trends": trend_table,
    "real": real_table,
}

if __name__ == "__main__":
    marked.print_tables(TABLES, sys.argv[1:])
