"""The best of all partitions of a short curved series, with the vectors' costs as lower bounds."""

import numpy as np
import torch

from .._backends import host
from .._backends.host import Array, array
from .._segmentation.vectors import Flattened
from .._solvers import Problem, driver

# A series is searched exhaustively if all its segments together hold at most this many numbers.
SMALL = 2**19
# A relative gain below this is the means' own error.
GAIN = 1e-10
# A misfit's error is the square of its mean's.
_TOL = 1e-7


def exhaust(flat: Flattened, price: Array, cut: Array, misfit: Array, min_size: int) -> Array:
    """Segments that cannot beat ``cut``, whose ``misfit`` is known, are never evaluated."""
    m, length = price.shape[1], flat.signal.length
    x, weight = (np.ascontiguousarray(part[:, :m]) for part in (flat.signal.x, flat.signal.weight))
    short = flat.signal._replace(x=x, weight=weight)
    table = host.flat_segment_costs(short, min_size)
    if not flat.problem.space._coordinates.contracting:
        table[table < np.inf] = 0
    jumps = cut.sum(1)
    to_beat = misfit + price[np.arange(len(cut)), jumps]
    hopeful = host.search_cost_table(table, price, length)[1] < to_beat[:, None, None] * (1 + GAIN)
    # The segments of `cut` itself are always among them.
    hopeful &= (hopeful.sum((1, 2)) > jumps + 1)[:, None, None]

    table[:] = np.inf
    table[hopeful] = segment_costs(flat, *np.nonzero(hopeful))
    best, through = host.search_cost_table(table, price, length)
    wins, cut = through[:, 0].min(1) < to_beat * (1 - GAIN), cut.copy()
    cut[wins, :m] = best[wins]
    return cut


def segment_costs(flat: Flattened, row: Array, start: Array, stop: Array) -> Array:
    """The misfits of segments about their own means, in the signal's units."""
    problem, seen = flat.problem, flat.signal.seen
    first, size = seen[row, start], seen[row, stop] - seen[row, start]
    cost, order = np.empty(len(row)), np.argsort(size, kind="stable")
    # Similar sizes go together, so that little is padding and memory stays bounded.
    chunk = size[order].cumsum() * problem.y[0, 0].numel() // SMALL
    for part in np.split(order, np.flatnonzero(np.diff(chunk)) + 1) if len(row) else ():
        offset = np.arange(size[part].max())
        inside = offset < size[part, None]
        index = flat.tensor(row[part, None]), flat.tensor(first[part, None] + offset * inside)
        weight = problem.weight[index] * flat.tensor(inside)
        mass = weight.sum(1)
        segments = Problem(
            space=problem.space,
            y=problem.y[index],
            weight=weight / mass[:, None],
            free=torch.zeros_like(weight, dtype=torch.bool),
            resolution=problem.resolution[index],
            lam=torch.zeros_like(mass),
        )
        misfit = driver.node_means(segments, _TOL).objective
        cost[part] = array(mass * misfit) / flat.unit[row[part]] ** 2
    return cost
