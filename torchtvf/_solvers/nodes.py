"""The distinct observed times of a second-order problem, and curves through values at them."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._backends.torch.splines import interior
from .._base import number_segments, pad, pool, ratio, slots, take, trailing
from .._spaces import Space
from .problem import Problem


class Nodes(NamedTuple):
    """Tensors are ``(B, S)``, with ``S ≥ 2``. Unused slots repeat a series' last node."""

    of_point: Tensor  # (B, n): each point's node. A missing point has the one before it
    first: Tensor  # each node's first observation
    mass: Tensor  # 0 in unused slots
    time: Tensor  # from 0 at the first node, in units of `duration`
    duration: Tensor  # (B,): a power of two, near the series' length in time

    @classmethod
    def of(cls, problem: Problem) -> "Nodes":
        assert problem.time is not None
        index, size = number_segments(problem.free)
        weight, n = problem.weight.detach(), index.shape[1]
        mass = pool(weight, index, max(size, 2))
        first = torch.full_like(mass, n, dtype=torch.long)
        first.scatter_reduce_(1, index, slots(index).where(weight > 0, n), "amin")
        first = take(first, slots(first).minimum(index[:, -1:]))
        time = take(problem.time, first)
        time = time - time[:, :1]
        duration = time[:, -1].log2().floor_().nan_to_num_(neginf=0).exp2_()
        return cls(index, first, mass, time / duration[:, None], duration)

    @property
    def inverse_step(self) -> Tensor:
        """``(B, S − 1)``, and 0 into unused slots."""
        return inverse_steps(self.time)

    @property
    def interior(self) -> Tensor:
        return interior(self.mass)

    def pool(self, values: Tensor) -> Tensor:
        return pool(values, self.of_point, self.mass.shape[1])


def inverse_steps(time: Tensor) -> Tensor:
    return time.diff(dim=1).reciprocal().nan_to_num_(posinf=0)


def turns(space: Space, nodes: Nodes, levels: Tensor) -> Tensor:
    """``(B, S)``: by how much the velocity changes at each node, in the nodes' unit of time."""
    inverse, here = trailing(nodes.inverse_step, levels), levels[:, 1:-1]
    if not here.numel():
        return 0 * levels.flatten(2).sum(2)
    leaving = space.logmap(here, levels[:, 2:]) * inverse[:, 1:]
    kink = leaving + space.logmap(here, levels[:, :-2]) * inverse[:, :-1]
    square = space.inner(here, kink)
    straight = (square <= 0) | ~nodes.interior[:, 1:-1]  # The root has no slope at 0.
    return pad(square.masked_fill(straight, 1).sqrt().masked_fill(straight, 0), 1, 1)


def follow(problem: Problem, levels: Tensor, turn: Tensor, when: Tensor) -> Tensor:
    """The chain of geodesics through the nodes' ``levels``, at times ``(B, k)``."""
    assert problem.time is not None
    nodes, geometry = Nodes.of(problem), problem.space._geometry
    time, last, slot = take(problem.time, nodes.first), nodes.of_point[:, -1:], slots(nodes.time)
    before = (torch.searchsorted(time, when.contiguous(), right=True) - 1).clamp(min=0)
    near = before.minimum(last)
    far = torch.where(near < last, near + 1, (near - 1).clamp(min=0))
    if geometry.flat or geometry.hadamard:
        # Beyond an end, the whole segment gives its direction more exactly than one step does.
        first_kink = slot.where(turn > 0, last).amin(1, keepdim=True)
        last_kink = (slot * (turn > 0)).amax(1, keepdim=True)
        far = first_kink.where(when < time[:, :1], last_kink.where(near == last, far))
    start = take(time, near)
    share, found = ratio(when - start, take(time, far) - start), take(levels, near)
    # Most points are observed, and those keep their very bits.
    moves = share.nonzero(as_tuple=True)
    if not len(moves[0]):
        return found
    moved = problem.space.geodesic(found[moves], levels[moves[0], far[moves]], share[moves])
    return found.index_put(moves, moved)
