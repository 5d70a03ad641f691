"""geoopt manifolds that are not ours, and the checker for a user's own."""

import geoopt
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, normal, series, tensor

# Each with a unit-speed geodesic, along which a fit is the scalar one.
LINES = {
    "lorentz": (
        geoopt.Lorentz(),
        lambda s: torch.stack([s.cosh(), 0.6 * s.sinh(), 0.8 * s.sinh()], -1),
    ),
    "poincare": (geoopt.PoincareBall(), lambda s: (s / 2).tanh()[..., None] * tensor([0.6, 0.8])),
    "product": (
        geoopt.ProductManifold((geoopt.PoincareBall(), 1), (tvf.Sphere(), 2)),
        lambda s: torch.stack([(0.3 * s).tanh(), (0.8 * s).cos(), (0.8 * s).sin()], -1),
    ),
}
lines = pytest.mark.parametrize("line", LINES)
S = tensor([-0.4] * 4 + [0.9] * 4) + 0.05 * normal(8)


@pytest.mark.filterwarnings("ignore::torchtvf.ConvergenceWarning")
@pytest.mark.parametrize(("solver", "max_iter"), [("proximal", 2048), ("gradient", 256)])
@lines
def test_a_series_on_one_geodesic_has_the_scalar_answer(line, solver, max_iter):
    manifold, along = LINES[line]
    expected = tvf.fit(S, "euclidean", 0.2)
    result = tvf.fit(along(S), manifold, 0.2, solver=solver, tol=0, max_iter=max_iter)
    assert result.jumps.tolist() == expected.jumps.tolist() == [4]
    assert_close(result.values, along(expected.values), 5e-4)
    assert_close(result.jump_sizes, expected.jump_sizes, 1e-3)
    assert (result.error_bound == torch.inf) == (line == "product")


@lines
def test_means_and_lambda_max_on_one_geodesic(line):
    manifold, along = LINES[line]
    assert_close(tvf.frechet_mean(along(S), manifold), along(S.mean()), 1e-6)
    assert_close(tvf.lambda_max(along(S), manifold), tvf.lambda_max(S, "euclidean"), 1e-6)
    halves = S.view(2, 4).mean(1).repeat_interleave(4)
    assert_close(tvf.fit(along(S).float(), manifold, 0.2).refit(), along(halves), 1e-5)


def test_the_mean_of_scattered_hyperbolic_points_balances_them():
    ball = geoopt.PoincareBall()
    y = ball.expmap0(normal(3, 30, 2))
    assert ball.logmap(tvf.frechet_mean(y, ball)[:, None], y).mean(1).abs().max() < 1e-8


@lines
def test_loss_has_a_finite_gradient_at_the_data(line):
    manifold, along = LINES[line]
    s = tensor([0.1, 0.1, 0.5]).requires_grad_()
    tvf.loss(along(s), along(s.detach()), manifold, 0.3).backward()
    assert_close(s.grad, [0, -0.3, 0.3], 1e-6)


def test_what_a_manifold_lacks_is_named():
    with pytest.raises(TypeError, match="no dist and no logmap"):
        tvf.fit(torch.eye(3).expand(4, 3, 3), geoopt.Stiefel(), 0.1)
    with pytest.raises(ValueError, match=r"'newton'.*proximal"):
        tvf.fit(normal(4, 2) / 9, geoopt.Stereographic(-1.0), 0.1, solver="newton")


def test_a_point_off_the_manifold_is_named():
    y = normal(2, 5, 2) / 9
    y[1, 2] = y[1, 4] = 3
    with pytest.raises(ValueError, match=r"y\[1, 2\] is not a point"):
        tvf.fit(y, geoopt.PoincareBall(), 0.1)


def test_checker_passes_our_spaces(name, space):
    assert tvf.check_space(space, series(name), tol=1e-10) is None


def test_checker_passes_hyperbolic_space_and_names_broken_laws():
    points = geoopt.PoincareBall().expmap0(normal(9, 2) / 2)
    assert tvf.check_space(geoopt.PoincareBall(), points) is None

    class Chords(geoopt.PoincareBall):
        def logmap(self, x, y):
            return y - x

    with pytest.raises(ValueError, match=r"(?s)expmap inverts logmap.*constant speed") as caught:
        tvf.check_space(Chords(), points)
    assert "symmetric" not in str(caught.value)
