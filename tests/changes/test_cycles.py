"""Cycles, and how a period is read, against exact constructions and real series."""

import datetime as dt
import io
import pickle
import zipfile
from pathlib import Path

import geoopt
import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from benchmarks import detection
from tests.cases import assert_close, normal, tensor, to_space

E, NUMBERS = "euclidean", tvf.Euclidean(0)
HOURS = pd.date_range("2021-03-01", periods=24 * 60, freq="h")
NOISES = ["Independent", "AR(0.5)", "AR(0.8)", "Student t, 3 degrees of freedom"]


@pytest.mark.parametrize("kind", NOISES)
@pytest.mark.parametrize("wave", [np.sin, lambda x: np.sign(np.sin(x + 0.1))])
def test_false_alarms_on_a_cycle(kind, wave):
    assert detection.alarms_about(lambda i: 3 * wave(np.pi * i / 6), kind, 200, period=12) <= 0.08


def test_a_cycle_is_left_out_and_its_changes_stay():
    cycle = (2 * torch.pi * torch.arange(2000) / 80.37).sin() + 0.3 * normal(2000)
    assert tvf.detect(cycle, "euclidean", period=80.37).n_jumps == 0
    level = 1.0 * (torch.arange(2000) >= 1020)
    cycle[77] = 1e6
    assert tvf.detect(cycle + level, "euclidean", period=80.37).jumps.tolist() == [1020]
    exact = tvf.detect([0, 3, -3] * 4 + [9, 12, 6] * 3 + [9], "euclidean", period=3, n_jumps=1)
    assert_close(exact.values, [0] * 12 + [9] * 10, 1e-8)


@pytest.mark.parametrize(("frequency", "period"), [("MS", 12), ("B", 5), ("h", 24), ("D", 7)])
def test_a_period_counts_the_steps_of_dates_with_gaps(frequency, period):
    step = np.delete(np.arange(200), [9, 50, 51, 52])
    y = normal(196).numpy() / 10 + 5 * (step % period == 1)
    t = pd.date_range("2001-01-01", periods=200, freq=frequency)[step]
    assert tvf.detect(y, "euclidean", t=t, period=period).objective < 0.012


def test_the_unemployed_without_their_seasons(shared):
    table = pd.read_csv(shared / "us-unemployment.csv", index_col=0, parse_dates=True)
    last = tvf.detect(table, "simplex", period=12, t="index").jump_times[-1]
    assert pd.Timestamp("2008-10-01") <= last <= pd.Timestamp("2009-01-31")


