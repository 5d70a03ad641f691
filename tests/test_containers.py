"""Whatever a container knows (labels, masks, dates, zones) is kept, or is an error."""

import datetime as dt
import io
import subprocess
import sys
import zoneinfo

import cftime
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
import xarray as xr

import torchtvf as tvf
from tests.cases import assert_close, normal

V = [0.0, 0, 0, 1, 1, 1]
W = [1.0, 2, 3, 4, 5, 0]
LABELS = list("abcdef")
DAYS = pd.date_range("2024-03-29", periods=6)
PARIS = zoneinfo.ZoneInfo("Europe/Paris")

CALLS = {
    "fit": lambda y, w: tvf.fit(y, "euclidean", 0.1, weights=w).values,
    "detect": lambda y, w: tvf.detect(y, "euclidean", n_jumps=0, weights=w).values,
    "path": lambda y, w: tvf.fit_path(y, "euclidean", [0.1], weights=w).values,
    "cv": lambda y, w: tvf.cross_validate(y, "euclidean", [0.1], weights=w).errors,
    "mean": lambda y, w: tvf.frechet_mean(y, "euclidean", weights=w),
    "lambda_max": lambda y, w: tvf.lambda_max(y, "euclidean", weights=w),
    "loss": lambda y, w: tvf.loss(np.ones(6), y, "euclidean", 0.1, weights=w),
    "variation": lambda y, w: tvf.total_variation(y, "euclidean", weights=w),
    "layer": lambda y, w: tvf.nn.TVDenoise("euclidean", 0.1)(y, w),
}


def fit(y, **options):
    return tvf.fit(y, "euclidean", 0.1, **options)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
@pytest.mark.parametrize("wrap", [lambda x: x, xr.DataArray], ids=["pandas", "xarray"])
def test_weights_are_paired_by_label(call, wrap):
    y, weights = pd.Series(np.arange(6.0) ** 2, LABELS), pd.Series(W, LABELS)[::-1]
    assert_close(call(wrap(y), wrap(weights)), call(y.to_numpy(), W), 1e-12)


def test_times_and_other_partners_are_paired_by_label():
    y = pd.DataFrame({"u": V, "v": W}, LABELS)
    assert fit(y, t=pd.Series(DAYS, LABELS)[::-1]).jump_times[0] in DAYS[1:3]
    assert tvf.loss(y.iloc[::-1, ::-1], y, "euclidean", 0) == 0
    assert tvf.loss(pl.DataFrame({"v": W, "u": V}), y, "euclidean", 0) == 0
    batch, lam = pd.DataFrame([V, V], ["p", "q"]), pd.Series([9, 0.1], ["q", "p"])
    assert tvf.fit(batch, tvf.Euclidean(0), lam).n_jumps.tolist() == [1, 0]
    counts = pd.Series([0, 1], ["q", "p"])
    assert tvf.detect(batch, tvf.Euclidean(0), n_jumps=counts).n_jumps.tolist() == [1, 0]


def test_the_parts_of_a_list_are_paired_by_label():
    y = pd.DataFrame({"u": V, "v": W}, LABELS)
    batch, weights = [y, y.iloc[::-1, ::-1]], pd.Series(W, LABELS)
    first, second = fit(batch).values
    assert_close(first, second.flip(0))
    for given in weights, [weights, weights.sample(6, random_state=0)]:
        means = tvf.frechet_mean(batch, "euclidean", weights=given)
        assert_close(means, np.tile(np.average(y, 0, W), (2, 1)))


def test_each_series_of_a_list_has_its_own_index():
    batch = [pd.Series(V, DAYS), pd.Series(V, DAYS.shift(2))[::-1]]
    found = tvf.fit(batch, tvf.Euclidean(0), 0.1, t="index")
    assert [one.jump_times[0] for one in found] == [DAYS[3], DAYS[5]]


def test_named_dimensions_are_paired_by_name():
    y = xr.DataArray(normal(6, 6).numpy(), dims=["subject", "step"])
    weights = xr.DataArray(normal(6, 6, seed=1).exp().numpy(), dims=["step", "subject"])
    means = tvf.frechet_mean(y, tvf.Euclidean(0), weights=weights)
    assert_close(means, y.weighted(weights).mean("step").values)
    with pytest.raises(ValueError, match="dimension 'trial'"):
        tvf.frechet_mean(y, tvf.Euclidean(0), weights=weights.rename(step="trial"))


@pytest.mark.parametrize("other", [list("uvwxyz"), range(6), DAYS])
def test_unrelated_labels_stay_positional(other):
    assert_close(
        fit(pd.Series(V, LABELS), weights=pd.Series(W, other)).values, fit(V, weights=W).values
    )


