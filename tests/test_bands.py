"""Draws, the radius of the error band, and its picture."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from benchmarks import bands
from tests.cases import Squares, assert_close, normal, series
from torchtvf._plot import plot_steps
from torchtvf._results.bands import bootstrap

E, N = "euclidean", 60
STEP = 4.0 * (torch.arange(N) >= 30).double()[:, None]
Y = STEP + normal(N, 2)
CALLS = {
    "fit": lambda y, unit=1, **given: tvf.fit(y, E, 0.2 * unit, **given),
    "curve": lambda y, unit=1, **given: tvf.fit(y, E, 0.5 * unit, order=2, **given),
    "detect": lambda y, unit=1, **given: tvf.detect(y, E, **given),
    "trend": lambda y, unit=1, **given: tvf.detect(y, E, n_jumps=1, trend=True, **given),
}
every_call = pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)


def count_changes(curves):
    return (curves.diff(dim=1) != 0).flatten(2).any(2).sum(1)


@pytest.mark.parametrize("curve", bands.CURVES)
@pytest.mark.parametrize("method", bands.METHODS)
@pytest.mark.parametrize("noise", ["Independent", "AR(0.5), gap=4"])
def test_a_band_covers_the_true_curve_and_is_not_too_wide(method, curve, noise):
    found = bands.rates(method, "Vectors", curve, noise, runs=12, seed=1, draws=39)
    assert found.covered >= bands.NOISES[noise].least
    assert found.width <= (bands.NOISES[noise].most or np.inf)


@pytest.mark.parametrize("place", ["SPD", "Sphere", "Distributions"])
def test_a_band_covers_a_curve_in_other_spaces(place):
    found = bands.rates("detect", place, "smooth", "Independent", runs=6, seed=1, draws=39)
    assert found.covered >= 0.88 and found.width <= 2.5


@pytest.mark.parametrize("gap", [0, 3])
def test_the_radius_of_a_mean_is_the_textbook_one(gap):
    y = normal(20, 400 + gap).unfold(1, gap + 1, 1).sum(2)[..., None]
    radius = tvf.detect(y, E, n_jumps=0, gap=gap).confidence_radius(draws=99)
    assert 0.85 < radius.median() / (1.96 * (gap + 1) / 400**0.5) < 1.3


@pytest.mark.parametrize("lam", [0, 100])
def test_a_band_covers_where_lam_is_far_too_small_or_large(lam):
    truth = 2 * torch.linspace(0, 6, 150).double().sin()[:, None]
    fit = tvf.fit(truth + normal(10, 150, 1), E, lam)
    assert ((fit.values - truth).abs()[..., 0] <= fit.confidence_radius(draws=39)).sum() > 1275


def test_a_band_is_wider_where_the_noise_is():
    y = 9 * STEP + normal(20, N, 1) * (1 + STEP)
    radius = tvf.detect(y, E, n_jumps=1, gap=0).confidence_radius(draws=39)
    assert 3.5 < radius[:, 45].median() / radius[:, 15].median() < 7


def test_draws_are_points_of_the_space(name, space):
    y = series(name, n=10)
    for result in tvf.fit(y, space, 0.1), tvf.detect(y, space, n_jumps=1):
        curves = result.resample(2)
        assert curves.shape == (2, *y.shape) and not curves[0].equal(curves[1])
        assert tvf.total_variation(curves, space).isfinite().all()  # It refuses other points.


def test_draws_stay_in_a_users_space_that_has_an_edge():
    assert (tvf.fit(normal(N).square(), Squares(), 0.01).resample(20) >= 0).all()


@every_call
def test_a_seed_decides_the_draws_and_nothing_else(call):
    result = call(Y.clone().requires_grad_())
    states = torch.get_rng_state(), np.random.get_state()  # noqa: NPY002
    curves = result.resample(5, seed=3)
    assert curves.equal(result.resample(5, seed=3)) and not curves.equal(result.resample(5))
    assert not curves.requires_grad and not result.confidence_radius(draws=19).requires_grad
    assert torch.get_rng_state().equal(states[0])
    np.testing.assert_equal(np.random.get_state(), states[1])  # noqa: NPY002


@every_call
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(call, unit):
    # The λ of a curve is a distance times a time.
    t, of_lam = torch.arange(N).double() / unit, 1 if call is CALLS["curve"] else unit
    scaled = call(unit * Y, of_lam, t=t).confidence_radius(draws=19)
    assert_close(scaled / unit, call(Y).confidence_radius(draws=19), 1e-6)


def test_a_standardised_column_keeps_its_own_unit():
    unit = torch.tensor([1, 1e6]).double()
    plain, scaled = (tvf.detect(y, E, standardize=True).resample(5) for y in (Y, Y * unit))
    assert_close(scaled / unit, plain)


@every_call
@pytest.mark.parametrize("gap", [0, 2])
def test_order_padding_batches_and_slices_do_not_matter(call, gap, monkeypatch):
    alone = call(Y)
    curves, radius = alone.resample(19, gap=gap), alone.confidence_radius(draws=19, gap=gap)
    order = np.random.default_rng(0).permutation(N + 3)
    t = pd.to_datetime([*pd.date_range("2020", periods=N), None, None, None])
    y = torch.cat([torch.stack([Y.flip(0), Y]), torch.full((2, 3, 2), torch.nan)], 1)
    batch, back = call(y[:, order], t=t[order], nan_policy="omit"), order.argsort()[:N]
    monkeypatch.setattr(bootstrap, "_CPU_SLICE", 7 * y[0].numel())
    assert_close(batch.resample(19, gap=gap)[:, 1, back], curves, 1e-6)
    assert_close(batch.confidence_radius(draws=19, gap=gap)[1, back], radius, 1e-6)


@every_call
def test_tied_times_share_their_draws_and_radius_in_the_callers_dtype(call):
    result = call((Y + torch.arange(N)[:, None] / 4).float(), t=torch.arange(N) // 2)
    curves, radius = result.resample(3), result.confidence_radius(draws=19)
    assert curves.dtype == radius.dtype == torch.float32
    assert curves[:, ::2].equal(curves[:, 1::2]) and radius[::2].equal(radius[1::2])


def test_draws_keep_the_calls_options():
    assert (count_changes(tvf.detect(Y, E, n_jumps=3).resample(9)) == 3).all()
    halves = tvf.detect(Y.roll(20, 0), E, n_jumps=1, min_size=30).resample(9)
    assert (halves[:, 29] != halves[:, 30]).all()
    edges = torch.full((N,), torch.inf).index_fill(0, torch.tensor(7), 0)
    forced = pickle.loads(pickle.dumps(tvf.fit(Y, E, 0.1, edge_weights=edges))).resample(9)
    assert (count_changes(forced) == 1).all() and (forced[:, 6] != forced[:, 7]).all()
    spiked = Y.index_fill(0, torch.tensor(9), 1e4)
    assert tvf.fit(spiked, E, 0.2, huber=2).confidence_radius(draws=19)[:20].max() < 2
    path = tvf.fit_path(Y, E, [100, 0]).resample(3)
    assert count_changes(path.flatten(0, 1)).tolist() == [0, N - 1] * 3


@pytest.mark.parametrize("space", [E, "circle"])
def test_a_cycle_is_no_noise(space):
    wave = torch.arange(N).mul(torch.pi / 3).sin()
    changes = tvf.detect(STEP[:, 0] / 4 + wave + normal(N) / 100, space, period=6)
    assert 0.002 < changes.confidence_radius(draws=39).median() < 0.01


@pytest.mark.parametrize("call", [tvf.fit, tvf.detect])
def test_gap_is_the_calls_by_default(call):
    result = call(Y, E, gap=3)
    assert result.resample(3).equal(result.resample(3, gap=3))
    assert not result.resample(3).equal(result.resample(3, gap=0))
    assert result.resample(3, gap="auto").equal(result.resample(3, gap=0))  # The noise is white.


def test_an_empty_batch_has_empty_draws():
    fit = tvf.fit(torch.zeros(0, 5, 2), E, 0.1)
    assert fit.resample(3).shape == (3, 0, 5, 2) and fit.confidence_radius().shape == (0, 5)


def test_stored_fits_keep_what_draws_need_or_say_that_they_do_not():
    stored = Path(__file__).parent / "stored"
    fit = torch.load(stored / "format-18.pt")  # With gap=1, and a jump allowed only into point 5.
    curves = fit.resample(5)
    assert curves.equal(fit.resample(5, gap=1)) and not curves.equal(fit.resample(5, gap=0))
    assert (count_changes(curves) == 1).all() and (curves[:, 4] != curves[:, 5]).all()
    old = torch.load(stored / "format-7.pt")
    with pytest.warns(UserWarning, match="saved before fits kept their gap"):
        pickle.loads(pickle.dumps(old)).resample(2)


TREES = [tvf.simulate.TREES[k] for k in (0, 0, 2, 2)]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.resample(0), "draws is 0"),
        (lambda fit: fit.resample(seed=-1), "seed is -1"),
        (lambda fit: fit.resample(gap=15), "too short for gap=15.*14 at most"),
        (lambda fit: fit.resample(10**12), "Take fewer"),
        (lambda fit: fit.confidence_radius(95), "level is 95"),
        (lambda fit: fit.confidence_radius(0.999), "draws=999 or more"),
        (lambda fit: fit.plot(band=1), "band is 1"),
        (lambda fit: fit.plot(band=0.9, refit=True), "Drop one"),
        (lambda fit: fit.plot(view="quantiles"), "draws distributions"),
        (lambda _: tvf.fit([1.0], E, 0.1).resample(), "one observation"),
        (lambda _: tvf.fit(TREES, "tree", 0.1).resample(), "needs tangent vectors"),
        (lambda _: tvf.fit(normal(9, 7), E, 0.1).plot(band=0.9), "heat map.*confidence_radius"),
        (lambda _: tvf.fit(series("affine"), "spd", 0.1).plot(band=0.9), "heat map"),
    ],
)
def test_a_refusal_gives_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call(CALLS["fit"](Y))


def shaded(panel):
    """The lowest and highest point of each band."""
    fills = [c for c in panel.collections if c.get_alpha() == 0.25]
    heights = [np.concatenate([path.vertices[:, 1] for path in c.get_paths()]) for c in fills]
    return np.array([(y.min(), y.max()) for y in heights])


@every_call
def test_the_band_of_scalars_is_their_radius(call):
    result = call(Y[:, 0].flip(0), t=-torch.arange(N))
    values, radius = result.values, result.confidence_radius(0.9)
    expected = [[(values - radius).min(), (values + radius).max()]]
    np.testing.assert_allclose(shaded(result.plot(band=0.9).axes[0]), expected)


def test_each_line_has_a_band_of_its_own_width():
    figure = tvf.detect(normal(N, 2) * torch.tensor([1, 1e-3]), E, n_jumps=0).plot(band=0.95)
    loud, quiet = (np.ptp(shaded(panel)) for panel in figure.axes[:2])
    assert 500 < loud / quiet < 2000


def test_a_band_of_angles_does_not_go_round_the_circle():
    changes = tvf.detect((normal(N) - normal(N).mean()) % 360, tvf.Circle(360), n_jumps=0)
    assert 0.2 < np.ptp(shaded(changes.plot(band=0.95).axes[0])) < 2


def test_a_fan_draws_and_shades_five_quantiles():
    uniform = (torch.arange(20) + 0.5) / 20 + normal(N, 1) / 100
    figure = tvf.detect(uniform, "wasserstein", n_jumps=0).plot(view="quantiles", band=0.95)
    middles = shaded(figure.axes[0]).mean(1)
    np.testing.assert_allclose(middles, [0.1, 0.25, 0.5, 0.75, 0.9], atol=0.01)


def test_a_trend_breaks_at_its_jumps_and_a_curve_does_not():
    quantiles = Y[:, :1] + torch.arange(4)
    track = tvf.detect(quantiles, "wasserstein", n_jumps=1, trend=True)._track()
    for curve, view in (False, None), (True, None), (True, "quantiles"):
        figure = plot_steps(track._replace(curve=curve), None, "", None, None, view)
        lines = [line for axes in figure.axes for line in axes.lines if line.get_zorder() == 3]
        assert {len(line.get_ydata()) for line in lines} == {N + (not curve)}
        assert ("turn" in [axes.get_ylabel() for axes in figure.axes]) == curve
