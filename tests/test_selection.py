"""Cross-validation, a given number of jumps, and paths."""

import random

import numpy as np
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, assert_same_fit, normal, series, tensor


def loop(y, space, lams, folds, t, weights, gap=0):
    """The paper's rule, written out."""
    errors = torch.zeros(len(lams), int(folds.max()) + 1, dtype=torch.float64, device=y.device)
    for k in range(errors.shape[1]):
        held = folds == k
        near = ((t[:, None] - t[held]).abs() <= gap).any(1) if gap else held
        train = (folds >= 0) & ~near
        for i, lam in enumerate(lams):
            result = tvf.fit(y[train], space, lam, t=t[train], weights=weights[train])
            errors[i, k] = (weights[held] * space.dist2(result.predict(t[held]), y[held])).sum()
    return errors


@pytest.mark.parametrize("gap", [0, 2])
def test_errors_equal_a_plain_loop(name, space, gap, device):
    y, lams = series(name, device=device), [0.03, 0.3, 0.004]
    t = (normal(24).argsort() * 3 // 4).to(device)
    weights = (normal(24, seed=2) + 1.2).relu().to(device)
    cv = tvf.cross_validate(y, space, lams, t=t, weights=weights, gap=gap)
    assert torch.equal(cv.folds < 0, weights == 0)
    expected = loop(y, space, lams, cv.folds, t, weights, gap).sum(1) / weights.sum()
    assert_close(cv.errors / expected, [1, 1, 1], 2e-6)
    assert cv.lams.tolist() == lams and cv.lam == lams[expected.argmin()]


def test_one_standard_error_rule():
    y, space = series("euclidean", n=40), tvf.Euclidean()
    cv = tvf.cross_validate(y, space)
    by_fold = loop(y, space, cv.lams, cv.folds, torch.arange(40), torch.ones(40)) / 8
    assert_close(cv.standard_errors, by_fold.std(1) / 5**0.5)
    best = cv.errors.argmin()
    assert cv.lam_1se == cv.lams[cv.errors <= cv.errors[best] + cv.standard_errors[best]].max()
    assert cv.lam_1se > cv.lam and cv.lams[0] == tvf.lambda_max(y, space)


def test_folds_are_even_seeded_and_leave_the_global_state_alone():
    def states():
        return torch.get_rng_state().tolist(), repr(np.random.get_state()), random.getstate()  # noqa: NPY002

    y, before = normal(23), states()
    first, again, other = (
        tvf.cross_validate(y, "euclidean", seed=seed).folds for seed in (0, 0, 1)
    )
    assert states() == before
    assert first.bincount().tolist() == [5, 5, 5, 4, 4]
    assert torch.equal(first, again) and not torch.equal(first, other)


def test_lambda_is_the_same_alone_and_in_a_padded_batch(name, space):
    y, weights = series(name, 3), torch.ones(3, 24)
    y[2], weights[1, :2], weights[1, 19:] = series(name, noise=1e-5), 0, 0
    together = tvf.fit(y, space, weights=weights)
    for i in range(3):
        assert_close(together.lam[i] / tvf.fit(y[i][weights[i] > 0], space).lam, 1)
    assert_same_fit(together, tvf.fit(y, space, together.lam, weights=weights), 0)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
@pytest.mark.parametrize(("name", "power"), [("euclidean", 1), ("wasserstein", 1), ("affine", 0)])
def test_automatic_lambda_finds_the_same_jumps_in_any_units(name, space, power, unit):
    y = series(name, 4)
    plain, scaled = tvf.fit(y, space), tvf.fit(unit * y, space)
    assert torch.equal(plain.jump_mask, scaled.jump_mask)
    assert_close(scaled.lam / unit**power / plain.lam, [1] * 4)


def test_the_grid_extends_only_for_series_that_need_it():
    y = torch.stack([normal(300), torch.linspace(0, 30, 300).sin() + torch.arange(300) / 3])
    cv = tvf.cross_validate(y, tvf.Euclidean(0))
    assert len(cv.lams) > 20 and cv.lam[1] < cv.lams[19, 1]
    assert cv.errors[20:, 0].isinf().all() and cv.errors[:, 1].isfinite().all()


def test_short_constant_tied_and_empty_series(name, space):
    y = series(name, n=6)
    for constant in y[:1], y[[0] * 9]:
        assert tvf.fit(constant, space).n_jumps == 0
    assert tvf.fit(y, space, t=[1] * 6).n_jumps == 0
    for n in 2, 3:
        assert tvf.cross_validate(y[:n], space).errors.isfinite().all()
    assert (
        tvf.fit(y[None][:0], space).lam.shape
        == tvf.fit(y[None][:0], space, n_jumps=1).lam.shape
        == (0,)
    )


def test_a_clean_step_is_found_with_no_lambda_given():
    assert tvf.fit([0] * 22 + [1] * 28, "euclidean").jumps.tolist() == [22]


def test_automatic_lambda_is_held_fixed_in_the_gradient():
    y = series("affine").requires_grad_()
    result = tvf.fit(y, "spd")
    fixed = tvf.fit(y, "spd", result.lam)
    assert torch.equal(*(torch.autograd.grad(r.values.sum(), y)[0] for r in (result, fixed)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gap": 6}, r"y is too short for gap=6"),
        ({"gap": 1, "folds": 3}, "4 or more"),
        ({"folds": 1}, "folds is 1"),
        ({"lams": []}, "lams has shape"),
        ({"lams": [1, -1]}, r"lams\[1\] is -1"),
    ],
)
def test_bad_cross_validation_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        tvf.cross_validate(normal(24), "euclidean", **options)


def test_n_jumps_gives_the_smallest_such_lambda(name, space):
    y, wanted = series(name, 4), torch.tensor([0, 1, 2, 7])
    result = tvf.fit(y, space, n_jumps=wanted)
    assert torch.equal(result.n_jumps, wanted)
    lower = result.lam * torch.logspace(np.log10(1 - 1e-3), -1, 12)[:, None]
    assert (tvf.fit_path(y, space, lower).n_jumps != wanted).all()
    assert_close(result.lam[2], tvf.fit(y[2], space, n_jumps=2).lam, 1e-12)


def test_n_jumps_has_a_closed_form_and_a_reproducible_float32_lambda(device):
    # The small step closes when each of its sides has moved by 2 * lam.
    y = tensor([0, 1, 9, 9], device).float()
    result = tvf.fit(y, "euclidean", n_jumps=1)
    assert 0.5 <= result.lam < 0.5005 and result.jumps.tolist() == [2]
    assert_same_fit(result, tvf.fit(y, "euclidean", result.lam), 0)
    assert tvf.fit(y, "euclidean", n_jumps=2).lam == 0


def test_n_jumps_looks_past_a_count_that_falls_again():
    y = normal(300, 12, 2)
    path = tvf.fit_path(y, "euclidean", torch.logspace(0, -2, 200))
    # Series that have 3 jumps, then 4, and then 3 again over a wide range, as λ falls.
    returned = ((path.n_jumps == 3) & (path.n_jumps.cummax(0).values > 3)).sum(0) > 10
    assert returned.any()
    smallest = path.lam.masked_fill(path.n_jumps != 3, torch.inf).amin(0)[returned]
    assert (tvf.fit(y[returned], "euclidean", n_jumps=3).lam <= smallest * 1.001).all()


@pytest.mark.parametrize(
    ("y", "asked", "given"), [([0, 1, 0], 1, 0), ([0, 1, 1, 3], 5, 2), ([1, 1], 1, 0)]
)
def test_an_impossible_count_gives_the_nearest_below(y, asked, given):
    with pytest.warns(UserWarning, match=f"exactly {asked} jumps, so it has {given}"):
        assert tvf.fit(y, "euclidean", n_jumps=asked).n_jumps == given


@pytest.mark.parametrize("options", [{"n_jumps": -1}, {"n_jumps": 1.5}, {"n_jumps": 1, "lam": 1}])
def test_bad_n_jumps(options):
    with pytest.raises(ValueError, match="n_jumps"):
        tvf.fit([0, 1, 2], "euclidean", **options)


def test_a_path_is_its_fits_in_order(name, space):
    y, lams, same = (
        series(name, 2),
        [0.1, 0, 1, 0.01],
        {"t": normal(24), "weights": torch.arange(24) % 4},
    )
    path = tvf.fit_path(y, space, lams, **same)
    assert path.values.shape == (4, *y.shape) and tvf.fit_path(y, space).lam.shape == (20, 2)
    for result, lam in zip(path, lams, strict=True):
        assert_same_fit(result, tvf.fit(y, space, lam, **same), 1e-12)


def test_hierarchy_ranks_the_jumps():
    path = tvf.fit_path([0, 1, 9, 9], "euclidean", [0.4, 5, 0.1, 3])
    assert path.hierarchy.tolist() == [0, 0.4, 3, 0]
