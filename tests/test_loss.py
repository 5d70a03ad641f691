import geoopt
import pytest
import torch

import torchtvf as tvf
from tests.cases import SPD_NAMES, assert_close, coordinates, normal, series, tensor, to_space

NAN = float("nan")


def test_known_value():
    assert_close(tvf.loss([0.2, 0.2, 0.8, 0.8], [0, 0, 1, 1], "euclidean", 0.2), 0.16, 1e-15)


def test_loss_matches_geoopt_on_matrices(device):
    p, y, lam = series("affine", 2, seed=1), series("affine"), tensor([0.1, 0.5])
    dist = geoopt.SymmetricPositiveDefinite().dist
    expected = dist(p, y).square().mean(-1) + lam * dist(p[:, 1:], p[:, :-1]).sum(-1)
    assert_close(tvf.loss(p.to(device), y.to(device), "spd", lam), expected, 1e-12)


def test_missing_points_are_skipped_and_their_neighbours_joined():
    p, y = (
        tensor([NAN, 5, NAN, 1, 2]).requires_grad_(),
        tensor([NAN, 4, NAN, 1, 0]).requires_grad_(),
    )
    weights, t = tensor([0, 1, 0, 1, 2]).requires_grad_(), [0, 1, 2, 4, 3]
    assert_close(tvf.total_variation(p, "euclidean", t=t, weights=weights), 4)
    value = tvf.loss(p, y, "euclidean", 0.5, t=t, weights=weights)
    assert_close(value, 9 / 4 + 2)
    for gradient in torch.autograd.grad(value, (p, y, weights)):
        assert gradient.isfinite().all() and gradient[[0, 2]].tolist() == [0, 0]


def test_loss_of_a_fit_is_its_objective(name, space, device):
    y = series(name, 2, device=device)
    same = {"t": normal(24).mul(9).round(), "weights": normal(2, 24, seed=3).add(1).relu()}
    result = tvf.fit(y, space, 0.02, **same)
    assert_close(tvf.loss(result.values, y, space, 0.02, **same), result.objective, 1e-12)


@pytest.mark.parametrize("where", ["anywhere", "repeated eigenvalues", "the data"])
def test_gradcheck(name, space, where, device):
    p, y = coordinates(n=3, seed=1), coordinates(n=3)
    if where == "repeated eigenvalues":
        p = tensor([[0, 0, 0, 0, 0, 0], [1, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0]])
        y = p.roll(1, 0)
    y = p.clone() if where == "the data" else y

    def value(p, y, lam, weights):
        return tvf.loss(to_space(name, p), to_space(name, y), space, lam, weights=weights)

    inputs = [x.to(device).requires_grad_() for x in (p, y, tensor(0.3), tensor([1, 2, 0.5]))]
    assert torch.autograd.gradcheck(value, inputs, nondet_tol=1e-12)


def test_equal_neighbours_pull_only_towards_the_data(name, space, device):
    y = series(name, n=3, device=device)
    p = y[[0, 0, 0]].requires_grad_()
    tvf.loss(p, y, space, 0.7).backward()
    assert_close(space.egrad2rgrad(p.detach(), p.grad), -2 / 3 * space.logmap(p.detach(), y), 1e-10)


@pytest.mark.parametrize("name", SPD_NAMES)
def test_matrix_gradients_are_symmetric(name, space):
    p, y = series(name, seed=1).requires_grad_(), series(name).requires_grad_()
    for gradient in torch.autograd.grad(tvf.loss(p, y, space, 0.1), (p, y)):
        assert torch.equal(gradient, gradient.mT)


def test_sphere_gradients_at_equal_and_nearly_equal_points():
    p = tensor([[1, 0, 0], [1, 0, 0], [1, 1e-9, 0], [0, 1, 0]]).requires_grad_()
    tvf.total_variation(p, "sphere").backward()
    assert_close(p.grad, [[0, 0, 0], [0, -1, 0], [0, 0, 0], [-1, 0, 0]], 1e-6)


def test_a_zero_part_has_zero_gradient():
    y = tensor([[0, 0.5, 0.5], [20, 30, 50]]).requires_grad_()
    p = tensor([[0.2, 0.3, 0.5], [1, 0, 3]]).requires_grad_()
    tvf.loss(p, y, "simplex", 0.1).backward()
    for x in p, y:
        assert x.grad.isfinite().all() and torch.equal(x.grad == 0, x == 0)


@pytest.mark.parametrize("name", SPD_NAMES)
def test_second_derivatives_through_matrix_functions_are_refused(name, space):
    p = series(name, seed=1).requires_grad_()
    (gradient,) = torch.autograd.grad(tvf.loss(p, series(name), space, 0.1), p, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        gradient.square().sum().backward()


def test_bad_fitted_values_are_named():
    y = series("affine")
    with pytest.raises(ValueError, match=r"p\[0\] is not positive definite"):
        tvf.loss(-y, y, "spd", 0.1)
    with pytest.raises(ValueError, match="p has shape"):
        tvf.loss(y[:1], y, "spd", 0.1)
