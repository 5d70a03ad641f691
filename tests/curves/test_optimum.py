"""The second order's minimum: against cvxpy, autograd, geodesics and known answers."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import CASES, SPACES, assert_close, normal, tensor, to_space
from tests.curves.data import awkward, smooth
from tests.test_real_data import SECTORS

E = "euclidean"
on_each_back_end = pytest.mark.parametrize(
    "device", ["numba", "torch", *["torch on cuda"] * torch.cuda.is_available()], indirect=True
)


def by_cvxpy(y, lam, t, weights, huber=None, only_at=None):
    """The values at the observed points, the objective, and the size of the kink at each time."""
    y, t, w = (x[weights > 0].numpy() for x in (y, t, weights))
    times, node = np.unique(t, return_inverse=True)
    x = cvxpy.Variable((len(times), y.shape[1]))
    kinks = np.diff(np.diff(np.eye(len(times)), axis=0) / np.diff(times)[:, None], axis=0) @ x
    distance = cvxpy.norm(x[node] - y, 2, 1)
    cost = cvxpy.square(distance) if huber is None else cvxpy.huber(distance, huber)
    objective = w @ cost / w.sum() + lam * cvxpy.sum(cvxpy.norm(kinks, 2, 1))
    straight = [] if only_at is None else [kinks[~np.isin(times[1:-1], only_at)] == 0]
    problem = cvxpy.Problem(cvxpy.Minimize(objective), straight)
    problem.solve(cvxpy.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    sizes = dict(zip(times[1:-1], np.linalg.norm(kinks.value, axis=1), strict=True))
    return x.value[node], problem.value, sizes


@on_each_back_end
@pytest.mark.parametrize("huber", [None, 0.15])
@pytest.mark.parametrize("d", [1, 6])
@pytest.mark.parametrize(("seed", "share"), [(0, 0.5), (1, 0.03), (2, 0.002)])
def test_flat_fits_agree_with_cvxpy(seed, share, d, huber, device):
    given, shuffle = awkward(30, seed)
    y = smooth(E, n=30, seed=seed)[shuffle, :d]
    lam = share * tvf.lambda_max(y, E, order=2, huber=huber, **given).item()
    fit = tvf.fit(y.to(device), E, lam, order=2, huber=huber, **given)
    values, objective, sizes = by_cvxpy(y, lam, huber=huber, **given)
    assert_close(fit.values.cpu()[given["weights"] > 0], values, 1e-4)
    assert fit.objective.item() == pytest.approx(objective, rel=1e-6) and fit.error_bound < 1e-8
    ours = dict(zip(fit.jump_times.tolist(), fit.jump_sizes.tolist(), strict=True))
    assert ours and dict.fromkeys(sizes, 0.0) | ours == pytest.approx(sizes, abs=1e-4)


@pytest.mark.parametrize("huber", [None, 0.15])
def test_refit_is_the_best_chain_with_the_same_kinks(huber):
    given, shuffle = awkward(30)
    y = smooth(E, n=30)[shuffle]
    fit = tvf.fit(y, E, 0.05, order=2, huber=huber, **given)
    expected = by_cvxpy(y, 0, huber=huber, only_at=fit.jump_times.numpy(), **given)[0]
    assert_close(fit.refit()[given["weights"] > 0], expected, 1e-4)
    assert (fit.refit() - fit.values).abs().max() > 0.01


def test_distributions_are_vectors_in_their_own_metric():
    y, steps = smooth("wasserstein"), torch.arange(20.0)
    fit = tvf.fit(y, "wasserstein", 0.02, order=2)
    values, objective, _ = by_cvxpy(y / 6**0.5, 0.02, steps, torch.ones(20))
    assert_close(fit.values / 6**0.5, values, 1e-4)
    assert fit.objective.item() == pytest.approx(objective, rel=1e-6)


def test_the_error_bound_holds_for_a_fit_that_is_cut_short():
    y = smooth(E, n=200)
    with pytest.warns(tvf.ConvergenceWarning, match="stopped short"):
        early = tvf.fit(y, E, 0.02, order=2, max_iter=2)
    exact = by_cvxpy(y, 0.02, torch.arange(200.0), torch.ones(200))[0]
    error = (early.values - torch.from_numpy(exact)).square().sum(1).mean().sqrt()
    assert not early.converged and 1e-4 < error <= early.error_bound


def test_one_geodesic_is_returned_and_extended(name, space):
    start, stop = to_space(name, 0.3 * normal(2, 6))
    t = tensor([0, 0.1, 0.15, 0.4, 0.4, 0.7, 0.8, 1])
    further = tensor([-0.2, 0.3, 0.55, 1.3])

    def at(t):
        velocity = space.logmap(start, stop)
        return torch.stack([space.expmap(start, share * velocity) for share in t])

    for lam in 1e-6, 100:
        fit = tvf.fit(at(t), space, lam, t=t, order=2)
        assert fit.n_jumps == 0 and fit.objective < 1e-20
        assert space.dist(fit.values, at(t)).max() < 1e-7
        for rule in "previous", "nearest":
            assert space.dist(fit.predict(further, rule), at(further)).max() < 1e-7


@pytest.mark.parametrize("huber", [None, 0.05])
def test_a_fit_is_stationary_by_autograd_of_the_loss(name, space, huber):
    """Along moves of the kinks' points that keep the geodesics between them, the loss is smooth."""
    y, t = smooth(name), (normal(20).abs() + 0.3).cumsum(0)
    options = {"order": 2, "t": t, "huber": huber}
    lam = tvf.lambda_max(y, space, **options) / 10
    fit = tvf.fit(y, space, lam, **options)
    assert_close(tvf.loss(fit.values, y, space, lam, **options), fit.objective, 1e-9)

    corner = torch.cat([torch.tensor([0]), fit.jumps, torch.tensor([19])])
    before = fit.segment_ids
    share = (t - t[corner[before]]) / t[corner].diff()[before]
    others = to_space(name, normal(len(corner), 6, seed=7) / 2)
    direction = space.logmap(fit.values[corner], others)

    def slope(size):
        amount = torch.full((len(corner),), size, dtype=torch.float64, requires_grad=True)
        step = (direction.movedim(0, -1) * amount).movedim(-1, 0)
        moved = space.expmap(fit.values[corner], step)
        p = space.geodesic(moved[before], moved[before + 1], share)
        loss = tvf.loss(p, y, space, 0, **options)
        loss = loss + lam * tvf.total_variation(moved, space, order=2, t=t[corner])
        return torch.autograd.grad(loss, amount)[0].abs().max()

    assert slope(0.0) < 1e-6 * slope(0.1)


