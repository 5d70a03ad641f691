"""From points in any space to the vectors that the search works on."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._backends.host import Array, Signal, array
from .._backends.signal import Level, Line
from .._base import EPS, cuts, pool, ratio, sample, take
from .._optim import select
from .._solvers import Problem, Solution, driver
from .._solvers.newton.flat import power_of_two, rms


class Flattened(NamedTuple):
    """A problem whose missing points come last, and its nodes as vectors on the host."""

    problem: Problem
    node: Tensor  # (B, n): each point's node
    signal: Signal
    unit: Array  # (B,): the length that is 1 in the signal

    @classmethod
    def of(cls, problem: Problem, automatic: bool, time: Tensor | None = None) -> "Flattened":
        """An ``automatic`` count needs unbiased vectors, and the others contracting ones."""
        vectors, unbiased, _ = problem.space._coordinates
        x = (unbiased if automatic and unbiased else vectors)(problem.y, problem.weight)
        return cls.of_vectors(
            problem, tamed(x, problem.weight) if automatic else x, automatic, time
        )

    @classmethod
    def of_vectors(
        cls, problem: Problem, x: Tensor, automatic: bool, time: Tensor | None
    ) -> "Flattened":
        """With a ``time (B, n)``, segments are lines."""
        weight, node = problem.weight, problem.free.cumsum(1)
        length, unit = array(node[:, -1]) + 1, power_of_two(x)
        x, count, scatter = x / unit[:, None, None], (weight > 0).long(), np.zeros(len(x))
        if (problem.free[:, 1:] != (weight[:, 1:] > 0)).any():  # Some times are tied.
            size = int(length.max())
            mass = pool(weight, node, size)
            share = ratio(weight, take(mass, node))
            means = pool(x * share[..., None], node, size)
            scatter = array((weight * (x - take(means, node)).square().sum(2)).sum(1))
            time = None if time is None else pool(time * share, node, size)
            x, weight, count = means, mass, pool(count, node, size)
        cost = Level() if time is None else Line(array(ratio(time, time.abs().amax(1, True))))
        seen = np.zeros((len(x), x.shape[1] + 1), np.int64)
        array(count).cumsum(1, out=seen[:, 1:])
        round_off = _round_off(problem, unit, automatic)
        signal = Signal(array(x), array(weight), seen, length, scatter, round_off, cost)
        return cls(problem, node, signal, array(unit))

    def rows(self, index: Array) -> "Flattened":
        if len(index) == len(self.unit):
            return self
        rows = self.tensor(index)
        problem, signal = select(self.problem, rows), self.signal.rows(index)
        return Flattened(problem, self.node[rows], signal, self.unit[index])

    def tensor(self, values: Array) -> Tensor:
        return torch.from_numpy(values).to(self.node.device)

    def begins(self, cut: Array) -> Tensor:
        """From a mask of the nodes that begin a segment, that of the points."""
        return take(self.tensor(cut), self.node) & self.problem.free

    def partition(self, segment: Tensor) -> Array:
        """From each point's segment, the mask of the nodes that begin one."""
        return array(pool(cuts(segment).long(), self.node, self.signal.x.shape[1]) > 0)

    def means(self, cut: Array) -> Solution:
        """The true Fréchet means of the segments that a mask of nodes begins."""
        return driver.node_means(self.problem._replace(free=self.begins(cut)))

    def misfit(self, means: Solution) -> Array:
        return self.to_signal(array(means.objective))

    def in_units(self, cost: Array) -> Tensor:
        """The inverse of `to_signal`."""
        unit = self.tensor(self.unit)
        return self.tensor(cost) * unit * unit

    def to_signal(self, cost: Array) -> Array:
        """``(B,)`` costs in the signal's units. Any that could overflow are beyond all gains."""
        with np.errstate(over="ignore"):
            return np.minimum(cost / self.unit / self.unit, 1e100)


def signal_of(x: Array) -> Signal:
    """One series of vectors ``(m, d)`` of order 1, with equal weights."""
    signal, m = Signal.of(x[None], np.array([len(x)])), len(x)
    round_off = (4 * EPS) ** 2 * np.einsum("md,md", x, x) / m
    return signal._replace(weight=signal.weight / m, round_off=np.array([round_off]))


def _round_off(problem: Problem, unit: Tensor, automatic: bool) -> Array:
    """In an ``automatic`` count, that of a few fill values must not hide the others' changes."""
    resolution = problem.resolution / unit[:, None]
    if automatic:
        resolution = resolution.minimum(1e3 * _typical(resolution, problem.weight))
    return array(4 * rms(resolution, problem.weight)) ** 2


def tamed(x: Tensor, weight: Tensor) -> Tensor:
    """Beside a fill value such as 1e300, the squares of all others would vanish."""
    limit = 1e30 * _typical(x, weight)[..., None]
    return x.clamp(-limit, limit)


def _typical(values: Tensor, weight: Tensor) -> Tensor:
    """``(B, 1)``: about the upper quartile of the points' sizes, or infinity if that is 0."""
    sizes = sample(values, weight, 16).abs().reshape(len(values), 16, -1).amax(2)
    typical = sizes.kthvalue(12, 1, keepdim=True).values
    return typical.where(typical > 0, torch.inf)
