"""`detect_signal` on recordings as they come: referenced, counted, cut off, joined and rounded."""

import re
import sys
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import polars as pl
import pytest
import torch
from scipy.linalg import logm
from scipy.spatial.distance import pdist

import torchtvf as tvf
from torchtvf._changepoints.signal import cuts
from torchtvf._changepoints.signal.covariance import windows
from torchtvf._segmentation import Request

ROWS, CHANGE = 6000, 3010


def generators(count):
    return map(np.random.default_rng, range(count))


def doubled(rng, channels=3, factor=2):
    x = rng.normal(size=(ROWS, channels))
    x[CHANGE:, 0] *= factor
    return x


def rows_off(x):
    return int((tvf.detect_signal(x).jumps - CHANGE).abs().min())


def referenced(x):
    return x - x.mean(1, keepdims=True)


def follow(message, pattern, x):
    """The value of the code that a message advises."""
    return eval(re.search(pattern, str(message))[1], {"x": x, "numpy": np, "tvf": tvf})


DEPENDENT = {
    "referenced": (19, lambda x, rng: referenced(x)),
    "referenced in float32": (19, lambda x, rng: referenced(x.astype(np.float32))),
    "mixed": (6, lambda x, rng: x @ rng.normal(size=(6, 18))),
}


@pytest.mark.parametrize("kind", DEPENDENT)
def test_dependent_channels_do_not_blur_a_change(kind):
    channels, make = DEPENDENT[kind]
    sources = [(doubled(rng, channels), rng) for rng in generators(9)]
    assert np.median([rows_off(make(x, rng)) - rows_off(x) for x, rng in sources]) <= 2


NOISES = {
    "referenced Student": lambda rng: referenced(rng.standard_t(3, (ROWS, 19))),
    "mixed Student": lambda rng: rng.standard_t(3, (ROWS, 6)) @ rng.normal(size=(6, 18)),
    "counts": lambda rng: np.c_[rng.normal(size=(ROWS, 2)), rng.poisson(0.1, ROWS)],
    "rare counts": lambda rng: np.c_[rng.normal(size=(ROWS, 2)), rng.poisson(0.01, ROWS)],
    "binary": lambda rng: rng.random((ROWS, 3)) < [0.05, 0.1, 0.5],
    "rounded": lambda rng: np.round(0.3 * rng.normal(size=(ROWS, 3))),
    "rain": lambda rng: rng.exponential(size=(ROWS, 3)) * (rng.random((ROWS, 3)) < 0.1),
}


@pytest.mark.parametrize("kind", NOISES)
def test_false_alarms(kind):
    alarms = [len(tvf.detect_signal(NOISES[kind](rng)).jumps) > 0 for rng in generators(25)]
    assert np.mean(alarms) <= 0.08


def test_a_change_in_the_rate_of_counts_is_still_found():
    rate = np.where(np.arange(ROWS) < CHANGE, 0.1, 0.5)
    found = [np.c_[rng.normal(size=(ROWS, 2)), rng.poisson(rate)] for rng in generators(9)]
    assert np.median([rows_off(x) for x in found]) <= 15


@pytest.mark.parametrize(("channels", "level"), [(3, 0), (3, 100), (30, 0)])
def test_a_dropout_is_two_changes(channels, level):
    for rng in generators(6):
        x = level + rng.normal(size=(ROWS, channels))
        x[3000:4000] = 0
        assert tvf.detect_signal(x).jumps.tolist() == pytest.approx([3000, 4000], abs=1)


@pytest.mark.parametrize("channels", [3, 8])
def test_a_window_across_a_change_makes_no_second_one(channels):
    size = np.where(np.arange(ROWS) < CHANGE, 1, 3)[:, None]
    found = [tvf.detect_signal(size * rng.normal(size=(ROWS, channels))) for rng in generators(25)]
    assert np.mean([len(regimes.jumps) != 1 for regimes in found]) <= 0.08


def test_a_given_count_is_not_spent_on_such_a_window():
    vectors = np.random.default_rng(0).normal(size=(200, 3))
    vectors[50] += 40
    vectors[51:] += 100
    vectors[150:] += 4
    found = cuts.find_cuts(vectors, Request(np.array([2]))).cuts.jumps
    assert found == pytest.approx([51, 150], abs=1)


def test_a_brief_regime_between_two_others_stays():
    vectors = np.random.default_rng(0).normal(size=(200, 3))
    vectors[100:] += 10
    vectors[103:] += 10
    assert cuts.find_cuts(vectors, Request()).cuts.jumps == [100, 103]


