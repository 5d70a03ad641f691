"""Spaces and seeded data for the tests. The data are made without the code under test."""

from collections.abc import Callable
from typing import NamedTuple

import geoopt
import torch

import torchtvf as tvf
from torchtvf._spaces import resolve


class Case(NamedTuple):
    space: tvf.Space
    embed: Callable  # a smooth map from (..., 6) into the space
    isometry: Callable  # (y, seed)
    convex: bool = True  # whether every fit has one minimum


class HalfSpace(tvf.Space):
    """Hyperbolic space as a user would write it: no metric, no curvature, no care for round-off."""

    ndim = 1

    def dist(self, x, y):
        return 2 * ((x - y).norm(dim=-1) / (4 * x[..., -1] * y[..., -1]).sqrt()).asinh()

    def _heading(self, x, y):
        step = y - x
        up = step[..., -1:] + step.square().sum(-1, keepdim=True) / (2 * x[..., -1:])
        return torch.nn.functional.normalize(torch.cat([step[..., :-1], up], -1), dim=-1, eps=0)

    def logmap(self, x, y):
        return self.dist(x, y)[..., None] * x[..., -1:] * self._heading(x, y)

    def expmap(self, x, u):
        speed = u.norm(dim=-1, keepdim=True)
        s, e, height = speed / x[..., -1:], u / speed, x[..., -1:]
        shrink = height / (s.cosh() - e[..., -1:] * s.sinh())
        return torch.cat([x[..., :-1] + shrink * s.sinh() * e[..., :-1], shrink], -1)

    def transp(self, x, y, v):
        leaving = self._heading(x, y)
        for mirror in leaving, torch.nn.functional.normalize(leaving - self._heading(y, x), dim=-1):
            v = v - 2 * (v * mirror).sum(-1, keepdim=True) * mirror
        return v * y[..., -1:] / x[..., -1:]


class Squares(tvf.Space):
    """Its chart has an edge."""

    ndim = 0

    def to_chart(self, x):
        return x.square()[..., None]

    def from_chart(self, v):
        return v[..., 0].sqrt()


torch.serialization.add_safe_globals([HalfSpace])


def covariance(x):
    """0 goes to the identity."""
    y = torch.matrix_exp(
        (x[..., [0, 3, 4, 3, 1, 5, 4, 5, 2]].unflatten(-1, (3, 3)) / 2).contiguous()
    )
    return (y + y.mT) / 2


def correlation(x):
    y = covariance(x)
    scale = y.diagonal(0, -2, -1).rsqrt()
    return y * (scale[..., None] * scale[..., None, :])


def hermitian(x):
    a = torch.complex(x[..., [0, 2, 2, 1]], x[..., 3:4] * x.new_tensor([0, 1, -1, 0]))
    y = torch.matrix_exp((a.unflatten(-1, (2, 2)) / 2).contiguous())
    return (y + y.mH) / 2


def direction(x):
    return torch.nn.functional.normalize(x[..., :4] + 2, dim=-1)


def spread(x, length):
    """Into more coordinates, and not into a subspace of them."""
    return (x @ normal(6, length, seed=77).to(x) / 3).sin()


def large_covariance(x, side):
    a = spread(x, side * side).unflatten(-1, (side, side))
    y = torch.matrix_exp(((a + a.mT) / (2 * side**0.5)).contiguous())
    return (y + y.mT) / 2


def long_direction(x, length):
    return torch.nn.functional.normalize(spread(x, length) + 1, dim=-1)


def quaternion(x):
    """Within the standard zone of every symmetry, for the most part."""
    return torch.nn.functional.normalize(
        torch.nn.functional.pad(x[..., :3], (1, 0), value=14), dim=-1
    )


def turn(x):
    spin = x[..., [0, 0, 1, 0, 0, 2, 1, 2, 0]] * x.new_tensor([0, 1, 1, -1, 0, 1, -1, -1, 0])
    return torch.matrix_exp((spin.unflatten(-1, (3, 3)) / 3).contiguous())


def hyperboloid(x):
    return torch.cat([(2 + x[..., :3].square().sum(-1, keepdim=True)).sqrt(), x[..., :3]], -1)


def quantiles(x):
    return torch.cat([x[..., :1], (x[..., 1:] / 2).exp()], -1).cumsum(-1)


def orthogonal(y, seed):
    """A rotation that fits the last axis of y."""
    q = torch.linalg.qr(normal(*y.shape[-1:] * 2, seed=seed)).Q
    return (q * q.det()).to(y) if len(q) % 2 else q.to(y)


def mixed(y, seed):
    mixing = orthogonal(y, seed) * torch.linspace(0.2, 3, y.shape[-1]).to(y)
    return mixing @ y.inverse() @ mixing.mH


def rotated(y, seed):
    return y @ orthogonal(y, seed)


def shifted(y, seed):
    return y - 7


def mirrored(y, seed):
    return y * y.new_tensor([[1, -1, 1], [-1, 1, -1], [1, -1, 1]])


