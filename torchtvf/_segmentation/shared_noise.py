"""How far neighbours share their noise, for estimators that need no change points."""

import numpy as np
from torch import Tensor

from .._noise import whiten
from .._optim import select
from .._solvers import Problem, newton
from .._solvers.slices import in_slices
from .count import choose
from .segment import Request
from .vectors import Flattened


def long_run_variance_ratio(problem: Problem) -> Tensor:
    """``(B,)``: how many observed times are worth one independent one, changes aside.

    No direction is damped, since a fit sees them all.
    """

    def work(rows: slice) -> Tensor:
        part, usual = select(problem, rows), Request()
        flat = Flattened.of(part.pack(part.packing()), automatic=True)
        noise = choose(whiten(flat.signal, usual.gap), usual.alpha, usual.min_size).noise
        return flat.tensor(np.where(noise.variance > noise.round_off, noise.variance_ratio, 1))

    return in_slices(work, problem.y, newton.supports(problem.space))
