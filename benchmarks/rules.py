"""What each rule of the automatic count is worth: python -m benchmarks.rules

Each is switched off alone, on series of the kind that it is there for. The tests do so too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import torchtvf as tvf

from . import marked, noise

RUNS = 200


class Rule(NamedTuple):
    """``errors(rng)`` gives a rate, which is under ``limit`` with the rule and over it without."""

    target: str  # a name in the package
    off: Any  # what replaces it
    trial: str
    errors: Callable[[np.random.Generator], float]
    limit: float

    def rates(self, seed=0):
        """With the rule, and without it."""
        with mock.patch(f"torchtvf.{self.target}", self.off):
            without = self.errors(np.random.default_rng(seed))
        return self.errors(np.random.default_rng(seed)), without


def _jumps(y, **options):
    """The mask of the changes in ``(runs, n)`` or ``(runs, n, d)``."""
    y = y if y.ndim == 3 else y[..., None]
    return tvf.detect(y, "euclidean", progress=False, **options).jump_mask.numpy()


def _alarms(y, **options):
    return _jumps(y, **options).any(1).mean()


def _wrong_count(y, count, **options):
    return (_jumps(y, **options).sum(1) != count).mean()


def _kind(name, n=200):
    return lambda rng: _alarms(noise.KINDS[name](rng, RUNS, n, 1))


def _overlapping(rng):
    x = rng.normal(size=(RUNS // 4, 363, 3)) * np.where(np.arange(363) < 180, 1, 2)[:, None]
    changes = tvf.detect(tvf.data.sliding_covariance(x, 64, 1), "spd", progress=False)
    return (changes.n_jumps == 0).double().mean().item()


def _spread(ratio, start, stop):
    stretch = (np.arange(200) >= start) & (np.arange(200) < stop)
    return lambda rng: _alarms(rng.normal(size=(2 * RUNS, 200)) * np.where(stretch, ratio, 1))


def _outliers(slope, **options):
    shape = slope * np.arange(200) + 30 * np.isin(np.arange(200), [50, 51])
    return lambda rng: _alarms(shape + rng.normal(size=(RUNS, 200)), **options)


def _student(rng):
    return _alarms(
        rng.normal(size=(RUNS // 4, 100, 100)) / rng.chisquare(5, (RUNS // 4, 100, 1)) ** 0.5
    )


def _binary(rng):
    return _alarms(1.0 * (rng.random((RUNS, 60)) < 0.15), gap=0, min_size=1)


def _clean_turn(rng):
    turn = np.maximum(np.arange(80) - 39.5, 0)[:, None]
    return _wrong_count(turn * rng.uniform(1, 2, (RUNS // 4, 1, 6)) + 1, 1, trend=True)


def _skewed(rng):
    y = np.sort(np.exp(rng.normal(size=(RUNS, 300, 20))))
    return (tvf.detect(y, "wasserstein", progress=False).n_jumps > 0).double().mean().item()


def _few_times(rng):
    t = np.repeat([0, 1], 50)
    return _wrong_count(rng.normal(size=(RUNS, 100)) + 2 * t, 1, t=t)


def _smoothed_step(rng):
    y = rng.normal(size=(RUNS, 230)) + 3 * (np.arange(230) > 115)
    return 1 - _alarms(np.apply_along_axis(np.convolve, 1, y, np.hanning(20), "valid"))


def _step_in_a_walk(rng):
    increments = rng.normal(size=(RUNS, 400)) + 10 * (np.arange(400) == 200)
    return 1 - _jumps(increments.cumsum(1))[:, 200].mean()


def _smooth_noise(rng):
    y = np.apply_along_axis(np.convolve, 1, rng.normal(size=(RUNS, 206)), np.hanning(7), "valid")
    return 1 - _alarms(y + 3.5 * (np.arange(200) >= 100))


def _close_steps(rng):
    y = np.repeat([0, 6, 0, 6], 10)[:, None] + noise.autoregression(rng, (RUNS, 40, 1), 0.8)
    return 1 - _alarms(y)


def _alternating(rng):
    levels = 0.65 * (np.arange(96) // 8 % 2)[:, None]
    return 1 - _alarms(levels + rng.normal(size=(RUNS, 96, 100)), gap=0, alpha=1e-4)


def _short_segments(rng):
    levels = np.repeat(rng.normal(size=(RUNS // 4, 10, 100)), [3, 4] * 5, 1)
    return _wrong_count(levels + 1.5 * rng.normal(size=levels.shape), 9)


def _turn(rng):
    y = abs(np.arange(60) - 30.0) + rng.normal(size=(RUNS, 60)) / 100
    return _wrong_count(y, 1, trend=True)


def _slow(dimensions, n):
    return lambda rng: _alarms(noise.autoregression(rng, (RUNS // 4, n, dimensions), 0.8))


RULES = {
    "Overlap of windows": Rule(
        "_noise.whitened.read_overlap",
        lambda signal: 0 * signal.length,
        "A change in covariances that overlap 64-fold is missed",
        _overlapping,
        0.1,
    ),
    "Noisy stretches": Rule(
        "_noise.whitened.relative_variance",
        lambda signal: np.ones(signal.weight.shape),
        "False alarms if the spread triples",
        _spread(3, 160, 200),
        0.15,
    ),
    "Their margins": Rule(
        "_noise.spread._MARGIN", 0, "False alarms if the spread triples", _spread(3, 160, 200), 0.08
    ),
    "Quiet stretches": Rule(
        "_noise.whitened._quietness",
        np.ones_like,
        "False alarms in noise that follows zeros",
        _spread(0, 0, 130),
        0.05,
    ),
    "Winsorising": Rule(
        "_noise.outliers._fence",
        lambda distance, *_: np.full((len(distance), 1), 1e300),
        "False alarms from two outliers in a row",
        _outliers(0),
        0.1,
    ),
    "A wider fence for counts": Rule(
        "_noise.outliers._RARE",
        np.inf,
        "False alarms in Bernoulli(0.2) noise",
        _kind("Bernoulli(0.2)"),
        0.1,
    ),
    "A wider fence for steep lines": Rule(
        "_backends.signal.Line.steepness",
        lambda *_: 0.0,
        "A wrong count at a sharp turn",
        _turn,
        0.15,
    ),
    "Lines are levelled first": Rule(
        "_backends.signal.Line.levelled",
        lambda _, signal: signal.x,
        "False alarms from two outliers on a steep line",
        _outliers(30, trend=True),
        0.1,
    ),
    "Constant stretches set no standard": Rule(
        "_noise.spread._STILL",
        -1,
        "False alarms in noise that follows zeros",
        _spread(0, 0, 130),
        0.05,
    ),
    "Bursts": Rule(
        "_noise.bursts._LONGEST", 0, "False alarms in skewed distributions", _skewed, 0.15
    ),
    "Heavy tails": Rule(
        "_noise.fit._SHORT_SEGMENT",
        np.inf,
        "False alarms in Student's noise, 100 dimensions",
        _student,
        0.1,
    ),
    "A floor under the noise": Rule(
        "_noise.whitened._least_energy",
        lambda scale, square: np.zeros(len(scale)),
        "False alarms in binary noise, with `gap=0, min_size=1`",
        _binary,
        0.1,
    ),
    "Scatter within a few times": Rule(
        "_noise.whitened._FEW_TIMES", 0, "A change between two times is missed", _few_times, 0.1
    ),
    "Slow directions": Rule(
        "_noise.slow._SLOWER",
        np.inf,
        "False alarms with one AR(0.9) among ten independent",
        _kind("One AR(0.9) among ten independent"),
        0.2,
    ),
    "The bias of autocorrelations": Rule(
        "_noise.dependence._unbiased",
        lambda seen, *_: seen,
        "False alarms in AR(0.8), 40 points in 30 dimensions",
        _slow(30, 40),
        0.1,
    ),
    "Lags beyond the first": Rule(
        "_noise.dependence._are_enough",
        lambda pairs, n: (np.arange(pairs.shape[1]) == 0) & (pairs > 0),
        "A step in smooth noise is missed",
        _smooth_noise,
        0.15,
    ),
    "The likelihood of a random walk": Rule(
        "_noise.fit._walk_p_values",
        lambda noise, _: noise.walk_p,
        "False alarms in random walks",
        _kind("Random walk"),
        0.08,
    ),
    "Gains beyond a walk's": Rule(
        "_noise.model._BEYOND_A_WALK", np.inf, "A smoothed step is missed", _smoothed_step, 0.1
    ),
    "Sharp steps": Rule(
        "_noise.model._SHARP", 1e100, "A step in a random walk is missed", _step_in_a_walk, 0.2
    ),
    "Every count of a short series": Rule(
        "_segmentation.candidates._SHORT",
        0,
        "A wrong count of nine changes, 3 or 4 points apart",
        _short_segments,
        0.05,
    ),
    "Sure p-values": Rule(
        "_segmentation.count._SURE",
        0,
        "Two levels that alternate are missed at `alpha=1e-4`",
        _alternating,
        0.4,
    ),
    "The check on a runaway": Rule(
        "_segmentation.count.lost_to_a_runaway",
        lambda *_: np.zeros(0, int),
        "Three steps in 40 points of AR(0.8) are missed",
        _close_steps,
        0.24,
    ),
    "Its allowance for constant stretches": Rule(
        "_segmentation.runaway._STILL",
        -1,
        "False alarms in noise that follows zeros",
        _spread(0, 0, 130),
        0.05,
    ),
    "Its doubt": Rule(
        "_segmentation.runaway._doubt",
        lambda noise: 1,
        "False alarms in AR(0.8), 40 points in 384 dimensions",
        _slow(384, 40),
        0.08,
    ),
    "Its floor": Rule(
        "_segmentation.runaway._deviance",
        lambda noise: noise.sums.deviance,
        "A wrong count at a turn with no noise",
        _clean_turn,
        0.01,
    ),
}


def table():
    yield "Rule", "Trial", "With it", "Without it"
    for name, rule in RULES.items():
        yield name, rule.trial, *(f"{rate:.0%}" for rate in rule.rates())


if __name__ == "__main__":
    marked.print_tables({"rules": table}, [])
