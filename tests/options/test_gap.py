"""Noise that neighbours share, and prediction between times."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from benchmarks import options as experiments
from tests.cases import assert_close, normal, series


@pytest.mark.parametrize(("overlap", "limit"), [(1, 1.1), (2, 1.3), (8, 1.3)])
def test_the_automatic_gap_is_near_the_best(overlap, limit):
    found = experiments.gap_errors(overlap, runs=6)
    assert found.automatic <= limit * (found.plain if overlap == 1 else found.best)
    assert 0.5 * overlap <= found.gap + 1 <= 2 * overlap


def test_white_noise_warns_without_a_gap_and_is_level_with_one():
    y = tvf.data.sliding_covariance(normal(1000, 3), 50)
    with pytest.warns(UserWarning, match=r'jumps at most steps.*gap="auto".*detect') as caught:
        tvf.fit(y, "spd")
    assert len(caught) == 1
    assert tvf.fit(y, "spd", gap="auto").n_jumps < 0.02 * len(y)


def test_running_off_the_grid_warns():
    with pytest.warns(UserWarning, match=r'ran off the end.*gap="auto".*detect'):
        tvf.cross_validate(np.linspace(0, 1, 60) ** 2, "euclidean")


def test_each_series_gets_its_own_gap():
    noise = normal(2, 407)
    y = torch.stack([noise[0, :400], noise[1].unfold(0, 8, 1).mean(1)])
    found = tvf.cross_validate(y, tvf.Euclidean(0), gap="auto")
    assert found.gap[0] == 0 and 5 <= found.gap[1] <= 14
    for row in 0, 1:
        alone = tvf.cross_validate(y[row], "euclidean", gap=int(found.gap[row]))
        assert alone.lam == found.lam[row] and torch.equal(alone.folds, found.folds[row])
    assert torch.equal(tvf.fit(y, tvf.Euclidean(0), gap="auto").lam, found.lam)


@pytest.mark.parametrize("n", [1, 2, 3, 12])
def test_a_short_series_is_never_too_short_for_the_automatic_gap(n):
    assert tvf.cross_validate(normal(n).cumsum(0), "euclidean", [1], gap="auto").gap <= n // 10


def test_linear_prediction_follows_the_geodesic(name, space):
    fit = tvf.fit(series(name, n=3), space, 0.01, t=[4, 0, 2])
    last, first, middle = fit.values
    found = fit.predict([-np.inf, 0, 0.5, 2, 9], "linear")
    assert torch.equal(found[[0, 1, 3, 4]], torch.stack([first, first, middle, last]))
    whole = space.dist(first, middle)
    assert_close(space.dist(found[2], torch.stack([first, middle])) / whole, [0.25, 0.75])


def test_linear_prediction_takes_dates_and_trees_and_skips_missing_points():
    days = pd.date_range("2024", periods=3)
    fit = tvf.fit([0, 7, 4], "euclidean", 0, t=days, weights=[1, 0, 1])
    assert fit.predict(days[0] + pd.Timedelta("12h"), "linear") == 1
    trees = ["((A:1,B:1):1,C:1,D:1);", "((A:1,B:1):3,C:1,D:1);"]
    halfway = tvf.fit(trees, "tree", 0).predict(0.5, "linear")
    assert tvf.TreeSpace().dist(halfway, "((A:1,B:1):2,C:1,D:1);") < 1e-9


def test_the_refit_can_be_drawn():
    figure = tvf.fit([0, 0, 1, 1], "euclidean", 0.2).plot(refit=True)
    assert figure.axes[0].patches[0].get_data().values.tolist() == [0, 0, 1, 1]
    assert figure.axes[1].lines[0].get_ydata().tolist() == [1]
