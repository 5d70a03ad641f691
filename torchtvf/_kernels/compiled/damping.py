"""Twins of `..damping`. In torch they are dozens of tiny operations, too many for a short fit."""

import math

import numpy as np
import torch
from torch import Tensor

from ..damping import FASTER, LIFT, OVERLAP, SLOWER, Pace
from .runtime import Array, array, kernel, launch


def inertia(*inputs: Tensor) -> Tensor:
    result = np.empty(inputs[0].shape)
    launch(_inertia, len(result), result[0].size, *map(array, inputs), result)
    return torch.from_numpy(result)


def adapt(*inputs: Tensor) -> Pace:
    out = np.empty((3, len(inputs[0])))
    launch(_adapt, out.shape[1], inputs[6].shape[1:].numel(), *map(array, inputs), out)
    damping, least, size = map(torch.from_numpy, out)
    return Pace(damping, least, inputs[6], size, inputs[8])


@kernel
def _inertia(
    start: int,
    stop: int,
    weight: Array,
    stiffness: Array,
    drag: Array,
    segment: Array,
    gamma: Array,
    damping: Array,
    out: Array,
) -> None:
    stride = int(gamma.shape[1] > 1)
    for b in range(start, stop):
        for i in range(out.shape[1]):
            out[b, i] = weight[b, i] * stiffness[b, i] * damping[b]
            if i and segment[b, i] > segment[b, i - 1]:
                extra = drag[b, segment[b, i - 1]] * gamma[b, i * stride] * damping[b]
                out[b, i - 1] += extra
                out[b, i] += extra


@kernel
def _adapt(
    start: int,
    stop: int,
    damping: Array,
    least: Array,
    last_move: Array,
    last_size: Array,
    last_objective: Array,
    mass: Array,
    move: Array,
    origin: Array,
    objective: Array,
    noise: Array,
    out: Array,
) -> None:
    for b in range(start, stop):
        square = overlap = 0.0
        for s in range(move.shape[1]):
            for k in range(move.shape[2]):
                momentum = mass[b, s] * move[b, s, k]
                square += momentum * move[b, s, k]
                overlap += momentum * last_move[b, origin[b, s], k]
        overlap = overlap / last_size[b] ** 2 if last_size[b] > 0 else 0.0
        factor = min(max(1 - overlap, FASTER), SLOWER) if abs(overlap) > OVERLAP else 1.0
        rose = objective[b] > last_objective[b] + noise[b] * (1 + objective[b])
        out[1, b] = LIFT * least[b] if rose else least[b]
        out[0, b], out[2, b] = max(damping[b] * factor, out[1, b]), math.sqrt(square)
