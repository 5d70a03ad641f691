"""How often the error band holds the true curve: python -m benchmarks.bands [--runs 20]"""

import argparse
import itertools
import warnings
from typing import NamedTuple

import numpy as np
import torch

import torchtvf as tvf

from .noise import SPACES, autoregression

N, LEVEL = 150, 0.95
# name: (y, space, gap) -> a result. With a gap of None, the call has its default.
METHODS = {
    "fit": lambda y, space, gap: tvf.fit(y, space, gap=gap or 0),
    "order=2": lambda y, space, gap: tvf.fit(y, space, order=2, gap=gap or 0),
    "detect": lambda y, space, gap: tvf.detect(y, space, gap=gap or "auto"),
}
# name: (the space, its coordinates)
PLACES = {
    "Scalars": ("euclidean", 1),
    "Vectors": ("euclidean", 6),
    "SPD": ("spd", 6),
    "Sphere": ("sphere", 2),
    "Distributions": ("wasserstein", 4),
}


def steps(rng, d):
    """Two to five jumps at random places, between normal levels."""
    count = rng.integers(2, 6)
    starts = np.sort(rng.choice(np.arange(10, N - 9, 10), count, replace=False))
    return rng.normal(size=(count + 1, d))[starts.searchsorted(np.arange(N), "right")]


def smooth(rng, d):
    """In each coordinate, a sine of half a period to two."""
    turns = np.linspace(0, 1, N)[:, None] * rng.uniform(0.5, 2, d) + rng.random(d)
    return 2**0.5 * np.sin(2 * np.pi * turns)


CURVES = {"steps": steps, "smooth": smooth}


class Noise(NamedTuple):
    draw: object  # (generator, shape) -> noise of variance 1
    gap: int | str | None = None
    least: float | None = None  # the target for the share covered
    most: float | None = None  # and for the radius over the error


def _uneven(rng, shape):
    spread = np.linspace(1, 4, N)[:, None]
    return rng.normal(size=shape) * spread / np.sqrt(np.mean(spread**2))


NOISES = {
    "Independent": Noise(lambda rng, shape: rng.normal(size=shape), None, 0.88, 2.5),
    "AR(0.5), gap=4": Noise(lambda rng, shape: autoregression(rng, shape, 0.5), 4, 0.8),
    'AR(0.5), gap="auto"': Noise(lambda rng, shape: autoregression(rng, shape, 0.5), "auto", 0.8),
    "Spread grows fourfold": Noise(_uneven),
    "Student t, 3 degrees": Noise(lambda rng, shape: rng.standard_t(3, shape) / 3**0.5),
}


class Rates(NamedTuple):
    covered: float  # the share of all times, of all runs
    width: float  # the root-mean-square radius over the root-mean-square error


def simulate(place, curve, noise, runs, seed=0):
    """The data and the truth. From run to run, the noise goes from 0.15 to 1 times the signal."""
    (space, d), rng = PLACES[place], np.random.default_rng(seed)
    size = 0.5 / d**0.5
    signal = size * np.stack([CURVES[curve](rng, d) for _ in range(runs)])
    spread = size * np.geomspace(0.15, 1, runs)[:, None, None]
    errors = spread * NOISES[noise].draw(rng, signal.shape)
    truth, around = (SPACES[space][1](torch.from_numpy(x)) for x in (signal, errors))
    # The noise is symmetric about the truth, which is therefore its Fréchet mean.
    if space == "spd":
        root = torch.linalg.cholesky(truth)
        return root @ around @ root.mT, truth
    if space == "sphere":
        sphere, pole = tvf.Sphere(), torch.eye(3, dtype=torch.float64)[0].expand_as(truth)
        return sphere.expmap(truth, sphere.transp(pole, truth, sphere.logmap(pole, around))), truth
    if space == "wasserstein":  # Log-normal widths, divided by their mean.
        errors[..., 1:] -= spread**2 / 2 * _variances(noise)
    return SPACES[space][1](torch.from_numpy(signal + errors)), truth


def _variances(noise):
    return NOISES[noise].draw(np.random.default_rng(0), (4000, N, 1)).var(0)


def rates(method, place, curve, noise, runs, seed=0, draws=99):
    y, truth = simulate(place, curve, noise, runs, seed)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        result = METHODS[method](y, PLACES[place][0], NOISES[noise].gap)
    radius = result.confidence_radius(LEVEL, draws=draws)
    error = result.space.dist(result.values, truth)
    width = (radius.square().mean() / error.square().mean()).sqrt()
    return Rates((error <= radius).double().mean().item(), width.item())


def cell(found, noise):
    missed = found.covered < (noise.least or 0) or found.width > (noise.most or np.inf)
    return f"{found.covered:.0%}, {found.width:.1f}" + " **missed**" * missed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    asked = parser.parse_args()
    print(
        "| Noise | Call | Truth |", " | ".join(PLACES), "|\n" + "| --- " * (3 + len(PLACES)) + "|"
    )
    for noise, method, curve in itertools.product(NOISES, asked.methods, CURVES):
        found = (rates(method, place, curve, noise, asked.runs, asked.seed) for place in PLACES)
        cells = " | ".join(cell(one, NOISES[noise]) for one in found)
        print(f"| {noise} | `{method}` | {curve} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
