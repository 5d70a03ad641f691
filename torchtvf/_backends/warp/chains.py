"""The host's side of the fused kernels: padding, the order of launches, and the results."""

import itertools
from typing import Any, NamedTuple

import torch
import warp as wp
from torch import Tensor

from ..variants import Variant
from .runtime import Launcher, kernels

# The host first asks whether all series have finished after this many rounds, and then this often.
_FIRST_LOOK, _LOOK_EVERY = 10, 4
_LOOK_EVERY_BACKWARD = 8


class Chains(NamedTuple):
    """As in ``Problem``, with half the penalty as ``gamma``. Flat data are of order 1."""

    y: Tensor
    weight: Tensor
    free: Tensor
    gamma: Tensor  # (B, n) or (B, 1)
    resolution: Tensor  # (B,)


class Rules(NamedTuple):
    start_accuracy: float  # of the first flat solve
    accuracy: float  # of the later ones
    flat_max_iter: int
    # As in kernels/forward.py. A flat fit needs none of these.
    tol: float = 0.0
    max_iter: int = 0
    rough: bool = False
    sure: float = 0.0
    noise: float = 0.0


class AdjointRules(NamedTuple):
    """As in ``kernels/backward.py``."""

    tol: float
    max_iter: int
    uncoupled: float
    noise: float


class Solved(NamedTuple):
    levels: Tensor
    segment: Tensor
    objective: Tensor
    error_bound: Tensor
    converged: Tensor
    n_iter: Tensor


class Gradients(NamedTuple):
    y: Tensor
    weight: Tensor
    penalty: Tensor  # (B, n)
    converged: Tensor


def solve(
    variant: Variant, rules: Rules, chains: Chains, start: tuple[Tensor, Tensor] | None
) -> Solved:
    """``start`` is levels and segments."""
    batch = _Batch(variant, "forward", chains, None if start is None else start[1])
    solver, geometry, scratch = batch.solver, batch.geometry, batch.scratch
    settings, is_flat = _filled(solver.Rules, rules._asdict()), variant.geometry == "flat"

    def step() -> None:
        batch.each_series(solver.denoise, rules.accuracy, rules.flat_max_iter)
        if not is_flat:
            batch.each_series(solver.set_pace, settings)
        batch.each_point(geometry.stretch, scratch.denoised)

    if start is None:
        batch.each_point(geometry.sketch)
        batch.each_series(solver.denoise, rules.start_accuracy, rules.flat_max_iter)
        batch.each_point(geometry.lift, scratch.denoised, scratch.runs)
    else:
        batch.each_point(geometry.anchor, batch.points(start[0]))
        if is_flat:
            batch.unroll()
            step()

    status, count = batch.run.tensor(scratch.chain.status), batch.run.tensor(scratch.chain.count)
    for rounds in itertools.count():
        batch.unroll()
        batch.each_series(solver.certify, settings)
        looks = rounds >= _FIRST_LOOK and (rounds - _FIRST_LOOK) % _LOOK_EVERY == 0
        if looks or rounds >= rules.max_iter:
            working, most_jumps = torch.stack([status, count]).amax(1).tolist()
            if not working or rounds >= rules.max_iter:
                break
        step()

    levels = batch.new_points(most_jumps + 1)
    batch.each_point(geometry.point, batch.as_points(levels))
    report = scratch.report
    return Solved(
        levels=batch.joined(levels),
        segment=batch.result(scratch.chain.segment, torch.long)[:, : batch.run.n].contiguous(),
        objective=batch.result(report.objective, torch.float64),
        error_bound=batch.result(report.bound, torch.float64),
        converged=batch.result(report.converged, torch.bool),
        n_iter=batch.result(report.n_iter, torch.long),
    )


