"""The count and the p-values come from one model of the noise, and agree."""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtvf as tvf
from benchmarks import detection, noise
from tests.cases import assert_close, normal

SLOW = "One AR(0.9) among ten independent"


def test_p_values_hold_beside_a_slow_coordinate():
    assert detection.false_evidence(SLOW, "euclidean", 100, 1000) <= 0.08


@pytest.mark.parametrize("kind", noise.KINDS)
def test_p_values_are_as_rarely_false_as_the_count(kind):
    given = kind, "euclidean", 100, 200
    assert detection.false_evidence(*given) <= max(detection.false_alarms(*given), 0.05) + 0.05


def test_a_bump_of_skewed_noise_is_no_sure_change():
    y = np.random.default_rng(0).exponential(size=(50, 3000))
    forced = tvf.detect(y, tvf.Euclidean(0), n_jumps=2)
    assert not forced.drifts.any() and sum(one.p_values.max() < 0.001 for one in forced) <= 3


def short_segments(rng, count, lengths, noise):
    levels = np.repeat(rng.normal(size=(count, 384)), rng.choice(lengths, count), 0)
    return levels + noise * rng.normal(size=levels.shape)


@pytest.mark.parametrize("count", [10, 30, 100])
def test_short_segments_in_many_dimensions(count):
    rng = np.random.default_rng(count)
    series = (short_segments(rng, count, [3, 4], 3**0.5) for _ in range(100 // count))
    assert {int(tvf.detect(y, "euclidean").n_jumps) for y in series} == {count - 1}


@pytest.mark.parametrize(("rho", "dimensions"), [(0.8, 384), (0.5, 384), (0.8, 30), (0.95, 100)])
def test_short_segments_are_not_found_in_slow_noise(rho, dimensions):
    y = noise.autoregression(np.random.default_rng(0), (50, 40, dimensions), rho)
    assert (tvf.detect(y, "euclidean").n_jumps > 0).sum() <= 4


ALPHAS = 1e-9, 1e-3, 0.01, 0.03, 0.05, 0.1, 0.5, 0.9


def test_a_larger_alpha_finds_no_fewer_directions():
    rng = np.random.default_rng(0)
    y = np.stack([short_segments(rng, 10, [5], 3**0.5) for _ in range(10)])
    y /= np.linalg.norm(y, axis=2, keepdims=True)
    counts = torch.stack([tvf.detect(y, "sphere", gap=0, alpha=a).n_jumps for a in (0.05, 0.5)])
    assert (counts[0] == 9).all() and (counts[1] >= 9).all()


@pytest.mark.parametrize("n", [60, 300])
@pytest.mark.parametrize("kind", ["AR(0.5)", "Poisson(0.3)", "Random walk", SLOW])
@pytest.mark.parametrize("trend", [False, True])
def test_a_larger_alpha_never_finds_fewer(kind, n, trend):
    rng = np.random.default_rng(0)
    y = noise.KINDS[kind](rng, 30, n, 1)
    y = y + np.repeat(rng.normal(size=(30, 6, 1)), n // 6, 1)
    counts = torch.stack([tvf.detect(y, "euclidean", alpha=a, trend=trend).n_jumps for a in ALPHAS])
    assert (counts.diff(dim=0) >= 0).all() and counts[-1].sum() > counts[0].sum()


@pytest.mark.parametrize("space", ["euclidean", "spd"])
@pytest.mark.parametrize("rho", [0, 0.5])
def test_no_change_is_never_said_above_sure_changes(space, rho):
    rng, (d, embed) = np.random.default_rng(0), noise.SPACES[space]
    bumps = np.repeat(rng.normal(size=(100, 8, d)), 5, 1) * np.linspace(0, 3, 100)[:, None, None]
    y = embed(torch.from_numpy(bumps + noise.autoregression(rng, bumps.shape, rho)) / 10)
    silent = tvf.detect(y, space).n_jumps == 0
    assert 10 < silent.sum() < 95
    for count in range(1, 20):
        forced = tvf.detect(y[silent], space, n_jumps=count)
        assert not forced.drifts.all()
        assert min(one.p_values.max() for one in forced) >= 0.001


@pytest.mark.parametrize("kind", ["AR(0.5)", SLOW])
def test_a_partition_has_one_evidence_however_it_was_found(kind):
    y = noise.KINDS[kind](np.random.default_rng(0), 1, 300, 2)[0]
    y[100:, 1] += 8
    found, given = tvf.detect(y, "euclidean"), tvf.detect(y, "euclidean", n_jumps=1)
    assert found.segments() == given.segments() and found.gap == given.gap


def test_dips_that_pass_for_noise_are_found_or_the_remedy_is_named():
    dips = -2.0 * np.isin(np.arange(52), np.r_[10:17, 33:40])[:, None]
    y = dips + 0.7 * noise.autoregression(np.random.default_rng(0), (60, 52, 3), 0.4)
    for one, independent in zip(
        *(tvf.detect(y, "euclidean", gap=g) for g in ("auto", 0)), strict=True
    ):
        assert one.n_jumps or ("gap=0" in repr(one) and independent.n_jumps >= 4)


def test_overlapping_windows_are_not_advised_to_ignore_their_overlap():
    changes = tvf.detect(tvf.data.sliding_covariance(normal(3000, 3), 64, 8), "spd")
    assert changes.gap == 7 and repr(changes).endswith("n_jumps=1 gives the best candidate)")


def test_tiny_p_values_survive_float32_indexing_and_saving():
    y = (normal(2, 200) + 8 * (torch.arange(200) >= 100)).float()
    changes = tvf.detect(y, tvf.Euclidean(0))
    torch.save(changes, file := io.BytesIO())
    for other in (
        changes,
        torch.load(io.BytesIO(file.getvalue())),
        pickle.loads(pickle.dumps(changes)),
    ):
        assert 0 < other[1].p_values.item() < 1e-46
        assert other[1].segments() == tvf.detect(y[1], "euclidean").segments()


def test_what_format_15_stored_still_opens():
    """From 0, 1, 2, ... 11, then 30, 29, ... 19, with a cycle of 1, -1, 0."""
    changes, table = torch.load(Path(__file__).parents[1] / "stored" / "format-15.pt")
    assert changes.jump_intervals().tolist() == [[12, 12]] and changes.p_values < 1e-6
    assert_close(changes.cycle[:3], [1, -1, 0], 1e-6)
    assert_close(changes.velocities, [1, -1], 1e-6)
    assert [line.split()[-1] for line in repr(table).splitlines()] == ["trend", "rises", "falls"]
