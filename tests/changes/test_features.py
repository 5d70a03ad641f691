"""`detect_signal` with `features="all"` or a function: a seeded part of `benchmarks.any_change`."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.ndimage import correlate1d

import torchtvf as tvf
from benchmarks import any_change
from benchmarks.any_change import detect
from tests.cases import assert_close, normal
from torchtvf._backends import host
from torchtvf._changepoints.signal.filtered.bank import Bank

AFTER = (torch.arange(3000) >= 1234)[:, None]


def shifted(size=3.0):
    return normal(3000, 3) + size * AFTER * torch.eye(3)[1]


@pytest.mark.parametrize("kind", any_change.NOISES)
def test_false_alarms(kind):
    assert any_change.false_alarms(kind, 2, 25) <= 0.08


def test_false_alarms_in_one_channel_of_rare_events():
    assert any_change.false_alarms("Poisson(0.1)", 1, 60) <= 0.08


@pytest.mark.parametrize("n", [600, 1000])
def test_false_alarms_with_far_fewer_windows_than_features(n):
    assert sum(int(detect(x).n_jumps) > 0 for x in normal(25, n, 2)) <= 2


def test_the_running_sums_of_the_residuals():
    """They are −1, 0 in the first segment, and −2, −4, 0 in the second."""
    signal = host.Signal.of(np.array([1.0, 3, 0, 0, 6])[None, :, None], np.array([5]))
    sums = host.residual_sums(signal, signal.weight, np.array([0]), np.arange(5)[None] == 2, True)
    assert sums.bridge == pytest.approx([1 / 2 + (4 + 16) / 3])


@pytest.mark.parametrize(("start", "stop"), [(0, 200), (0, 3), (90, 110), (197, 200)])
def test_filters_see_the_recording_mirrored_at_its_ends(start, stop):
    x = normal(1, 200).numpy()
    bank, outputs = Bank.of(x, 16), []
    for some in bank.filters:
        for taps in some.taps:
            dilated = np.kron(taps, np.eye(some.dilation)[0])[: (len(taps) - 1) * some.dilation + 1]
            outputs.append(correlate1d(x[0], dilated, mode="mirror")[start:stop])
    expected = np.array(outputs)[:, None] < bank.levels[..., None]
    assert np.array_equal(bank.below(start, stop), expected.reshape(-1, stop - start))


def test_random_walks_drift_and_steps_do_not():
    assert any_change.honest_walks(1, 30) >= 0.85
    walk, step = detect(normal(3000).cumsum(0)), detect(shifted(30))
    assert "the recording drifts" in repr(walk) and not step.drifts


@pytest.mark.parametrize("word", any_change.CHANGES)
def test_each_kind_of_change_is_found_covered_and_named(word):
    assert min(any_change.power(word, 30)) >= 0.9


@pytest.mark.parametrize(
    "x", [shifted(100), normal(3000, 2) * (1 + 99 * AFTER), normal(3000, 1) * AFTER]
)
def test_a_huge_change_is_found_alone_and_covered(x):
    ((early, late),) = detect(x).jump_intervals()
    assert early <= 1234 <= late < early + 44


@pytest.mark.parametrize(
    ("name", "floor"),
    [
        ("TSSB", (0.82, 0.7)),
        ("UTSA", (0.68, 0.65)),
        ("Motion capture", (0.86, 0.8)),
        ("Muscles", (0.76, 0)),
    ],
)
def test_changes_and_states_that_people_marked(shared, name, floor):
    assert (any_change.scores(any_change.collections(shared / "changes")[name]) >= floor).all()


def test_the_answer_is_always_the_same_and_draws_nothing_from_the_users_generators():
    x, before = shifted(1), (torch.get_rng_state(), np.random.get_state()[1])  # noqa: NPY002
    assert detect(x).segments() == detect(x).segments()
    assert torch.get_rng_state().equal(before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])  # noqa: NPY002


def test_units_spikes_and_useless_channels_do_not_matter():
    x, expected = shifted(), detect(shifted())
    assert (
        detect(x * torch.tensor([1e-30, 1e30, 1]) + torch.tensor([0, 0, 1e6])).jumps
        == expected.jumps
    )
    x[[100, 2000], [0, 1]] = torch.tensor([1e300, -1e9], dtype=torch.float64)
    found = detect(torch.cat([x, x[:, 2:], torch.ones(3000, 1)], 1))
    assert abs(found.jumps.item() - 1234) <= 5 and found.explain()[0].what == "level of channel 1"
    assert detect(torch.ones(200, 2)).n_jumps == 0


def test_what_moved_has_its_values_in_the_users_units():
    after = AFTER[:, 0].numpy()
    tone = np.sin(2 * np.pi * np.where(after, 0.25, 0.1).cumsum())
    frame = pd.DataFrame(
        {"tone": tone, "load": 50 + 7 * after + normal(3000).numpy() * (2 + 4 * after)}
    )
    rows = {row.what: (row.before, row.after) for row in detect(frame, n_jumps=1).explain(9)}
    assert rows["level of load"] == pytest.approx((50, 57), abs=0.5)
    assert rows["spread of load"] == pytest.approx((2, 6), rel=0.08)
    assert rows["rhythm of tone"] == pytest.approx((0.1, 0.25), abs=0.01)


def test_a_count_a_share_and_alpha():
    x = normal(3000) + 9 * (torch.arange(3000) >= 1000) + 2 * (torch.arange(3000) >= 2000)
    assert (detect(x).jumps - torch.tensor([1000, 2000])).abs().max() <= 10
    for options in {"n_jumps": 1}, {"min_share": 0.6}:
        assert abs(detect(x, **options).jumps.item() - 1000) <= 10
    assert sorted(detect(x, n_jumps=3).p_values > 0.05) == [False, False, True]
    p = detect(shifted(0.5), n_jumps=1).p_values.item()
    assert [detect(shifted(0.5), alpha=a).n_jumps for a in (p / 2, min(2 * p, 0.9))] == [0, 1]


def test_missing_rows_are_left_out_and_counted():
    x = shifted()
    x[500:540, 0] = x[2990:, 2] = torch.nan
    regimes = detect(x)
    assert abs(regimes.jumps.item() - 1234) <= 5 and "50 rows left out" in repr(regimes)
    assert_close(regimes.means[1], x[regimes.jumps.item() : 2990].mean(0))
    assert len(regimes.plot().axes[0].get_yticklabels()) == 3


def test_the_covariance_says_what_it_did_not_look_for():
    assert 'of the covariance; features="all"' in repr(tvf.detect_signal(shifted(1)))


def test_a_function_places_changes_to_the_window():
    def powers(windows):
        assert windows.shape[1:] == (50, 3)
        return pd.DataFrame(
            {"offset": 1e-9 * windows[..., 1].mean(1), "size": windows[..., 0].std(1)}
        )

    regimes = tvf.detect_signal(shifted(1), features=powers, window=50)
    ((early, late),), reason = regimes.jump_intervals(), regimes.explain()[0]
    assert regimes.jumps.tolist() == [1250] and early <= 1234 <= late and regimes.plot()
    assert reason.what == "offset" and reason.after == pytest.approx(1e-9, rel=0.1)
    assert regimes.states().n_states == 2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"features": "any"}, ValueError, "'covariance', 'all'"),
        ({"features": "all", "lags": 2}, ValueError, "drop lags"),
        ({"features": "all", "n_jumps": 2}, ValueError, "needs 9 windows"),
        ({"features": torch.abs}, ValueError, r"Give \(6, d\)"),
        ({"features": lambda x: x.mean(1).log()}, ValueError, "nan in column .* starts at row"),
    ],
)
def test_bad_features(options, error, message):
    with pytest.raises(error, match=message):
        tvf.detect_signal(normal(99, 2), **options)


def test_saving():
    regimes = detect(shifted(), t=pd.date_range("2020", periods=3000, tz="Asia/Tokyo"))
    torch.save(regimes, file := io.BytesIO())
    opened = torch.load(io.BytesIO(file.getvalue()))
    assert opened.segments() == regimes.segments() and opened.explain() == regimes.explain()
    assert opened.states().summary() == regimes.states().summary() and opened.plot()


def test_what_format_16_stored_still_opens():
    """600 rows of noise, of which 200 to 400 are raised by 9, and row 5 is missing."""
    regimes = torch.load(Path(__file__).parents[1] / "stored" / "format-16.pt")
    assert (regimes.jumps - torch.tensor([200, 400])).abs().max() <= 3 and regimes.n_missing == 1
    assert regimes.states().labels[[0, 300, 599]].tolist() == [0, 1, 0] and regimes.plot()
