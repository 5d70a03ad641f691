"""Angles, rotations and hyperbolic points, as coordinates in which no false jump shows."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from .._base import norm, ratio
from .._spaces.quaternions import conjugate, multiply
from .coordinates import draw_coordinates
from .scene import Canvas, Scene

_CUTS = 72


def draw_angles(scene: Scene) -> Canvas:
    """The axis is one turn, cut where the fit crosses least and the data are sparsest."""
    space: Any = scene.track.space
    period = space.period
    cuts = np.arange(_CUTS)[:, None] * period / _CUTS
    levels = scene.fitted[np.r_[True, np.diff(scene.fitted) != 0]]
    crossings = (np.abs(np.diff((levels - cuts) % period)) > period / 2).sum(1)
    centre = np.exp(1j * math.tau * scene.data / period).mean()
    crowding = (centre * np.exp(-1j * math.tau * cuts[:, 0] / period)).real
    cut = cuts[np.lexsort((crowding, crossings))[0], 0]

    data, fitted = (cut + (x - cut) % period for x in (scene.data, scene.fitted))
    ylabel = scene.ylabel or "angle"

    def beside_the_fit(angles: np.ndarray) -> np.ndarray:
        return np.asarray(fitted + (angles - fitted + period / 2) % period - period / 2)

    unrolled = scene._replace(data=data, fitted=fitted, ylabel=ylabel)
    canvas = draw_coordinates(unrolled, beside_the_fit)
    panel = canvas.panels[0]
    ticks = np.asarray(MaxNLocator(8, steps=[1, 1.5, 2, 3, 6, 10]).tick_values(0, period))
    low, high = panel.get_ylim()
    if high - low > period / 4:
        places = cut + (ticks[ticks < 0.96 * period] - cut) % period
        panel.set_yticks(places[(places >= low) & (places <= high)])
    panel.yaxis.set_major_formatter(
        lambda place, _: f"{round(place / period, 12) % 1 * period:.6g}"
    )
    return canvas


def draw_rotations(scene: Scene) -> Canvas:
    """The rotation vector from the first segment, about that segment's own axes."""
    embedding = scene.track.space._embedding
    data, fitted = (embedding.embed(torch.from_numpy(x))[None] for x in (scene.data, scene.fitted))
    moments = torch.from_numpy(scene.clock.moment)[None]
    fitted, data = embedding.model._geometry.align(fitted, moments, data)

    def turned(q: Tensor) -> np.ndarray:
        origin = fitted[0, 0]
        if scene.track.space.symmetry_side == "left":  # The model then holds the inverses.
            origin, q = conjugate(origin), conjugate(q)
        relative = multiply(conjugate(origin), q)
        sine = norm(relative[..., 1:])[..., None]
        angle = 2 * sine.atan2(relative[..., :1])
        return (relative[..., 1:] * ratio(angle, sine)).rad2deg().numpy()

    def beside_the_fit(points: np.ndarray) -> np.ndarray:
        """Of each point's forms, the one that the geodesic from the fit reaches."""
        q = embedding.embed(torch.from_numpy(points))
        start = fitted.expand_as(q)
        return turned(embedding.model.expmap(start, embedding.model.logmap(start, q)))

    labels = [f"rotation from the first segment, about its {axis} axis" for axis in "xyz"]
    ylabel = scene.ylabel or "degrees"
    angles = scene._replace(data=turned(data[0]), fitted=turned(fitted[0]))
    return draw_coordinates(angles._replace(labels=labels, ylabel=ylabel), beside_the_fit)


def draw_hyperbolic(scene: Scene) -> Canvas:
    """Depth, and the logarithm at the origin. The models' coordinates saturate or explode."""
    embedding = scene.track.space._embedding

    def unrolled(points: np.ndarray) -> np.ndarray:
        x = embedding.embed(torch.from_numpy(points)).detach()
        depth = embedding.model.dist(x, torch.zeros_like(x), keepdim=True).detach().cpu()
        return torch.cat([depth, x * ratio(depth, norm(x)[..., None])], -1).numpy()

    data, fitted = unrolled(scene.data), unrolled(scene.fitted)
    count = data.shape[1] - 1
    named = scene.labels[-count:] if scene.labels else [f"axis {k}" for k in range(count)]
    labels, ylabel = ["from the origin", *named], scene.ylabel or "distance"
    scene = scene._replace(data=data, fitted=fitted, labels=labels, ylabel=ylabel)
    return draw_coordinates(scene, unrolled)
