"""Lengths, weights, missing points, times and containers."""

import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import assert_close, assert_same_fit, at_precision, normal, series, tensor

NAN, INF = float("nan"), float("inf")


def test_nan_is_named_or_omitted(device):
    y = tensor([0, NAN, 1], device)
    with pytest.raises(ValueError, match=r"y\[1\] holds NaN.*omit"):
        tvf.fit(y, "euclidean", 0.1)
    result = tvf.fit(y, "euclidean", 0.1, nan_policy="omit")
    assert_close(result.values, [0.1, 0.1, 0.9])
    assert result.jumps.tolist() == [2]


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
@pytest.mark.parametrize("point", [[INF, 0], [NAN, -INF]])
def test_inf_is_always_an_error(nan_policy, point):
    with pytest.raises(ValueError, match=r"y\[1\].*inf"):
        tvf.fit([[0, 0], point], "euclidean", 0.1, nan_policy=nan_policy)


def test_errors_use_the_callers_index():
    y = torch.zeros(2, 3, 5)
    y[1, 2, [1, 2, 3]] = NAN
    with pytest.raises(ValueError, match=r"y\[1, 2, 2\]"):
        tvf.fit(y, tvf.Euclidean(0), 0.1, t=[4, 3, 2, 1, 0], weights=[1, 0, 1, 1, 1])


def test_one_point_is_its_own_fit(name, space, device):
    y = series(name, n=1, device=device)
    result = tvf.fit(y, space, 0.1)
    assert_close(result.values, y, 1e-15)
    assert result.n_jumps == 0 and result.objective == 0 and result.error_bound == 0


@pytest.mark.parametrize("share", [0.2, 0.7])
def test_two_points_have_a_closed_form(name, space, share, device):
    x, y = points = series(name, n=2, device=device)
    result = tvf.fit(points, space, share * space.dist(x, y))
    s = min(share, 0.5)
    assert_close(result.values, space.geodesic(x, y, tensor([s, 1 - s], device)))
    assert result.n_jumps == (share < 0.5)


def test_an_empty_series_is_an_error_and_an_empty_batch_is_not(name, space, device):
    y = series(name, 2, device=device)
    with pytest.raises(ValueError, match="y is empty"):
        tvf.fit(y[:, :0], space, 0.1)
    result = tvf.fit(y[:0], space, 0.1)
    assert result.values.shape == y[:0].shape and result.jump_mask.shape == (0, 24)
    assert len(result) == len(result.objective) == len(tvf.lambda_max(y[:0], space)) == 0
    assert len(result.refit()) == len(result.predict([1, 2])) == 0
    assert "batch=(0,)" in repr(result)


@pytest.mark.parametrize("lam", [0, 1e-20, 0.1, 1e30])
def test_a_constant_series_has_no_jump(name, space, lam, device):
    y = series(name, device=device)[[0] * 9]
    result = tvf.fit(y, space, lam)
    assert result.n_jumps == 0 and result.converged and tvf.lambda_max(y, space) == 0
    assert_close(result.values, y, 1e-15)


def test_a_clean_step_is_found_exactly(name, space, device):
    y = series(name, n=2, device=device)[[0] * 22 + [1] * 28]
    result = tvf.fit(y, space, 0.01)
    assert result.jumps.tolist() == [22]
    assert (result.values[:22] == result.values[0]).all()
    assert (result.values[22:] == result.values[22]).all()


@pytest.mark.parametrize("lam", [0, 1e-100, 1e-12, 0.01])
def test_equal_neighbours_never_jump(name, space, lam, device):
    x, y = series(name, n=2, device=device)
    stairs = space.geodesic(x, y, tensor([0, 0.5, 1], device))[[0, 1, 1, 1, 2]]
    assert tvf.fit(stairs, space, lam).jumps.tolist() == [1, 4]


