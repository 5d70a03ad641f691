"""The partitions of a batch of points: as vectors, to `segment`, and back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import host
from .._backends.host import Array
from .._base import Progress
from .._inputs import Series
from .._optim import select
from .._segmentation import Evidence, Flattened, Request, Segmentation, segment
from .._solvers import Problem, Solution, newton
from .._solvers.slices import in_slices
from .evidence import at_points
from .refine import refine
from .trends import closer_path, develop, is_developed, pack, rough_path

# In entries of y. Smaller batches spend too much of their time in the interpreter.
_WORTH_THREADS = 2**18
_MOST_PATHS = 3


class Found(NamedTuple):
    means: Solution
    penalty: Tensor  # (B,)
    flat_misfit: Tensor  # (B,): that of the search's vectors
    evidence: Evidence | None  # for each point, if the count was automatic


def search(
    series: Series, whole: Problem, time: Tensor | None, request: Request, bar: Progress
) -> Found:
    """With a ``time``, the segments are geodesics. A penalty is in the problem's units."""
    complete, min_size = series.timeline.complete, request.min_size

    # Inference mode is quicker, but a foreign manifold might keep a tensor that it made there.
    @torch.inference_mode(newton.supports(whole.space))
    @torch.no_grad()
    def work(rows: slice) -> Found:
        problem, times, asked = select(whole, rows), select(time, rows), request.rows(rows)
        packed, times = (problem, times) if complete else pack(problem, times)
        flat = Flattened.of(packed, request.automatic, times)
        if asked.n_jumps is not None:
            _require_room(series, rows, flat, asked.n_jumps, min_size)

        if times is not None and is_developed(packed):
            flat, found, means = _along_paths(flat, times, asked)
        else:
            found = _segment(flat, asked)
            # With an automatic count, the true objective would let the outliers back in.
            if asked.automatic or times is not None:
                means = flat.means(found.cut)
            else:
                means = refine(
                    flat, found.cut, None if asked.penalty is None else found.penalty, min_size
                )
        bar.advance(len(problem.y))
        return Found(
            means if complete else means._replace(segment=problem.unpack(means.segment)),
            flat.in_units(found.penalty),
            flat.in_units(host.misfit(flat.signal, found.cut)),
            found.noise and at_points(problem, flat, found.cut, found.noise, min_size),
        )

    threaded = newton.supports(whole.space) and whole.y.numel() >= _WORTH_THREADS
    found = in_slices(work, whole.y, threaded)
    return select(found, torch.arange(len(whole.y), device=whole.device))  # Out of inference mode.


def _segment(flat: Flattened, request: Request) -> Segmentation:
    if request.penalty is not None:
        request = request._replace(penalty=flat.to_signal(request.penalty))
    return segment(flat.signal, request)


def _along_paths(
    flat: Flattened, time: Tensor, request: Request
) -> tuple[Flattened, Segmentation, Solution]:
    """Geodesics are lines in a space that is rolled along them. Each fit gives a closer path."""
    problem, previous = flat.problem, np.empty(0)
    path = rough = rough_path(flat)
    for _ in range(_MOST_PATHS):
        flat = Flattened.of_vectors(problem, develop(problem, path), request.automatic, time)
        found = _segment(flat, request)
        means = flat.means(found.cut)
        if np.array_equal(found.cut, previous):
            break
        path, previous = closer_path(problem, time, means, rough), found.cut
    return flat, found, means


def _require_room(
    series: Series, rows: slice, flat: Flattened, count: Array, min_size: int
) -> None:
    most = host.finest_partition(flat.signal, min_size).sum(1)
    if (count > most).any():
        row = int((count > most).argmax())
        observations, times = flat.signal.seen[row, -1], flat.signal.length[row]
        tied = f" at {times} distinct times" if times < observations else ""
        raise ValueError(
            f"n_jumps is {count[row]}, but {series.timeline.place('y', rows.start + row)} has room "
            f"for at most {most[row]}: it has {observations} observations{tied}, and min_size is "
            f"{min_size}. Lower n_jumps or min_size."
        )
