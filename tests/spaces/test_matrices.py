"""Hermitian and correlation matrices."""

import numpy as np
import pytest
import scipy.signal
import torch

import torchtvf as tvf
from tests.cases import assert_close, normal, series
from torchtvf.data import sliding_covariance, sliding_cross_spectrum


def test_real_matrices_get_the_real_fit():
    y = series("affine")
    assert_close(tvf.fit(y, "hpd", 0.05).values, tvf.fit(y, "spd", 0.05).values)


@pytest.mark.parametrize("band", [(8, 12), (0, 64)])
def test_cross_spectra_are_welchs(band):
    x = normal(600, 2).numpy()
    found = sliding_cross_spectrum(x, 256, 100, band=band, rate=128, segment=64)
    frequency, density = scipy.signal.csd(x[100:356, 1], x[100:356, 0], 128, nperseg=64)
    assert_close(
        found[1, 0, 1], density[(frequency >= band[0]) & (frequency <= band[1])].mean(), 1e-12
    )
    with pytest.raises(ValueError, match="sampling rate"):
        sliding_cross_spectrum(x, 256, band=band)


def test_a_change_of_phase_alone_is_found():
    source, time = normal(8200), torch.arange(8192)
    follower = source[4 + time + torch.where(time < 4096, 2, -2)]
    x = torch.stack([source[4 + time], follower], 1) + normal(8192, 2, seed=1) / 2
    changes = tvf.detect(sliding_cross_spectrum(x, 256, 256, band=(0.1, 0.15)), "hpd")
    assert changes.jumps.tolist() == [16]
    assert_close(changes.values[[0, -1], 0, 1].angle(), [-np.pi / 2, np.pi / 2], 0.1)


def test_complex_covariances_are_numpys():
    z = torch.complex(normal(20, 3), normal(20, 3, seed=1)).numpy()
    assert_close(sliding_covariance(z, 20)[0], np.cov(z.T), 1e-12)


@pytest.mark.parametrize(("m", "samples"), [(2, 9), (12, 13), (30, 100)])
def test_correlation_fits_keep_a_unit_diagonal_and_ignore_the_order(m, samples):
    x = normal(12, m, samples) + 3 * normal(12, 1, samples, seed=1)
    y, order = torch.stack(list(map(torch.corrcoef, x))), normal(m).argsort()
    values = tvf.fit(y, "correlation", 0.02).values
    assert (values.diagonal(0, 1, 2) == 1).all()
    assert_close(
        tvf.fit(y[:, order][..., order], "correlation", 0.02).values, values[:, order][..., order]
    )
    assert_close(tvf.fit(y, "correlation", 1e-14).values, y, 1e-10)


def test_two_channels_are_fishers_z():
    r = torch.tanh(normal(15))
    y = torch.eye(2) + r[:, None, None] * (1 - torch.eye(2))
    expected = tvf.fit(r.atanh(), "euclidean", 0.1 / 2**0.5).values.tanh()
    assert_close(tvf.fit(y, "correlation", 0.1).values[:, 0, 1], expected)


@pytest.mark.parametrize(
    ("space", "point", "error", "message"),
    [
        ("hpd", [[2, 1j], [1j, 2]], ValueError, "not Hermitian.*conjugate"),
        ("hpd", [[1, 1j], [-1j, 1]], ValueError, "not positive definite.*shrinkage"),
        ("spd", [[2, 1j], [-1j, 2]], TypeError, "HPD"),
        ("correlation", [[2, 1], [1, 2]], ValueError, "2 on its diagonal.*projx"),
        ("correlation", [[0, 0.5], [0.5, 0]], ValueError, "put the 1s back"),
    ],
)
def test_bad_points_name_the_remedy(space, point, error, message):
    with pytest.raises(error, match=message):
        tvf.fit([point] * 2, space, 0.1)
