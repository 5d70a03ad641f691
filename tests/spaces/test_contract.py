"""The laws that every tensor space obeys."""

import copy
import pickle

import geoopt
import pytest
import torch

from tests.cases import assert_close, assert_same_fit, at_precision, normal, series, to_space
from torchtvf import fit


@pytest.fixture(params=[torch.float32, torch.float64], ids=str)
def dtype(request):
    return request.param


@pytest.fixture
def tol(dtype):
    return 2e-4 if dtype == torch.float32 else 1e-11


@pytest.fixture
def points(name, dtype, device):
    return at_precision(to_space(name, 0.8 * normal(3, 20, 6)), dtype).to(device)


def test_distance_is_a_metric(space, points, tol):
    x, y, z = points
    assert space.dist(x, y).dtype == x.real.dtype
    assert (space.dist(x, x) == 0).all()
    assert (space.dist(x, y) > 0).all()
    assert_close(space.dist(x, y), space.dist(y, x), tol)
    assert (space.dist(x, z) <= space.dist(x, y) + space.dist(y, z) + tol).all()


def test_exp_and_log_invert_each_other(space, points, tol):
    x, y, _ = points
    u = space.logmap(x, y)
    assert space.check_vector_on_tangent(x, u, rtol=1e-3)
    assert_close(space.expmap(x, u), y, tol)
    assert_close(space.logmap(x, space.expmap(x, u / 2)), u / 2, tol)
    assert_close(space.norm(x, u), space.dist(x, y), tol)


def test_geodesic_has_constant_speed(space, points, tol):
    x, y, _ = points
    s = torch.linspace(0, 1, len(x)).to(x.real)
    between = space.geodesic(x, y, s)
    assert space.check_point_on_manifold(between)
    assert_close(space.dist(x, between), s * space.dist(x, y), tol)
    assert_close(space.dist(between, y), (1 - s) * space.dist(x, y), tol)


def test_transport_is_parallel(space, points, tol):
    x, y, z = points
    u, v = space.logmap(x, y), space.logmap(x, z)
    moved = space.transp(x, y, u), space.transp(x, y, v)
    assert_close(space.inner(y, *moved), space.inner(x, u, v), tol)
    assert_close(space.inner(y, moved[1]), space.inner(x, v), tol)
    assert_close(moved[0], -space.logmap(y, x), tol)


def test_gradient_of_half_squared_distance_is_minus_the_log(space, points, tol):
    x, y = points[0].clone().requires_grad_(), points[1]
    (gradient,) = torch.autograd.grad(space.dist2(x, y).sum() / 2, x)
    assert_close(space.egrad2rgrad(x.detach(), gradient), -space.logmap(x.detach(), y), tol)


def test_distance_has_zero_gradient_at_equal_points(space, points):
    x = points[0].clone().requires_grad_()
    assert (torch.autograd.grad(space.dist(x, points[0]).sum(), x)[0] == 0).all()


def test_operations_broadcast_and_keep_dimensions(space, points):
    x, y = points[0, :3, None], points[1, :4]
    assert space.dist(x, y).shape == (3, 4)
    assert space.dist(x, y, keepdim=True).shape == (3, 4) + (1,) * space.ndim
    assert space.inner(x, space.logmap(x, y), keepdim=True).shape == (3, 4) + (1,) * space.ndim
    assert space.geodesic(x, y, 0.3).shape == (3, *y.shape)


def test_projection_lands_in_the_space_and_stays(space, points, tol):
    x = points[0]
    assert_close(space.projx(x), x, tol)
    assert space.check_point_on_manifold(space.projx(x + 0.3 * normal(*x.shape).to(x)))


def test_geodesic_is_differentiable_at_repeated_eigenvalues(name, space):
    def midway(x, s):
        return space.geodesic(*to_space(name, x), s)

    x = torch.stack([0 * normal(6), normal(6), 0 * normal(6), 0 * normal(6)]).view(2, 2, 6)
    s = torch.tensor([0.3, 0.6], dtype=torch.float64)
    assert torch.autograd.gradcheck(midway, (x.requires_grad_(), s.requires_grad_()))


def test_geoopt_optimisers_reach_a_target(name, space):
    start, target = to_space(name, normal(2, 6))
    x = geoopt.ManifoldParameter(start.clone(), manifold=space)
    optimiser = geoopt.optim.RiemannianSGD([x], lr=0.25)
    for _ in range(40):
        optimiser.zero_grad()
        space.dist2(x, target).backward()
        optimiser.step()
    assert_close(x.data, target, 1e-8)


def test_copies_are_the_same_space(name, space):
    y = series(name)
    for other in copy.deepcopy(space), pickle.loads(pickle.dumps(space)):
        assert repr(other) == repr(space)
        assert_same_fit(fit(y, other, 0.1), fit(y, space, 0.1), 0)
