"""The second order's gradients, against central differences of the fit."""

import pytest
import torch

import torchtvf as tvf
from tests.cases import normal, to_space
from tests.curves.data import awkward, smooth


def assert_matches_differences(function, *given):
    """Along one direction in each argument."""
    leaves = [x.clone().requires_grad_() for x in given]
    gradients = torch.autograd.grad(function(*leaves), leaves)
    for k, (x, gradient) in enumerate(zip(given, gradients, strict=True)):
        step = 1e-4 * x * normal(*x.shape, seed=k)
        up, down = (function(*given[:k], x + sign * step, *given[k + 1 :]) for sign in (1, -1))
        assert (gradient * step).sum().item() == pytest.approx((up - down).item() / 2, rel=1e-5)


def score(points):
    entries = torch.view_as_real(points) if points.is_complex() else points
    return (entries * normal(*entries.shape, seed=9)).sum()


@pytest.mark.parametrize("huber", [None, 0.2])
def test_values_and_objective(name, space, huber):
    given, shuffle = awkward(14)
    x = smooth("euclidean", n=14)[shuffle]
    top = tvf.lambda_max(to_space(name, x), space, order=2, **given)

    def function(x, weights, lam, delta=None):
        options = {"t": given["t"], "weights": weights, "huber": delta, "tol": 1e-13}
        fit = tvf.fit(to_space(name, x), space, lam, order=2, **options)
        return score(fit.values) + 30 * fit.objective

    noise = space.dist(to_space(name, x), to_space(name, 0 * x)).mean()
    assert_matches_differences(
        function, x, given["weights"], top / 10, *([] if huber is None else [huber * noise])
    )


@pytest.mark.parametrize("name", ["euclidean", "affine"])
@pytest.mark.parametrize(
    "answer",
    [tvf.Fit.refit, lambda fit: fit.predict([-1.5, 3.5, 22]), lambda fit: fit.jump_sizes],
    ids=["refit", "predict", "jump_sizes"],
)
def test_what_a_fit_works_out(name, space, answer):
    def function(x):
        return score(answer(tvf.fit(to_space(name, x), space, 0.05, order=2, tol=1e-13)))

    assert_matches_differences(function, smooth("euclidean"))


@pytest.mark.parametrize("lam", [0, 1000])
@pytest.mark.parametrize("name", ["euclidean", "sphere"])
def test_with_every_kink_and_with_none(name, space, lam):
    def function(x):
        return score(tvf.fit(to_space(name, x), space, lam, order=2, tol=1e-13).values)

    assert_matches_differences(function, smooth("euclidean", 2, n=8))
