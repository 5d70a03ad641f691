"""Cycles, and how a period is read, against exact constructions and real series."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from benchmarks import detection
from tests.cases import assert_close, normal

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
