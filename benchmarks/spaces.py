"""Rotations and hyperbolic space, beside the sphere of the same dimension."""

import geoopt
import torch
from torch.nn.functional import normalize, pad

from .common import LAM, at_most, certified, race, show


def tangents(d, device):
    """Five levels about 1 apart, with noise of length about 0.3."""
    generator = torch.Generator().manual_seed(0)
    levels, noise = (torch.randn(1000, n, d, generator=generator).double() for n in (5, 150))
    return ((0.7 * levels.repeat_interleave(30, 1) + 0.3 * noise) / d**0.5).to(device)


def against_the_sphere(work, y, space, v):
    directions = normalize(pad(v, (1, 0), value=1), dim=-1)
    ours, sphere = race(
        lambda: certified(y, space, LAM), lambda: certified(directions, "sphere", LAM), repeats=3
    )
    return at_most(work, show(ours), f"the sphere, {show(sphere)}", ours / sphere, 3)


def rows(device):
    v = tangents(3, device)
    q = normalize(pad(v / 2, (1, 0), value=1), dim=-1) * (v[..., :1] * 99).sin().sign()
    yield against_the_sphere("Fit 1,000 × 150 rotations", q, "rotations", v)
    v, lorentz = tangents(8, device), geoopt.Lorentz(torch.tensor(1.0).double()).to(device)
    y = lorentz.expmap0(pad(v, (1, 0)))
    yield against_the_sphere("Fit 1,000 × 150 hyperbolic points, 8 dimensions", y, lorentz, v)
