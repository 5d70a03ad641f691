"""Real data, against the answers of an independent solver."""

import pandas as pd
import pytest
import torch

import torchtvf as tvf


@pytest.fixture
def russia(shared):
    return tvf.data.read_life_table(shared / "russia_death_rates.csv", column="Male", min_age=18)


@pytest.fixture
def eeg(shared):
    return tvf.data.sliding_covariance(
        pd.read_csv(shared / "eeg-eye-state.csv").iloc[:, :14], 128, 32
    )


def test_usa_males(shared):
    years, quantiles = tvf.data.read_life_table(shared / "USA.mltper_1x1.txt", min_age=18)
    assert years[0] == 1933
    assert tvf.lambda_max(quantiles, "wasserstein").item() == pytest.approx(3.1343421, rel=1e-7)


@pytest.mark.parametrize(
    ("lam", "jumps", "objective"),
    [
        (1, [1992, 1993], 5.67016185),
        (0.3, [1969, 1970, 1974, 1975, 1992, 1993, 2007, 2008, 2009], 3.49663896),
    ],
)
def test_russian_males(russia, lam, jumps, objective, device):
    years, quantiles = russia
    y = torch.as_tensor(quantiles, device=device)
    result = tvf.fit(y, "wasserstein", lam, t=years)
    assert result.jump_times.tolist() == jumps
    assert result.objective.item() == pytest.approx(objective, rel=1e-7)
    assert tvf.lambda_max(y, "wasserstein").item() == pytest.approx(1.8473212, rel=1e-7)


@pytest.mark.parametrize(
    ("lam", "n_jumps", "objective"), [(0.05, 151, 18.80781836), (0.2, 24, 25.36195372)]
)
def test_eeg(eeg, lam, n_jumps, objective, device):
    result = tvf.fit(torch.as_tensor(eeg, device=device), "spd", lam)
    assert result.n_jumps == n_jumps and result.error_bound < 1e-6
    assert result.objective.item() == pytest.approx(objective, rel=1e-7)


def test_two_jumps_of_russian_males(russia):
    years, quantiles = russia
    assert tvf.fit(quantiles, "wasserstein", n_jumps=2, t=years).jump_times.tolist() == [1992, 1993]


def test_eeg_gradients_are_finite_and_respect_scaling(eeg):
    y, lam = eeg.requires_grad_(), torch.tensor(0.2, requires_grad=True)
    tvf.fit(y, "spd", lam).values.logdet().sum().backward()
    assert y.grad.isfinite().all() and lam.grad.isfinite()
    # Scaling the data by c scales the fit, which adds log c to each of 465 × 14 log eigenvalues.
    assert (y.grad * y).sum().item() == pytest.approx(465 * 14, rel=1e-6)


SECTORS = [
    "mining_and_logging", "construction", "manufacturing", "trade_transportation_utilties",
    "information", "financial_activities", "professional_and_business_services",
    "education_and_health_services", "leisure_and_hospitality", "other_services", "government",
]  # fmt: skip


def test_employment(shared):
    jobs = pd.read_csv(shared / "us-employment.csv", index_col="month", parse_dates=True)[SECTORS]
    result = tvf.fit(jobs, "simplex", 0.01)
    assert result.jumps.tolist() == [*range(35, 49), 55, 56]
    assert result.jump_times[0] == pd.Timestamp("2008-12-01")
    assert result.objective.item() == pytest.approx(0.000427192031, rel=1e-7)


@pytest.mark.parametrize(("lam", "best"), [(0.02, 0.8764), (0.05, 0.9745)])
def test_wind_comes_near_the_global_minimum(shared, lam, best, device):
    angle = torch.tensor(
        pd.read_csv(shared / "wind_col_de_la_roa.csv")["x"].to_numpy(), device=device
    )
    result = tvf.fit(torch.stack([angle.cos(), angle.sin()], 1), "sphere", lam)
    assert result.objective.item() == pytest.approx(best, rel=0.005)
