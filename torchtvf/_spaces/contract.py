"""The laws that a space must obey for a fit in it to be right."""

from collections.abc import Iterator

import torch
from torch import Tensor

from .base import Space


def violations(space: Space, x: Tensor) -> Iterator[tuple[str, Tensor]]:
    """Each law, with how far each of the points ``x (n, *point)`` is from it, as a distance."""
    y, z = x.roll(1, 0), x.roll(2, 0)
    d = space.dist(x, y)
    if d.shape != x.shape[:1]:
        yield f"dist gives one number a pair, not shape {tuple(d.shape)}", x.new_tensor([torch.inf])
        return
    yield "dist is symmetric", d - space.dist(y, x)
    yield (
        "dist obeys the triangle inequality",
        (space.dist(x, z) - d - space.dist(y, z)).clamp(min=0),
    )

    u = space.logmap(x, y)
    yield "expmap inverts logmap", space.dist(space.expmap(x, u), y)
    yield "the length of logmap is dist", space.norm(x, u) - d
    for s in 0.25, 0.5:
        between = space.geodesic(x, y, s)
        off = (space.dist(x, between) - s * d).abs() + (space.dist(between, y) - (1 - s) * d).abs()
        yield "geodesics have constant speed", off

    with torch.enable_grad():
        leaf = x.clone().requires_grad_()
        half_square = space.dist(leaf, y).square().sum() / 2
        slope = torch.autograd.grad(half_square, leaf)[0] if half_square.requires_grad else 0 * x
    miss = space.egrad2rgrad(x, slope) + u
    yield "the gradient of dist² / 2 is −logmap", space.inner(x, miss).abs().sqrt()
