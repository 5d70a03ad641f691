"""Autocast and half precision leave geometry and λ alone."""

import geoopt
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, at_precision, normal, series


def operations(space, x, y):
    u = space.logmap(x, y)
    yield from (u, space.dist(x, y), space.dist2(x, y), space.geodesic(x, y, 0.3))
    yield from (space.expmap(x, u / 2), space.retr(x, u / 2), space.projx(x), space.proju(x, u))
    yield from (space.inner(x, u), space.norm(x, u), space.egrad2rgrad(x, u))
    yield from (space.transp(x, y, u), *space.retr_transp(x, u / 2, u))


def assert_autocast_changes_nothing(work, dtype=torch.bfloat16):
    expected = list(work())
    with torch.autocast("cpu", dtype):
        found = list(work())
        assert torch.is_autocast_enabled("cpu")
    for got, wanted in zip(found, expected, strict=True):
        torch.testing.assert_close(got, wanted, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_every_operation_ignores_autocast(name, space, dtype, device):
    y = at_precision(series(name, n=4, device=device), torch.float32)
    assert_autocast_changes_nothing(lambda: operations(space, y[:2], y[2:]), dtype)


def test_a_geoopt_manifold_ignores_autocast():
    plane = torch.linalg.qr(normal(3, 2).float())[0]
    space = tvf.nn.TVDenoise(geoopt.Sphere(plane), 1).space
    y = torch.nn.functional.normalize((normal(4, 2).float() + 3) @ plane.T, dim=-1)
    assert_autocast_changes_nothing(lambda: operations(space, y[:2], y[2:]))


def test_calls_and_their_gradients_ignore_autocast(name, space):
    def work():
        result = tvf.fit(y, space, 0.05)
        yield from (result.values, result.jump_sizes, tvf.frechet_mean(y, space))
        yield tvf.detect(y, space, n_jumps=1).values
        yield torch.autograd.grad(result.objective + tvf.total_variation(y, space), y)[0]
        yield tvf.data.sliding_covariance(y.reshape(6, -1)[:, :3], 5)

    y = at_precision(series(name, n=6), torch.float32).requires_grad_()
    assert_autocast_changes_nothing(work)


def test_what_autocast_produced_is_widened(name, space):
    x, y = at_precision(series(name, n=2), torch.float32)
    narrow = at_precision(x, torch.bfloat16)
    with torch.autocast("cpu", torch.bfloat16):
        mixed = space.dist(narrow, y)
    assert mixed == space.dist(narrow.to(y), y)


@pytest.mark.parametrize(
    "narrow",
    [
        lambda model: model.half(),
        lambda model: model.bfloat16(),
        lambda model: model.to("cpu", torch.float16),
        lambda model: model.double().type(torch.HalfTensor).float(),
    ],
)
@pytest.mark.parametrize("lam", [1e-8, 0.123456, 1e6, 1e-60])
def test_modules_keep_lambda(narrow, lam):
    model = torch.nn.Sequential(
        tvf.nn.TVDenoise("euclidean", lam),
        tvf.nn.TVFrechetLoss("euclidean", lam),
        tvf.nn.TVDenoise("euclidean", max(lam, 1e-30), learn_lam=True),
    )
    model[2].lam.backward()
    kept = [layer.lam.item() for layer in narrow(model)]
    assert kept == pytest.approx([lam, lam, max(lam, 1e-30)], rel=1e-5, abs=0)
    assert list(model.state_dict()) == ["0.fixed_lam", "1.fixed_lam", "2.log_lam"]
    assert model[0](normal(5, 2).half()).dtype == torch.float16


def test_loading_keeps_a_lambda_beyond_float32():
    layer = tvf.nn.TVDenoise("euclidean", 1)
    layer.load_state_dict(tvf.nn.TVDenoise("euclidean", 1e-60).state_dict())
    assert layer.lam.item() == 1e-60


def test_modules_keep_the_curvature():
    y = normal(2, 2) / 3
    criterion = tvf.nn.TVFrechetLoss(geoopt.PoincareBall(0.7), 1).bfloat16()
    assert_close(criterion(y[:1], y[1:]), geoopt.PoincareBall(0.7).dist(*y).square())


@pytest.mark.parametrize(
    "call",
    [
        lambda y, space: tvf.fit(y, space, 0.1, tol=1),
        lambda y, space: tvf.frechet_mean(y, space),
        lambda y, space: tvf.detect(y, space, n_jumps=1),
    ],
)
@pytest.mark.parametrize("kind", [geoopt.PoincareBall, geoopt.Lorentz])
def test_a_learnable_curvature_is_named(call, kind):
    space = kind(learnable=True)
    y = space.projx(normal(4, 2) / 9).detach()
    with pytest.raises(ValueError, match=r"^space has a learnable curvature.*no_grad"):
        call(y, space)
    with torch.no_grad():
        call(y, space)
    tvf.loss(y, y.flip(0), space, 0.1).backward()
    assert next(space.parameters()).grad != 0
