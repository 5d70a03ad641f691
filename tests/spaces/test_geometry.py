"""Each space against its definition, and the hard inputs of each."""

import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import torch
from scipy.spatial.transform import Rotation

import torchtvf as tvf
from tests.cases import SPACES, SPD_NAMES, assert_close, assert_same_fit, normal, series, tensor

CUBE = Rotation.create_group("O")


def rotation(q):
    return Rotation.from_quat(np.roll(q, -1))


def log_cholesky(a):
    lower = np.linalg.cholesky(a)
    return np.tril(lower, -1) + np.diag(np.log(np.diag(lower)))


DEFINITIONS = {
    "affine": lambda a, b: np.log(scipy.linalg.eigvalsh(a, b)),
    "log_euclidean": lambda a, b: scipy.linalg.logm(a) - scipy.linalg.logm(b),
    "log_cholesky": lambda a, b: log_cholesky(a) - log_cholesky(b),
    "sphere": lambda a, b: np.arccos(a @ b),
    "simplex": lambda a, b: np.arccos(np.sqrt(a * b).sum()),
    "wasserstein": lambda a, b: (a - b) / np.sqrt(6),
    "uneven_wasserstein": lambda a, b: (a - b) * np.sqrt([0.05, 0.075, 0.2, 0.275, 0.225, 0.175]),
    "euclidean": np.subtract,
    "matrices": np.subtract,
    "circle": lambda a, b: np.angle(np.exp(2j * np.pi * (a - b) / 24)) * 24 / (2 * np.pi),
    "cubic": lambda a, b: (rotation(a).inv() * rotation(b) * CUBE).magnitude().min(),
    "rotation_matrices": lambda a, b: Rotation.from_matrix(a.T @ b).magnitude(),
    "lorentz": lambda a, b: np.sqrt(2) * np.arccosh((a[0] * b[0] - a[1:] @ b[1:]) / 2),
    "hpd": lambda a, b: np.log(scipy.linalg.eigvalsh(a, b)),
    "correlation": lambda a, b: (scipy.linalg.logm(a) - scipy.linalg.logm(b)) * (1 - np.eye(3)),
    "own": lambda a, b: np.arccosh(1 + (a - b) @ (a - b) / (2 * a[-1] * b[-1])),
}


def test_distance_matches_its_definition(name, space, device):
    x, y = series(name, n=2)
    expected = np.linalg.norm(DEFINITIONS[name](x.numpy(), y.numpy()))
    assert_close(space.dist(x.to(device), y.to(device)), expected, 1e-12)


def test_wasserstein_projection_is_isotonic_regression():
    x, widths = normal(30, 6), [0.05, 0.075, 0.2, 0.275, 0.225, 0.175]
    expected = [scipy.optimize.isotonic_regression(row, weights=widths).x for row in x.numpy()]
    assert_close(SPACES["uneven_wasserstein"].projx(x), np.array(expected), 1e-12)


@pytest.mark.parametrize("name", ["affine", "log_euclidean"])
@pytest.mark.parametrize("unit", [1e-12, 1e12, 1e-150])
def test_spd_fit_does_not_depend_on_units(name, space, unit, device):
    y = series(name, device=device)
    plain, scaled = tvf.fit(y, space, 0.1), tvf.fit(unit * y, space, 0.1)
    assert torch.equal(plain.jumps, scaled.jumps)
    assert_close(scaled.values / unit, plain.values)


@pytest.mark.parametrize("size", ["affine", "affine_8"])
@pytest.mark.parametrize("span", [-13, -20, 15, 30])
def test_affine_fit_takes_channels_in_very_different_units(size, span, device):
    y, weights = series(size, device=device), torch.arange(24) > 0
    y[0], units = torch.nan, torch.logspace(span, 0, y.shape[-1], dtype=y.dtype, device=device)
    plain = tvf.fit(y, "spd", 0.1, weights=weights)
    mixed = tvf.fit(y * units * units[:, None], "spd", 0.1, weights=weights)
    assert torch.equal(plain.jumps, mixed.jumps)
    assert_close(mixed.values / units / units[:, None], plain.values)


