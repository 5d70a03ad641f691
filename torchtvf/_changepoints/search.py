"""The partitions of a batch: for a count, for a penalty, or by the automatic rule."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends import host
from .._backends.host import Array, array
from .._base import Progress, take
from .._inputs import Series
from .._optim import select
from .._segmentation.count import Rule, choose_partition
from .._segmentation.vectors import Flattened
from .._solvers import Problem, Solution, newton
from .._solvers.slices import in_slices
from .refine import refine
from .trends import closer_path, develop, rough_path

# In entries of y. Smaller batches spend too much of their time in the interpreter.
_WORTH_THREADS = 2**18
_MOST_PATHS = 3


class Request(NamedTuple):
    """Those arguments of `detect`. The tensors are ``(B,)``."""

    n_jumps: Tensor | None
    penalty: Tensor | None
    rule: Rule
    min_share: float

    @property
    def automatic(self) -> bool:
        return self.n_jumps is None and self.penalty is None


class Found(NamedTuple):
    means: Solution
    penalty: Tensor  # (B,)
    flat_misfit: Tensor  # (B,): that of lines in the search's vectors, or 0 without a trend


def search(
    series: Series, whole: Problem, time: Tensor | None, request: Request, bar: Progress
) -> Found:
    """With a ``time``, the segments are geodesics."""
    complete = series.timeline.complete

    # Inference mode is quicker, but a foreign manifold might keep a tensor that it made there.
    @torch.inference_mode(newton.supports(whole.space))
    @torch.no_grad()
    def work(rows: slice) -> Found:
        problem, asked = select(whole, rows), select(request, rows)
        packed, times = (
            (problem, select(time, rows)) if complete else pack(problem, select(time, rows))
        )
        flat = Flattened.of(packed, request.automatic, times)
        if asked.n_jumps is not None:
            _require_room(series, rows, flat, array(asked.n_jumps), request.rule.min_size)
        found = _levels(flat, asked) if times is None else _geodesics(flat, times, asked)
        bar.advance(len(problem.y))
        segment = found.means.segment if complete else problem.unpack(found.means.segment)
        return found._replace(means=found.means._replace(segment=segment))

    threaded = newton.supports(whole.space) and whole.y.numel() >= _WORTH_THREADS
    means, *rest = in_slices(work, whole.y, threaded)
    # Out of inference mode.
    return Found(Solution(*(field.clone() for field in means)), *(field.clone() for field in rest))


def pack(problem: Problem, time: Tensor | None) -> tuple[Problem, Tensor | None]:
    packing = problem.packing()
    return problem.pack(packing), None if time is None else take(time, packing)


def is_developed(problem: Problem) -> bool:
    """Whether geodesics are sought along a path. Otherwise the space's own vectors must do."""
    geometry = problem.space._geometry
    return not geometry.flat and geometry.frames is not None


def _levels(flat: Flattened, request: Request) -> Found:
    cut, price = _partition(flat, request)
    if request.automatic:  # The true objective would let the outliers back in.
        means = flat.means(cut)
    else:
        means = refine(flat, cut, None if request.penalty is None else price, request.rule.min_size)
    return Found(means, _in_units(flat, price), torch.zeros_like(means.objective))


def _geodesics(flat: Flattened, time: Tensor, request: Request) -> Found:
    """In a curved space, each fit gives a straighter path for the next."""
    problem = flat.problem
    if is_developed(problem):
        path = rough = rough_path(flat)
        previous = np.empty(0)
        for _ in range(_MOST_PATHS):
            flat = Flattened.of_vectors(problem, develop(problem, path), time)
            cut, price = _partition(flat, request)
            means = flat.means(cut)
            if np.array_equal(cut, previous):
                break
            path, previous = closer_path(problem, time, means, rough), cut
    else:
        cut, price = _partition(flat, request)
        means = flat.means(cut)
    return Found(means, _in_units(flat, price), _in_units(flat, flat.residual_cost(cut)))


def _partition(flat: Flattened, request: Request) -> tuple[Array, Array]:
    """And the price of a jump, in the signal's units."""
    signal, min_size = flat.signal, request.rule.min_size
    if request.n_jumps is not None:
        cut = host.partition_for_count(signal, array(request.n_jumps), min_size)
        return cut, np.zeros(len(cut))
    if request.penalty is not None:
        price = flat.to_signal(array(request.penalty)) + flat.round_off(automatic=False)
        return host.partition_for_penalty(signal, price, min_size), price
    cut, threshold = choose_partition(signal, flat.round_off(), request.rule)
    if not request.min_share:
        return cut, threshold
    explained = flat.residual_cost(np.zeros_like(cut)) - flat.residual_cost(cut)
    price = request.min_share * explained
    return host.best_subset(signal, cut, price), np.maximum(threshold, price)


def _in_units(flat: Flattened, cost: Array) -> Tensor:
    unit = flat.tensor(flat.unit)
    return flat.tensor(cost) * unit * unit


def _require_room(
    series: Series, rows: slice, flat: Flattened, count: np.ndarray, min_size: int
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
