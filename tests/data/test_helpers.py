"""Covariances and quantiles, against numpy and scipy."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

from tests.cases import assert_close, normal, tensor
from torchtvf import data

LEVELS = (np.arange(50) + 0.5) / 50


@pytest.mark.parametrize("offset", [0, 1e8])
def test_sliding_covariance_matches_numpy(offset, device, monkeypatch):
    monkeypatch.setattr("torchtvf.data._covariance._CHUNK", 150)
    x = normal(2, 31, 3)
    expected = [[np.cov(one[i : i + 10].T) for i in range(0, 22, 4)] for one in x.numpy()]
    assert_close(data.sliding_covariance((x + offset).to(device), 10, 4), np.array(expected))


def test_shrinkage_keeps_the_trace_and_makes_short_windows_definite():
    plain, shrunk = (data.sliding_covariance(normal(9, 5), 3, shrinkage=s) for s in (0, 0.1))
    values = torch.linalg.eigvalsh(plain)
    assert_close(torch.linalg.eigvalsh(shrunk), 0.9 * values + 0.1 * values.mean(-1, keepdim=True))


def test_covariance_gradients_and_missing_rows():
    x = normal(12, 2).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: data.sliding_covariance(x, 5, 2, shrinkage=0.2), x)
    x.data[0, 1] = torch.nan
    result = data.sliding_covariance(x, 5, 2)
    result[1:].sum().backward()
    assert result.isnan().all((1, 2)).tolist() == [1, 0, 0, 0] and x.grad.isfinite().all()
    assert data.sliding_covariance(x.bfloat16(), 5).dtype == torch.float32


def test_windows_map_back_to_the_recording():
    assert data.window_times(31, 10, 4).tolist() == [5, 9, 13, 17, 21, 25]
    assert data.window_times(np.arange(31) / 2, 10, 21, at="end").tolist() == [4.5, 15]
    index = pd.date_range("2020", periods=8, freq="s", tz="UTC")
    assert data.window_times(index, 4, 2, at="start").equals(index[[0, 2, 4]])


def test_samples_ragged_or_padded():
    samples = [normal(k, seed=k).tolist() for k in (1, 2, 40)]
    expected = np.array([np.quantile(sample, LEVELS) for sample in samples])
    padded = [sample + [np.nan] * (40 - len(sample)) for sample in samples]
    for given in samples, padded, np.array(padded), pd.Series(samples), list(map(tensor, samples)):
        assert_close(data.quantiles_from_samples(given, 50), expected, 1e-14)
    nested = data.quantiles_from_samples([[[1, 2], []], [[3], [4, 5, 6]]], 1)
    assert nested.nan_to_num(-1).tolist() == [[[1.5], [-1]], [[3], [5]]]


def test_histograms_match_scipy(device):
    counts, edges = np.array([0, 3, 0, 0, 8, 2, 0]), np.array([-2, 0, 1, 1.5, 4, 5, 9, 10])
    expected = scipy.stats.rv_histogram((counts, edges), density=False).ppf(LEVELS)
    result = data.quantiles_from_histograms(
        tensor(np.array([counts, 0 * counts]), device), edges, 50
    )
    assert_close(result[0], expected, 1e-12)
    assert result[1].isnan().all()


def test_densities_there_and_back(device):
    triangle = data.quantiles_from_densities(tensor([0, 7, 0], device), [0, 1, 4], 50)
    assert_close(triangle, scipy.stats.triang(0.25, scale=4).ppf(LEVELS), 1e-12)
    grid = np.linspace(-6, 6, 121)
    bell = scipy.stats.norm.pdf(grid)
    quantiles = data.quantiles_from_densities(tensor(bell, device), grid, 2000)
    assert_close(data.densities_from_quantiles(quantiles, grid), bell, 2e-3)
    assert_close(
        data.densities_from_quantiles([0, 1, 4], [0, 2, 4], probs=[0, 0.25, 1]), [0.25] * 3
    )


@pytest.mark.parametrize("where", [0, 0.3, 1])
def test_a_point_mass_keeps_its_mass(where):
    grid = torch.linspace(0, 1, 11, dtype=torch.float64)
    assert_close(torch.trapezoid(data.densities_from_quantiles([where] * 4, grid), grid), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: data.sliding_covariance(normal(3, 100), 10), "transpose"),
        (lambda: data.sliding_covariance(normal(9, 2), 4, shrinkage=2), "shrinkage is 2"),
        (lambda: data.window_times(5, 10), "at least 10"),
        (lambda: data.quantiles_from_samples([[1, np.inf]]), r"samples\[0, 1\] is inf"),
        (lambda: data.quantiles_from_histograms([1, -1], [0, 1, 2]), r"counts\[1\] is -1"),
        (lambda: data.quantiles_from_histograms([1, 1], [0, 1]), "one more edge"),
        (lambda: data.quantiles_from_densities([1, 1, 1], [0, 2, 1]), r"grid\[2\] is 1"),
        (lambda: data.densities_from_quantiles([0, 2, 1], [0, 1]), r"quantiles\[2\] is 1"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(ValueError, match=message):
        call()
