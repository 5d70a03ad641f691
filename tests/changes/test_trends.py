"""Trends, against exhaustive search, exact constructions and real series."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.optimize import isotonic_regression

import torchtvf as tvf
from benchmarks import detection, noise
from tests.cases import assert_close, at_precision, normal, tensor, to_space

NUMBERS = tvf.Euclidean(0)
NOISES = ["Independent", "AR(0.5)", "AR(0.8)", "Student t, 3 degrees of freedom"]


def lines(y, t, weights, jumps):
    """Fitted values and their misfit, by NumPy."""
    parts = np.split(np.arange(len(y)), jumps)
    fits = [np.polyfit(t[i], y[i], 1, w=weights[i] ** 0.5) for i in parts]
    values = np.concatenate([t[i, None] * a + b for i, (a, b) in zip(parts, fits, strict=True)])
    return values, weights @ ((values - y) ** 2).sum(1) / weights.sum()


@pytest.mark.parametrize("seed", range(6))
def test_lines_agree_with_an_exhaustive_search(seed, device):
    rng, n = np.random.default_rng(seed), 17
    y, t, weights = rng.normal(size=(n, 2)).cumsum(0), rng.random(n).cumsum(), rng.lognormal(size=n)
    every = (j for k in range(5) for j in itertools.combinations(range(3, n - 2), k))
    costs = {j: lines(y, t, weights, j)[1] for j in every if (np.diff(j) >= 3).all()}
    options = {"trend": True, "t": t, "weights": weights}
    for given, price in [
        ({"n_jumps": 2}, lambda j: costs[j] if len(j) == 2 else np.inf),
        ({"penalty": 0.1}, lambda j: costs[j] + 0.1 * len(j)),
    ]:
        best, found = (
            min(costs, key=price),
            tvf.detect(tensor(y, device), "euclidean", **given, **options),
        )
        assert tuple(found.jumps.tolist()) == best
        assert_close(found.objective, price(best))
        assert_close(found.values, lines(y, t, weights, best)[0])


@pytest.mark.parametrize(
    ("country", "years", "objective"),
    [("Russia", [1986, 1993, 2002], 0.41953817), ("USA", [1956, 1974, 2015], 0.14732797)],
)
def test_the_breaks_in_mortality(lives, country, years, objective):
    t, quantiles = lives[country]
    changes = tvf.detect(quantiles, "wasserstein", trend=True, n_jumps=3, t=t)
    assert changes.jump_times.tolist() == years
    assert_close(changes.objective / objective, 1, 1e-7)


def two_geodesics(name, space, jumps):
    a, b, c, d = to_space(name, normal(4, 6) / 2)
    start = c if jumps else space.geodesic(a, b, 0.99)  # A turn between two times.
    s = torch.linspace(0, 1, 40, dtype=torch.float64)
    return torch.cat([space.geodesic(a, b, 0.975 * s), space.geodesic(start, d, s + 0.01)])


@pytest.mark.parametrize("jumps", [False, True])
@pytest.mark.parametrize("count", [1, None])
def test_two_geodesics_are_recovered_exactly(name, space, jumps, count):
    y = two_geodesics(name, space, jumps)
    changes = tvf.detect(y, space, trend=True, n_jumps=count)
    assert changes.jumps.tolist() == [40]
    assert space.dist(changes.values, y).max() < 1e-7
    assert_close(
        tensor([row.slope for row in changes.segments()]), space.dist(y[[0, 40]], y[[1, 41]]), 1e-6
    )
    assert space.dist(changes.predict(7.25), space.geodesic(y[7], y[8], 0.25)) < 1e-7


def test_values_are_differentiable(name, space):
    for options in {"trend": True}, {"period": 4}, {"trend": True, "period": 4.5}:

        def outputs(x, weights, options=options):
            changes = tvf.detect(to_space(name, x), space, n_jumps=1, weights=weights, **options)
            return changes.values, changes.objective

        x = normal(20, 6) / 30 + (torch.arange(20) >= 10)[:, None] / 2
        inputs = x.requires_grad_(), normal(20).div(5).exp().requires_grad_()
        assert torch.autograd.gradcheck(outputs, inputs, atol=1e-5, fast_mode=True)


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("slope", [0.02, 30])
def test_false_alarms_about_a_line(kind, slope):
    assert detection.alarms_about(lambda i: slope * i, kind, 300, trend=True) <= 0.08


@pytest.mark.parametrize("space", ["spd", "sphere"])
def test_false_alarms_about_a_geodesic(space):
    y, (d, embed) = noise.unchanged("Independent", space, 60, 400), noise.SPACES[space]
    along = embed(torch.linspace(-1, 1, 400).double()[None, :, None] * torch.eye(d)[0])
    if space == "spd":
        y = along.sqrt() @ y @ along.sqrt()
    else:
        turned = torch.complex(y[..., 0], y[..., 1]) * torch.complex(along[..., 0], along[..., 1])
        y = torch.stack([turned.real, turned.imag, y[..., 2]], -1)
    assert (tvf.detect(y, space, trend=True).n_jumps > 0).sum() <= 5


def test_steps_and_turns_are_found():
    assert detection.found_on_a_line(3, 0, 5, 400) >= 0.96
    assert detection.found_on_a_line(0, 0.1, 15, 400) >= 0.85


@pytest.mark.parametrize(("step", "turn"), [(2, 0), (0, 0.1)])
def test_intervals_cover_steps_and_turns(step, turn):
    since = torch.arange(200) - 100
    y = normal(100, 200) + (step + turn * since) * (since >= 0)
    ends = torch.cat([c.jump_intervals() for c in tvf.detect(y, NUMBERS, trend=True, n_jumps=1)])
    assert ((ends[:, 0] <= 100) & (ends[:, 1] >= 100)).sum() >= 88


def test_a_long_series():
    y = (torch.arange(9000) % 3000 - 1500).abs() / 100 + normal(9000)
    for given in {}, {"n_jumps": 5}, {"penalty": 0.01}:
        found = tvf.detect(y, "euclidean", trend=True, **given).jumps
        assert (found - torch.arange(1500, 9000, 1500)).abs().max() < 100


@pytest.mark.parametrize("space", ["euclidean", "sphere"])
@pytest.mark.parametrize("model", [{"trend": True}, {"period": 7}, {"trend": True, "period": 7}])
def test_a_batch_with_gaps_is_fitted_as_each_series_alone(space, model):
    t = torch.arange(120)[normal(120).argsort()]
    x = normal(3, 120, 3) / 30 + tensor([2, 0, 0]) + (t[:, None] >= 70) * tensor([0, 1, 0])
    y = x + (t * 2 * torch.pi / 7).sin()[:, None] * ("period" in model) / 5
    y = y / y.norm(dim=-1, keepdim=True) if space == "sphere" else y
    kept = normal(3, 120, seed=1) < tensor([[9], [1], [0.5]])
    batch = tvf.detect(y.where(kept[..., None], torch.nan), space, t=t, nan_policy="omit", **model)
    for one, points, mask in zip(batch, y, kept, strict=True):
        alone = tvf.detect(points[mask], space, t=t[mask], **model)
        assert one.jump_times.tolist() == alone.jump_times.tolist() == [t[mask & (t >= 70)].min()]
        assert_close(one.values[mask], alone.values, 1e-7)
        assert_close(one.p_values.log(), alone.p_values.log(), 1e-4)
        assert_close(one.predict(t[mask]), alone.values, 1e-7)


def test_predictions_follow_the_lines_in_days():
    t = pd.to_datetime("2020-01-01") + pd.to_timedelta([0, 1, 1, 4, 10, 11, 15], "D")
    changes = tvf.detect([0, 2, 2, 8, 50, 49, 45], "euclidean", trend=True, n_jumps=1, t=t)
    asked = t[0] + pd.to_timedelta([-1, 0.5, 4, 8, 20], "D")
    assert_close(changes.predict(asked), [-2, 1, 8, 16, 40])
    assert_close(changes.predict(asked, "nearest"), [-2, 1, 8, 52, 40])
    assert_close(changes.predict(asked, "linear"), [-2, 1, 8, 36, 40])
    assert_close(tensor([[row.slope, row.jump] for row in changes.segments()]), [[2, 0], [1, 30]])


def test_a_far_date_in_a_coarser_unit_stays_on_the_line():
    t = pd.date_range("2020-01-01 12:00", periods=9, unit="ns")
    changes = tvf.detect(torch.arange(9).double(), "euclidean", trend=True, t=t)
    far = np.datetime64("2420-01-01")  # Nanoseconds end in 2262.
    assert_close(changes.predict(far), 146097 - 0.5)


def test_velocities_are_those_of_the_geodesics_at_their_means(name, space):
    y = two_geodesics(name, space, jumps=True)[:79]
    changes = tvf.detect(y[1:], space, trend=True, n_jumps=1)
    means = changes.values[[19, 58]]
    assert_close(changes.velocities, space.logmap(means, y[[21, 60]]), 1e-6)


@pytest.mark.parametrize("space", ["euclidean", "circle"])
def test_a_table_of_scalars_says_which_way_they_go(space):
    y = tensor([0, 1, 2, 3, 9, 9, 9, 9, 7, 5, 3, 1]) / 10
    table = tvf.detect(y, space, trend=True, n_jumps=2, min_size=4).segments()
    assert [line.split()[-1] for line in repr(table).splitlines()[1:]] == [
        "rises",
        "level",
        "falls",
    ]
    assert_close(tensor([row.slope for row in table]), [0.1, 0, 0.2])
    torch.save(table, file := io.BytesIO())
    assert repr(torch.load(io.BytesIO(file.getvalue()), weights_only=True)) == repr(table)


def test_quantiles_that_would_cross_are_pooled():
    levels = torch.linspace(-1, 1, 20).double()
    shrinking = torch.linspace(2, 0.5, 40).double()[:, None] * levels
    assert_close(tvf.detect(shrinking, "wasserstein", trend=True).predict(100), torch.zeros(20))

    y, t = tensor([9, 3, 1, 0.3, 0.1, 0.1])[:, None] * levels.exp() + levels / 3, np.arange(6.0)
    changes = tvf.detect(y, "wasserstein", trend=True, n_jumps=0)
    slope, start = np.polyfit(t, y.numpy(), 1)
    nearest = np.stack([isotonic_regression(start + slope * time).x for time in range(9)])
    assert_close(changes.values, nearest[:6])
    assert_close(changes.predict(range(9)), nearest)


@pytest.mark.parametrize("options", [{}, {"period": 7}, {"standardize": True}])
def test_rounding_is_no_change_in_a_line(options):
    i = torch.arange(300)[:, None]
    start, slope = 10 * normal(40, 1, 2).float(), normal(40, 1, 2, seed=1).float() / 100
    wave = (2 * torch.pi * i.double() / 7).sin().float() * ("period" in options)
    y = start + slope * i + wave
    changes = tvf.detect(y, "euclidean", trend=True, **options)
    assert not changes.n_jumps.any() and not changes.drifts.any()
    found = tvf.detect(y + 9 * (i >= 120), "euclidean", trend=True, **options).jump_mask
    assert found.nonzero()[:, 1].tolist() == [120] * 40


def test_a_line_that_rounds_to_a_few_stairs_has_no_change():
    slope = torch.logspace(-9, -1, 60).double()[:, None]
    for dtype in torch.float32, torch.float16:
        y = (1.3 + slope * torch.arange(300)).to(dtype)
        assert not tvf.detect(y, NUMBERS, trend=True).n_jumps.any()


def test_rounding_is_no_change_in_a_geodesic(name, space):
    a, b = to_space(name, normal(2, 6) / 2)
    y = space.geodesic(a, b, torch.linspace(0, 1e-5, 200).double())
    assert tvf.detect(at_precision(y, torch.float32), space, trend=True).n_jumps == 0


def test_noise_reveals_changes_below_the_rounding():
    i = torch.arange(20_000)
    pressure = 101_325 + 0.02 * normal(20_000) + 0.008 * (i >= 12_000)  # Floats are 0.008 apart.
    assert abs(tvf.detect(pressure.float(), "euclidean", trend=True).jumps.item() - 12_000) < 60
    beside_a_line = torch.stack([normal(20_000) / 99 + (i >= 2500) / 10, 1e6 + i / 999], 1)
    found = tvf.detect(beside_a_line.float(), "euclidean", trend=True, standardize=True)
    assert found.jumps.tolist() == [2500]


def test_angles_may_go_round_many_times():
    phase = torch.where(torch.arange(300) < 180, 0.2, -0.1).cumsum(0).double()
    changes = tvf.detect((phase + normal(300) / 10) % (2 * torch.pi), "circle", trend=True)
    assert abs(changes.jumps.item() - 180) < 4
    assert tvf.Circle().dist(changes.values, phase).max() < 0.1
    with pytest.warns(UserWarning, match="half way round"):
        tvf.detect(torch.stack([phase.cos(), phase.sin(), 0 * phase], 1), "sphere", trend=True)


def test_saving_keeps_the_model():
    y = normal(80, 2) + torch.arange(80).sub(50).abs()[:, None]
    t = pd.date_range("2020", periods=80, tz="Europe/Paris")
    changes = tvf.detect(y, "euclidean", trend=True, period=4, standardize=True, t=t)
    torch.save([changes, changes.segments()], file := io.BytesIO())
    opened, rows = torch.load(io.BytesIO(file.getvalue()))
    assert opened.segments() == rows == changes.segments() and repr(opened) == repr(changes)
    assert_close(opened.predict(t + pd.Timedelta("9h")), changes.predict(t + pd.Timedelta("9h")))


@pytest.mark.parametrize("n", [1, 2, 3, 6])
def test_tiny_series(n):
    changes = tvf.detect(torch.arange(n).double(), "euclidean", trend=True)
    assert changes.n_jumps == 0 and not changes.drifts and len(changes.segments()) == 1
    assert_close(changes.values, torch.arange(n))


@pytest.mark.parametrize(
    ("space", "options", "message"),
    [
        ("euclidean", {"period": 1}, "at least 2"),
        ("euclidean", {"period": 6}, "under two cycles"),
        ("euclidean", {"min_share": 3}, "below 1"),
        ("euclidean", {"min_share": 0.1, "n_jumps": 1}, "cannot go with"),
        ("euclidean", {"trend": True, "n_jumps": 3}, "min_size is 3"),
        ("simplex", {"standardize": True}, "columns of vectors"),
    ],
)
def test_bad_options(space, options, message):
    with pytest.raises(ValueError, match=message):
        tvf.detect(normal(10, 2).exp(), space, **options)


def test_trees_have_no_trend():
    with pytest.raises(ValueError, match="trend needs tangent"):
        tvf.detect([tvf.simulate.TREES[0]] * 4, tvf.TreeSpace(), trend=True)
