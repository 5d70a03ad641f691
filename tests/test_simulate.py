import runpy

import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, tensor


@pytest.mark.parametrize("setting", ["I", "II"])
@pytest.mark.parametrize(
    ("make", "tol"), [(tvf.simulate.spd, 0.03), (tvf.simulate.wasserstein, 0.15)]
)
def test_observations_scatter_about_the_truth(make, tol, setting):
    data = make(7, setting, replicates=3000)
    mean = tvf.frechet_mean(data.y, data.space, dim=0)
    assert data.space.dist(mean, data.truth(data.t)).max() < tol
    assert torch.equal(make(7, setting).y, make(7, setting).y)


def test_mean_functions_are_the_papers():
    t = tensor([0, 0.25, 0.5, 0.9])
    assert_close(tvf.simulate.spd(5, "I").truth(t)[:, 0, 0], [1, 1, 2, 3])
    assert_close(tvf.simulate.spd(5, "II").truth(t)[:, 0, 0], [1, 2, 3, 1.005], 1e-3)
    quantiles = tvf.simulate.wasserstein(5, "I", m=5000).truth(t)
    assert_close(quantiles.mean(1), [0, 0, 1, 2])
    assert_close(quantiles.std(1), [1, 1, 1.5, 2], 1e-3)


@pytest.mark.parametrize("setting", ["I", "II"])
def test_trees_lie_a_uniform_distance_from_the_truth(setting):
    data = tvf.simulate.trees(30, setting, replicates=10)
    moved = data.space.dist(data.y, data.truth(data.t)).flatten().sort().values
    assert_close(moved, torch.linspace(0, 0.5, 300), 0.04)
    assert data.truth(tensor([0.0]))[0].leaves == tuple("ABCDEFG")
    assert tvf.simulate.rise(tvf.fit(data.y[0], data.space, 0.01, t=data.t), data.truth) < 0.5


def test_rise_has_a_closed_form():
    result = tvf.fit([0, 0.5], "euclidean", 0, t=[0, 0.5])
    assert_close(tvf.simulate.rise(result, lambda t: t), (1 / 12) ** 0.5, 1e-6)


def test_the_table_agrees_with_the_paper(capsys, monkeypatch):
    monkeypatch.setattr(
        "sys.argv", ["simulate", "--replicates", "12", "--spaces", "spd", "wasserstein"]
    )
    runpy.run_module("torchtvf.simulate", run_name="__main__")
    rows = capsys.readouterr().out.splitlines()[2:]
    assert len(rows) == 8 and all(float(row.split("|")[-2]) < 3 for row in rows)
