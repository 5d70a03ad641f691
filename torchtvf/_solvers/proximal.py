"""The paper's cyclic proximal point method (Algorithm 1). It needs only distances and geodesics.

As printed, the data step stops at ``n − 1`` and the last assignment copies ``μ'_j``. Here the data
step covers all ``n`` points, and ``μ_{j+1}`` gets ``μ'_{j+1}``.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from .stages import Chain, Method

# The steps are α_k = STEP / k. The loss has modulus 1, so a start is forgotten like k^-STEP,
# while the bias grows in proportion to STEP.
STEP = 1.0


def cycles(
    chain: Chain, values: Tensor, iterations: range, tick: Callable[[], None], step: float = STEP
) -> tuple[Tensor, Tensor]:
    space, y = chain.problem.space, chain.problem.y
    strain = torch.zeros_like(chain.gamma)
    for k in iterations:
        alpha = step / (k + 1)
        values = space.geodesic(values, y, chain.weight / (chain.weight + 1 / alpha))
        # Even edges share no point, and nor do odd ones, so each half is one batched step.
        for parity in range(min(2, chain.gamma.shape[1])):
            left, right = values[:, parity:-1:2], values[:, parity + 1 :: 2]
            strain[:, parity::2] = space.dist(left, right) / (2 * alpha * chain.gamma[:, parity::2])
            theta = 0.5 / strain[:, parity::2].nan_to_num(torch.inf).clamp(min=1)
            left[...], right[...] = space.geodesic(left, right, torch.stack([theta, 1 - theta]))
        tick()
    return values, strain


solve = Method(cycles, tol=1e-3, max_iter=2**16).solve
