"""Each compiled kernel against its torch twin."""

import os
import subprocess
import sys

import pytest
import torch

from tests.cases import assert_close, coordinates, normal, tensor
from torchtvf._backends import registry
from torchtvf._backends.registry import NUMBA
from torchtvf._backends.torch import (
    bases,
    centring,
    certificate,
    damping,
    denoise,
    fista,
    huber,
    matrices,
    reflections,
    splines,
    trend_filter,
    tridiagonal,
)

SIDES = [1, 2, 3, 4, 6, 17, 24]


def twins(kernel):
    """The compiled kernel, and the torch one with no compiled help, under any setting."""

    def reference(*args):
        with registry.using("torch"):
            return kernel(*args)

    def compiled(*args):
        with registry.using("numba"):
            return NUMBA.find(kernel.__name__)(*args)

    return compiled, reference


def assert_twins(kernel, *args, tol=1e-10):
    compiled, reference = (twin(*args) for twin in twins(kernel))
    if isinstance(compiled, torch.Tensor):
        compiled, reference = [compiled], [reference]
    for got, expected in zip(compiled, reference, strict=True):
        assert_close(got, expected, tol)


def covariances(*shape, m, seed=0):
    a = normal(*shape, m, 3 * m, seed=seed)
    return a @ a.mT / m


def basis(*shape, m):
    g = torch.linalg.cholesky(covariances(*shape, m=m)) @ torch.linalg.qr(normal(*shape, m, m)).Q
    return torch.stack([g, g.inverse().mT], -3)


def index(high, *shape):
    return torch.randint(high, shape, generator=torch.Generator().manual_seed(0))


@pytest.mark.parametrize("m", SIDES)
def test_cholesky(m):
    a = covariances(3, 11, m=m)
    assert_twins(matrices.cholesky, a)
    a[1, 2] *= -1
    for kernel in twins(matrices.cholesky):
        assert kernel(a)[2].isfinite().logical_not().nonzero().tolist() == [[1, 2]]


@pytest.mark.parametrize("m", SIDES)
@pytest.mark.parametrize("kernel", [matrices.eigh, matrices.gram_eigh])
def test_eigendecompositions(kernel, m):
    a = normal(37, m, m)
    a = a + a.mT
    a[0], a[1] = torch.eye(m), torch.eye(m) * (torch.arange(m) % 2 * 2 - 1)
    (values, vectors), expected = (twin(a) for twin in twins(kernel))
    assert_close(values.sort().values, expected[0].sort().values, 1e-10)
    assert_close(vectors.mT @ vectors, torch.eye(m).expand_as(a), 1e-13)
    assert_close(
        matrices.compose(vectors, values), matrices.compose(expected[1], expected[0]), 1e-10
    )


