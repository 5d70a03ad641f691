"""What the calls and a `Fit` mean at order=2, and what they refuse."""

import io
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.isotonic import isotonic_regression

import torchtvf as tvf
from benchmarks import curves
from tests.cases import HalfSpace, Squares, assert_close, assert_same_fit, normal, tensor
from tests.curves.data import smooth

E = "euclidean"
ROOF = tensor([0, 1, 2, 3, 2, 1, 0])


def test_the_jumps_are_those_of_the_velocity():
    fit = tvf.fit(ROOF, E, 0, t=range(10, 24, 2), order=2)
    assert fit.order == 2 and tvf.fit(ROOF, E, 0).order == 1
    assert (fit.jumps.tolist(), fit.jump_times.tolist()) == ([3], [16])
    assert fit.jump_sizes.tolist() == pytest.approx([1])
    assert fit.segment_ids.tolist() == [0, 0, 0, 1, 1, 1, 1]
    assert [(row.start, row.end) for row in fit.segments()] == [(10, 14), (16, 22)]
    assert "order=2, lam=0, jumps=[3]" in repr(fit)
    assert_close(fit.predict([6, 11, 17, 26]), [-2, 0.5, 2.5, -2])


def test_missing_points_follow_the_geodesics():
    y = ROOF.clone()
    y[[0, 4, 6]] = torch.nan
    assert_close(tvf.fit(y, E, 0, order=2, nan_policy="omit").values, ROOF)


@pytest.mark.parametrize(
    ("t", "later"),
    [
        (pd.date_range("2020-01-01", periods=7, freq="2D"), np.datetime64("2520-01-01")),
        (pd.to_timedelta(range(0, 14, 2), "s"), np.timedelta64(182_621, "s")),
    ],
)
def test_dates_count_in_days_and_durations_in_seconds(t, later):
    fit, plain = (tvf.fit(ROOF, E, 0.1, t=times, order=2) for times in (t, range(0, 14, 2)))
    assert_same_fit(fit, plain)
    assert_close(fit.predict(later), plain.predict(182_621))


def test_the_loss_and_the_total_variation():
    t = [0, 1, 2, 3, 5, 7, 9]
    assert tvf.total_variation(ROOF, E, order=2, t=t) == 1.5
    assert tvf.loss(ROOF, ROOF + 1, E, 2, order=2, t=t) == pytest.approx(4)
    assert tvf.total_variation(ROOF, E, order=2, t=[0, 1, 2, 2, 3, 4, 5]) == torch.inf
    assert tvf.nn.TVFrechetLoss(E, 2, order=2, normalize=False)(ROOF, ROOF + 1) == pytest.approx(11)


def test_the_layer_is_the_fit_with_steps_of_one():
    y = smooth("affine", 2)
    layer = tvf.nn.TVDenoise("spd", 0.4, order=2, normalize=False)
    assert_close(layer(y), tvf.fit(y, "spd", 0.4 / 20, order=2).values)
    assert "order=2" in repr(layer) and pickle.loads(pickle.dumps(layer)).order == 2


@pytest.mark.parametrize("name", ["euclidean", "sphere"])
def test_a_number_of_kinks(name, space):
    assert tvf.fit(smooth(name, 2), space, n_jumps=[1, 3], order=2).n_jumps.tolist() == [1, 3]


def test_cross_validation_predicts_along_the_curve():
    line = torch.arange(30.0, dtype=torch.float64)
    assert tvf.cross_validate(line, E, [1.0], order=2).errors.max() < 1e-20
    assert tvf.cross_validate(line, E, [1.0]).errors.min() > 1
    y = smooth("sphere", n=40)
    assert tvf.fit(y, "sphere", order=2).lam == tvf.cross_validate(y, "sphere", order=2).lam


@pytest.mark.parametrize("truth", [curves.sines, curves.kinks])
def test_the_default_lam_beats_steps_and_local_linear_regression(truth):
    steps, curve, local_linear = curves.simulated(truth, runs=40)
    assert curve <= 0.8 * steps and curve <= local_linear


