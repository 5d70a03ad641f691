"""Series on which the count once stayed silent, or saw changes that were not there."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import butter, sosfiltfilt

import torchtvf as tvf
from benchmarks import detection, marked, noise
from tests.cases import assert_close, normal

NUMBERS = tvf.Euclidean(0)


@pytest.mark.parametrize("start", ["2012", "2016", "2018", "2019"])
def test_rolling_covariances_show_the_crash(returns, start):
    rolling = returns.loc[start:].rolling(63).cov().dropna()
    changes = tvf.detect(rolling, "spd", t="index")
    assert "2020-03" in changes.jump_times.strftime("%Y-%m") and changes.gap == 62


@pytest.mark.parametrize(("window", "step", "gap"), [(40, 1, 39), (64, 16, 3), (50, 20, 2)])
def test_the_overlap_is_read_and_shared_with_fit(window, step, gap):
    y = tvf.data.sliding_covariance(normal(window + 399 * step, 3), window, step)
    assert tvf.detect(y, "spd").gap == gap
    assert tvf.detect(y, "spd", gap=7).gap == 7
    automatic, given = (tvf.cross_validate(y, "spd", [0.1], gap=g).errors for g in ("auto", gap))
    assert_close(automatic, given)


def test_without_overlap_the_gap_is_estimated():
    independent, slow = (
        noise.unchanged(k, "euclidean", 50, 1000) for k in ("Independent", "AR(0.8)")
    )
    assert (tvf.detect(independent, "euclidean").gap == 0).all()
    assert 6 <= tvf.detect(slow, "euclidean").gap.median() <= 10  # 1.8 / 0.2 − 1


@pytest.mark.parametrize(("size", "n"), [(30, 400), (300, 400), (30, 3000)])
def test_a_step_in_a_random_walk(size, n):
    assert detection.found_in_walks(size, n, 100) >= 0.9


def test_such_a_step_is_sure_and_sharp():
    changes = tvf.detect((normal(3000) + 30 * (torch.arange(3000) == 900)).cumsum(0), "euclidean")
    assert changes.jump_intervals().tolist() == [[900, 900]] and changes.p_values < 1e-6


def test_walks_drift_and_stationary_noise_does_not():
    assert detection.drifting("Random walk", 400) >= 0.85
    assert detection.drifting("AR(0.8)", 400) <= 0.05
    assert not tvf.detect([0, 0, 0, 1, 1, 1], "euclidean").drifts


@pytest.mark.parametrize("rise", [3, 6, 12, 100])
def test_a_slope_is_never_no_change(rise):
    changes = tvf.detect(normal(200, 200) + torch.linspace(0, rise, 200), NUMBERS)
    assert (changes.drifts | (changes.n_jumps > 0)).double().mean() > 0.98


def test_drifting_real_series_say_so(lives, employment):
    for y, space in (*((q, "wasserstein") for _, q in lives.values()), (employment, "simplex")):
        changes = tvf.detect(y, space)
        assert changes.drifts or changes.n_jumps > 1
        for text in repr(changes), changes.plot().get_suptitle():
            assert "no change" not in text.lower()
            assert not changes.drifts or "try trend=True, or fit" in text


def test_hasc_in_long_windows(shared):
    with np.load(shared / "changes" / "motion.npz") as file:
        y, longer = (marked.in_windows(file["hasc"], [], window, 2).y for window in (75, 100))
    assert 30 <= tvf.detect(y, "spd").n_jumps <= 80
    assert "no change stands out" not in repr(tvf.detect(longer, "spd"))


def test_the_few_large_changes_of_the_muscles(shared):
    with np.load(shared / "changes" / "recordings.npz") as file:
        muscles = [
            marked.in_windows(file[f"emg{k}"], file[f"emg{k}_changes"], 50, 4) for k in range(1, 7)
        ]
    cover, _ = marked.scores(muscles, lambda *y: tvf.detect(*y, min_share=0.03).jumps.tolist())
    assert cover >= 0.78


def test_min_share_keeps_the_large_and_at_least_one():
    y = torch.tensor([0, 1, 20, 21]).repeat_interleave(50) + normal(200) / 10
    found = [tvf.detect(y, "euclidean", min_share=s).jumps.tolist() for s in (0, 0.03, 0.9999)]
    assert found == [[50, 100, 150], [100], [100]]
    assert tvf.detect(normal(200), "euclidean", min_share=0.03).n_jumps == 0


@pytest.mark.parametrize("still", [1, 20])
def test_a_few_still_columns_among_many_draw_no_warning(still, recwarn):
    y = normal(100, 384)
    y[:, :still] *= 1e-4
    assert tvf.detect(y, "euclidean").n_jumps == 0 and not recwarn


def test_a_loud_column_is_named_and_can_be_scaled():
    y = pd.DataFrame(normal(300, 2).numpy() * [10, 1], columns=["loud", "quiet"])
    y.loc[150:, "quiet"] += 2
    with pytest.warns(UserWarning, match="column 'loud' is .* column 'quiet'.*standardize=True"):
        tvf.detect(y, "euclidean")
    changes, other = (tvf.detect(y * k, "euclidean", standardize=True) for k in (1, [1e-9, 1e7]))
    assert abs(changes.jumps.item() - 150) <= 3 and changes.jumps == other.jumps
    assert_close(changes.values[-1], y[changes.jumps.item() :].mean().tolist())
    assert_close(changes.objective, other.objective)
    assert changes.jump_intervals().equal(other.jump_intervals())


def test_constant_columns_neither_drown_nor_are_scaled_up():
    y = torch.stack(
        [normal(100) + 5 * (torch.arange(100) >= 40), *torch.eye(2, 1).expand(2, 100)], 1
    )
    for standardize in False, True:
        assert tvf.detect(y, "euclidean", standardize=standardize).jumps.tolist() == [40]


@pytest.mark.parametrize("zeros", [280, 360])
def test_exact_zeros_and_then_noise(zeros):
    changes = tvf.detect(normal(200, 400) * (torch.arange(400) >= zeros), NUMBERS)
    assert changes.jump_mask[:, zeros + 5 :].any(1).sum() <= 16


@pytest.mark.parametrize("repeats", [5, torch.arange(60) % 7 + 2])
def test_held_values(repeats):
    y = normal(60).repeat_interleave(repeats)
    with pytest.warns(UserWarning, match="repeats each of its values"):
        tvf.detect(y, "euclidean")
    assert tvf.detect(y, "euclidean", gap=4).n_jumps == 0


def test_angles_all_round_the_circle():
    y = torch.tensor([0, 2.1, 4.2, 0]).repeat_interleave(100) + normal(300, 400) / 20
    assert (tvf.detect(y, "circle").n_jumps != 3).sum() <= 15


@pytest.mark.parametrize("fill", [-9999, 1e20, 9.97e36, -1e300])
def test_a_fill_value_hides_nothing(fill):
    y = torch.tensor([0, 5, 1]).repeat_interleave(100) + normal(300) / 2
    y[40] = fill
    assert tvf.detect(y, "euclidean").jumps.tolist() == [100, 200]


@pytest.mark.parametrize("times", [2, 3, 5])
def test_many_observations_at_a_few_times(times):
    t, y = torch.arange(times).repeat_interleave(100), normal(200, 100 * times)
    assert (tvf.detect(y, NUMBERS, t=t).n_jumps > 0).sum() <= 16
    changes = tvf.detect(y + 10 * (t > 0), NUMBERS, t=t)
    assert changes.jump_mask[:, 100].all() and changes[0].p_values[0] < 1e-20


def test_skewed_distributions():
    y = normal(300, 300, 20).exp().sort().values
    assert (tvf.detect(y, "wasserstein").n_jumps > 0).sum() <= 24


def test_spikes_that_fill_two_windows_are_outliers(shared):
    channels = pd.read_csv(shared / "eeg-eye-state.csv").iloc[:, :14].to_numpy()
    filtered = sosfiltfilt(butter(4, [1, 40], "band", fs=128, output="sos"), channels, axis=0)
    for window in 128, 256:
        changes = tvf.detect(tvf.data.sliding_covariance(filtered.copy(), window, window), "spd")
        assert min(row.size for row in changes.segments()) > 2


def test_the_advice_after_a_gap_is_new(employment):
    with pytest.warns(UserWarning, match="trend=True") as caught:
        tvf.fit(employment, "simplex", gap="auto")
    assert "gap=" not in str(caught[0].message)