# An entry here runs through every contract, solver and gradient test.
CASES = {
    "affine": Case(tvf.SPD(), covariance, mixed),
    "log_euclidean": Case(
        tvf.SPD("log_euclidean"), covariance, lambda y, s: 3 * rotated(rotated(y, s).mT, s)
    ),
    "log_cholesky": Case(tvf.SPD("log_cholesky"), covariance, mirrored),
    "sphere": Case(tvf.Sphere(), direction, rotated, convex=False),
    "simplex": Case(
        tvf.Simplex(), lambda x: x[..., :4].softmax(-1), lambda y, _: y.roll(1, -1), convex=False
    ),
    "wasserstein": Case(tvf.Wasserstein(), quantiles, lambda y, _: 5 - y.flip(-1)),
    "uneven_wasserstein": Case(tvf.Wasserstein([0, 0.1, 0.15, 0.5, 0.7, 0.95]), quantiles, shifted),
    "euclidean": Case(tvf.Euclidean(), lambda x: x, lambda y, s: rotated(y, s) + 100),
    "matrices": Case(tvf.Euclidean(2), lambda x: x.unflatten(-1, (2, 3)), shifted),
    "circle": Case(tvf.Circle(24), lambda x: 12 + x.sum(-1) / 2, lambda y, _: 12 - y, convex=False),
    "cubic": Case(
        tvf.Rotations(symmetry="cubic"),
        quaternion,
        lambda y, _: y[..., [1, 0, 3, 2]] * y.new_tensor([-1, 1, -1, 1]),
        convex=False,
    ),
    "rotation_matrices": Case(tvf.Rotations("matrix"), turn, rotated, convex=False),
    "lorentz": Case(
        resolve(geoopt.Lorentz(torch.tensor(2.0).double())),
        hyperboloid,
        lambda y, _: y[..., [0, 2, 3, 1]],
    ),
    "hpd": Case(tvf.HPD(), hermitian, lambda y, s: mixed(y, s).conj()),
    "correlation": Case(tvf.Correlation(), correlation, lambda y, _: y.flip(-1, -2)),
    "own": Case(
        resolve(HalfSpace()),
        lambda x: torch.cat([x[..., :2] / 2, (x[..., 2:3] / 2).exp()], -1),
        lambda y, _: 3 * y,
    ),
}
SPACES = {name: case.space for name, case in CASES.items()}
# These run on the fused kernels alone, in the suites of Newton's method and of its gradient. The
# largest take minutes on a CPU, and so need `pytest --largest`.
LARGE = {
    "affine_8": Case(tvf.SPD(), lambda x: large_covariance(x, 8), mixed),
    "sphere_40": Case(tvf.Sphere(), lambda x: long_direction(x, 40), rotated, convex=False),
}
LARGEST = {
    "affine_32": Case(tvf.SPD(), lambda x: large_covariance(x, 32), mixed),
    "sphere_384": Case(tvf.Sphere(), lambda x: long_direction(x, 384), rotated, convex=False),
    "simplex_1024": Case(
        tvf.Simplex(), lambda x: spread(x, 1024).softmax(-1), lambda y, _: y.roll(1, -1), False
    ),
}
CASES |= LARGE | LARGEST
# These call no kernel that the other cases do not.
SHARE_THEIR_KERNELS = {
    *("log_cholesky", "simplex", "wasserstein", "uneven_wasserstein", "matrices"),
    *("circle", "cubic", "rotation_matrices", "hpd", "correlation", "own"),
}
SPD_NAMES = ["affine", "log_euclidean", "log_cholesky"]


def tensor(values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def to_space(name, x):
    return CASES[name].embed(x)


def coordinates(*batch, n=24, seed=0, noise=0.3):
    """Three levels with noise."""
    levels = normal(*batch, 3, 6, seed=seed + 1000)[..., torch.arange(n) * 3 // n, :]
    return levels + noise * normal(*batch, n, 6, seed=seed)


def series(name, *batch, device="cpu", **options):
    return to_space(name, coordinates(*batch, **options)).to(device)


def at_precision(y, dtype):
    """Complex points stay complex, in 32 bits at least."""
    return y.to(torch.promote_types(dtype, torch.complex64) if y.is_complex() else dtype)


def assert_close(actual, expected, tol=1e-7):
    expected = torch.as_tensor(expected, dtype=actual.dtype, device=actual.device)
    torch.testing.assert_close(actual, expected, rtol=tol, atol=tol)


def assert_same_fit(a, b, tol=1e-7):
    assert torch.equal(a.jump_mask, b.jump_mask)
    assert_close(a.values, b.values, tol)
    assert_close(a.objective, b.objective, tol)


def rms_distance(space, p, q):
    return space.dist(p, q).square().mean(-1).sqrt()


# name: (space, y, lam, jumps, objective, the two levels), from an independent solver.
KNOWN = {
    "euclidean": (tvf.Euclidean(0), [0, 0, 1, 1], 0.2, [2], 0.16, [0.2, 0.8]),
    "spd": (
        tvf.SPD(),
        [
            [[2, 1], [1, 2]],
            [[2.2, 0.9], [0.9, 1.9]],
            [[1.8, 1.1], [1.1, 2.1]],
            [[1, 0], [0, 4]],
            [[1.1, -0.2], [-0.2, 4.2]],
            [[0.9, 0.1], [0.1, 3.7]],
        ],
        0.2,
        [3],
        0.24303328671054,
        [
            [[1.773310622, 0.832318842], [0.832318842, 2.134801269]],
            [[1.093685951, 0.130746792], [0.130746792, 3.459044094]],
        ],
    ),
    "sphere": (
        tvf.Sphere(),
        [[1, 0, 0], [0.8, 0.6, 0], [0.8, 0, 0.6], [0, 0.6, 0.8], [0, 0.8, 0.6]],
        0.4,
        [3],
        0.4466866292845,
        [[0.7862016, 0.436970848, 0.436970848], [0.482495767, 0.619353629, 0.619353629]],
    ),
}