@pytest.mark.parametrize(
    ("mine", "theirs", "cause"),
    [
        (list("aabbcc"), list("abcabc"), "repeat"),
        (range(6), [3, 1, 0, 2, 5, 4], "default index"),
        (DAYS, DAYS.shift(1), "only some"),
    ],
)
def test_doubtful_labels_stay_positional_and_warn(mine, theirs, cause):
    with pytest.warns(UserWarning, match=f"by position.*{cause}"):
        found = fit(pd.Series(V, mine), weights=pd.Series(W, theirs))
    assert_close(found.values, fit(V, weights=W).values)


HIDDEN = np.ma.masked_equal([0, 0, -999, 1, 1, 1], -999)


@pytest.mark.parametrize(
    "y",
    [
        [HIDDEN[:, None]],
        [[HIDDEN[k : k + 1] for k in range(6)]],
        list(HIDDEN),
        pl.Series(HIDDEN.tolist()),
        pl.DataFrame({"a": [False, False, None, True, True, True]}),
        pa.array(HIDDEN.tolist()),
        pa.record_batch({"a": HIDDEN.tolist()}),
        [pd.Series(HIDDEN.tolist(), dtype="Int64").to_frame()],
    ],
    ids=lambda y: type(y).__name__,
)
def test_masks_and_nulls_are_missing_points(y):
    with pytest.raises(ValueError, match=r"2\] holds NaN"):
        fit(y)
    expected = fit(V, weights=~HIDDEN.mask).values
    assert_close(fit(y, nan_policy="omit").values.flatten(), expected)


@pytest.mark.parametrize(
    "t",
    [
        np.ma.masked_equal(np.arange(6), 2),
        np.ma.masked_array(DAYS.to_numpy(), HIDDEN.mask),
        pl.Series([0, 1, None, 3, 4, 5]),
        [*DAYS[:2], pd.NA, *DAYS[3:]],
        pd.Series([*DAYS[:2], pd.NA, *DAYS[3:]], dtype=object),
    ],
    ids=["integers", "dates", "polars", "list", "objects"],
)
def test_a_masked_time_is_unknown(t):
    with pytest.raises(ValueError, match=r"t\[2\] is NaN, NaT, masked"):
        fit(V, t=t)
    assert fit(V, t=t, weights=~HIDDEN.mask).jumps.tolist() == [3]


@pytest.mark.parametrize(
    "y",
    [
        pl.DataFrame({"day": DAYS.date.tolist(), "v": V}),
        pa.table({"v": V, "day": DAYS.as_unit("ns")}),
        pd.Series(DAYS.as_unit("ns")),
        pl.Series((DAYS - DAYS[0]).as_unit("ns").to_numpy()),
        xr.DataArray(DAYS.as_unit("ns").to_numpy()),
        list(DAYS.as_unit("ns").to_numpy()),
    ],
    ids=lambda y: type(y).__name__,
)
def test_dates_are_not_data(y):
    with pytest.raises(TypeError, match=r"not a number.*times belong in t"):
        fit(y)


ZONED = DAYS.tz_localize(PARIS)


@pytest.mark.parametrize(
    "t",
    [
        pl.Series(ZONED),
        pa.array(ZONED),
        pa.chunked_array([pa.array(ZONED.as_unit("ns"))]),
        pd.Series(pa.array(ZONED), dtype=pd.ArrowDtype(pa.array(ZONED).type)),
        pd.Series(ZONED).astype("category"),
        xr.DataArray(V, {"time": ZONED}).time,
    ],
    ids=["polars", "arrow", "nanoseconds", "pandas-arrow", "categories", "xarray"],
)
def test_zones_are_kept(t):
    found = fit(V, t=t)
    (time,) = found.jump_times
    assert time == ZONED[3] and time.utcoffset() == dt.timedelta(hours=2)
    assert_close(found.predict(t), found.values)


def test_a_fixed_offset_and_nanoseconds_are_kept():
    times = DAYS.tz_localize("+05:30").as_unit("ns") + pd.Timedelta(7)
    (time,) = fit(V, t=pa.array(times)).jump_times
    assert time == times[3] and time.utcoffset() == dt.timedelta(hours=5.5)


@pytest.mark.parametrize(
    "recording",
    [
        pd.Series(V, DAYS),
        pd.DataFrame({"v": V}, DAYS),
        pd.Series(DAYS, DAYS.shift(9)),
        xr.DataArray(V, {"time": DAYS}),
        xr.DataArray(np.ones((6, 2)), {"time": DAYS, "channel": ["a", "b"]}),
    ],
    ids=["series", "frame", "column", "xarray", "channels"],
)
def test_windows_get_the_dates_of_a_recording(recording):
    assert list(tvf.data.window_times(recording, 2, 2)) == list(DAYS[1::2])


@pytest.mark.parametrize("wrap", [lambda x: x, xr.DataArray], ids=["pandas", "xarray"])
def test_labels_are_times_on_request(wrap):
    y = wrap(pd.Series(V, range(2000, 2006)))
    assert fit(y).jump_times.tolist() == [3] and fit(y).predict(1) < 0.5
    with pytest.warns(UserWarning, match='outside the positions.*t="index"'):
        assert fit(y).predict(2001) > 0.5
    assert fit(y, t="index").jump_times.tolist() == [2003] and fit(y, t="index").predict(2001) < 0.5


