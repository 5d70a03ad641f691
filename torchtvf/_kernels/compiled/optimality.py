"""Twin of `..optimality`."""

import math

import numpy as np
import torch
from torch import Tensor

from ..optimality import RADIUS, Report
from .runtime import Array, array, kernel, launch, outline
from .tridiagonal import dot


def certify(
    residual: Tensor, weight: Tensor, free: Tensor, gamma: Tensor, segment: Tensor, jump: Tensor
) -> Report:
    batch, n, d = residual.shape
    out = np.empty((3, batch))
    inputs = map(array, (residual, weight, free, gamma, segment, jump))
    launch(_certify, batch, 15 * n * d, *inputs, *out)
    return Report(*map(torch.from_numpy, out))


@kernel
def _certify(
    start: int,
    stop: int,
    residual: Array,
    weight: Array,
    free: Array,
    gammas: Array,
    segment: Array,
    jump: Array,
    bounds: Array,
    objectives: Array,
    smallest_jumps: Array,
) -> None:
    outline()
    _, n, d = residual.shape
    scratch = np.empty((4, d))
    u, u_out, mismatch, clipped = scratch[0], scratch[1], scratch[2], scratch[3]
    stride = int(gammas.shape[1] > 1)
    for b in range(start, stop):
        r, w = residual[b], weight[b]
        bound = objective = 0.0
        smallest, first = np.inf, 0
        for k in range(d):
            u_out[k] = 0.0
        for s in range(segment[b, n - 1] + 1):
            end = first + 1
            while end < n and segment[b, end] == s:
                end += 1
            length = gamma = 0.0
            if end < n:
                gamma = gammas[b, end * stride]
                length = math.sqrt(dot(jump[b], s, jump[b], s))
                objective += 2 * gamma * length
                smallest = min(smallest, length)
            for k in range(d):
                u[k], clipped[k] = u_out[k], 0.0
                u_out[k] = gamma * (jump[b, s, k] / length) if length > 0 else 0.0
                mismatch[k] = u_out[k] - u[k]
            mass = 0.0
            for i in range(first, end):
                mass += w[i]
                objective += w[i] * dot(r, i, r, i)
                for k in range(d):
                    mismatch[k] += w[i] * r[i, k]
            for k in range(d):
                mismatch[k] /= mass

            node_mass = 0.0
            for i in range(first, end):
                node_mass += w[i]
                square = 0.0
                for k in range(d):
                    u[k] += w[i] * (mismatch[k] - r[i, k])
                    square += u[k] * u[k]
                if i + 1 < end and not free[b, i + 1]:
                    continue
                radius = RADIUS * gammas[b, (i + 1) * stride] if i + 1 < end else np.inf
                overshoot = 1 - radius / math.sqrt(square) if square > radius**2 else 0.0
                square = 0.0
                for k in range(d):
                    g = node_mass * mismatch[k] + clipped[k] - overshoot * u[k]
                    clipped[k] = overshoot * u[k]
                    square += g * g
                bound += square / node_mass
                node_mass = 0.0
            first = end
        bounds[b], objectives[b], smallest_jumps[b] = math.sqrt(bound), objective, smallest