@pytest.mark.parametrize("name", ["euclidean", "affine", "sphere", "own"])
def test_the_gradient_solver_finds_no_better_curve(name, space):
    """It knows nothing of the kinks, so this checks those that the fit leaves out."""
    y = smooth(name)
    runs = tvf.compare_solvers(y, space, tvf.lambda_max(y, space, order=2) / 20, order=2)
    assert list(runs) == ["newton", "gradient"] and runs["gradient"].fit.order == 2
    assert runs["newton"].gap == 0 and runs["gradient"].gap < 1e-3
    assert runs["gradient"].distance < 2e-3


@pytest.mark.parametrize("huber", [None, 0.05])
@pytest.mark.parametrize("name", ["euclidean", "affine", "sphere"])
def test_lambda_max_is_where_the_first_kink_appears(name, space, huber):
    y = smooth(name, 3)
    top = tvf.lambda_max(y, space, order=2, huber=huber)
    path = tvf.fit_path(y, space, torch.stack([top, 0.999 * top]), order=2, huber=huber)
    assert (path.n_jumps[0] == 0).all() and (path.n_jumps[1] > 0).all()


@on_each_back_end
@pytest.mark.parametrize("name", ["euclidean", "affine", "sphere"])
def test_a_batch_is_its_series_and_an_isometry_commutes(name, space, device):
    y, lam = smooth(name, 3).to(device), tensor([0, 0.01, 10], device)
    weights = (torch.arange(20) < torch.tensor([[20], [14], [2]])).to(y)
    fit = tvf.fit(y, space, lam, order=2, weights=weights)
    for row, n in enumerate([20, 14, 2]):
        moved = CASES[name].isometry(y[row, :n].cpu(), 0)
        alone = tvf.fit(moved, space, lam[row].cpu(), order=2)
        assert_close(CASES[name].isometry(fit.values[row, :n].cpu(), 0), alone.values)
        assert fit[row].jumps.tolist() == alone.jumps.tolist()