@pytest.mark.parametrize("name", SPD_NAMES)
def test_tiny_eigenvalues_are_not_clamped(name, space, device):
    diagonal = tensor([[1, 1], [1, 1], [1, 1e-10], [1, 1]], device)
    result = tvf.fit(diagonal.diag_embed(), space, 0.01)
    # Diagonal matrices are flat: a lone spike shrinks by lam * n, in the metric's own units.
    shrink = 0.04 * (2 if name == "log_cholesky" else 1)
    assert_close(result.values[2, 1, 1] * 1e10, np.exp(shrink))


@pytest.mark.parametrize("name", SPD_NAMES)
def test_float32_with_condition_1e7_fits(name, space, device):
    rotation = torch.linalg.qr(normal(3, 3)).Q
    spectrum = tensor([1, 1e-3, 1e-7]) * (0.1 * normal(12, 3)).exp()
    y = ((rotation * spectrum[:, None]) @ rotation.T).float().to(device)
    result = tvf.fit(y, space, 0.05)
    assert result.converged and result.values.dtype == torch.float32
    assert torch.equal(result.values, tvf.fit(y.double(), space, 0.05).values.float())
    assert torch.linalg.eigvalsh(result.values.double())[:, 0].max() < 2e-7


@pytest.mark.parametrize("name", SPD_NAMES)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_bad_matrices_are_named(name, space, dtype, device):
    y = series(name, 3, device=device).to(dtype)
    y[2, 5] = torch.eye(3, dtype=dtype) - 1 / 3
    with pytest.raises(ValueError, match=r"y\[2, 5\] is not positive definite.*shrinkage"):
        tvf.fit(y, space, 0.1)
    y[1, 7, 0, 1] += 0.1
    with pytest.raises(ValueError, match=r"y\[1, 7\] is not symmetric.*y\.mT"):
        tvf.fit(y, space, 0.1)


def test_singular_covariances_never_pass_by_round_off(device):
    x = normal(200, 5, 40)
    x = x - x.mean(1, keepdim=True)
    for covariance in (x @ x.mT).to(device):
        with pytest.raises(ValueError, match="not positive definite"):
            tvf.fit(covariance[None], "spd", 0.1)


@pytest.mark.parametrize("name", SPD_NAMES)
def test_distance_to_a_bad_matrix_is_nan(name, space, device):
    y = series(name, n=2, device=device)
    assert space.dist(y[0], y * tensor([1, -1], device)[:, None, None]).isnan().tolist() == [0, 1]


def test_asymmetry_at_round_off_is_accepted():
    y = series("affine")
    assert_same_fit(tvf.fit(y * (1 + 1e-15 * normal(3, 3)), "spd", 0.1), tvf.fit(y, "spd", 0.1))


@pytest.mark.parametrize("convert", [lambda y: y, torch.Tensor.numpy, torch.Tensor.tolist])
def test_complex_matrices_are_refused(convert):
    with pytest.raises(TypeError, match="y is complex"):
        tvf.fit(convert(series("affine") + 0j), "spd", 0.1)


def test_log_euclidean_tangents_refuse_a_gradient_in_the_base_point():
    x, y = series("affine", n=2)
    with pytest.raises(NotImplementedError, match="base point"):
        tvf.SPD("log_euclidean").logmap(x.requires_grad_(), y).sum().backward()


def test_sphere_resolves_tiny_angles():
    x, y = tensor([1, 0, 0]), tensor([1, 1e-9, 0])
    assert_close(tvf.Sphere().dist(x, y) * 1e9, 1, 1e-12)