def test_crossing_quantiles_are_projected_with_a_warning():
    y = tensor([4, 1, 0.2, 0.1, 0.05])[:, None] * tensor([-1, 0, 2])
    with pytest.warns(UserWarning, match="quantiles cross.*not exact"):
        fit = tvf.fit(y, "wasserstein", 100, order=2)
    line = tvf.fit(y, E, 100, order=2).values
    assert_close(fit.values, np.array([isotonic_regression(row) for row in line.numpy()]))
    assert_close(fit.objective, tvf.loss(fit.values, y, "wasserstein", 100, order=2))
    assert fit.error_bound == torch.inf and (fit.predict([9.5]).diff() >= 0).all()


def test_a_curve_that_leaves_a_users_chart_is_an_error():
    with pytest.raises(ValueError, match=r"curve of y leaves Squares.*at y\[4\].*order=1"):
        tvf.fit([2, 1, 0.4, 0.3, 0.2], Squares(), 100, order=2)


@pytest.mark.parametrize("name", ["euclidean", "affine"])
@pytest.mark.parametrize("n", [1, 2])
def test_one_or_two_points_are_their_own_curve(name, space, n):
    y = smooth(name)[:n]
    fit = tvf.fit(y, space, 1.0, order=2)
    assert_close(fit.values, y)
    assert_close(fit.refit(), y)
    assert_close(fit.predict(0.5), space.geodesic(y[0], y[-1], 0.5))
    assert fit.jump_sizes.shape == (0,) and tvf.lambda_max(y, space, order=2) == 0


def test_an_empty_batch():
    fit = tvf.fit(torch.zeros(0, 5, 2), E, 0.1, order=2)
    assert fit.values.shape == fit.refit().shape == (0, 5, 2)
    assert fit.predict([1.5]).shape == (0, 1, 2) and fit.confidence_radius().shape == (0, 5)


def test_single_precision_keeps_its_dtype():
    y = smooth("affine")
    fit, exact = (tvf.fit(x, "spd", 0.05, order=2) for x in (y.float(), y))
    for answer in tvf.Fit.refit, lambda f: f.predict([2.5]), lambda f: f.jump_sizes:
        torch.testing.assert_close(answer(fit), answer(exact).float(), rtol=1e-4, atol=1e-5)


class NoTransport(tvf.Space):
    ndim = 1
    dist, _heading, logmap, expmap = (
        getattr(HalfSpace, name) for name in ("dist", "_heading", "logmap", "expmap")
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tvf.fit(ROOF, E, 1, order=3), "order is 3"),
        (lambda: tvf.fit(ROOF, E, 1, order=0), "order"),
        (lambda: tvf.fit(tvf.simulate.TREES[:3], "tree", 1, order=2), "no velocities"),
        (lambda: tvf.fit(smooth("own"), NoTransport(), 1, order=2), "parallel transport"),
        (lambda: tvf.fit(ROOF, E, 1, order=2, edge_weights=2), "edge_weights price"),
        (lambda: tvf.fit(ROOF, E, 1, order=2, solver="proximal"), "three points"),
        (lambda: tvf.nn.TVFrechetLoss(E, 1, order=2, dims=2), "an image"),
        (lambda: tvf.fit(ROOF, E, 1, order=2).predict(torch.inf), "t is infinite"),
        (lambda: tvf.fit(smooth("affine"), "spd", 1, order=2).predict(1e9), "too far"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_curve_is_drawn_as_one_line():
    y = ROOF + normal(7) / 9
    fit = tvf.fit(y, E, 0.1, order=2)
    for options, values in ({"band": 0.9}, fit.values), ({"refit": True}, fit.refit()):
        figure = fit.plot(**options)
        [line] = (x for x in figure.axes[0].lines if len(x.get_ydata()) == 7 and x.get_ls() == "-")
        assert line.get_drawstyle() == "default" and np.allclose(line.get_ydata(), values)
        assert "1 kink at" in figure.get_suptitle() + figure.axes[0].get_title()


def test_a_curve_is_saved_whole():
    stored = torch.load(Path(__file__).parents[1] / "stored" / "format-19.pt")
    torch.save(tvf.fit(ROOF, E, 0, t=range(10, 24, 2), order=2), file := io.BytesIO())
    for fit in stored, torch.load(io.BytesIO(file.getvalue())):
        assert fit.order == 2 and fit.__getstate__()["format"] == 19
        assert_close(fit.predict([6, 17]), [-2, 2.5])
        assert_close(fit.jump_sizes, [1])
