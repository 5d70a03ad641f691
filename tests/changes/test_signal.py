"""`detect_signal`: a small seeded part of `benchmarks.recordings`, and its interface."""

import io
from pathlib import Path

import mne
import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchtvf as tvf
from benchmarks import marked, recordings
from tests.cases import assert_close, normal


def louder(n=3000, row=1234, channels=3):
    x = normal(n, channels)
    x[row:, 1 % channels] *= 4
    return x


@pytest.mark.parametrize("kind", recordings.NOISES)
@pytest.mark.parametrize("channels", [1, 4, 32])
def test_false_alarms(kind, channels):
    assert recordings.false_alarms(kind, channels, 50) <= 0.08


def test_a_doubled_channel_is_placed_named_and_covered():
    off, named, covered = recordings.doubling("White", 100)
    assert off <= 5 and named >= 0.95 and covered >= 0.9
    assert recordings.doubling("AR(0.9)", 60)[2] >= 0.9


@pytest.mark.parametrize(
    ("name", "min_share", "floor"),
    [("HASC", 0, 0.62), ("Motion capture", 0, 0.78), ("Muscles", 0.03, 0.8)],
)
def test_changes_that_people_marked(shared, name, min_share, floor):
    data = recordings.collections(shared / "changes")[name]
    assert marked.scores(data, recordings.ours(min_share=min_share))[0] >= floor


@pytest.mark.parametrize("start", ["2005", "2012", "2016", "2018", "2019"])
def test_the_crash(returns, start):
    some = returns.loc[start:]
    assert (tvf.detect_signal(some).jumps - some.index.get_loc("2020-02-24")).abs().min() <= 10


def test_the_eegs_spikes_change_nothing(shared):
    x = pd.read_csv(shared / "eeg-eye-state.csv").iloc[:, :14]
    spikes, mended = np.array([898, 10386, 11509, 13179]), x.copy()
    mended.iloc[spikes] = x.iloc[spikes - 1].to_numpy()
    found, expected = tvf.detect_signal(x), tvf.detect_signal(mended)
    assert found.n_jumps == expected.n_jumps > 0
    assert (found.jumps - expected.jumps).abs().max() <= found.window


def test_a_change_of_rhythm_needs_lags():
    shocks = normal(2, 2000).numpy() * 0.51**0.5
    x = np.r_[lfilter([1], [1, -0.7], shocks[0]), lfilter([1], [1, 0.7], shocks[1])]
    regimes = tvf.detect_signal(x, lags=2)
    assert abs(regimes.jumps.item() - 2000) <= 10 and regimes.covariances.shape == (2, 1, 1)
    reason = regimes.explain()[0]
    assert reason.what == "autocorrelation of channel 0 at lag 1"
    assert (reason.before, reason.after) == pytest.approx((0.7, -0.7), abs=0.12)


@pytest.mark.parametrize(
    ("missing", "left_out"),
    [([], []), ([1], [1, 2, 3]), ([0, 70, 72, 299], [0, 1, 2, 70, 71, 72, 73, 74, 299])],
)
def test_rows_whose_lags_are_missing_count_as_left_out(missing, left_out):
    x = normal(300, 2)
    x[missing] = torch.nan
    assert tvf.detect_signal(x, lags=2).n_missing == len(left_out)


@pytest.mark.parametrize("lags", [0, 2])
def test_moments_are_numpys_of_the_rows_that_are_present(lags):
    x = louder().numpy() + 1e6
    x[[0, 700, 701, 2999], [0, 1, 2, 0]], x[50, 0] = np.nan, 1e8
    regimes = tvf.detect_signal(x, lags=lags)
    assert abs(regimes.jumps.item() - 1234) <= 3
    for k, rows in enumerate(np.split(x, regimes.jumps.tolist())):
        rows = rows[~np.isnan(rows).any(1)]
        assert_close(regimes.covariances[k], np.cov(rows.T), 1e-9)
        assert_close(regimes.means[k], rows.mean(0))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_units_spikes_and_useless_channels_do_not_matter(dtype):
    x, expected = louder(), tvf.detect_signal(louder())
    x[[100, 2000, 2001], [0, 2, 2]] = 1e7
    more = torch.stack([x.sum(1), torch.full((3000,), 0.1), 0 * x[:, 0]], 1)
    regimes = tvf.detect_signal(torch.cat([x * torch.tensor([1e-12, 1, 1e9]), more], 1).to(dtype))
    assert (regimes.jumps - expected.jumps).abs().max() <= 1 and regimes.covariances.dtype == dtype
    assert regimes.explain()[0].what == "variance of channel 1"
    assert len(regimes.plot().axes[0].get_yticklabels()) == 4


