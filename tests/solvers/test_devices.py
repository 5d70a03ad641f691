"""Checks that catch most device faults without a GPU."""

import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_same_fit, normal, series
from tests.operations import Operations
from torchtvf._backends import registry
from torchtvf._backends.torch import bases, reflections, tridiagonal


@pytest.fixture(autouse=True)
def pure_torch():
    with registry.using("torch"):
        yield


def test_nothing_is_made_on_the_default_device(name, space):
    y, t, weights = series(name, 2), torch.arange(24).flip(0) // 2, torch.arange(24) % 5

    def work():
        result = tvf.fit(y, space, 0.05, t=t, weights=weights)
        means = tvf.frechet_mean(y, space), tvf.lambda_max(y, space), result.refit()
        x = y.clone().requires_grad_()
        tvf.fit(x, space, 0.05).values.real.square().sum().backward()
        chosen = [tvf.cross_validate(y, space, [0.1], gap=gap).errors for gap in (0, 2)]
        return (
            result,
            x.grad,
            *chosen,
            *means,
            result.predict([0.5, 3], "nearest"),
            result[1].jump_sizes,
        )

    with torch.device("meta"):
        result, *rest = work()
    expected, *others = work()
    assert_same_fit(result, expected, 0)
    assert all(map(torch.equal, rest, others))


@pytest.mark.filterwarnings("ignore::torchtvf.ConvergenceWarning")
@pytest.mark.parametrize("solver", ["proximal", "gradient"])
def test_approximate_solvers_make_nothing_on_the_default_device(name, space, solver):
    y, weights = series(name, 2, n=9), torch.arange(9) % 4
    expected = tvf.fit(y, space, 0.05, weights=weights, solver=solver, max_iter=32, tol=0.5)
    with torch.device("meta"):
        result = tvf.fit(y, space, 0.05, weights=weights, solver=solver, max_iter=32, tol=0.5)
        value = tvf.loss(result.values, y, space, 0.05, weights=weights)
    assert_same_fit(result, expected, 0)
    assert torch.allclose(value, result.objective)


def meta(*shape, dtype=torch.float64):
    return torch.empty(shape, dtype=dtype, device="meta")


def test_geometry_runs_on_meta_tensors(name, space):
    x = series(name).to("meta")
    # A correlation matrix is recovered by iterating to a tolerance, which needs values.
    between = x if isinstance(space, tvf.Correlation) else space.geodesic(x, x, 0.5)
    for result in between, space.transp(x, x, space.logmap(x, x)):
        assert result.is_meta and result.shape == x.shape
    assert space.dist(x, x).shape == (24,)


@pytest.mark.parametrize("name", ["affine", "sphere"])
def test_frames_run_on_meta_tensors(name, space):
    frames, point, index = (
        space._embedding.model._geometry.frames,
        series(name).shape[1:],
        meta(2, 9, dtype=torch.long),
    )
    chain = frames.unroll(
        frames.anchor(meta(2, 4, *point)), index, frames.observe(meta(2, 9, *point))
    )
    moved = frames.point(frames.advance(chain.frame, index, chain.residual))
    assert moved.is_meta and moved.shape == (2, 9, *point)


def test_kernels_run_on_meta_tensors():
    assert tridiagonal.JumpSystem(meta(2, 9), meta(2, 8)).solve(meta(2, 8, 3)).shape == (2, 8, 3)
    assert bases.align(meta(2, 5, 2, 3, 3))[1].shape == (2, 4, 6)
    count = meta(2, 7, dtype=torch.long)
    assert reflections.reflect(meta(2, 7, 30), count, meta(2, 4, 30), True).is_meta


def test_synchronisations_do_not_grow_with_the_batch(name, space):
    y, counts = series(name), []
    for copies in 2, 50:
        with Operations() as counter:
            tvf.fit(y.expand(copies, *y.shape), space, 0.05)
        counts.append(counter.waits)
    assert counts[0] == counts[1] > 0


def wishart(*shape, m):
    a = normal(*shape, m, 6 * m)
    return a @ a.mT


def factorisations(y):
    y = y.requires_grad_()
    with Operations() as counter:
        tvf.fit(y, "spd", 0.03).values.sum().backward()
    return counter.factorised


@pytest.mark.parametrize("m", [1, 2, 3, 4])
def test_tiny_matrices_need_no_library_factorisation(m):
    assert not factorisations(wishart(3, 20, m=m))


@pytest.mark.parametrize(("m", "batch"), [(5, 30), (40, 1)])
def test_well_conditioned_matrices_need_no_svd_and_keep_to_the_budget(m, batch, monkeypatch):
    monkeypatch.setattr("torchtvf._backends.torch.matrices.scratch_budget", lambda device: 2**25)
    calls = factorisations(wishart(batch, 12, m=m))
    assert "svd" not in {routine for routine, _ in calls}
    assert 270_000 * max(calls["eigh", m]) <= 2**25


def test_thousands_of_matrices_share_one_wait_for_the_eigensolver():
    y = wishart(5000, m=5)
    with Operations() as counter:
        tvf.SPD().dist(y[0], y)
    assert counter.factorised["eigh", 5] == [5000]


def test_only_the_ill_conditioned_matrices_get_an_svd():
    y = wishart(12, m=5)
    y[7] *= (scale := torch.logspace(0, -3, 5))[:, None] * scale
    with Operations() as counter:
        tvf.SPD().dist(y[0], y)
    assert counter.factorised["svd", 5] == [1]