LEVELS = {
    "a step": lambda rng: 50.0 * (np.arange(ROWS) >= 1510)[:, None] * [0, 1, 0],
    "a step nearby": lambda rng: 20.0 * (np.arange(ROWS) >= CHANGE + 60)[:, None] * [0, 1, 0],
    "a drift": lambda rng: np.linspace(0, 100, ROWS)[:, None] * [0, 1, 0],
    "a walk": lambda rng: 0.2 * rng.normal(size=(ROWS, 1)).cumsum(0) * [0, 1, 0],
    "joined runs": lambda rng: 20 * rng.normal(size=(7, 3)).repeat(860, 0)[:ROWS],
    "runs far apart": lambda rng: 1e4 * rng.normal(size=(7, 3)).repeat(860, 0)[:ROWS],
}


@pytest.mark.parametrize("kind", LEVELS)
def test_levels_that_move_do_not_blur_a_change(kind):
    pairs = [(doubled(rng), LEVELS[kind](rng)) for rng in generators(9)]
    assert np.median([rows_off(x + levels) - rows_off(x) for x, levels in pairs]) <= 2


def test_a_level_that_steps_with_the_change_marks_its_row():
    step = 20.0 * (np.arange(ROWS) >= CHANGE)[:, None] * [0, 1, 0]
    assert np.median([rows_off(doubled(rng) + step) for rng in generators(9)]) == 0


def test_a_step_in_a_level_is_not_shown_as_variance():
    x = doubled(np.random.default_rng(0))
    x[1500:, 0] += 1000
    reason = tvf.detect_signal(x).explain()[0]
    assert (reason.before, reason.after) == pytest.approx((1, 4), rel=0.15)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_few_digits_give_what_the_same_values_give_in_float64(dtype):
    rng = np.random.default_rng(0)
    if dtype == torch.float32:
        x = doubled(rng, factor=3) * [0.02, 1, 1] + [101_325, 0, 0]
    else:
        x = 0.05 * doubled(rng, factor=3) + rng.normal(size=(ROWS, 1))
    x = torch.tensor(x).to(dtype)
    found = tvf.detect_signal(x).jumps.tolist()
    assert found == tvf.detect_signal(x.double()).jumps.tolist()
    assert found == pytest.approx([CHANGE], abs=27)


@pytest.mark.parametrize(("channels", "lags"), [(128, 0), (64, 1)])
def test_many_channels_need_no_warning(channels, lags):
    x = np.random.default_rng(0).normal(size=(ROWS, channels))
    x[CHANGE:, :16] *= 2
    assert tvf.detect_signal(x, lags=lags).jumps.tolist() == pytest.approx([CHANGE], abs=3)


def test_long_vectors_are_searched_in_their_span():
    vectors = np.random.default_rng(0).normal(size=(60, 500))
    vectors[20:] += 1
    vectors[40:] = vectors[40]
    spanned = cuts._in_their_span(vectors)
    assert pdist(spanned) == pytest.approx(pdist(vectors), rel=1e-10, abs=0)
    assert cuts.find_cuts(vectors, Request()).noise.whitened.signal.x.shape[2] <= 60
    assert cuts.find_cuts(np.ones((9, 50)), Request()).cuts.jumps == []


@pytest.mark.parametrize("rows", [3, 9])
def test_a_windows_logarithm_is_scipys(rows):
    x = np.random.default_rng(0).normal(size=(rows, 6))
    x -= x.mean(0)
    found = windows._logarithm(torch.tensor(x)[None], torch.tensor([[0.25]]).double())[0]
    assert found.numpy() == pytest.approx(logm(x.T @ x + 0.25 * np.eye(6)), abs=1e-10)


def test_a_channel_that_hides_the_others_rows_is_named():
    x = pd.DataFrame(doubled(np.random.default_rng(0)), columns=["a", "b", "c"])
    x.loc[1000:, "c"] = x.loc[5, "b"] = np.nan
    with pytest.warns(UserWarning, match=r"5,001 of the 6,000 rows .* are in c \(5,000\)\. "):
        tvf.detect_signal(x)
    with pytest.raises(ValueError, match=r"0 usable rows.* are in c \(6,000\)\. "):
        tvf.detect_signal(x.assign(c=np.nan))


def test_ordinary_gaps_need_no_warning():
    x = doubled(np.random.default_rng(0), factor=4)
    x[::100, 1] = x[500:2000] = np.nan
    assert rows_off(x) <= 10


def raw_of(kinds, rows=ROWS):
    x = np.random.default_rng(0).normal(size=(len(kinds), rows))
    info = mne.create_info([f"c{k}" for k in range(len(kinds))], 100, kinds)
    return mne.io.RawArray(x, info, first_samp=77, verbose="error")


