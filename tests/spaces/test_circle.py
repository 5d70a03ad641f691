"""Angles: no false jump at 0, and the global minimum."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, normal


def test_angles_that_cross_zero_are_the_flat_fit():
    y = 3 * normal(40) + 40 * (torch.arange(40) >= 20)
    flat, fit = tvf.fit(y, "euclidean", 2), tvf.fit(y % 360, tvf.Circle(360), 2)
    assert torch.equal(fit.jumps, flat.jumps)
    assert_close(fit.values, flat.values % 360)
    assert tvf.detect(y % 360, tvf.Circle(360)).jumps.tolist() == [20]


def test_fits_lie_within_one_turn_in_any_dtype():
    values = tvf.fit(torch.tensor([-1e-7, -2e-7]), tvf.Circle(360), 9).values
    assert (values >= 0).all() and (values < 360).all()


def least_on_a_grid(y, lam, size=360):
    def arc(a, b):
        return np.abs(np.angle(np.exp(1j * (a - b))))

    grid = np.arange(size) * 2 * np.pi / size
    cost, moves = np.zeros(size), lam * arc(grid, grid[:, None])
    for angle in y:
        cost = (cost + moves).min(1) + arc(grid, angle) ** 2 / len(y)
    return cost.min()


@pytest.mark.parametrize("lam", [0.02, 0.15, 0.4, 9])
def test_scattered_angles_reach_the_global_minimum(lam, device):
    y = np.random.default_rng(0).uniform(0, 2 * np.pi, (6, 25))
    found = tvf.fit(torch.tensor(y, device=device), "circle", lam).objective.cpu().numpy()
    assert (found <= [least_on_a_grid(row, lam) for row in y]).all()


def test_lambda_max_leaves_no_jump_in_scattered_angles():
    y = 2 * np.pi * np.random.default_rng(1).random((40, 8))
    top = tvf.lambda_max(y, "circle")
    assert not tvf.fit(y, "circle", 1.00001 * top).n_jumps.any()
    assert tvf.fit(y, "circle", 0.99 * top).n_jumps.all()


@pytest.mark.parametrize(("lam", "least"), [(0.02, 0.8764), (0.05, 0.9745)])
def test_the_wind(shared, lam, least):
    wind = pd.read_csv(shared / "wind_col_de_la_roa.csv").iloc[:, -1]
    assert tvf.fit(wind, "circle", lam).objective <= least + 1e-4


def test_misread_angles_are_named():
    with pytest.warns(UserWarning, match=r"degrees.*Circle\(360\)"):
        tvf.fit([350, 10, 20, 355, 90], "circle", 0.1)
    with pytest.raises(ValueError, match="atan2"):
        tvf.fit([[1, 0], [0, 1], [0.6, 0.8]], "circle", 0.1)
    with pytest.raises(ValueError, match="Circle"):
        tvf.fit([350, 10, 20], "sphere", 0.1)
    with pytest.raises(ValueError, match="period is 0"):
        tvf.Circle(0)
