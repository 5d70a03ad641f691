"""Grouping the segments that are alike."""

import io
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.cluster.hierarchy import cut_tree, linkage

import torchtvf as tvf
from benchmarks import any_change
from tests.cases import assert_close, normal, series
from tests.trees import QUARTETS

NUMBERS, STORED = tvf.Euclidean(0), Path(__file__).parents[1] / "stored"
ORDER = torch.tensor([0, 1, 0, 2, 1, 0])


@pytest.mark.parametrize("dimensions", [1, 3])
def test_a_b_a_c_b_a(dimensions):
    assert any_change.recovered_states(dimensions, 60) >= 0.9


def test_every_space_has_states_at_their_frechet_means(name, space):
    y = series(name, n=60, noise=0.03)
    y = torch.cat([y[:10], y[20:40], y[10:20], y[40:]])
    states = tvf.detect(y, space, n_jumps=3).states()
    assert states.labels.tolist() == [0] * 10 + [1] * 20 + [0] * 10 + [2] * 20
    for state in range(3):
        mean = tvf.frechet_mean(y[states.labels == state], space)
        assert space.dist(states.values[state], mean) < 1e-6


def test_trees():
    lengths = (1 + 0.01 * normal(30)).tolist()
    y = [QUARTETS[i // 10 % 2].format(length) for i, length in enumerate(lengths)]
    states = pickle.loads(pickle.dumps(tvf.detect(y, "tree", n_jumps=2).states()))
    assert states.labels[::10].tolist() == [0, 1, 0]
    assert (
        tvf.TreeSpace().dist(states.values[1], QUARTETS[1].format(np.mean(lengths[10:20]))) < 1e-7
    )


@pytest.mark.parametrize("count", [1, 2, 5, 12])
def test_a_given_number_is_wards(count):
    levels = normal(12, 3)
    states = tvf.detect(levels.repeat_interleave(5, 0), "euclidean", n_jumps=11).states(count)
    assert states.labels[::5].tolist() == cut_tree(linkage(levels, "ward"), count)[:, 0].tolist()


@pytest.mark.parametrize("size", [3, 200])
@pytest.mark.parametrize("unit", [1e-100, 1, 1e100])
def test_a_batch_shares_its_states(size, unit):
    order = torch.stack([ORDER.roll(k) for k in range(size)]).repeat_interleave(30, 1)
    y = unit * (8 * order + normal(size, 180) * torch.linspace(0.5, 1, size)[:, None])
    states = tvf.detect(y, NUMBERS, alpha=1e-4).states()
    assert states.n_states == 3 and (states.labels == order).double().mean() > 0.999
    assert_close(states.values / unit, [0, 8, 16], 0.2)
    assert states[1].values is states.values and len(list(states)) == size
    assert states.transitions.equal(sum(one.transitions for one in states))
    assert len(states.plot().axes[0].collections[0].get_paths()) == states.transitions.sum() + size
    with pytest.raises(ValueError, match=r"states\[i\]\.jumps"):
        _ = states.jumps


def test_visits_in_shuffled_dates_with_gaps():
    days, shuffle = pd.date_range("2020", periods=60, tz="UTC"), normal(60).argsort()
    y = 9.0 * ORDER.repeat_interleave(10) + normal(60) / 10
    y[[3, 59]] = torch.nan
    changes = tvf.detect(y[shuffle], NUMBERS, t=days[shuffle.numpy()], nan_policy="omit", n_jumps=7)
    states = changes.states()
    assert list(states.jump_times) == list(days[10::10])
    assert shuffle[states.jumps].tolist() == [10, 20, 30, 40, 50]
    assert states.transitions.tolist() == [[0, 1, 1], [2, 0, 0], [0, 1, 0]]
    expected = [[0, 3, 28 / 58, 29 / 3], [1, 2, 20 / 58, 10], [2, 1, 10 / 58, 10]]
    assert_close(torch.tensor(states.summary(), dtype=torch.float64), expected)
    assert list(pd.DataFrame(states.summary())) == ["state", "visits", "share", "duration"]
    assert repr(states) == "States(n=60, n_states=3, order=[0, 1, 0, 2, 1, 0])"


def test_cycles_scales_weights_and_outliers_hide_no_state():
    level, wave = 5.0 * ORDER.repeat_interleave(40), 9 * (torch.arange(240) * torch.pi / 4).sin()
    y = torch.stack([level + wave + normal(240), 1e6 * normal(240, seed=1)], 1)
    y[7, 0], weights = 60, 1 + torch.arange(240.0) % 2
    states = tvf.detect(y, "euclidean", period=8, standardize=True, weights=weights).states()
    assert states.labels[20::40].tolist() == ORDER.tolist()
    assert_close(states.values[1:, 0], [5, 10], 0.5)


def test_the_magnetic_reversals(shared):
    core = pd.read_csv(shared / "reversals.csv")
    y = tvf.data.directions_from_latlon(core.inclination, core.declination)
    found = tvf.detect(y, "sphere", t=core.age).states(2).jump_times.numpy()
    ages = """22.804 23.069 23.353 23.535 23.677 23.8 23.999 24.118 24.73 24.781 24.835 25.183
    25.496 25.648 25.823 25.951 25.992 26.554 27.027 27.972 28.283 28.512 28.578 28.745 29.401
    29.662 29.765 30.098 30.479 30.939 33.058 33.545 34.655"""  # Cande and Kent (1995)
    near = abs(found[:, None] - np.array(ages.split(), float)) <= 0.05
    assert near.any(0).sum() >= 24 and (~near.any(1)).sum() <= 5


@pytest.mark.parametrize("features", ["covariance", "all"])
def test_a_recordings_states_have_the_moments_of_their_rows(features):
    x = normal(6000, 2) * torch.tensor([[1, 1], [3, 1], [1, 3]])[ORDER].repeat_interleave(1000, 0)
    x[2500] = torch.nan
    states = tvf.detect_signal(x, features=features).states()
    assert states.labels[500::1000].tolist() == ORDER.tolist() and states.plot()
    rows = x[(states.labels == 0) & ~x[:, 0].isnan()]
    assert_close(states.covariances[0], np.cov(rows.T))
    assert_close(states.means[0], rows.mean(0))
    with pytest.raises(AttributeError, match="Use means and covariances"):
        _ = states.values


def test_results_of_an_older_release_have_states():
    with zipfile.ZipFile(STORED / "7d9fb95.zip") as files:
        regimes, changes = (pickle.loads(files.read(f"{k}.pkl")) for k in ("regimes", "cycle"))
    assert regimes.states().jumps.tolist() == regimes.jumps.tolist() and regimes.n_missing is None
    assert changes.states().jumps.tolist() == [40]


def test_tiny_and_empty_input():
    assert tvf.detect([3], "euclidean").states().summary() == [(0, 1, 1, 0)]
    assert tvf.detect([0, 0, 0, 0], "euclidean", n_jumps=1).states().n_states == 1
    assert tvf.detect([0, 1, 0], "euclidean", n_jumps=2, min_size=1).states().n_states == 2
    assert tvf.detect(torch.zeros(0, 9), NUMBERS).states().labels.shape == (0, 9)


@pytest.mark.parametrize(
    ("options", "count", "message"),
    [({"trend": True}, None, "without trend"), ({}, 3, "segments, 2"), ({}, 0, "n_states is 0")],
)
def test_what_is_refused(options, count, message):
    with pytest.raises(ValueError, match=message):
        tvf.detect(normal(20), "euclidean", n_jumps=1, **options).states(count)


def test_saving_and_format_17():
    """The file is of 0, 0, 0, 5, 5, 5, 0, 0, 0 at hourly times, and is never written again."""
    states, table = torch.load(STORED / "format-17.pt")
    assert table == [(0, 2, 2 / 3, pytest.approx(1 / 8)), (1, 1, 1 / 3, pytest.approx(1 / 8))]
    torch.save(states, file := io.BytesIO())
    for other in states, torch.load(io.BytesIO(file.getvalue())):
        assert other.summary() == table and other.values.tolist() == [0, 5]
        assert str(other.jump_times[0]) == "2020-01-01 03:00:00+09:00"