@pytest.mark.parametrize(("length", "time"), [(1e-120, 1.0), (1e100, 1e-50), (1.0, 1e90)])
@pytest.mark.parametrize("huber", [None, 0.2])
def test_units_do_not_matter(length, time, huber):
    y, t = smooth(E), torch.arange(20.0, dtype=torch.float64)
    fit = tvf.fit(y, E, 0.05, order=2, huber=huber)
    options = {"order": 2, "t": time * t, "huber": huber and huber * length}
    scaled = tvf.fit(length * y, E, 0.05 * length * time, **options)
    assert scaled.jumps.equal(fit.jumps)
    assert_close(scaled.values / length, fit.values)
    assert_close(scaled.jump_sizes * time / length, fit.jump_sizes)


def test_clean_periodic_data_converge():
    y = torch.linspace(0, 40, 3000, dtype=torch.float64).sin()
    fit = tvf.fit(y, E, tvf.lambda_max(y, E, order=2) / 50, order=2)
    assert fit.converged and fit.n_iter < 60 and fit.error_bound < 1e-8


def test_a_curve_follows_a_series_round_the_circle():
    truth = torch.linspace(0, 30, 100, dtype=torch.float64)
    fit = tvf.fit((truth + 0.2 * normal(100)) % (2 * torch.pi), "circle", 5, order=2)
    assert SPACES["circle"].dist(fit.values * 12 / torch.pi, truth * 12 / torch.pi).max() < 0.5


def test_a_fit_that_does_not_settle_warns():
    y = torch.nn.functional.normalize(normal(300, 3), dim=-1)
    with pytest.warns(tvf.ConvergenceWarning, match="noise is as large as the space"):
        assert not tvf.fit(y, "sphere", 1.0, order=2, max_iter=20).converged


def test_russian_males(shared):
    path = shared / "russia_death_rates.csv"
    years, y = tvf.data.read_life_table(path, column="Male", min_age=18)
    top = tvf.lambda_max(y, "wasserstein", t=years, order=2)
    fit = tvf.fit(y, "wasserstein", 1, t=years, order=2)
    assert top.item() == pytest.approx(6.7446245, rel=1e-7)
    assert fit.jump_times.tolist() == [1976, 1988, 2003]
    assert fit.objective.item() == pytest.approx(2.46311111, rel=1e-7)


def test_employment(shared):
    jobs = pd.read_csv(shared / "us-employment.csv")[SECTORS]
    fit = tvf.fit(jobs, "simplex", 0.01, order=2)
    assert fit.jumps.tolist() == [23, 51, 52, 77, 78]
    assert fit.objective.item() == pytest.approx(3.6174481e-5, rel=1e-7)


def test_wages(shared):
    wages = pd.read_csv(shared / "wages.csv").query("0 <= experience <= 55")
    years = np.log(wages.wage).groupby(wages.experience)
    y = tvf.data.quantiles_from_samples([sample.values for _, sample in years], 50)
    fit = tvf.fit(y, "wasserstein", 0.3, weights=years.size().values, order=2)
    assert fit.jumps.tolist() == [13, 17, 18, 27, 29]
    assert fit.objective.item() == pytest.approx(0.03859196, rel=1e-7)
