"""Recordings that would give a wrong answer, or misleading advice."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, normal, series
from torchtvf.data import directions_from_latlon, latlon_from_directions, sliding_covariance


def referenced(x):
    return x - x.mean(-1, keepdim=True)


def two_kinds_of_sensor():
    small = 1e-13 * normal(4000, 3, seed=1) * torch.where(torch.arange(4000) < 1000, 1, 3)[:, None]
    return torch.cat([1e-5 * referenced(normal(4000, 3)), small], 1)


def test_shrinkage_that_erases_a_channel_warns_and_the_diagonal_keeps_it():
    x = two_kinds_of_sensor()
    with pytest.warns(UserWarning, match='erases channel 3.*shrink_to="diagonal"'):
        sliding_covariance(x, 100, 100, shrinkage=0.01)
    with pytest.warns(UserWarning, match="erases channel 'd'"):
        sliding_covariance(pd.DataFrame(x, columns=list("abcdef")), 100, 100, shrinkage=0.01)
    with pytest.raises(ValueError, match='shrink_to="diagonal"'):
        tvf.fit(sliding_covariance(x, 100, 100), "spd", 0.1)
    y = sliding_covariance(x, 100, 100, shrinkage=0.01, shrink_to="diagonal")
    assert tvf.fit(y, "spd", n_jumps=1).jumps.tolist() == [10]


def test_the_diagonal_target_is_the_mean_variance_of_whole_windows():
    x = normal(30, 2) * torch.tensor([1, 1e9])
    x[25, 0] = torch.nan
    plain = np.array([np.cov(x[k : k + 10].numpy().T) for k in (0, 10)])
    expected = 0.7 * plain + 0.3 * np.diag(plain.mean(0).diagonal())
    found = sliding_covariance(x, 10, 10, shrinkage=0.3, shrink_to="diagonal")
    assert_close(found[:2], expected, 1e-12)
    assert found[2].isnan().all()


def test_channels_that_come_first_warn():
    with pytest.warns(UserWarning, match="Do channels come first"):
        sliding_covariance(normal(64, 1000), 50, 50)
    with pytest.warns(UserWarning, match="Do channels come first"):
        sliding_covariance(pd.DataFrame(np.eye(9, 4), columns=pd.date_range("2020", periods=4)), 3)


@pytest.mark.parametrize("level", [0, 0.1, 4263.7])
def test_a_constant_channel_is_named(level):
    x = normal(300, 4)
    x[:, 2] = level
    with pytest.raises(ValueError, match="channel 2 has variance 0"):
        tvf.fit(sliding_covariance(x, 30, 30), "spd", 0.1)


def test_an_empty_matrix_should_get_weight_zero():
    y = series("affine")
    y[5] = 0
    with pytest.raises(ValueError, match=r"y\[5\] is all zeros.*weight zero"):
        tvf.fit(y, "spd", 0.1)


@pytest.mark.parametrize("metric", ["affine", "log_euclidean", "log_cholesky"])
@pytest.mark.parametrize("call", ["fit", "detect", "mean"])
@pytest.mark.filterwarnings("error")
def test_a_reference_taken_in_float32_is_not_passed_in_silence(call, metric):
    y = sliding_covariance(referenced(normal(4000, 8).float()).double(), 100, 100)
    calls = {"fit": lambda *a: tvf.fit(*a, 0.1), "detect": tvf.detect, "mean": tvf.frechet_mean}
    with pytest.raises((ValueError, tvf.ConvergenceWarning), match=r"(?i)average-referenced"):
        calls[call](y, tvf.SPD(metric))


def test_a_bound_that_is_large_beside_the_spread_warns():
    with pytest.warns(tvf.ConvergenceWarning, match=r"y\[1\] has an error bound.*offset"):
        tvf.fit(normal(2, 50) + torch.tensor([[0], [1e15]]), tvf.Euclidean(0), 0.1)


def test_places_on_the_globe():
    with pytest.raises(ValueError, match="directions_from_latlon"):
        tvf.fit([[48.9, 2.4], [51.5, -0.1]], "sphere", 0.1)
    for degrees in [350, 10, 20], [[350], [10], [20]]:
        with pytest.raises(ValueError, match="degrees"):
            tvf.fit(degrees, "sphere", 0.1)
    x = directions_from_latlon([0, 60, 60, -33.9], [179, 179, -1, 151.2])
    assert_close(tvf.Sphere().dist(x[:2], x[1:3]), [torch.pi / 3] * 2)
    assert_close(torch.stack(latlon_from_directions(x))[:, 3], [-33.9, 151.2])
    with pytest.raises(ValueError, match=r"lat\[0\] is 151.2.*swapped"):
        directions_from_latlon([151.2], [-33.9])
