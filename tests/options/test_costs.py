"""Huber's cost and edge weights, against cvxpy, the other solvers and finite differences."""

import io
from pathlib import Path

import cvxpy
import geoopt
import numpy as np
import pytest
import torch

import torchtvf as tvf
from benchmarks import options as experiments
from tests.cases import assert_close, normal, series, tensor, to_space
from tests.trees import mixed_series

INF = float("inf")
V = [0.0, 0, 0, 1, 1, 1]


def with_cvxpy(y, weights, lam, huber=None, edge_weights=None):
    x, a = cvxpy.Variable(y.shape), np.ones(len(y)) if edge_weights is None else edge_weights
    distance, steps = cvxpy.norm(x - y, 2, 1), x[1:] - x[:-1]
    cost = cvxpy.square(distance) if huber is None else cvxpy.huber(cvxpy.pos(distance), huber)
    forbidden = np.isinf(a[1:])
    penalty = np.where(forbidden, 0, a[1:]) @ cvxpy.norm(steps, 2, 1)
    goal = cvxpy.Minimize(weights / weights.sum() @ cost + lam * penalty)
    problem = cvxpy.Problem(goal, [steps[j] == 0 for j in np.flatnonzero(forbidden)])
    problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
    return problem.value


def rough_case(n, d, seed):
    rng = np.random.default_rng(seed)
    y = rng.normal(size=(4, d))[np.arange(n) * 4 // n] + 0.4 * rng.standard_t(1.5, (n, d))
    edges = rng.choice([0, 1, INF], n, p=[0.06, 0.84, 0.1]) * rng.lognormal(size=n)
    return y.round(seed % 3), rng.uniform(0.2, 2, n), edges


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "chosen", [["huber"], ["edge_weights"], ["huber", "edge_weights"]], ids=str
)
@pytest.mark.parametrize("seed", range(6))
def test_flat_fits_agree_with_cvxpy(seed, chosen, device):
    y, weights, edges = rough_case(30, [1, 3][seed % 2], seed)
    both = {"huber": [0.05, 0.5, 2][seed % 3], "edge_weights": edges}
    options, lam = {name: both[name] for name in chosen}, both["huber"] / 12
    fit = tvf.fit(tensor(y, device), "euclidean", lam, weights=weights, **options)
    assert_close(fit.objective / with_cvxpy(y, weights, lam, **options), 1, 1e-7)
    loss = tvf.loss(fit.values, tensor(y, device), "euclidean", lam, weights=weights, **options)
    assert_close(loss, fit.objective, 1e-12)


def spiked(name):
    y = series(name, n=16)
    y[5] = series(name, n=16, noise=3)[6]
    return y


def costs(n=16):
    edges = normal(n, seed=5).exp()
    edges[3], edges[9] = 0, INF
    return {"huber": 0.2, "edge_weights": edges}


@pytest.mark.parametrize("solver", ["proximal", "gradient"])
def test_the_approximate_solvers_agree(name, space, solver):
    y = spiked(name)
    exact = tvf.fit(y, space, 0.03, **costs())
    rough = tvf.fit(y, space, 0.03, solver=solver, tol=2e-4, **costs())
    assert 1 - 1e-9 <= rough.objective / exact.objective <= 1.003
    assert rough.jump_mask[3] and not rough.jump_mask[9] and exact.error_bound < 1e-8


def test_data_along_one_geodesic_give_the_flat_answer(name, space, device):
    share, weights, edges = rough_case(20, 1, seed=2)
    share = tensor((share - share.min()) / np.ptp(share), device)[:, 0]
    a, b = to_space(name, normal(2, 6)).to(device)
    length, options = space.dist(a, b), {"weights": weights, "edge_weights": edges}
    flat = tvf.fit(share * length, "euclidean", 0.004, huber=0.05, **options)
    fit = tvf.fit(space.geodesic(a, b, share), space, 0.004, huber=0.05, **options)
    assert_close(fit.objective, flat.objective, 1e-9)


