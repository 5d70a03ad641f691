"""The objective at any values, and its penalty alone."""

import torch
from torch import Tensor

from ..._base import spoil, take
from ..._inputs import Series
from ..._inputs.series import any_entry
from ..._solvers import Problem
from ..._solvers.nodes import Nodes
from ..._solvers.objective import misfit, variation
from ..._solvers.problem import changes, cheapest_edges
from ..graph.edges import of_grid
from .samples import Call, Samples, read_samples


def objective(call: Call) -> Tensor:
    samples = read_samples(call)
    series, problem = samples.series, Problem.of(samples.series)
    assert samples.predictions is not None
    values = series.space._embedding.embed(samples.predictions)
    if call.dims is None:
        length = variation(problem, values)
    else:
        length = _variation_on_grid(series, problem, values)
    value = misfit(problem, values) + samples.lam * length + _forbidden(series, problem, values)
    if not call.normalize:
        value = value * series.timeline.given.sum(1)
    return _output(call, samples, value)


def length(call: Call) -> Tensor:
    samples = read_samples(call, "p")
    problem = Problem.of(samples.series)
    value = variation(problem, problem.y) + _forbidden(samples.series, problem, problem.y)
    return _output(call, samples, value)


def output_dtype(points: list[Tensor], autocast: bool) -> torch.dtype:
    """Under autocast at least float32, as for torch's own losses."""
    dtype = torch.promote_types(points[0].dtype, points[-1].dtype).to_real()
    return torch.promote_types(dtype, torch.float32) if autocast else dtype


def _output(call: Call, samples: Samples, value: Tensor) -> Tensor:
    """Of shape ``batch``. A sample that was left out gives 0, unless it is spoilt."""
    series = samples.series
    points = [series.data] if samples.p is None else [series.data, samples.p]
    value = series.timeline.batched(value).to(output_dtype(points, call.autocast))
    value = value.to(series.data.device)
    if samples.spoilt is None:
        return value
    total = torch.cat([x.real.flatten(value.ndim) for x in points], -1).sum(-1).to(value)
    return torch.where(samples.spoilt, spoil(total), value)


def _variation_on_grid(series: Series, problem: Problem, values: Tensor) -> Tensor:
    ends = of_grid(series, None).ends
    jumps = problem.space.dist(values[:, ends[0]], values[:, ends[1]])
    return (jumps if series.inside is None else jumps * series.inside[:, ends].all(1)).sum(1)


def _forbidden(series: Series, problem: Problem, values: Tensor) -> Tensor | float:
    """Infinity for each series that jumps where it may not, and 0 for the rest."""
    if series.order == 2 and not series.timeline.fresh[:, 1:].all():  # It would take no time.
        nodes = Nodes.of(problem)
        differs = any_entry(values != take(values, take(nodes.first, nodes.of_point)))
        return torch.where((differs & (problem.weight > 0)).any(1), torch.inf, 0.0)
    if series.edge_weights is None:
        return 0.0
    edge = cheapest_edges(series.edge_weights, series.timeline.weight, series.timeline.fresh)
    return torch.where((edge.isinf() & changes(values)).any(1), torch.inf, 0.0)
