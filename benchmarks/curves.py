"""The second order. As a group, its speed; as a script, its errors beside local linear regression.

python -m benchmarks.curves
"""

from pathlib import Path

import cvxpy
import numpy as np
import pandas as pd
import torch

import torchtvf as tvf

from .common import LAM, at_most, certified, faster, race, show, spd_series

FOLDER = Path(__file__).parents[2] / "shared" / "data"
N, NOISE = 150, 0.3


def sines(rng, n=N, d=6):
    """Between half a period and three."""
    t = np.linspace(0, 1, n)[:, None]
    return np.sin(t * rng.uniform(np.pi, 6 * np.pi, d) + rng.uniform(0, 2 * np.pi, d))


def kinks(rng, n=N, d=6):
    """Straight between both ends and three random times."""
    corners = np.r_[0, np.sort(rng.uniform(0.1, 0.9, 3)), 1]
    return np.stack(
        [np.interp(np.linspace(0, 1, n), corners, x) for x in rng.normal(size=(d, 5))], 1
    )


def steps(rng, n=N, d=6):
    return rng.normal(size=(4, d))[np.searchsorted(np.sort(rng.uniform(0.1, 0.9, 3)) * n, range(n))]


def ramp(rng, n=N, d=6):
    t = np.linspace(0, 1, n)[:, None]
    return t * rng.normal(size=d) + (t > rng.uniform(0.3, 0.7)) * rng.normal(size=d)


def bump(rng, n=N, d=6):
    """One gentle half-period, which suits a single bandwidth best."""
    return np.sin(np.linspace(0, np.pi, n))[:, None] * rng.normal(size=d) / 2


TRUTHS = {
    "Sines": sines,
    "Three kinks": kinks,
    "One gentle arch": bump,
    "A ramp with a jump": ramp,
    "Three jumps": steps,
}


def local_linear(y):
    """Petersen and Müller's (2019) estimate for vectors ``(B, n, d)``, with a Gaussian kernel.

    Each series gets the bandwidth of least leave-one-out error.
    """
    n = y.shape[1]
    apart = np.arange(n) - np.arange(n)[:, None]
    fits, errors = [], []
    for bandwidth in np.geomspace(0.5, n, 40):
        kernel = np.exp(-((apart / bandwidth) ** 2) / 2)
        first, second = ((kernel * apart**k).sum(1, keepdims=True) for k in (1, 2))
        weight = kernel * (second - first * apart)
        weight /= weight.sum(1, keepdims=True)
        fits.append(weight @ y)
        errors.append((((y - fits[-1]) / (1 - weight.diagonal()[:, None])) ** 2).sum((1, 2)))
    return np.array(fits)[np.argmin(errors, 0), np.arange(len(y))]


def errors(truth, noise, seed=0):
    """Of the first order, the second and local linear regression: root mean squares over noise."""
    y = truth + noise * np.random.default_rng(seed).normal(size=truth.shape)
    fits = [tvf.fit(y, "euclidean", order=k, progress=False).values.numpy() for k in (1, 2)]
    return [np.sqrt(((x - truth) ** 2).mean()) / noise for x in (*fits, local_linear(y))]


def simulated(make, runs):
    rng = np.random.default_rng(1)
    return errors(np.array([make(rng) for _ in range(runs)]), NOISE)


def real_curves(folder):
    """In flat coordinates."""
    jobs = pd.read_csv(folder / "us-employment.csv")
    sectors = ["mining_and_logging", "construction", "manufacturing", "retail_trade", "government"]
    yield "Employment shares", np.sqrt(jobs[sectors].div(jobs[sectors].sum(axis=1), axis=0).values)
    yield "Limb angles", np.load(folder / "changes" / "recordings.npz")["mocap1"][:300]
    russia = tvf.data.read_life_table(folder / "russia_death_rates.csv", column="Male", min_age=18)
    yield "Russian mortality", russia[1].numpy()
    yield (
        "US mortality",
        tvf.data.read_life_table(folder / "USA.mltper_1x1.txt", min_age=18)[1].numpy(),
    )


def error_table(runs=40):
    yield "Truth", "`order=1`", "`order=2`", "Local linear"
    for name, make in TRUTHS.items():
        yield name, *(f"{error:.2f}" for error in simulated(make, runs))
    for name, curve in real_curves(FOLDER) if FOLDER.is_dir() else ():
        noise = NOISE * np.sqrt(curve.var(0).mean())
        yield name, *(f"{error:.2f}" for error in errors(np.array([curve] * (runs // 4)), noise))


def against_clarabel(n, d, limit):
    rng = np.random.default_rng(0)
    y = sines(rng, n, d) + NOISE * rng.normal(size=(n, d))
    lam, y = tvf.lambda_max(y, "euclidean", order=2).item() / 100, torch.from_numpy(y)
    x = cvxpy.Variable((n, d))
    penalty = cvxpy.sum(cvxpy.norm(x[2:] - 2 * x[1:-1] + x[:-2], 2, 1))
    problem = cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(x - y.numpy()) / n + lam * penalty))
    solves = []
    for _ in range(3):  # Its own clock, which leaves out cvxpy's modelling.
        problem.solve(cvxpy.CLARABEL, warm_start=False)
        solves.append(problem.solver_stats.solve_time)
    [ours] = race(lambda: certified(y, "euclidean", lam, order=2), repeats=20)
    assert certified(y, "euclidean", lam, order=2).objective <= problem.value * (1 + 1e-7)
    against = f"Clarabel, {show(min(solves))}"
    return faster(f"Curve of {n:,} × {d}", show(ours), against, min(solves) / ours, limit)


def spd_curves(batch, n, device):
    """`spd_series` with sines for its levels. A period lasts about 100 points."""
    rng = np.random.default_rng(0)
    waves = np.arange(n)[:, None] * rng.uniform(0.02, 0.12, (batch, 1, 9))
    a = torch.from_numpy(np.sin(waves + rng.uniform(0, 2 * np.pi, (batch, 1, 9))))
    a = a.unflatten(-1, (3, 3))
    root = torch.matrix_exp((a + a.mT) / 8)
    y = root @ spd_series(batch, n, 3, levels=1) @ root
    return ((y + y.mT) / 2).to(device)


def rows(device):
    yield against_clarabel(150, 6, 15)
    yield against_clarabel(150, 100, 150)
    yield against_clarabel(2000, 6, 80)

    y = spd_curves(200, 150, device)
    lam = tvf.lambda_max(y, "spd", order=2) / 100
    ours, first = race(lambda: certified(y, "spd", lam, order=2), lambda: certified(y, "spd", LAM))
    against = f"order=1, {show(first)}"
    yield at_most("Curves of 200 × 150 SPD 3×3", show(ours), against, ours / first, 5)

    # λ n is constant, so the kinks are in proportion.
    long, penalty = spd_curves(20, 15_000, device), 150 * lam.median().item()
    short = long[:, :1500].contiguous()
    after, before = race(
        lambda: certified(long, "spd", penalty / 15_000, order=2),
        lambda: certified(short, "spd", penalty / 1500, order=2),
        repeats=2,
    )
    against = f"a tenth of the length, {show(before)}"
    yield at_most("Curves of 20 × 15,000 SPD 3×3", show(after), against, after / before, 15)


if __name__ == "__main__":
    for row in error_table():
        print("|", " | ".join(row), "|", flush=True)
