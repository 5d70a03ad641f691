"""Spaces and seeded data for the tests. The data are made without the code under test."""

import torch

import torchtvf as tvf

# A space listed here, with a line in `to_space`, runs through every contract and solver test.
SPACES = {
    "affine": tvf.SPD(),
    "log_euclidean": tvf.SPD("log_euclidean"),
    "log_cholesky": tvf.SPD("log_cholesky"),
    "sphere": tvf.Sphere(),
    "simplex": tvf.Simplex(),
    "wasserstein": tvf.Wasserstein(),
    "uneven_wasserstein": tvf.Wasserstein([0.0, 0.1, 0.15, 0.5, 0.7, 0.95]),
    "euclidean": tvf.Euclidean(),
    "matrices": tvf.Euclidean(2),
}
SPD_NAMES = ["affine", "log_euclidean", "log_cholesky"]


def tensor(values, device="cpu"):
    return torch.tensor(values, dtype=torch.float64, device=device)


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def to_space(name, x):
    """A smooth map from ``(..., 6)`` into the space; 0 goes to the identity for SPD."""
    if name in SPD_NAMES:
        a = x[..., [0, 3, 4, 3, 1, 5, 4, 5, 2]].unflatten(-1, (3, 3)) / 2
        y = torch.matrix_exp(a.contiguous())
        return (y + y.mT) / 2
    if name == "sphere":
        return torch.nn.functional.normalize(x[..., :4] + 2, dim=-1)
    if name == "simplex":
        return x[..., :4].softmax(-1)
    if name.endswith("wasserstein"):
        return torch.cat([x[..., :1], (x[..., 1:] / 2).exp()], -1).cumsum(-1)
    return x.unflatten(-1, (2, 3)) if name == "matrices" else x


def coordinates(*batch, n=24, seed=0, noise=0.3):
    """Three levels with noise."""
    levels = normal(*batch, 3, 6, seed=seed + 1000)[..., torch.arange(n) * 3 // n, :]
    return levels + noise * normal(*batch, n, 6, seed=seed)


def series(name, *batch, device="cpu", **options):
    return to_space(name, coordinates(*batch, **options)).to(device)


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
