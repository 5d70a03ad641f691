"""Seeded smooth series, and options that make them awkward."""

import torch

from tests.cases import normal, to_space


def smooth(name, *batch, n=20, noise=0.1, seed=0):
    phase = torch.linspace(0, 5, n, dtype=torch.float64)[:, None] + normal(*batch, 1, 6, seed=seed)
    return to_space(name, 0.6 * phase.sin() + noise * normal(*batch, n, 6, seed=seed + 1))


def awkward(n, seed=0):
    """Times out of order, uneven and tied, with uneven weights of which some are 0."""
    t = (normal(n, seed=seed + 2).abs() + 0.2).cumsum(0)
    t[5], t[-1] = t[4], t[-2]
    shuffle = normal(n, seed=seed + 3).argsort()
    weights = (normal(n, seed=seed + 4) / 2).exp()
    weights[[0, 9]] = 0
    return {"t": t[shuffle], "weights": weights[shuffle]}, shuffle
