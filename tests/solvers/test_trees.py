"""Fits of trees, against the cases where the optimum is known."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close
from tests.trees import QUARTETS, mixed_series, random_tree

UNROOTED, ROOTED = tvf.TreeSpace(), tvf.TreeSpace(rooted=True)
NINE = [quartet.format(1) for quartet in QUARTETS for _ in range(3)]
STAR = "(A:1,B:1,C:1,D:1);"


def test_three_topologies():
    result = tvf.fit(NINE, "tree", 0.2)
    expected = [quartet.format(x) for quartet, x in zip(QUARTETS, [0.7, 0.4, 0.7], strict=True)]
    assert result.jumps.tolist() == [3, 6] and result.converged and result.error_bound == torch.inf
    assert UNROOTED.dist(result.values[::3], expected).max() < 1e-8
    assert result.values[0] == result.values[2]
    assert_close(result.objective, 0.62, 1e-12)
    assert_close(result.jump_sizes, [1.1, 1.1], 1e-8)
    assert_close(tvf.lambda_max(NINE, "tree"), 2 / 3, 1e-5)
    assert tvf.fit(NINE, "tree", tvf.lambda_max(NINE, "tree")).n_jumps == 0
    assert all(len(tree.edges) == 4 for tree in tvf.fit(NINE, "tree", 1e30).values)


@pytest.mark.parametrize("leaves", [4, 9, 70])
def test_the_mean_of_two_trees_lies_on_their_geodesic(leaves):
    rng = np.random.default_rng(0)
    x, y = random_tree(leaves, rng), random_tree(leaves, rng)
    mean = tvf.frechet_mean([x, y], ROOTED, weights=[1, 3])
    assert ROOTED.dist(mean, ROOTED.geodesic(x, y, 0.75)) < 1e-6


@pytest.mark.parametrize("lam", [0.002, 0.03, 0.1])
def test_one_topology_gives_the_flat_fit(lam):
    rng = np.random.default_rng(0)
    trees = [tvf.Tree(random_tree(8, np.random.default_rng(1), rng)) for _ in range(150)]
    lengths = [[tree.edges[clade] for clade in trees[0].edges] for tree in trees]
    result, flat = tvf.fit(trees, ROOTED, lam), tvf.fit(lengths, "euclidean", lam)
    assert torch.equal(result.jumps, flat.jumps)
    assert_close(result.objective, flat.objective, 1e-10)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("lam", [0.003, 0.02, 0.08, 0.25])
def test_quartets_reach_the_optimum_of_dynamic_programming(lam, seed):
    rng = np.random.default_rng(seed)
    legs = np.where(rng.random(150) < 0.45, np.arange(150) // 30 % 3, rng.integers(3, size=150))
    lengths = rng.uniform(0, 1, 150)
    leg, length = np.repeat([0, 1, 2], 201), np.tile(np.linspace(0, 1, 201), 3)

    def distance(other_leg, other_length):
        return np.where(leg == other_leg, abs(length - other_length), length + other_length)

    cost, step = np.zeros(603), lam * distance(leg[:, None], length[:, None])
    for point in zip(legs, lengths, strict=True):
        cost = (cost + step).min(1) + distance(*point) ** 2 / 150
    result = tvf.fit(
        [QUARTETS[k].format(x) for k, x in zip(legs, lengths, strict=True)], "tree", lam
    )
    # The grid's optimum is a little above the true one.
    assert -1e-4 < result.objective / cost.min() - 1 < 1e-7


@pytest.mark.filterwarnings("ignore::torchtvf.ConvergenceWarning")
@pytest.mark.parametrize(("leaves", "pendant"), [(5, True), (8, False), (12, False)])
def test_mixed_topologies_beat_the_plain_proximal_method(leaves, pendant):
    y, space = mixed_series(leaves, 45, seed=1, share=0.5), tvf.TreeSpace(pendant=pendant)
    lams = [0.003, 0.03, 0.06, 0.2]
    path, plain = (
        tvf.fit_path(y, space, lams),
        tvf.fit_path(y, space, lams, solver="proximal", tol=0, max_iter=2000),
    )
    assert path.converged.all() and (path.objective <= plain.objective).all()
    assert_close(tvf.loss(path.values, y, space, lams), path.objective, 1e-12)


def test_weights_times_and_batches():
    y, t = [NINE[6], None, NINE[3], NINE[0], NINE[0]], [30, 25, 20, 10, 10]
    result = tvf.fit([y, [STAR] * 5], "tree", 0.2, t=t, weights=[2, 5, 2, 1, 1], nan_policy="omit")
    assert result.n_jumps.tolist() == [2, 0] and result[0].jump_times.tolist() == [20, 30]
    assert_close(result.objective, [0.62, 0], 1e-12)
    assert (
        result.predict(t) == result.values
        and result[0].predict(26, "nearest") == result.values[0][0]
    )
    assert UNROOTED.dist(result[0].refit(), [y[0], y[2], *y[2:]]).max() < 1e-12
    assert_close(tvf.total_variation(y, "tree", t=t, weights=[1, 0, 1, 1, 1]), 4)
    again = pickle.loads(pickle.dumps(result))
    assert again.values == result.values and again.refit() == result.refit()
    assert isinstance(again.space, tvf.TreeSpace)


def test_degenerate_series():
    y = mixed_series(6, 5, seed=0)
    assert ROOTED.dist(tvf.fit(y, ROOTED, 0).values, y).max() == 0
    assert tvf.fit(y[:1], ROOTED).values == [tvf.Tree(y[0])]
    assert tvf.fit([y[0]] * 7, ROOTED).n_jumps == 0
    assert tvf.fit(["(a:1,b:1);", "(a:1,b:4);"], "tree", 1).jump_sizes.item() == pytest.approx(1)
    with pytest.raises(ValueError, match="y is empty"):
        tvf.fit([], "tree", 1)
    with pytest.raises(ValueError, match="does not support"):
        tvf.fit(y, "tree", 1, solver="newton")
    with pytest.raises(ValueError, match="needs a gradient"):
        tvf.fit(y, "tree", torch.ones((), requires_grad=True))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(unit):
    result = tvf.fit([tree.replace(":1", f":{unit}") for tree in NINE], "tree", 0.2 * unit)
    assert_close(result.jump_sizes / unit, [1.1, 1.1], 1e-8)


def test_choosing_lambda_and_comparing_solvers():
    y = [tvf.Tree(tree) for tree in mixed_series(5, 24, seed=3, share=1)]
    assert tvf.fit(y, ROOTED, n_jumps=2).jumps.tolist() == [8, 16]
    cv, expected = tvf.cross_validate(y, ROOTED, [0.02, 0.2]), torch.zeros(2, dtype=torch.float64)
    for fold in range(5):
        path = tvf.fit_path(y, ROOTED, cv.lams, weights=cv.folds != fold)
        expected += ROOTED.dist(path.values, y)[:, cv.folds == fold].square().sum(1) / 24
    assert_close(cv.errors, expected, 1e-4)
    comparison = tvf.compare_solvers(y, ROOTED, 0.1, init=y)
    assert comparison["segments"].gap == 0 and comparison["proximal"].distance < 0.05


@pytest.mark.parametrize("lam", [0.0012, 0.0024])
def test_leopard_cats(shared, lam):
    file = shared / "leopard_cats_chrX.tsv"
    megabases = pd.read_csv(file, sep="\t")["Window"] / 1e6
    result = tvf.fit(tvf.data.read_trees(file), ROOTED, lam, t=megabases)
    first, second = result.jump_times[result.jump_sizes.argsort(descending=True)[:2]]
    assert result.n_jumps < 15 and first == 42.6 and 89 <= second <= 90
