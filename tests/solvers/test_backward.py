"""Gradients of the fit, against finite differences and closed forms."""

import pytest
import torch

import torchtvf as tvf
from tests.cases import SPD_NAMES, assert_close, coordinates, normal, series, tensor, to_space


def gradcheck(name, space, x, lam, weights, device="cpu", **same):
    def outputs(x, lam, weights):
        result = tvf.fit(to_space(name, x), space, lam, weights=weights, tol=0, **same)
        return result.values, result.objective

    inputs = [value.to(device).requires_grad_() for value in (x, lam, weights)]
    return torch.autograd.gradcheck(
        outputs, inputs, fast_mode=True, atol=1e-7, rtol=1e-5, nondet_tol=1e-10
    )


@pytest.mark.parametrize(("share", "counts"), [(2, [0]), (0.3, [1, 2, 3, 4]), (0.003, [7])])
def test_gradcheck_with_no_few_and_all_jumps(name, space, share, counts, device):
    x, weights = coordinates(n=8), normal(8).div(2).exp()
    lam = share * tvf.lambda_max(to_space(name, x), space, weights=weights)
    assert tvf.fit(to_space(name, x), space, lam, weights=weights).n_jumps in counts
    assert gradcheck(name, space, x, lam, weights, device)


def test_full_jacobian_at_the_default_tolerance(name, space):
    def values(x, lam):
        return tvf.fit(to_space(name, x), space, lam).values

    assert torch.autograd.gradcheck(
        values, (coordinates(n=4).requires_grad_(), tensor(0.1).requires_grad_())
    )


def test_gradcheck_on_a_batch_with_tied_unsorted_times(name, space, device):
    t = [[3, 0, 1, 1, 2, 3], [0, 1, 2, 3, 4, 4]]
    x, weights = coordinates(2, n=6), normal(2, 6).div(2).exp()
    assert gradcheck(name, space, x, tensor([0.02, 0.15]), weights, device, t=t)


@pytest.mark.parametrize("name", SPD_NAMES)
@pytest.mark.parametrize("rows", [[0, 1, 2], [0, 0, 0], [3, 3, 3]])
def test_gradcheck_at_repeated_eigenvalues_and_on_constant_series(name, space, rows, device):
    x = tensor([[0] * 6, [1, 1, 1, 0, 0, 0], [0, 0, 1, 0, 0, 0], [1, 2, 0, 1, 0, 1]])[rows]
    assert gradcheck(name, space, x, tensor(0.05), tensor([1, 1, 1]), device)


def test_gradcheck_on_dispersed_matrices():
    x = coordinates(n=12, noise=3)
    assert gradcheck("affine", tvf.SPD(), x, tensor(0.3), normal(12).exp())


def test_equal_directions_and_tied_quantiles_have_the_right_gradient():
    def directions(x):
        return tvf.fit(x / x.norm(dim=-1, keepdim=True), "sphere", 0.1).values

    assert torch.autograd.gradcheck(
        directions, tensor([[1, 0, 0], [1, 0, 0], [0, 1, 0]]).requires_grad_()
    )
    q = tensor([[1, 1, 1], [2, 2, 2]]).requires_grad_()
    tvf.fit(q, "wasserstein", 9).values[0, 1].backward()
    assert_close(q.grad, [[0, 0.5, 0], [0, 0.5, 0]])


def test_at_lambda_zero_the_jacobian_is_the_identity_and_the_slope_one_sided(name, space, device):
    x = coordinates(n=4)[[0, 1, 1, 1, 2, 3]].to(device).requires_grad_()
    y, lam = to_space(name, x), tensor(0).requires_grad_()
    probe = normal(*y.shape).to(y)
    values = tvf.fit(y, space, lam).values
    grad_x, grad_lam = torch.autograd.grad(values, (x, lam), probe, retain_graph=True)
    assert_close(grad_x, torch.autograd.grad(y, x, probe)[0])
    moved = tvf.fit(y.detach(), space, 1e-7, tol=0).values - values.detach()
    assert_close(grad_lam, (probe * moved).real.sum().item() / 1e-7, 1e-4)


def test_a_missing_point_has_zero_gradient_even_if_nan(name, space, device):
    y, present = series(name, n=9, device=device), torch.arange(9, device=device) % 4 > 0
    alone, weights = y[present].requires_grad_(), present.double().requires_grad_()
    y[~present] = torch.nan
    for data, w, rows in (y.requires_grad_(), weights, present), (alone, None, ...):
        result = tvf.fit(data, space, 0.05, weights=w)
        (result.values[rows].abs().square().sum() + result.objective).backward()
    assert (y.grad[~present] == 0).all() and (weights.grad[~present] == 0).all()
    assert_close(y.grad[present], alone.grad)


def test_a_zero_part_has_zero_gradient():
    y = tensor([[0, 0.5, 0.5], [20, 30, 50], [0, 1, 0]]).requires_grad_()
    (tvf.fit(y, "simplex", 0.1).values * normal(3, 3)).sum().backward()
    assert y.grad.isfinite().all() and (y.grad[y == 0] == 0).all() and y.grad[1].ne(0).all()


def test_a_shared_lambda_sums_and_backward_repeats(name, space):
    y, shared, own = (
        series(name, 3),
        tensor(0.05).requires_grad_(),
        tensor([0.05] * 3).requires_grad_(),
    )
    tvf.fit(y, space, own).values.abs().square().sum().backward()
    total = tvf.fit(y, space, shared).values.abs().square().sum()
    first, second = (torch.autograd.grad(total, shared, retain_graph=True)[0] for _ in range(2))
    assert first == second
    assert_close(first, own.grad.sum())


@pytest.mark.parametrize("name", SPD_NAMES)
def test_matrix_gradients_are_symmetric(name, space):
    y = series(name).requires_grad_()
    tvf.fit(y, space, 0.05).values[:, 0, 1].sum().backward()
    assert torch.equal(y.grad, y.grad.mT)


def test_gradients_do_not_depend_on_units():
    def gradient(unit):
        y = (unit * coordinates()).requires_grad_()
        return torch.autograd.grad(tvf.fit(y, "euclidean", 0.05 * unit).values, y, normal(24, 6))[0]

    assert_close(gradient(1e-200), gradient(1))


def test_means_and_refits_are_differentiable():
    def outputs(x):
        y = to_space("affine", x)
        return tvf.frechet_mean(y, "spd"), tvf.fit(y, "spd", 0.3).refit()

    assert torch.autograd.gradcheck(outputs, coordinates(n=6).requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("output", ["values", "objective"])
def test_second_derivatives_are_refused(name, space, output):
    y = series(name).requires_grad_()
    total = getattr(tvf.fit(y, space, 0.05), output).real.sum()
    (gradient,) = torch.autograd.grad(total, y, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        (total + gradient.real.square().sum()).backward()


def test_forward_mode_is_refused():
    with (
        torch.autograd.forward_ad.dual_level(),
        pytest.raises(NotImplementedError, match="reverse"),
    ):
        tvf.fit(torch.autograd.forward_ad.make_dual(normal(4), normal(4)), "euclidean", 0.1)


@pytest.mark.parametrize("solver", ["proximal", "gradient"])
def test_other_solvers_refuse_gradients(solver):
    lam = tensor(0.2).requires_grad_()
    with pytest.raises(ValueError, match=r"needs a gradient.*newton"):
        tvf.fit([0, 0, 1, 1], "euclidean", lam, solver=solver)
    with torch.no_grad():
        assert tvf.fit([0, 0, 1, 1], "euclidean", lam, solver=solver).n_jumps == 1
