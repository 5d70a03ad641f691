"""Curved spaces: unroll the fit into a flat space, denoise there, and roll back.

Each round is an exact proximal step on the penalty, in coordinates where the jumps are straight.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._kernels.denoise import Step, denoise
from ..._kernels.optimality import certify
from ..._kernels.rows import bounds, cuts, pad, ratio, take
from ..._spaces.frames import Frames, Unrolled
from ..problem import Problem, Solution, Steps
from .flat import fit_vectors, half, rms, spread

_INNER_MAX_ITER = 1000
# A jump this many times the error bound is certainly there.
_SURE = 10.0
# A step within this many times the data's resolution is round-off.
_NOISE = 4.0

_Record = TypeVar("_Record", bound=tuple)


class _Task(NamedTuple):
    """The series that are still being solved."""

    rows: Tensor
    data: Tensor
    weight: Tensor
    free: Tensor
    gamma: Tensor
    resolution: Tensor
    goal: Tensor


class _Pace(NamedTuple):
    """How hard each series' steps are damped, and the last step, from which that is learnt."""

    damping: Tensor
    least: Tensor
    move: Tensor
    size: Tensor
    objective: Tensor

    def after(self, step: Step, objective: Tensor, resolution: Tensor) -> "_Pace":
        """Shorten steps that undo the last one, and lengthen those that repeat it."""
        momentum = step.mass[..., None] * step.move
        size = (momentum * step.move).sum((1, 2)).sqrt()
        overlap = ratio((momentum * take(self.move, step.origin)).sum((1, 2)), self.size**2)
        damping = self.damping * torch.where(overlap.abs() > 0.25, (1 - overlap).clamp(0.7, 2), 1)
        # That rule can wander. Each rise of the objective lifts a floor, so descent sets in.
        rose = objective > self.objective + _NOISE * resolution * (1 + objective)
        least = torch.where(rose, 1.25 * self.least, self.least)
        return _Pace(damping.maximum(least), least, step.move, size, objective)


def solve(problem: Problem, tol: float, max_iter: int, start: Steps | None) -> Solution:
    frames = problem.space._frames
    assert frames is not None
    task, pace, anchor, segment = _begin(frames, problem, tol, start)
    finished, rows = [], []
    for iteration in range(max_iter + 1):
        chain = frames.unroll(anchor, segment, task.data)
        report = certify(chain.residual, task.weight, task.free, task.gamma, segment, chain.jump)
        accurate = report.bound <= task.goal
        at_round_off = pace.size * pace.damping <= _NOISE * task.resolution
        done = (accurate & (report.smallest_jump > _SURE * report.bound)) | at_round_off
        if iteration == max_iter or done.any():
            n_iter = torch.full_like(task.rows, iteration)
            error, converged = report.bound + task.resolution, accurate | at_round_off
            solution = Solution(anchor, segment, report.objective, error, converged, n_iter)
            if iteration == max_iter or done.all():
                finished.append(solution)
                rows.append(task.rows)
                break
            leave, stay = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            finished.append(solution.rows(leave))
            rows.append(task.rows[leave])
            task, pace, chain = _keep(task, stay), _keep(pace, stay), _keep(chain, stay)
            report, segment = _keep(report, stay), segment[stay]

        step = _step(task, chain, segment, pace.damping)
        anchor, segment = frames.advance(chain.frame, step.origin, step.move), step.segment
        pace = pace.after(step, report.objective, task.resolution)
    whole = Solution.join(finished, rows)
    return whole._replace(levels=frames.point(whole.levels))


def bound(problem: Problem, steps: Steps) -> Tensor:
    frames = problem.space._frames
    assert frames is not None
    chain = frames.unroll(frames.anchor(steps.levels), steps.segment, frames.observe(problem.y))
    terms = problem.weight, problem.free, half(problem.lam)
    report = certify(chain.residual, *terms, steps.segment, chain.jump)
    return report.bound + rms(problem.resolution, problem.weight)


def _begin(
    frames: Frames, problem: Problem, tol: float, start: Steps | None
) -> tuple[_Task, _Pace, Tensor, Tensor]:
    data, weight, gamma = frames.observe(problem.y), problem.weight, half(problem.lam)
    sketch = frames.sketch(data)
    if start is None:
        levels, step = fit_vectors(sketch, weight, problem.free, gamma, _INNER_MAX_ITER, None)
        nearby = take(data, bounds(step.segment, levels.shape[1])[0])
        anchor, segment = frames.lift(levels, nearby), step.segment
    else:
        anchor, segment = frames.anchor(start.levels), start.segment
    resolution = rms(problem.resolution, weight)
    goal = torch.maximum(tol * spread(sketch, weight) - resolution, resolution)
    rows, one = torch.arange(len(data), device=data.device), torch.ones_like(gamma)
    still = sketch.new_zeros(*anchor.shape[:2], sketch.shape[-1])
    pace = _Pace(one, 0.3 * one, still, torch.inf * one, torch.inf * one)
    return _Task(rows, data, weight, problem.free, gamma, resolution, goal), pace, anchor, segment


def _step(task: _Task, chain: Unrolled, segment: Tensor, damping: Tensor) -> Step:
    drag = take(pad(chain.drag, 1, 0), segment) * cuts(segment) * task.gamma[:, None]
    inertia = (task.weight * chain.stiffness + drag + pad(drag, -1, 1)) * damping[:, None]
    problem = task.weight, task.free, task.gamma
    return denoise(chain.residual, inertia, *problem, segment, chain.jump, _INNER_MAX_ITER)


def _keep(record: _Record, rows: Tensor) -> _Record:
    return type(record)(*(field.index_select(0, rows) for field in record))