@pytest.mark.parametrize("k", [2, 3, 12])
@pytest.mark.parametrize("lam", [0, 0.3, 10])
def test_opposite_directions_give_a_minimiser(k, lam, device):
    x = torch.nn.functional.normalize(normal(k), dim=0).to(device)
    result = tvf.fit(torch.stack([x, -x]), "sphere", lam)
    moved = min(lam, np.pi / 2)
    assert_close(result.objective, moved**2 + lam * (np.pi - 2 * moved))


def test_typed_directions_are_normalised_and_others_refused():
    assert_close(tvf.fit([[0.707, 0.707]], "sphere", 0.1).values, [[0.5**0.5] * 2], 1e-15)
    with pytest.raises(ValueError, match=r"y\[1\] has length 5.*normalise"):
        tvf.fit([[1, 0], [3, 4]], "sphere", 0.1)


def test_compositions_take_zeros_and_counts(device):
    y = tensor([[0, 0.5, 0.5], [20, 30, 50], [0, 0, 7], [0, 1, 1]], device)
    result = tvf.fit(y, "simplex", 0.05)
    assert (result.values >= 0).all()
    assert_close(result.values.sum(-1), [1] * 4, 1e-14)
    assert_same_fit(result, tvf.fit(y / y.sum(-1, keepdim=True), "simplex", 0.05))


@pytest.mark.parametrize(("bad", "cause"), [([0, 0, 0], "all zeros"), ([1, -0.1, 1], "negative")])
def test_bad_compositions_are_named(bad, cause):
    with pytest.raises(ValueError, match=rf"y\[1\].*{cause}"):
        tvf.fit([[1, 1, 1], bad], "simplex", 0.1)


def test_quantiles_take_point_masses_ties_and_their_own_fit(device):
    y = (2 * normal(30, 20)).round().sort().values.to(device)
    y[4] = 1
    once = tvf.fit(y, "wasserstein", 0.02).values
    assert (once.diff() >= 0).all()
    once[7, 1] = once[7, 0].nextafter(once.new_tensor(-np.inf))
    assert (tvf.fit(once, "wasserstein", 0).values.diff() >= 0).all()


@pytest.mark.parametrize("unit", [1, 1e-12])
def test_densities_are_not_quantiles(unit):
    density = unit * (-torch.linspace(-3, 3, 50).square()).exp()
    with pytest.raises(ValueError, match=r"y\[0\].*quantiles_from_densities"):
        tvf.fit(density.expand(4, -1), "wasserstein", 0.1)


@pytest.mark.parametrize(
    ("name", "other"),
    [
        ("affine", "spd"),
        ("affine", geoopt.SymmetricPositiveDefinite()),
        ("sphere", geoopt.Sphere()),
        ("matrices", geoopt.Euclidean(2)),
    ],
)
def test_names_and_geoopt_instances_stand_for_our_spaces(name, space, other):
    y = series(name)
    assert_same_fit(tvf.fit(y, other, 0.1), tvf.fit(y, space, 0.1), 0)


def test_a_manifold_tensor_brings_its_space():
    y = series("sphere")
    result = tvf.fit(geoopt.ManifoldTensor(y, manifold=geoopt.Sphere()), lam=0.1)
    assert_same_fit(result, tvf.fit(y, "sphere", 0.1), 0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: tvf.SPD("stein"), "metric is 'stein'"),
        (lambda: tvf.Wasserstein([0.5, 0.2]), r"probs\[1\]"),
        (lambda: tvf.Wasserstein([10, 50]), "percentages"),
        (lambda: tvf.Euclidean(-1), "ndim"),
        (lambda: tvf.fit(normal(4, 3).sort().values, tvf.Wasserstein([0.2, 0.8]), 1), "2 levels"),
        (lambda: tvf.fit(normal(4, 3, 2), "spd", 1), "square"),
        (lambda: tvf.fit(normal(4, 1), "sphere", 1), r"\(cos, sin\)"),
        (lambda: tvf.fit(normal(4), "torus", 1), "Choose one of"),
    ],
)
def test_bad_spaces_are_explained(make, message):
    with pytest.raises(ValueError, match=message):
        make()