def seasonal(turns, step=2.0, size=3.0, seed=0):
    """A sine of so many turns, in noise, with a step after three fifths of the points."""
    n = len(turns)
    wave = size * np.sin(2 * np.pi * np.asarray(turns))
    return wave + step * (np.arange(n) >= 3 * n // 5) + normal(n, seed=seed).numpy()


def days(t):
    return np.asarray((t - t[0]) / pd.Timedelta("1D"))


def assert_the_step(changes, read_as):
    assert f"period={read_as}," in repr(changes)
    assert changes.n_jumps == 1 and abs(changes.jumps - 3 * len(changes.values) // 5) <= 8


def delayed(t, where, by):
    return t.where(~np.isin(np.arange(len(t)), where), t + pd.Timedelta(by))


ODD_HOURS = {
    "ten minutes late": delayed(HOURS, 500, "10min"),
    "half an hour late": delayed(HOURS, 500, "30min"),
    "the first and last early": delayed(HOURS, [0, 1439], "-20min"),
    "one in twenty late": delayed(HOURS, range(7, 1440, 20), "25min"),
    "extra readings": HOURS.union(HOURS[100::200] + pd.Timedelta("30min")),
    "restarts": HOURS + pd.to_timedelta(np.arange(1440) // 100 * 20, "min"),
    "in a zone": delayed(HOURS, 500, "10min").tz_localize("UTC").tz_convert("Europe/Berlin"),
    "durations": delayed(HOURS, 500, "10min") - HOURS[0],
}


@pytest.mark.parametrize("odd", ODD_HOURS)
def test_a_period_counts_steps_despite_a_few_odd_times(odd):
    t = ODD_HOURS[odd]
    changes = tvf.detect(seasonal(days(t)), E, t=t, period=24)
    assert_the_step(changes, "24 steps of 1 h")
    assert np.abs(changes.cycle.numpy() - 3 * np.sin(2 * np.pi * days(t))).mean() < 0.15


@pytest.mark.parametrize("unit", [1e-9, 0.25, 60])
def test_steps_do_not_depend_on_the_unit_of_time(unit):
    t = np.arange(480) + 0.3 * (np.arange(480) == 77)
    y = seasonal(t / 24)
    assert_the_step(tvf.detect(y, E, t=t * unit, period=24), f"24 steps of {unit:g}")


def test_each_series_keeps_the_unit_that_explains_it():
    t = ODD_HOURS["ten minutes late"]
    y = np.stack([seasonal(days(t) * 24 / 7), seasonal(days(t) / 7), seasonal(days(t), size=0)])
    batch = tvf.detect(y, NUMBERS, t=t, period=7)
    for one, read_as in zip(batch, ["7 steps of 1 h", "7 d", "7 steps of 1 h"], strict=True):
        assert_the_step(one, read_as)
    assert "period=7 d or 7 steps of 1 h," in repr(batch)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "Asia/Tokyo", "America/Los_Angeles"])
@pytest.mark.parametrize("as_python", [False, True])
def test_business_days_count_in_their_own_zone(zone, as_python):
    t = pd.bdate_range("2015", periods=1305, tz=zone)
    y = seasonal(np.arange(1305) / 261, step=0)
    changes = tvf.detect(y, E, t=list(t.to_pydatetime()) if as_python else t, period=261)
    assert changes.n_jumps == 0 and "period=261 steps of 1 business day," in repr(changes)


def test_business_days_in_a_zone_may_still_have_a_period_in_calendar_days():
    t = pd.bdate_range("2015", periods=1305, tz="Europe/Berlin")
    changes = tvf.detect(seasonal(days(t) / 365.25), E, t=t, period=365.25)
    assert_the_step(changes, "365.25 steps of 1 d")


def test_a_saturday_among_business_days():
    t = pd.bdate_range("2015", periods=1305).union(pd.to_datetime(["2016-06-04"]))
    changes = tvf.detect(seasonal(days(t) / 365.25), E, t=t, period=261)
    assert_the_step(changes, "261 steps of 1 business day")


@pytest.mark.parametrize("years", [10, 40])
@pytest.mark.parametrize(("period", "read_as"), [(23, "23 steps of 16 d"), (365.25, "365.25 d")])
def test_dates_that_start_again_each_year(years, period, read_as):
    starts = pd.date_range("1984", periods=years, freq="YS").repeat(23)
    t = starts + pd.to_timedelta(np.tile(16 * np.arange(23), years), "D")
    assert_the_step(tvf.detect(seasonal(days(t) / 365.25), E, t=t, period=period), read_as)


YEAR = [365.25, dt.timedelta(365.25), pd.Timedelta(days=365.25), np.timedelta64(8766, "h")]


@pytest.mark.parametrize("period", YEAR, ids=repr)
def test_a_year_on_a_random_part_of_regular_dates(period):
    t = pd.date_range("2001", periods=460, freq="8D")[np.random.default_rng(0).random(460) < 0.4]
    assert_the_step(tvf.detect(seasonal(days(t) / 365.25), E, t=t, period=period), "365.25 d")


@pytest.mark.parametrize(
    ("frequency", "n", "period"), [("W", 80, 52), ("MS", 20, 12), ("h", 40, 24)]
)
def test_under_two_cycles_are_not_read_in_another_unit(frequency, n, period):
    t = pd.date_range("2001", periods=n, freq=frequency)
    with pytest.raises(ValueError, match=f"spans only {n} steps of .* under two cycles"):
        tvf.detect(seasonal(np.arange(n) / period), E, t=t, period=period)


@pytest.mark.parametrize("local", [False, True])
def test_a_duration_follows_daylight_saving_if_the_data_do(local):
    t = HOURS.tz_localize("UTC").tz_convert("Europe/Berlin")
    y = seasonal(days(t.tz_localize(None) if local else t), size=9)
    changes = tvf.detect(y, E, t=t, period=dt.timedelta(1))
    assert_the_step(changes, "1 d of local time" if local else "1 d")


@pytest.mark.parametrize("n", range(110, 122))
def test_a_year_of_days_holds_twelve_months(n):
    t = pd.date_range("2001", periods=n, freq="MS")
    changes = tvf.detect(np.arange(n) % 2, E, t=t, period=dt.timedelta(365.25), n_jumps=0)
    assert changes.objective < 0.01  # Without the sixth harmonic it would be a quarter.


def test_a_duration_on_irregular_durations():
    seconds = np.random.default_rng(0).uniform(0, 10, 400).round(6)
    t = pd.to_timedelta(np.sort(seconds), "s")
    y = seasonal(np.sort(seconds) / 0.25)
    assert_the_step(tvf.detect(y, E, t=t, period=pd.Timedelta("250ms")), "250 ms")


@pytest.mark.parametrize(
    "period", [[24, 168], (168, dt.timedelta(1)), np.array([1, 7], "m8[D]"), tensor([24, 168, 24])]
)
def test_a_day_and_a_week_are_recovered_exactly(period):
    def cycle(hour):
        return np.sin(np.pi * hour / 12) + np.cos(np.pi * hour / 2) + np.cos(np.pi * hour / 84) / 2

    hour = np.arange(600)
    changes = tvf.detect(
        cycle(hour) + 5 * (hour >= 250), E, t=HOURS[:600], period=period, n_jumps=1
    )
    assert_close(changes.values, 5.0 * (hour >= 250))
    assert_close(changes.cycle, cycle(hour))
    later = np.array([-30.5, 7.25, 1000])
    asked = HOURS[0] + pd.to_timedelta(later, "h")
    assert_close(changes.predict(asked, cycle=True), cycle(later) + 5 * (later > 250))
    assert_close(changes.predict(asked), [0, 0, 5])


def test_a_week_and_a_year():
    t = pd.date_range("2015", periods=1461)
    y = seasonal(days(t) / 365.25) + 4 * (t.day_of_week == 6)
    changes = tvf.detect(y, E, t=t, period=[7, 365.25])
    assert_the_step(changes, "7 steps of 1 d and 365.25 steps of 1 d")


@pytest.mark.parametrize(
    ("frequency", "zone", "period", "steps"),
    [
        ("MS", None, 12, 12),
        ("MS", "Asia/Tokyo", np.timedelta64(1, "Y"), 12),
        ("QS", None, 4, 4),
        ("B", "Europe/Berlin", 5, 5),
        ("D", "Europe/Berlin", 7, 7),
    ],
)
def test_a_forecast_counts_the_calendars_steps(frequency, zone, period, steps):
    t = pd.date_range("2001-01-01", periods=400, freq=frequency, tz=zone)
    y = np.arange(400) % steps * 1.0
    changes = tvf.detect(y[:200], E, t=t[:200], period=period, n_jumps=0)
    assert_close(changes.predict(t, cycle=True), y, 1e-6)


@pytest.mark.parametrize("trend", [False, True])
def test_the_cycle_is_tangent_at_the_values(name, space, trend):
    (a, b), i, order = to_space(name, normal(2, 6) / 2), torch.arange(48.0), normal(48).argsort()
    line = 0.2 + (i.double() / 100 if trend else (i >= 24).double() / 2)
    wave = (torch.pi * i.double() / 3).sin() / 8
    y, level = (space.geodesic(a, b, s)[order] for s in (line + wave, line))
    changes = tvf.detect(y, space, t=order, period=6, trend=trend, n_jumps=int(not trend))
    assert space.dist(changes.values, level).max() < 1e-6
    assert_close(changes.cycle, space.logmap(changes.values, y), 1e-6)
    assert space.dist(changes.predict(order, cycle=True), y).max() < 1e-6


class Positive(tvf.Space):
    ndim = 0

    def to_chart(self, x):
        return x.log()[..., None]

    def from_chart(self, v):
        return v[..., 0].exp()


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_tangents_in_a_chart_of_ones_own(mode):
    i = torch.arange(24).double()
    line, wave = i / 10, (torch.pi * i / 2).cos()
    with mode():
        changes = tvf.detect((line + wave).exp(), Positive(), trend=True, period=4, n_jumps=0)
        assert_close(changes.cycle, line.exp() * wave)
        assert_close(changes.velocities, [line.mean().exp() / 10])


@pytest.mark.parametrize(
    "ball", [geoopt.PoincareBall(0.7), geoopt.Scaled(geoopt.PoincareBall(), 2)]
)
def test_tangents_in_a_geoopt_manifold(ball):
    a, b, i = tensor([0.1, 0.3]), tensor([-0.4, 0.1]), torch.arange(24).double()[:, None]
    y = ball.expmap(a, (i / 30 + (torch.pi * i / 2).cos() / 9) * ball.logmap(a, b))
    changes = tvf.detect(y, ball, trend=True, period=4, n_jumps=0)
    assert_close(ball.expmap(changes.values, changes.cycle), y, 1e-4)


def test_a_batch_with_its_own_times_ties_gaps_and_units():
    step = torch.arange(120).repeat_interleave(2)[normal(240).argsort()]
    t = np.datetime64("2020-01-01T00") + (step * torch.tensor([[1], [24]])).numpy().astype("m8[h]")
    units, wave = tensor([1e-3, 1e4]), (torch.pi * step.double() / 4).sin()[:, None]
    y = ((wave + step[:, None].double() / 50 + 3 * (step[:, None] >= 70)) * units).repeat(2, 1, 1)
    holes = y.where(normal(2, 240, 1) < 1, torch.nan)
    options = {"trend": True, "standardize": True, "nan_policy": "omit", "n_jumps": 1}
    changes = tvf.detect(holes, E, t=t, period=8, **options)
    seen = holes.isfinite().all(2)
    assert "period=8 steps of 1 h or 8 steps of 1 d," in repr(changes)
    assert_close(changes.cycle / units, wave.expand(2, 240, 2))
    assert_close((changes.values + changes.cycle)[seen] / units, y[seen] / units)
    assert_close(changes.predict(t, cycle=True)[seen] / units, y[seen] / units)
    assert_close(changes[0].velocities / units, torch.full((2, 2), 24 / 50).double(), 1e-6)
    assert_close(changes[1].cycle / units, wave.expand(240, 2))


def test_the_cycle_and_the_velocities_are_differentiable():
    def outputs(x):
        changes = tvf.detect(to_space("sphere", x), "sphere", n_jumps=0, trend=True, period=4)
        return changes.cycle, changes.velocities, changes.predict([2.5, 30], cycle=True)

    assert torch.autograd.gradcheck(outputs, normal(12, 6).div(9).requires_grad_(), fast_mode=True)


def test_without_a_period_or_a_series():
    plain = tvf.detect([0, 0, 1, 1], E, n_jumps=1)
    assert plain.cycle is None and plain.velocities is None
    assert plain.predict([0, 9], cycle=True).tolist() == [0, 1]
    empty = tvf.detect(torch.zeros(0, 9, 2), E, period=3, trend=True)
    assert empty.cycle.shape == (0, 9, 2) and empty.predict([1], cycle=True).shape == (0, 1, 2)


def test_saving_keeps_how_the_periods_were_read():
    t = ODD_HOURS["in a zone"]
    y = np.stack([seasonal(days(t) * 24 / 7), seasonal(days(t) / 7)])
    changes = tvf.detect(y, NUMBERS, t=t, period=[7, pd.Timedelta("1D")])
    torch.save(changes, file := io.BytesIO())
    opened = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    assert repr(opened) == repr(changes) and opened.cycle.equal(changes.cycle)


@pytest.mark.parametrize("what", ["cycle", "cycle at uneven times", "cycles of a batch"])
def test_an_older_result_has_the_cycle_that_its_objective_left_out(what):
    with zipfile.ZipFile(Path(__file__).parents[1] / "stored" / "7d9fb95.zip") as files:
        changes = pickle.loads(files.read(f"{what}.pkl"))
    misfit = (changes._parts["data"] - changes.values - changes.cycle).square().sum(-1).mean(-1)
    assert_close(misfit + changes.penalty * changes.n_jumps, changes.objective, 1e-10)


@pytest.mark.parametrize(
    ("period", "t", "message"),
    [
        (dt.timedelta(1), None, "times are plain numbers"),
        (dt.timedelta(hours=1), HOURS[:99], "1 h, which is under two steps of y"),
        ([24, dt.timedelta(7)], HOURS[:99], "7 d, but y spans only 0.589 of those"),
        ([24, dt.timedelta(-1)], HOURS[:99], r"period\[1\] is .* positive duration"),
        (np.timedelta64("NaT", "h"), HOURS[:99], "positive duration"),
        ("1D", HOURS[:99], "a duration such as"),
        ([], None, "period is empty"),
    ],
)
def test_bad_periods(period, t, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tvf.detect(normal(99), E, t=t, period=period)
