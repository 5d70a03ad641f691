"""Series with no change, of many kinds and in several spaces. The tests use them too."""

import numpy as np
import torch
from scipy.signal import lfilter

import torchtvf as tvf

WINDOW = 64


def autoregression(rng, shape, rho):
    """Stationary, of variance 1, along axis 1."""
    shocks = rng.normal(size=shape) * np.sqrt(1 - rho**2)
    shocks[:, 0] = rng.normal(size=shocks[:, 0].shape)
    return lfilter([1], [1, -rho], shocks, axis=1)


def covariances(rng, runs, n, overlap):
    step = WINDOW // overlap
    white = rng.normal(size=(runs, WINDOW + (n - 1) * step, 3))
    return tvf.data.sliding_covariance(white, WINDOW, step)


def tangents(matrices):
    """Coordinates of the logarithms at the Fréchet mean, with the affine metric's lengths."""
    mean = tvf.frechet_mean(matrices, "spd").numpy()[..., None, :, :]
    whiten = np.linalg.inv(np.linalg.cholesky(mean))
    values, vectors = np.linalg.eigh(whiten @ matrices.numpy() @ whiten.swapaxes(-1, -2))
    logs = (vectors * np.log(values)[..., None, :]) @ vectors.swapaxes(-1, -2)
    row, column = np.tril_indices(logs.shape[-1])
    return logs[..., row, column] * np.where(row == column, 1, np.sqrt(2))


def _tripled(rng, runs, n, d):
    return rng.normal(size=(runs, n, d)) * np.where(np.arange(n) < 0.8 * n, 1, 3)[:, None]


def _one_slow(rng, runs, n, _):
    return np.dstack([autoregression(rng, (runs, n, 1), 0.9), rng.normal(size=(runs, n, 10))])


# name: (generator, runs, n, d) -> (runs, n, ·). Kinds that name no dimension have `d` coordinates.
KINDS = {
    "Independent": lambda rng, *shape: rng.normal(size=shape),
    "Independent, 6 dimensions": lambda rng, runs, n, _: rng.normal(size=(runs, n, 6)),
    "Independent, 100 dimensions": lambda rng, runs, n, _: rng.normal(size=(runs, n, 100)),
    "30 dimensions of scales 1/k": lambda rng, runs, n, _: (
        rng.normal(size=(runs, n, 30)) / np.arange(1, 31)
    ),
    "Student t, 3 degrees of freedom": lambda rng, *shape: rng.standard_t(3, shape),
    "AR(0.5)": lambda rng, *shape: autoregression(rng, shape, 0.5),
    "AR(0.8)": lambda rng, *shape: autoregression(rng, shape, 0.8),
    "AR(0.8), 6 dimensions": lambda rng, runs, n, _: autoregression(rng, (runs, n, 6), 0.8),
    "Covariances, 4-fold overlap": lambda rng, runs, n, _: covariances(rng, runs, n, 4),
    "Covariances, 16-fold overlap": lambda rng, runs, n, _: covariances(rng, runs, n, 16),
    "Bernoulli(0.2)": lambda rng, *shape: 1.0 * (rng.random(shape) < 0.2),
    "Poisson(0.3)": lambda rng, *shape: 1.0 * rng.poisson(0.3, shape),
    "Spread tripled in the last fifth": _tripled,
    "One AR(0.9) among ten independent": _one_slow,
    "Random walk": lambda rng, *shape: rng.normal(size=shape).cumsum(1) / np.sqrt(shape[1]),
}


def _as_matrices(x):
    m = next(m for m in range(3, 99) if m * (m + 1) // 2 >= x.shape[-1])
    row, column = (index[: x.shape[-1]] for index in torch.tril_indices(m, m))
    a = x.new_zeros(*x.shape[:2], m, m)
    a[..., row, column] = a[..., column, row] = x * torch.where(row == column, 1, 0.5**0.5)
    values, vectors = torch.linalg.eigh(a)
    return vectors * (values.clamp(-8, 8).exp())[..., None, :] @ vectors.mT


def _as_directions(x):
    angle = x.norm(dim=-1, keepdim=True)
    return torch.cat([angle.cos(), x * torch.sinc(angle / torch.pi)], -1)


def _as_quantiles(x):
    """The first coordinate shifts a distribution, and the others stretch its parts."""
    widths = (x[..., 1:].exp() / x.shape[-1] ** 0.5).repeat_interleave(4, -1) / 4
    q = torch.nn.functional.pad(widths.cumsum(-1), (1, 0))
    return q - q.mean(-1, keepdim=True) + x[..., :1]


# name: (the coordinates that a kind has by default, the map into the space)
SPACES = {
    "euclidean": (1, lambda x: x),
    "spd": (6, _as_matrices),
    "sphere": (2, _as_directions),
    "wasserstein": (2, _as_quantiles),
}


def unchanged(kind, space, runs, n, seed=0):
    """Noise of this kind, mapped into the space at a typical distance of 0.4 from its centre."""
    d, embed = SPACES[space]
    x = KINDS[kind](np.random.default_rng([seed, n, list(KINDS).index(kind)]), runs, n, d)
    if isinstance(x, torch.Tensor):
        if space == "spd":
            return x
        x = tangents(x)
    return embed(torch.from_numpy(0.4 * x / np.sqrt((x**2).sum(-1).mean())))


def steps(levels, length, rho, runs, seed=0):
    """Scalars ``(runs, n, 1)``: these levels, each for ``length`` points, in AR noise."""
    truth = np.repeat(levels, length)[:, None]
    return truth + autoregression(np.random.default_rng(seed), (runs, len(truth), 1), rho)