def test_an_xarray_time_coordinate_is_used_on_request():
    y = xr.DataArray(V, {"time": DAYS})
    assert fit(y, t="index").jump_times[0] == DAYS[3]
    with pytest.raises(TypeError, match='t="index"'):
        fit(y).predict(DAYS[0])
    with pytest.raises(ValueError, match="has no labels"):
        fit(V, t="index")


NO_LEAP = [cftime.DatetimeNoLeap(2001, month, 1) for month in range(1, 7)]


@pytest.mark.parametrize(
    "labels",
    [
        ["Jan", "Feb", "Mar", "Apr", "May", "Jun"],
        pd.MultiIndex.from_product([[2020, 2021], [1, 2, 3]]),
        xr.CFTimeIndex(NO_LEAP),
    ],
    ids=["text", "tuples", "cftime"],
)
def test_an_index_of_any_type_gives_times(labels):
    found = fit(pd.Series(V, labels), t="index")
    assert found.jump_times == [labels[3]] and found.segments()[1].end == labels[5]
    assert found.predict(labels[4]) > 0.5 > found.predict([labels[0], labels[2]]).max()
    assert found.plot().axes[-1].xaxis.get_major_formatter()(3) == str(found.jump_times[0])
    with pytest.raises(ValueError, match="not among the fit's labels"):
        found.predict("never")


def test_labels_are_saved():
    frame = pd.DataFrame({np.str_("level"): V}, LABELS)
    torch.save(fit(frame, t="index"), file := io.BytesIO())
    assert torch.load(io.BytesIO(file.getvalue())).jump_times == ["d"]


def test_cftime_dates_name_their_calendar():
    with pytest.raises(TypeError, match="'noleap' calendar"):
        fit(V, t=NO_LEAP)


def test_subjects_and_dates_warn_and_say_how_to_batch():
    y = pd.DataFrame({"v": V}, pd.MultiIndex.from_product([["ann", "bo"], DAYS[:3]]))
    with pytest.warns(UserWarning, match="MultiIndex.*batch") as caught:
        fit(y)
    remedy = str(caught[0].message).split("pass ")[1].split(". If")[0]
    assert fit(eval(remedy)).n_jumps.tolist() == [0, 0]
    assert fit(y.loc[["ann"]], t="index").segments()[0].end == DAYS[2]


def test_dates_along_another_axis_warn():
    y = xr.DataArray(np.ones((2, 6)), {"channel": ["a", "b"], "time": DAYS})
    with pytest.warns(UserWarning, match="run along axis 1.*Transpose"):
        fit(y)


def test_rolling_covariances_are_a_dated_series():
    x = normal(60, 3).numpy() * np.where(np.arange(60) < 40, 1, 30)[:, None]
    frame = pd.DataFrame(x, pd.date_range("2020", periods=60), list("cab"))
    found = tvf.fit(frame.rolling(20).cov().dropna(), "spd", n_jumps=1)
    assert_close(
        found.values, tvf.fit(tvf.data.sliding_covariance(x, 20), "spd", found.lam).values, 1e-6
    )
    assert found.jump_times[0] == frame.index[19 + int(found.jumps)]
    assert tvf.fit(frame.rolling(20).cov(), "spd", 1, nan_policy="omit").values.shape == (60, 3, 3)


@pytest.mark.parametrize(
    ("y", "remedy"),
    [(pl.LazyFrame({"v": V}), "collect"), (xr.Dataset({"v": ("time", V)}), "Pick one variable")],
)
def test_containers_without_values_name_the_remedy(y, remedy):
    with pytest.raises(TypeError, match=remedy):
        fit(y)


def test_polars_needs_neither_pandas_nor_arrow():
    code = """
import sys
sys.modules["pandas"] = sys.modules["pyarrow"] = sys.modules["xarray"] = None
import datetime as dt, polars as pl, torchtvf as tvf
t = pl.Series([dt.datetime(2024, 1, day) for day in (1, 2)]).dt.replace_time_zone("Asia/Tokyo")
print(tvf.fit(pl.DataFrame({"v": [0, 1]}), "euclidean", 0.1, t=t).jump_times[0])
"""
    assert "2024-01-02 00:00:00+09:00" in subprocess.check_output(
        [sys.executable, "-c", code], text=True
    )


@pytest.mark.parametrize("wrap", [pd.Series, pl.Series, pa.array, xr.DataArray])
def test_trees_in_containers(wrap):
    trees = ["((A:1,B:1):1,C:1,D:1);"] * 2 + [None] + ["((A:1,C:1):1,B:1,D:1);"] * 2
    y = wrap(np.array(trees, object) if wrap is xr.DataArray else trees)
    assert tvf.fit(y, "tree", 0.1, nan_policy="omit").jumps.tolist() == [3]