@pytest.mark.parametrize("date", [None, 1e9])
@pytest.mark.parametrize(
    ("named", "hides"),
    [([], True), (["c0"], True), (["c2"], False), (["c3"], False), (["c1", "c2"], True)],
)
def test_a_bad_span_counts_if_it_concerns_a_channel_in_use(named, hides, date):
    raw = raw_of(["eeg", "eeg", "eeg", "eog"]).set_meas_date(date)
    raw.info["bads"] = ["c2"]
    marks = mne.Annotations([10, 30], [5, 5], ["bad_pop", "task"], ch_names=[named, []])
    raw.set_annotations(marks)
    hidden = tvf.data.sliding_covariance(raw, 2, 2).isnan().any((1, 2)).nonzero()[:, 0]
    assert hidden.tolist() == (list(range(500, 750)) if hides else [])
    assert np.isfinite(raw.get_data()).all()


def test_mnes_channels_are_those_that_it_picks_as_data():
    others = ["temperature", "pupil", "eyegaze", "ias", "exci", "gof", "dipole", "eog"]
    raw = raw_of(["eeg", *others, "seeg", "stim"], 600)
    assert tvf.detect_signal(raw).channels == raw.copy().pick("data").ch_names == ["c0", "c9"]
    assert tvf.detect_signal(raw_of(["pupil", "emg", "stim"], 600)).channels == ["c0", "c1"]


def test_a_raw_may_have_more_channels_than_rows():
    raw = raw_of(["eeg"] * 100, 80)
    assert tvf.detect_signal(raw).means.shape == (1, 100)
    assert tvf.data.sliding_covariance(raw, 40, 40).shape == (2, 100, 100)


def test_the_advice_for_epochs_works():
    epochs = mne.make_fixed_length_epochs(raw_of(["eeg"] * 3 + ["stim"]), 2, verbose="error")
    with mne.use_log_level("error"):
        with pytest.raises(ValueError, match="Epochs") as error:
            tvf.detect_signal(epochs)
        assert tvf.detect_signal(follow(error.value, r"end: (.*)\.$", epochs)).means.shape == (1, 3)
        with pytest.raises(ValueError, match="no window") as error:
            tvf.data.sliding_covariance(epochs, 200)
        swapped = follow(error.value, r" by (.*), or", epochs)
    assert tvf.data.sliding_covariance(swapped, 200).shape == (30, 1, 3, 3)


@pytest.mark.parametrize("rows", [600, 500])
@pytest.mark.parametrize("make", [np.asarray, torch.tensor, pd.DataFrame, lambda x: x[:, 0]])
def test_the_advice_for_a_list_of_recordings_works(make, rows):
    x = doubled(np.random.default_rng(0))
    parts = [make(x[:600]), make(x[:rows])]
    with pytest.raises(ValueError, match="a call each") as error:
        tvf.detect_signal(parts)
    found = follow(error.value, r"(\[tvf.* in x\])", parts)
    assert [len(regimes.segment_ids) for regimes in found] == [600, rows]


TIMES = {
    "seconds": 100 + np.arange(ROWS) / 8,
    "uneven": np.random.default_rng(0).exponential(size=ROWS).cumsum(),
    "dates": pd.date_range("2020", periods=ROWS, freq="h").to_numpy(),
}


@pytest.mark.parametrize("kind", TIMES)
@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_the_advice_for_a_column_of_times_keeps_them(frame, kind):
    a, b = doubled(np.random.default_rng(0), 2, 9).T
    x = frame({"a": a, "when": TIMES[kind], "b": b})
    with pytest.raises(TypeError if kind == "dates" else UserWarning, match="'when'") as error:
        tvf.detect_signal(x)
    rest, t = (follow(error.value, code, x) for code in (r"pass (.*) in place", r"t=(.*)\.$"))
    regimes = tvf.detect_signal(rest, t=t)
    assert regimes.channels == ["a", "b"]
    assert np.asarray(regimes.jump_times)[0] == TIMES[kind][regimes.jumps.item()]


@pytest.mark.skipif(sys.platform != "linux", reason="What counts against a cap is read from /proc")
def test_work_that_cannot_fit_is_refused_before_it_begins(monkeypatch):
    import resource

    def cap_with_a_gibibyte_left(_):
        mapped = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        return (mapped + 2**30,) * 2

    monkeypatch.setattr(resource, "getrlimit", cap_with_a_gibibyte_left)
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"10,000 covariances of 128 channels.*Lengthen window"):
        tvf.detect_signal(rng.random((100_000, 128), np.float32), window=10)
    with pytest.raises(ValueError, match=r"24 harmonics at 2,000,000 points.*Average"):
        tvf.detect(rng.random((2_000_000, 1)), "euclidean", period=168)