def test_more_channels_than_rows_in_a_window_and_a_dead_stretch():
    x = normal(1500, 40)
    x[500:, :20] *= 2
    x[1000:] = 0
    regimes = tvf.detect_signal(x)
    assert (regimes.jumps - torch.tensor([500, 1000])).abs().max() <= 2 and regimes.plot()


def test_a_step_with_no_noise_can_be_drawn():
    regimes = tvf.detect_signal(1.0 * (torch.arange(100) >= 41), n_jumps=1)
    assert regimes.plot().axes


def test_a_frame_gives_its_names_and_dates_and_is_tiled():
    days = pd.date_range("2000", periods=3000, tz="UTC")
    regimes = tvf.detect_signal(pd.DataFrame(louder(), days, ["a", "<b>", "c"]))
    first, second = regimes.segments()
    assert regimes.channels == ["a", "<b>", "c"] and regimes.jump_times[0] == days[second.first]
    assert [first.start, first.stop, second.stop] == [days[0], second.start, days.shift()[-1]]
    assert second.earliest <= days[1234] <= second.latest and second.p_value < 1e-9
    assert "variance of &lt;b&gt;" in regimes.explain()._repr_html_()
    assert f"<td>{second.start}</td>" in regimes._repr_html_()
    assert regimes.segment_ids.bincount().tolist() == [first.size, second.size]


def test_mnes_raw_without_its_bad_parts():
    x = np.c_[louder().numpy(), normal(3000, 2, seed=1).numpy()]
    x[300:600], x[2000:, 3:] = 50 * x[300:600], 0
    info = mne.create_info(list("abcde"), 100, ["eeg"] * 4 + ["stim"])
    info["bads"] = ["d"]
    raw = mne.io.RawArray(x.T, info, first_samp=77, verbose="error")
    raw.set_annotations(mne.Annotations([3], [3], ["BAD_move"]))
    regimes = tvf.detect_signal(raw)
    assert regimes.channels == ["a", "b", "c"] and abs(regimes.jump_times.item() - 12.34) < 0.04
    assert tvf.data.sliding_covariance(raw, 100, 100).isnan().any((1, 2)).sum() == 3
    assert tvf.data.window_times(raw, 100, 1000, at="start").tolist() == [0, 10, 20]
    for call in tvf.detect_signal, lambda x: tvf.data.sliding_covariance(x, 100):
        with pytest.warns(UserWarning, match="'time' of x rises in even steps"):
            call(raw.to_data_frame())


def test_saving():
    regimes = tvf.detect_signal(louder(), t=pd.date_range("2020", periods=3000, tz="Asia/Tokyo"))
    torch.save([regimes, regimes.segments(), regimes.explain()], file := io.BytesIO())
    opened, rows, reasons = torch.load(io.BytesIO(file.getvalue()))
    assert opened.segments() == rows == regimes.segments()
    assert opened.explain() == reasons == regimes.explain() and opened.plot()
    with pytest.raises(ValueError, match=r"format 99\. Upgrade"):
        opened.__setstate__(opened.__getstate__() | {"format": 99})


def test_what_formats_12_to_14_stored_still_opens():
    folder = Path(__file__).parents[1] / "stored"
    trend, tables, regimes = (torch.load(folder / f"format-{k}.pt") for k in (12, 13, 14))
    assert_close(trend.predict([1.5, 9]), [3, 5])  # from 0, 2, 4, 6 and 10, 9, 8, 7
    assert [table[-1][2] for table in tables] == [7, 5, 200, pytest.approx(6)]
    assert regimes.jumps.tolist() == [96] and regimes.explain()[0].what == "variance of channel 0"
    assert regimes.jump_intervals().shape == (1, 2) and regimes.plot()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (normal(3, 500), {}, r"pass x\.T"),
        (normal(99, 2, 2), {}, r"matrices tvf\.detect"),
        (normal(40, 2), {}, "needs 4 windows of 16"),
        (normal(99, 2), {"n_jumps": 3}, "lower n_jumps"),
        (torch.ones(99, 2), {}, "constant"),
        (normal(99, 2) / 0, {}, r"x\[0, 0\] is infinite"),
        (normal(99, 2) * torch.tensor([1, torch.nan]), {}, "0 usable rows"),
        (normal(99, 2), {"t": range(99, 0, -1)}, "Sort the rows"),
        (normal(99, 2), {"t": range(9)}, "one time for each"),
    ],
)
def test_bad_input(x, options, message):
    with pytest.raises(ValueError, match=message):
        tvf.detect_signal(x, **options)