@pytest.mark.parametrize("m", SIDES)
@pytest.mark.parametrize("size", [1, 2, 21])
def test_bases(m, size):
    g = basis(3, size, m=m)
    assert_twins(bases.align, g)
    factor = torch.linalg.cholesky(covariances(3, 7, m=m, seed=1))
    assert_twins(bases.relative_log, g, index(size, 3, 7), factor)
    moves = normal(3, 7, m * (m + 1) // 2) / m
    for scale in 1, 0.04, torch.logspace(0, -9, 7)[:, None]:  # Short moves take a series.
        assert_twins(bases.stretch, g, index(size, 3, 7), scale * moves, tol=1e-12)


@pytest.mark.parametrize("k", [2, 5, 20])
@pytest.mark.parametrize("inverse", [False, True])
def test_reflect(k, inverse):
    normals = torch.nn.functional.normalize(normal(2, 150, k), dim=-1)
    assert_twins(reflections.reflect, normal(2, 40, k), index(151, 2, 40), normals, inverse)


@pytest.mark.parametrize("d", [1, 6, 19])
@pytest.mark.parametrize("edges", [False, True])
def test_denoise_and_certify(d, edges):
    residual = coordinates(4, n=60).repeat(1, 1, 4)[..., :d] * normal(d).sigmoid()
    weight = normal(4, 60).exp() / 100
    free = index(5, 4, 60) > 0
    free[:, 0] = False
    gamma, segment = tensor([0, 0.002, 0.05, 100]), (free & (index(7, 4, 60) == 1)).cumsum(1)
    gamma = gamma[:, None] * (index(9, 4, 60).flip(1) if edges else 1)
    jump = normal(4, int(segment.max()), d)
    args = residual, 1.5 * weight, weight, free, gamma, segment, jump, 1e-14, 100
    compiled, reference = (twin(*args) for twin in twins(denoise.denoise))
    for field in "segment", "origin", "move", "mass", "solved":
        assert_close(getattr(compiled, field), getattr(reference, field), 1e-10)
    assert_twins(certificate.certify, residual, weight, free, gamma, segment, jump)


@pytest.mark.parametrize("m", SIDES[:-1])  # Larger matrices are left to torch.
def test_scale_packed(m):
    factors, v = normal(2, 3, 7, m * (m + 1) // 2)
    assert_twins(matrices.scale_packed, torch.linalg.qr(normal(3, 7, m, m)).Q, factors, v)


@pytest.mark.parametrize("size", [1, 2, 19])
def test_solve_hessian(size):
    mass = normal(3, size).exp() * (torch.arange(size) <= tensor([[0], [4], [99]]))
    unit = torch.nn.functional.normalize(normal(3, size - 1, 4), dim=-1)
    z = (3 * normal(3, size - 1)).exp()
    assert_twins(tridiagonal.solve_hessian, mass, z, unit, normal(3, size, 4, seed=1))


def beam(d):
    """Times and masses, with unused slots at the ends of two rows."""
    used = torch.arange(40) < tensor([[40], [40], [23], [2]])
    time = (normal(4, 40).abs() + 0.1).mul(used).cumsum(1)
    time = (time - time[:, :1]) / 32
    y = (7 * time[..., None] + normal(d)).sin() + normal(4, 40, d, seed=1) / 5
    return time, normal(4, 40, seed=2).exp() * used / 40, y * used[..., None]


@pytest.mark.parametrize("d", [1, 6])
def test_trend_filter_and_solve_kinks(d):
    time, mass, y = beam(d)
    gamma, accuracy = tensor([1e-6, 1e-3, 1e-4, 1]), torch.full((4,), 1e-13).double()
    args = time, mass, y, gamma, 0 * time, accuracy, 200
    compiled, reference = (twin(*args) for twin in twins(trend_filter.trend_filter))
    used = (mass > 0)[..., None]
    assert compiled.solved.all() and reference.solved.all()
    assert torch.equal(compiled.z > 0, reference.z > 0)
    assert_close(compiled.x * used, reference.x * used, 1e-10)

    unit = torch.nn.functional.normalize(compiled.u, dim=-1) * (compiled.z > 0)[..., None]
    args = time, mass, compiled.z, unit, y * mass[..., None]
    compiled, reference = (twin(*args) for twin in twins(splines.solve_kinks))
    assert_close(compiled.x * used, reference.x * used, 1e-8)
    assert_close(compiled.u, reference.u, 1e-8)


def test_damping():
    segment, positive = (index(3, 5, 9) == 0).cumsum(1), normal(7, 5, 9).exp()
    segment = segment - segment[:, :1]
    assert_twins(damping.inertia, *positive[:3], segment, positive[3], positive[4, :, 0])
    last, move = normal(2, 5, 9, 3)
    a, b, c, d, e, _, _ = positive[..., 0]
    pace = damping.Pace(a, b, last, 2 * c, d)
    assert_twins(damping.adapt, positive[5], move, segment, e, a / 99, pace)


def test_our_threads_leave_torchs_setting_alone():
    code = """
import threading, torch
from torchtvf._base.threads import share
torch.set_num_threads(3)
seen = share(lambda _: torch.get_num_threads(), range(4))
thread = threading.Thread(target=lambda: seen.append(torch.get_num_threads()))
thread.start(), thread.join()
print(*seen, torch.get_num_threads())
"""
    assert run(code, MKL_DYNAMIC="false") == "1 1 1 1 3 3"


def run(code, **environment):
    command = [sys.executable, "-c", code]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_import_and_the_torch_path_load_nothing_heavy():
    code = """
import sys, torchtvf
torchtvf.fit([0, 0, 1, 1], "euclidean", 0.2)
heavy = "numba", "matplotlib", "dendropy", "pandas", "torch._dynamo"
print([module for module in heavy if module in sys.modules])
"""
    assert run(code, TORCHTVF_KERNELS="torch") == "[]"


def test_kernels_work_when_no_cache_can_be_written():
    code = """
import numba, tempfile, torch, torchtvf
def refuse(*args, **kwargs): raise PermissionError
tempfile.TemporaryFile = refuse  # How numba finds out whether a folder is writable.
print(round(torchtvf.SPD().dist(torch.eye(1), torch.eye(1).exp()).item(), 5))
from torchtvf._backends.numba.matrices import _cholesky
print(type(_cholesky._cache).__name__)
"""
    assert run(code, TORCHTVF_KERNELS="numba").split() == ["1.0", "NullCache"]


def test_centring():
    segment = index(4, 3, 20).sort().values
    weight = normal(3, 20).exp()
    mass = torch.zeros(3, 6).double().scatter_add(1, segment, weight)
    assert_twins(
        centring.centre, normal(3, 20, 5), normal(3, 20, seed=1).exp(), weight, segment, mass
    )


def test_huber():
    segment, positive = index(4, 3, 20).sort().values, normal(5, 3, 20).exp()
    stiffness, weight, resolution, slack, delta = positive
    residual = normal(3, 20, 2) * (4 * normal(3, 20, 1, seed=1)).exp()
    given = residual, stiffness, weight, segment, resolution, slack[:, 0], delta[:, 0]
    assert_twins(huber.reweight, *given)
    push, last, noise = normal(3, 3, 20, 2)
    origin, age = torch.arange(20).expand(3, -1), 2.0 * segment.double()
    assert_twins(huber.nesterov, push, age, last, last + noise / 20, origin, torch.arange(3) > 0)


@pytest.mark.parametrize(("d", "mirrors", "side"), [(1, 0, 0), (3, 0, 0), (3, 2, 0), (4, 1, 4)])
def test_flow(d, mirrors, side):
    normals = torch.nn.functional.normalize(normal(2, 9, mirrors, d), dim=-1)
    turns = torch.linalg.qr(normal(2, 9, side, side)).Q.float()
    links = fista.Links.of(normal(2, 9, d), normals, turns)
    given = normal(2, 5, d), normal(2, 5).sigmoid(), index(5, 2, 9), links
    radius, rate = normal(2, 9).abs(), torch.full((2, 9), 0.1).double()
    flows = [fista.Flow.at_rest(links.jump) for _ in range(2)]
    compiled, reference = twins(fista.fista)
    assert_close(
        compiled(*given, radius, rate, flows[0], 40),
        reference(*given, radius, rate, flows[1], 40),
        1e-10,
    )
    assert_close(flows[0].ahead, flows[1].ahead, 1e-10)
