"""The values of a fit, for a layer."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._base import cuts, quietly, spoil, trailing
from ..._inputs import Series
from ..._inputs.points import swap_last_axes
from ..._solvers.problem import Solution, Steps
from ..._solvers.run import Plan, run
from ..._validation import as_tensor
from ..graph import run as graph
from ..graph.edges import of_grid
from .samples import Call, Samples, read_samples


class Answer(NamedTuple):
    """All that a backward pass needs from the solver."""

    values: Tensor  # (B, n, *point), in float64
    regions: Tensor  # (B, n)


def denoise(call: Call) -> Tensor:
    samples = read_samples(call, solving=True)
    return _output(call, samples, _solve(call, samples).values)


def denoise_with_notes(call: Call, *notes: Tensor) -> tuple[Tensor, ...]:
    """The notes are the `Answer`, shaped as a trace can foresee. Steps are not solved again."""
    samples = read_samples(call, solving=True)
    series = samples.series
    if notes:
        answer = Answer(*(_as_rows(note, series) for note in notes))
        return (_output(call, samples, _reattach(call, samples, answer)),)
    answer = _solve(call, samples)
    device = torch.device("cpu") if series.data.is_mps else series.data.device
    notes = tuple(series.timeline.unsort(part).to(device) for part in answer)
    return _output(call, samples, answer.values), *notes


def _as_rows(note: Tensor, series: Series) -> Tensor:
    return series.timeline.rows(note).flatten(1, series.layout.dims).to(series.points.device)


def _solve(call: Call, samples: Samples) -> Answer:
    series, lam = samples.series, samples.lam
    if not len(lam):
        return Answer(_no_values(samples), series.timeline.fresh.long())
    if call.dims is None:
        solution = run(series, lam, _plan(series))
        return Answer(solution.steps.values, solution.segment)
    fitted = graph.run(series, of_grid(series, None), lam, call.tol, None, None, progress=False)
    return Answer(fitted.values, fitted.regions)


def _reattach(call: Call, samples: Samples, answer: Answer) -> Tensor:
    series, lam = samples.series, samples.lam
    if not len(lam):
        return _no_values(samples)
    if call.dims is not None:
        return graph.reattach(series, of_grid(series, None), lam, call.tol, *answer)
    if series.order == 2:  # Its values do not hold its kinks exactly, and may have been projected.
        with quietly():
            return _solve(call, samples).values
    steps = Steps.through(series.space._embedding.embed(answer.values), cuts(answer.regions))
    zero = torch.zeros_like(lam)
    solution = Solution(*steps, zero, zero, converged=zero == 0, n_iter=zero.long())
    return run(series, lam, _plan(series), solution=solution).steps.values


def _no_values(samples: Samples) -> Tensor:
    """Every parameter stays on the autograd graph, as distributed training requires."""
    series = samples.series
    unused = samples.lam, series.timeline.given, series.huber, series.edge_weights
    return series.points + sum(x.sum() for x in unused if x is not None)


def _plan(series: Series) -> Plan:
    return Plan.read(series, None, None, None, progress=False)


def _output(call: Call, samples: Samples, values: Tensor) -> Tensor:
    """In the caller's layout. A sample that was left out passes through, unless it is spoilt."""
    series, timeline = samples.series, samples.series.timeline
    output = series.space._format.export(series.export(timeline.unsort(values)))
    if timeline.kept is not None:
        data = series.data
        fitted = timeline.batched(torch.ones_like(timeline.kept, dtype=torch.bool))
        output = output.where(trailing(fitted.to(data.device), data), data)
        if call.mask is not None:
            outside = as_tensor(call.mask, "mask").to(data.device) == 0
            outside = outside.expand(timeline.batch + timeline.grid)
            output = output.masked_fill(trailing(outside, data), torch.nan)
        if samples.spoilt is not None:
            output = torch.where(trailing(samples.spoilt, data), spoil(data), output)
    if timeline.channels:
        output = swap_last_axes(output, series.layout.dims, timeline.channels).contiguous()
    return output