def test_lambda_runs_from_the_data_to_the_mean(name, space, device):
    y, weights = series(name, device=device), normal(24).exp().to(device)
    assert_close(tvf.fit(y, space, 0).values, y, 1e-15)
    top, mean = (
        tvf.lambda_max(y, space, weights=weights),
        tvf.frechet_mean(y, space, weights=weights),
    )
    balance = torch.tensordot(weights.to(y), space.logmap(mean, y), 1)
    assert space.norm(mean, balance) < 1e-7
    for lam in top, top * (1 + 1e-9), 1e30, 1e308:
        result = tvf.fit(y, space, lam, weights=weights)
        assert result.n_jumps == 0
        assert_close(result.values[0], mean)
    assert tvf.fit(y, space, top * (1 - 1e-6), weights=weights).n_jumps == 1


def test_lambda_max_known_answer_and_rounding():
    assert tvf.lambda_max([0, 0, 1, 1], "euclidean") == 0.5
    y = series("affine", 20).float()
    assert tvf.fit(y, "spd", tvf.lambda_max(y, "spd")).n_jumps.sum() == 0


def test_mean_over_another_axis():
    y, weights = normal(4, 7, 3), tensor([1, 2, 3, 0])
    assert_close(tvf.frechet_mean(y, "euclidean", dim=0), y.mean(0))
    assert_close(tvf.frechet_mean(y, "euclidean", dim=-2), y.mean(1))
    expected = np.average(y.numpy(), 0, weights.numpy())
    assert_close(tvf.frechet_mean(y, "euclidean", dim=0, weights=weights), expected)
    with pytest.raises(ValueError, match="dim is 2"):
        tvf.frechet_mean(y, "euclidean", dim=2)
    y[2, 5] = NAN
    with pytest.raises(ValueError, match=r"y\[2, 5\]"):
        tvf.frechet_mean(y, "euclidean", dim=0)


def test_missing_points_are_never_read(name, space, device):
    y, present = series(name, device=device), torch.ones(24, dtype=torch.bool, device=device)
    present[[0, 1, 8, 9, 23]] = False
    alone = tvf.fit(y[present], space, 0.05)
    y[~present], y[8] = NAN, -INF
    padded = tvf.fit(y, space, 0.05, weights=present)
    assert_close(padded.values, alone.values[(present.cumsum(0) - 1).clamp(min=0)])
    assert_close(padded.objective, alone.objective)
    assert torch.equal(padded.jumps, present.nonzero()[alone.jumps, 0])


def test_ragged_batch_with_unknown_times(device):
    y = tensor([[0, 0, 1, 1], [3, 5, NAN, NAN]], device)
    t = np.array(
        [["2001", "2002", "2003", "2004"], ["2010", "2000", "NaT", "NaT"]], "datetime64[Y]"
    )
    result = tvf.fit(y, tvf.Euclidean(0), 0.2, t=t, nan_policy="omit")
    assert_close(result.values, [[0.2, 0.2, 0.8, 0.8], [3.2, 4.8, 3.2, 3.2]])
    assert result[1].jump_times == np.datetime64("2010")
    assert_close(result.predict(np.datetime64("2003-06-01")), [0.8, 4.8])


def test_times_only_order_the_points(name, space, device):
    y, order = series(name, device=device), normal(24).argsort().to(device)
    t = normal(24, seed=1).exp().cumsum(0).to(device)
    plain, shuffled = tvf.fit(y, space, 0.05), tvf.fit(y[order], space, 0.05, t=t[order])
    assert_close(shuffled.values, plain.values[order], 1e-12)
    assert torch.equal(order[shuffled.jumps], plain.jumps)
    assert torch.equal(shuffled.segment_ids, plain.segment_ids[order])
    assert torch.equal(shuffled.jump_times, t[plain.jumps])
    assert_close(
        shuffled.jump_sizes, space.dist(plain.values[plain.jumps - 1], plain.values[plain.jumps])
    )
    for rule in "previous", "nearest":
        assert torch.equal(shuffled.predict(t[order], rule), shuffled.values)


