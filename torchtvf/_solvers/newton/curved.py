"""Curved spaces: unroll the fit into a flat space, denoise there, and roll back.

Each round is an exact proximal step on the penalty, in coordinates where the jumps are straight.
"""

from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from ..._kernels.damping import Pace, adapt, inertia
from ..._kernels.denoise import denoise
from ..._kernels.optimality import certify
from ..._kernels.rows import bounds, take
from ..._spaces.frames import Frames
from ..problem import Finished, Problem, Solution, Steps
from .flat import fit_vectors, half, rms

# Every flat solve takes at least one Newton step, so late ones end far below these accuracies.
_START = 1e-2, 1000
_ROUND = 1e-4, 1000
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
    noise: Tensor

    @property
    def terms(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.weight, self.free, self.gamma

    def filled(self, count: int) -> Tensor:
        return torch.full_like(self.rows, count)


def solve(
    problem: Problem, tol: float, max_iter: int, start: Steps | None, rough: bool
) -> Solution:
    """If ``rough``, trust the steps' own rate of decay, and skip the last pass that certifies."""
    frames = problem.space._frames
    assert frames is not None
    task, steps = _begin(frames, problem, start)
    pace, finished = None, Finished()
    for iteration in range(max_iter + 1):
        chain = frames.unroll(*steps, task.data)
        report = certify(chain.residual, *task.terms, steps.segment, chain.jump)
        pace = pace or Pace.first(task.gamma, chain.residual, steps.levels.shape[1])
        # The least objective is at most the data's squared spread.
        goal = (tol * report.objective.sqrt() - task.resolution).maximum(task.resolution)
        at_round_off = pace.size * pace.damping <= task.noise
        done = (report.bound <= goal.minimum(report.smallest_jump / _SURE)) | at_round_off
        if iteration == max_iter or done.any():
            error, converged = report.bound + task.resolution, (report.bound <= goal) | at_round_off
            solution = Solution(*steps, report.objective, error, converged, task.filled(iteration))
            stay = finished.add(solution, task.rows, done | (iteration == max_iter))
            if not len(stay):
                break
            task, steps, pace = _keep(task, stay), _keep(steps, stay), _keep(pace, stay)
            chain, report, goal = _keep(chain, stay), _keep(report, stay), goal[stay]

        load = inertia(
            task.weight, chain.stiffness, chain.drag, steps.segment, task.gamma, pace.damping
        )
        step = denoise(chain.residual, load, *task.terms, steps.segment, chain.jump, *_ROUND)
        steps, last = (
            Steps(frames.advance(chain.frame, step.origin, step.move), step.segment),
            pace.size,
        )
        pace = adapt(*pace, step.mass, step.move, step.origin, report.objective, task.noise)
        if rough and iteration and (done := pace.size**2 <= goal * (last - pace.size)).any():
            solution = Solution(*steps, report.objective, goal, done, task.filled(iteration + 1))
            stay = finished.add(solution, task.rows, done)
            if not len(stay):
                break
            task, steps, pace = _keep(task, stay), _keep(steps, stay), _keep(pace, stay)

    whole = finished.join()
    return whole._replace(levels=frames.point(whole.levels))


def bound(problem: Problem, steps: Steps) -> Tensor:
    frames = problem.space._frames
    assert frames is not None
    task, steps = _begin(frames, problem, steps)
    chain = frames.unroll(*steps, task.data)
    return certify(chain.residual, *task.terms, steps.segment, chain.jump).bound + task.resolution


def _begin(frames: Frames, problem: Problem, start: Steps | None) -> tuple[_Task, Steps]:
    """The task, and the first steps, whose levels are anchors."""
    data, terms = frames.observe(problem.y), (problem.weight, problem.free, half(problem.lam))
    if start is None:
        levels, step = fit_vectors(frames.sketch(data), *terms, None, *_START)
        nearby = take(data, bounds(step.segment, levels.shape[1])[0])
        anchor, segment = frames.lift(levels, nearby), step.segment
    else:
        anchor, segment = frames.anchor(start.levels), start.segment
    rows, resolution = (
        torch.arange(len(data), device=data.device),
        rms(problem.resolution, problem.weight),
    )
    return _Task(rows, data, *terms, resolution, _NOISE * resolution), Steps(anchor, segment)


def _keep(record: _Record, rows: Tensor) -> _Record:
    return type(record)(*(field.index_select(0, rows) for field in record))