@pytest.mark.parametrize("huber", [0.3, "auto"])
def test_gradients_match_finite_differences(name, space, huber):
    def fit(x, weights, lam, edges, delta):
        options = {"huber": huber if huber == "auto" else delta, "edge_weights": edges * special}
        found = tvf.fit(to_space(name, x), space, lam, weights=weights, tol=1e-13, **options)
        return found.values, found.objective, found.refit()

    x = normal(3, 6).repeat_interleave(4, 0) + 0.2 * normal(12, 6, seed=1)
    x[6] += 2
    special = tensor([1, 1, 0, 1, 1, 1, 1, 1, 1, 1, 1, 1])
    inputs = x, normal(12, seed=2).div(3).exp(), tensor(0.02), normal(12).div(3).exp(), tensor(0.3)
    inputs = [value.clone().requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(fit, inputs, eps=1e-5, atol=2e-5, fast_mode=True)


def test_scalar_gradients_are_right_where_unique_and_finite_where_tied():
    y = (tensor([0, 0.1, 9, -0.1, 0, 2, 2.1, 2, -7, 1.9]) + 0.01 * normal(10)).requires_grad_()
    delta = tensor(0.5).requires_grad_()
    assert torch.autograd.gradcheck(
        lambda y, delta: tvf.fit(y, "euclidean", 0.17, huber=delta, tol=1e-13).values, (y, delta)
    )
    y, weights = tensor([0, 10]).requires_grad_(), tensor([1, 1]).requires_grad_()
    tvf.fit(y, "euclidean", 9, huber=1, weights=weights).values[0].backward()
    assert_close(y.grad.sum(), 1)
    assert weights.grad.abs().max() < 10


def test_a_forbidden_jump_has_no_gradient_and_an_infinite_loss():
    edges = tensor([INF, 1, 1, INF, 1, 1]).requires_grad_()
    for lam in 0, 0.01:
        fit = tvf.fit(V, "euclidean", lam, edge_weights=edges)
        assert fit.jumps.tolist() == [2, 4]
        assert tvf.loss(V, V, "euclidean", lam, edge_weights=edges) == INF
    fit.objective.backward()
    assert_close(edges.grad, 0.01 * tensor([0, 0, 1, 0, 1, 0]) * fit.jump_sizes.mean())


def test_edge_weights_follow_their_observations():
    order, edges = [4, 0, 5, 2, 1, 3], tensor([np.nan, 9, 0, 9, 9, 9])
    fit = tvf.fit(tensor(V)[order], "euclidean", 1, t=order, edge_weights=edges[order])
    assert fit.jump_times.tolist() == [2]
    assert tvf.total_variation(V, "euclidean", edge_weights=[5, 5, 5, 2, 5, 5]) == 2


@pytest.mark.parametrize("given", [{"t": [0, 1, 2, 3, 3, 4]}, {"weights": [1, 1, 1, 0, 1, 1]}])
@pytest.mark.parametrize("cheap", [3, 4])
def test_ties_and_missing_points_take_the_smallest_weight(given, cheap):
    edges = torch.full((6,), INF).index_fill(0, torch.tensor(cheap), 0)
    assert_close(tvf.fit(V, "euclidean", 1, edge_weights=edges, **given).values[[0, 5]], [0, 1])


def test_held_out_points_pass_on_a_free_break():
    y = torch.arange(40).ge(20) + 0.01 * normal(40)
    edges = torch.arange(40).ne(20).double()
    errors = tvf.cross_validate(y, "euclidean", [99], edge_weights=edges).errors
    assert_close(errors, [1 / 40], 2e-3)  # Only point 20 is predicted from the wrong side.


def test_lambda_max_and_counts_ignore_free_breaks(name, space):
    y = spiked(name)
    top = tvf.lambda_max(y, space, **costs())
    path = tvf.fit_path(y, space, [1.0001 * top, 0.99 * top], **costs())
    assert path[0].jumps.tolist() == [3] and path[1].n_jumps > 1
    assert tvf.fit(y, space, n_jumps=1, **costs()).n_jumps == 2


@pytest.mark.parametrize("scale", [1e-100, 1e100])
def test_units_and_batches_change_nothing(scale):
    y, edges = spiked("euclidean")[None] * tensor([1, 2])[:, None, None], costs()["edge_weights"]
    alone = tvf.fit(y[1], "euclidean", 0.03, huber="auto", edge_weights=edges)
    batch = tvf.fit(y * scale, "euclidean", 0.03 * scale, huber="auto", edge_weights=edges)[1]
    assert torch.equal(batch.jump_mask, alone.jump_mask)
    assert_close(batch.values / scale, alone.values)
    assert_close(alone.huber, y[1].diff(dim=0).norm(dim=1).median())


@pytest.mark.parametrize("far", [1e3, 1e12])
def test_an_outlier_pulls_as_hard_however_far(far):
    y = [far, 0, 0, 0, 0, 0]
    fit = tvf.fit(y, "euclidean", 9, huber=1)
    assert_close(fit.values, [1 / 5] * 6, 1e-8)
    assert_close(fit.refit(), fit.values, 1e-8)
    assert_close(tvf.frechet_mean(y, "euclidean", huber=1), 1 / 5, 1e-8)


def test_an_infinite_threshold_and_unit_edges_are_the_plain_fit(name, space):
    y = spiked(name)
    plain, same = tvf.fit(y, space, 0.03), tvf.fit(y, space, 0.03, huber=INF, edge_weights=1)
    assert torch.equal(plain.jump_mask, same.jump_mask)
    assert_close(plain.values, same.values)


def test_trees_of_one_topology_give_the_flat_answer():
    lengths = np.abs(rough_case(16, 5, seed=2)[0]) + 0.1
    trees = ["((A:{},B:{}):{},C:{},D:{});".format(*row) for row in lengths]
    flat, fit = (
        tvf.fit(lengths, "euclidean", 0.02, **costs()),
        tvf.fit(trees, "tree", 0.02, **costs()),
    )
    assert_close(fit.objective / flat.objective, 1, 1e-5)
    top = tvf.lambda_max(lengths, "euclidean", **costs())
    assert_close(tvf.lambda_max(trees, "tree", **costs()) / top, 1, 2e-2)


def test_mixed_trees_agree_with_the_proximal_solver():
    trees = mixed_series(6, 16, seed=0)
    found = tvf.compare_solvers(trees, "tree", 0.03, **costs())
    assert found["segments"].gap < 1e-4 and found["proximal"].gap < 5e-3


def test_a_foreign_manifold_takes_both():
    y, flat = spiked("euclidean"), geoopt.Scaled(geoopt.Euclidean(1), 1)
    exact, fit = (tvf.fit(y, space, 0.03, **costs()) for space in ("euclidean", flat))
    assert_close(fit.objective / exact.objective, 1, 3e-3)
    assert_close(
        tvf.lambda_max(y, flat, **costs()), tvf.lambda_max(y, "euclidean", **costs()), 1e-4
    )


@pytest.mark.parametrize("space", experiments.SPACES)
def test_outliers_cost_little(space):
    assert experiments.outlier_errors(space, runs=8).robust <= 1.5


def test_the_modules_take_both_and_keep_their_keys():
    y, options = spiked("euclidean"), costs()
    layer = tvf.nn.TVDenoise("euclidean", 0.03, huber=0.2)
    fit = tvf.fit(y, "euclidean", 0.03, **options)
    assert_close(layer(y, edge_weights=options["edge_weights"]), fit.values, 1e-6)
    assert list(layer.state_dict()) == ["fixed_lam"]
    loss = tvf.nn.TVFrechetLoss("euclidean", 0.03, huber=torch.nn.Parameter(tensor(0.2)))
    value = loss(fit.values, y, edge_weights=options["edge_weights"])
    assert_close(value, fit.objective)
    value.backward()
    assert_close(loss.huber.grad, 2 * ((fit.values - y).norm(dim=1) - 0.2).relu().mean())


def test_a_saved_fit_keeps_its_threshold():
    torch.save(tvf.fit([0, 0, 0, 9], "euclidean", 9, huber=1), file := io.BytesIO())
    assert_close(torch.load(io.BytesIO(file.getvalue())).refit(), [1 / 3] * 4)
    stored = Path(__file__).parents[1] / "stored"
    fit, changes = torch.load(stored / "format-7.pt"), torch.load(stored / "format-8.pt")
    assert_close(fit.refit(), [1 / 3] * 4)
    assert str(fit.segments()[0].end) == "2024-01-04 00:00:00+01:00"
    assert changes.jump_times == ["c"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"huber": 0}, "huber is 0. Give 'auto', or a distance above 0"),
        ({"huber": "yes"}, "huber is 'yes'"),
        ({"edge_weights": [1, 1, -1, 1, 1, 1]}, r"edge_weights\[2\] is -1"),
        ({"edge_weights": [1, 1, np.nan, 1, 1, 1]}, r"edge_weights\[2\] is nan"),
        ({"edge_weights": [1] * 5}, "one for the jump into each observation"),
        ({"gap": 3}, "cannot go with lam"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tvf.fit(V, "euclidean", 0.1, **options)