def differentiate(
    variant: Variant,
    rules: AdjointRules,
    chains: Chains,
    steps: tuple[Tensor, Tensor],
    grad_levels: Tensor,
    grad_objective: Tensor,
) -> Gradients:
    """``steps`` is the levels and segments."""
    batch = _Batch(variant, "backward", chains, steps[1])
    solver, geometry, scratch = batch.solver, batch.geometry, batch.scratch
    settings, status = (
        _filled(solver.Rules, rules._asdict()),
        batch.run.tensor(scratch.chain.status),
    )

    batch.each_point(geometry.anchor, batch.points(steps[0]))
    batch.unroll()
    batch.each_point(geometry.receive, batch.points(grad_levels), scratch.residual)
    batch.each_series(solver.solve_adjoint, settings, 0)
    for iteration in range(1, 1 if variant.geometry == "flat" else rules.max_iter):
        batch.each_point(geometry.bend, scratch.bent)
        batch.each_series(solver.solve_adjoint, settings, iteration)
        if iteration % _LOOK_EVERY_BACKWARD == 0 and not status.any():
            break

    grad_y = batch.new_points(batch.run.n)
    grad_weight, grad_penalty = grad_y.new_empty(2, *chains.weight.shape)
    batch.each_series(solver.conclude, *map(_array, (grad_objective, grad_weight, grad_penalty)))
    batch.each_point(geometry.deliver, scratch.bent.at_data, batch.as_points(grad_y))
    converged = batch.result(scratch.converged, torch.bool)
    return Gradients(batch.joined(grad_y), grad_weight, grad_penalty, converged)


def _filled(kind: Any, values: dict[str, Any]) -> Any:
    record = kind()
    for name in kind.cls.__annotations__:
        setattr(record, name, values[name])
    return record


def _array(x: Tensor, dtype: Any = None) -> Any:
    return wp.from_torch(x.detach(), dtype, requires_grad=False)


class _Batch:
    """A slice in scratch, for the pass ``name``, with its data and its first segments loaded."""

    def __init__(self, variant: Variant, name: str, chains: Chains, segment: Tensor | None) -> None:
        self.variant, self.y, (count, n) = variant, chains.y, chains.weight.shape
        self.solver, self.geometry = kernels(variant, name), kernels(variant, "geometry")
        self.run = Launcher(variant, chains.y.shape, chains.y.device)
        self.scratch, self.frames = self.run.scratch(self.solver.Scratch, self.geometry.Frames)

        chains = chains._replace(gamma=chains.gamma.expand(-1, n))
        given = {key: _array(x) for key, x in chains._asdict().items() if key != "y"}
        self.given = _filled(self.solver.Given, given | {"n": n, "length": self.y.shape[-1]})
        if segment is None:
            segment = self.y.new_zeros((), dtype=torch.long).expand(count, n)
        records = self.given, self.scratch
        self.run.each_point(self.solver.begin, variant.team, records, _array(segment))
        self.each_point(self.geometry.observe, self.points(self.y))

    def each_series(self, kernel: Any, *others: Any) -> None:
        """Launch a kernel of the solver."""
        self.run.each_series(kernel, self.given, self.scratch, *others)

    def each_point(self, kernel: Any, *others: Any) -> None:
        """Launch a kernel of the geometry."""
        records = self.given, self.scratch.chain, self.frames
        self.run.each_point(kernel, self.variant.threads_per_point, records, *others)

    def unroll(self) -> None:
        geometry = self.geometry
        for kernel in geometry.link, geometry.align, geometry.rotate, geometry.relative_log:
            self.each_point(kernel)

    def points(self, x: Tensor) -> Any:
        """Vectors are padded, and dealt to their team's rows."""
        size, team = self.variant.size, self.variant.team
        if x.ndim == 3 and x.shape[-1] < size * team:
            x = torch.nn.functional.pad(x, (0, size * team - x.shape[-1]))
        if x.ndim == 3 and team > 1:
            x = x.unflatten(2, (team, size)).transpose(1, 2).flatten(0, 1)
        return self.as_points(x.contiguous())

    def as_points(self, x: Tensor) -> Any:
        return _array(x, self.geometry.Points.dtype)

    def new_points(self, count: int) -> Tensor:
        point = (self.variant.size,) if self.y.ndim == 3 else self.y.shape[2:]
        return self.y.new_empty(len(self.y) * self.variant.threads_per_point, count, *point)

    def joined(self, x: Tensor) -> Tensor:
        """The inverse of `points`."""
        if self.variant.threads_per_point > 1:
            x = x.unflatten(0, (-1, self.variant.team)).transpose(1, 2).flatten(2)
        return x[..., : self.y.shape[-1]].contiguous()

    def result(self, array: Any, dtype: torch.dtype) -> Tensor:
        """A copy, so that the scratch can be freed."""
        return self.run.tensor(array)[:: self.variant.team].to(dtype, copy=True)
