"""From checked series to their segments, and the fitted value of every point."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import Progress, pad, slots, take, warn
from .._inputs import Series
from .._segmentation import Evidence, Request
from .._solvers import Problem, Solution
from .._solvers.newton.hessian import attach
from .._solvers.objective import misfit
from .._solvers.run import restore
from .cycles import Waves, schwarz
from .model import Model, Prepared
from .periods import Reading, Readings
from .search import Found, search
from .trends import Geodesics

# The cycle and the segments are fitted in turn, at most so many times.
_MOST_TURNS = 4


class Located(NamedTuple):
    values: Tensor  # (B, n, *point)
    segment: Tensor
    misfit: Tensor  # (B,)
    penalty: Tensor
    of_trend: dict[str, Tensor]  # for each point, its segment's "slope" and "jump_size"
    reading: Tensor | None = None  # (B,): how the periods were read
    evidence: Evidence | None = None  # as in `Found`


def locate(series: Series, request: Request, model: Model, progress: bool | None) -> Located:
    if not len(series.points):
        means = Solution.empty(series)
        none = means.objective
        reading = none.long() if model.periods else None
        return Located(means.steps.values, means.segment, none, none, {}, reading)
    if model.periods and model.reading is None:
        model = model._replace(reading=_best_reading(series, request, model))
    prepared = Prepared.of(series, model)
    found = _alternate(series, prepared, request, progress)
    segment = found.means.segment

    problem = prepared.without(prepared.cycle(segment))
    if model.periods:
        means = prepared.means(problem, segment)
    else:
        means = attach(problem, found.means) if prepared.tracked else found.means
    if model.trend:
        located = _with_trend(series, prepared, problem, means, found)
    else:
        located = _with_levels(series, prepared, problem, means, found)
    return located._replace(reading=model.reading, evidence=found.evidence)


def _with_levels(
    series: Series, prepared: Prepared, problem: Problem, means: Solution, found: Found
) -> Located:
    levels = means.levels if prepared.scale is None else means.levels * prepared.scale
    if prepared.waves is not None:  # Without their cycle, the data may lie outside the space.
        levels = series.space._embedding.project(levels)
    means = restore(series, problem.lam, means._replace(levels=levels))
    return Located(means.steps.values, means.segment, means.objective, found.penalty, {})


@torch.no_grad()
def _best_reading(series: Series, request: Request, model: Model) -> Tensor:
    """``(B,)``. Where the periods have several meanings, each is fitted with its own changes."""
    prepared, readings = Prepared.of(series, model), Readings.of(model.periods, series.timeline)
    candidates = readings.candidates()
    likeliest, doubtful = candidates.long().argmax(1), candidates[:, Reading.OWN_UNIT]
    if not (doubtful | (candidates.sum(1) > 1)).any():
        return likeliest

    # The count is automatic, so that one series is read alike in every call.
    automatic = request._replace(n_jumps=None, penalty=None, min_share=0)

    def score(waves: Waves) -> Tensor:
        trial = prepared._replace(waves=waves)
        segment = _alternate(series, trial, automatic, False).means.segment
        cycle = trial.cycle(segment)
        assert cycle is not None
        return schwarz(trial.problem, cycle, trial.time, segment)

    waves = Waves.of(readings.unaliased(likeliest), prepared.problem.weight)
    best, least = likeliest, score(waves)
    if doubtful.any():
        # Too short a series is refused, unless the data show that another unit was meant.
        no_cycle = score(waves._replace(allowed=torch.zeros_like(waves.allowed)))
        if not (doubtful & (least < no_cycle)).any():
            readings.refuse(doubtful)
    least = least - 1  # Another reading costs a parameter, so that a tie goes to the likeliest.
    for reading in Reading:
        rivals = candidates[:, reading] & (likeliest != int(reading))
        if rivals.any():
            phases = readings.unaliased(likeliest.masked_fill(rivals, int(reading)))
            found = score(Waves.of(phases, prepared.problem.weight)).where(rivals, torch.inf)
            best, least = best.masked_fill(found < least, int(reading)), least.minimum(found)
    return best


def _alternate(
    series: Series, prepared: Prepared, request: Request, progress: bool | None
) -> Found:
    """Search, and adjust the data to the segments, until one of the two stays as it was."""
    if not request.automatic:  # A given count or penalty is not second-guessed.
        prepared = prepared._replace(rounding=None)
    cyclic, segment = prepared.waves is not None, None
    work = len(series.points) * (_MOST_TURNS if cyclic else 1)
    with torch.no_grad(), Progress(progress, work, "detect") as bar:
        problem = prepared.adjusted()
        for _ in range(_MOST_TURNS):
            found = search(series, problem, prepared.time, request, bar)
            if segment is not None and segment.equal(found.means.segment):
                break
            segment, before = found.means.segment, problem
            problem = prepared.adjusted(segment)
            if not cyclic and problem.resolution.equal(before.resolution):
                break
    return found


def _with_trend(
    series: Series, prepared: Prepared, problem: Problem, means: Solution, found: Found
) -> Located:
    assert prepared.time is not None
    time, segment, embedding = prepared.time, means.segment, series.space._embedding
    scale, geodesics = prepared.unit, Geodesics.of(problem, time, means)
    fitted = geodesics.at(problem, time, segment)
    values = prepared.restore(series, fitted)
    cost = misfit(problem._replace(space=embedding.model), embedding.embed(values) / scale)
    if not problem.space._geometry.flat:
        _warn_if_astray(series, cost.detach(), found, means)

    with torch.no_grad():
        first = slots(segment).where(problem.weight > 0, segment.shape[1] - 1)
        first = torch.zeros_like(geodesics.middle, dtype=torch.long).scatter_reduce(
            1, segment, first, "amin", include_self=False
        )
        before = geodesics.at(problem, take(time, first), pad(slots(first), 1, -1))
        size = embedding.model.dist(before * scale, take(fitted, first) * scale)
        velocity = geodesics.velocity * scale
        speed = problem.space.inner(means.levels, velocity).clamp(min=0).sqrt()
    of_trend = {"slope": take(speed, segment), "jump_size": take(size, segment)}
    return Located(values, segment, cost, found.penalty, of_trend)


def _warn_if_astray(series: Series, cost: Tensor, found: Found, means: Solution) -> None:
    astray = cost > 2 * found.flat_misfit + means.objective.detach() / 20
    if astray.any():
        warn(
            f"A segment of {series.timeline.place('y', int(astray.nonzero()[0]))} goes about half "
            "way round the space or more, so its trend cannot be fitted about its mean. Its values "
            "and slope are wrong. Fit shorter stretches, or give a turn as an angle on the circle."
        )