def test_tied_times_act_as_weight(name, space, device):
    y, index = series(name, n=6, device=device), torch.tensor([0, 1, 1, 1, 2, 3, 4, 4, 5])
    tied = tvf.fit(y[index], space, 0.05, t=index)
    assert_close(tied.values, tvf.fit(y, space, 0.05, weights=index.bincount()).values[index])


def test_tied_times_share_a_value_even_if_one_is_missing(device):
    y = tensor([0, NAN, 2, 4], device)
    result = tvf.fit(y, "euclidean", 0, t=[0, 1, 1, 1], nan_policy="omit")
    assert_close(result.values, [0, 3, 3, 3])
    assert result.jumps.tolist() == [2]


def test_equal_values_in_different_tied_groups_may_part(device):
    assert_close(
        tvf.fit(tensor([0, 2, 2, 4], device), "euclidean", 0.1, t=[0, 0, 1, 1]).values,
        [1.1, 1.1, 2.9, 2.9],
    )


def test_large_integer_times_stay_distinct():
    t = 2**60 + np.arange(4)
    assert tvf.fit([0, 0, 1, 1], "euclidean", 0.2, t=t).jump_times.tolist() == [2**60 + 2]


PARIS = ZoneInfo("Europe/Paris")


@pytest.mark.parametrize(
    "t",
    [
        pd.date_range("2021-10-31", periods=4, freq="h", tz=PARIS),
        pd.Series(pd.date_range("2021-01-01", periods=4, tz="UTC")),
        list(pd.date_range("2021-01-01", periods=4, tz=PARIS)),
        pd.timedelta_range("1s", periods=4, freq="s"),
        np.arange("2020-01", "2020-05", dtype="datetime64[M]"),
        [dt.datetime(2020, 1, day, tzinfo=PARIS) for day in (1, 2, 3, 4)],
        [dt.date(1500, 1, day) for day in (1, 2, 3, 4)],
        [dt.timedelta(days=day) for day in (1, 2, 3, 4)],
    ],
)
def test_dates_come_back_as_they_came(t):
    result = tvf.fit([0, 0, 1, 1], "euclidean", 0.2, t=t)
    (time,) = result.jump_times
    assert time == t[2] and type(time) is type(t[2]) and str(time) == str(t[2])
    assert torch.equal(result.predict(t), result.values)
    assert result.predict(t[2]) == result.values[2]


def test_a_date_index_is_the_default_time():
    frame = pd.DataFrame({"a": [1, 1, 0, 0]}, pd.date_range("2020", periods=4, unit="ns")[::-1])
    result = tvf.fit(frame, "euclidean", 0.2)
    assert result.jumps.tolist() == [1] and result.jump_times[0] == pd.Timestamp("2020-01-03")
    assert_close(result.predict([dt.date(1000, 1, 1), dt.date(9000, 1, 1)]), [[0.2], [0.8]])
    with pytest.raises(TypeError, match="dates without a zone"):
        result.predict([1.5])
    with pytest.raises(TypeError, match="dates with a zone"):
        result.predict(pd.Timestamp("2020", tz="UTC"))


def test_four_equal_axes_are_three_series_of_three():
    y = series("affine", 3, n=3)
    for result, one in zip(tvf.fit(y, "spd", 0.1), y, strict=True):
        assert_same_fit(result, tvf.fit(one, "spd", 0.1))


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "convert",
    [
        read_only,
        lambda a: a[::-1].copy()[::-1],
        lambda a: np.repeat(a, 2, 0)[::2],
        np.asfortranarray,
        lambda a: a.astype(">f8"),
        lambda a: a.astype(np.uint8),
        lambda a: torch.tensor(a).int(),
        lambda a: torch.tensor(a.T).T,
        lambda a: list(torch.tensor(a)),
        np.ndarray.tolist,
        pd.DataFrame,
        lambda a: pd.DataFrame(a).astype("Int64"),
        lambda a: pd.Series(list(a)),
    ],
)
def test_containers_give_the_same_fit_and_stay_unchanged(convert):
    array = (3 * normal(12, 2)).abs().round().numpy()
    y = convert(array.copy())
    before = repr(y)
    result = tvf.fit(y, "euclidean", 0.3)
    assert result.values.dtype == torch.float64 and repr(y) == before
    assert_same_fit(result, tvf.fit(array, "euclidean", 0.3), 1e-14)


@pytest.mark.parametrize(
    "y", [np.ma.array([0, 9, 1], mask=[0, 1, 0]), pd.Series([0, None, 1], dtype="Int64")]
)
def test_masked_entries_are_missing(y):
    assert_close(tvf.fit(y, "euclidean", 0.1, nan_policy="omit").values, [0.1, 0.1, 0.9])


def test_the_result_shares_no_memory_with_the_input():
    y, t, weights, lam = tensor([0, 1, 3]), tensor([0, 1, 2]), tensor([1, 1, 1]), tensor(0)
    result = tvf.fit(y, "euclidean", lam, t=t, weights=weights)
    for given in y, t, weights, lam:
        given.fill_(-7)
    assert result.values.tolist() == result.refit().tolist() == [0, 1, 3]
    assert result.jump_times.tolist() == [1, 2] and result.lam == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_the_result_has_the_inputs_dtype(name, space, dtype, device):
    y = series(name, device=device)
    narrow = at_precision(y, dtype)
    result = tvf.fit(narrow, space, 0.1)
    assert result.values.dtype == narrow.dtype and result.objective.dtype == narrow.real.dtype
    assert result.values.device == result.jumps.device == y.device
    assert_close(result.values.to(y), tvf.fit(y, space, 0.1).values, 10 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"lam": -1}, ValueError, "lam is -1"),
        ({"lam": [1, NAN]}, ValueError, r"lam\[1\] is nan"),
        ({"lam": [1, 2, 3]}, ValueError, r"lam has shape \(3,\)"),
        ({"lam": "auto"}, TypeError, "lam is 'auto'"),
        ({"weights": [[1, 1, 1], [0, 0, 0]]}, ValueError, r"y\[1\] is a series with no obs"),
        ({"weights": [1, -1, 1]}, ValueError, r"weights\[1\] is -1"),
        ({"weights": [1, 1]}, ValueError, "weights has shape"),
        ({"t": [0, NAN, 1]}, ValueError, r"t\[1\] is NaN"),
        ({"t": [0, 1]}, ValueError, "t has shape"),
        ({"t": ["a", "b", "c"]}, TypeError, r"t\[0\] is 'a'"),
        (
            {"t": [dt.datetime(2020, 1, 1), dt.datetime.fromtimestamp(0, PARIS), None]},
            ValueError,
            "zone",
        ),
        ({"y": [[1, 2], [1, 2, 3]]}, ValueError, r"y\[1\] has shape \(3,\)"),
        ({"y": [1, "2", 3]}, TypeError, r"y\[1\] is '2'"),
        ({"y": [1, None, 3]}, TypeError, r"y\[1\] is None"),
        ({"y": []}, ValueError, "y is empty"),
        ({"y": 3.0}, ValueError, r"y has shape \(\)"),
        ({"space": None}, TypeError, "space is None"),
        ({"space": tvf.SPD}, TypeError, r"SPD\(\)"),
        ({"nan_policy": "drop"}, ValueError, "nan_policy"),
        ({"tol": -1}, ValueError, "tol"),
        ({"max_iter": 2.5}, TypeError, "max_iter"),
        ({"init": [1, 2]}, ValueError, "init has shape"),
        ({"init": [1, NAN, 2]}, ValueError, r"init\[0, 1\] holds NaN"),
    ],
)
def test_bad_arguments_are_explained(change, error, message):
    arguments = {"y": normal(2, 3), "space": tvf.Euclidean(0), "lam": 0.1} | change
    with pytest.raises(error, match=message):
        tvf.fit(**arguments)
