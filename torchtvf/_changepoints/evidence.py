"""The evidence for a partition, from the search's nodes to the series' own points."""

import torch
from torch import Tensor

from .._backends.host import Array
from .._base import cuts, take
from .._noise import Noise
from .._segmentation import Evidence, Flattened, Request, noise_about, weigh
from .._solvers import Problem, driver
from .trends import closer_path, develop, is_developed, pack, rough_path


def at_points(whole: Problem, flat: Flattened, cut: Array, noise: Noise, min_size: int) -> Evidence:
    """As tensors, for each point of the problem that ``flat`` packs. Missing ones mean nothing."""
    evidence = Evidence._make(map(flat.tensor, weigh(flat.signal, cut, noise, min_size)))
    packed = ((whole.weight > 0).cumsum(1) - 1).clamp(min=0)
    node, begins_a_node = take(flat.node, packed), take(flat.problem.free, packed)
    return evidence._replace(
        p_value=take(evidence.p_value, node),
        share=take(evidence.share, node),
        fall=take(evidence.fall, node).where(begins_a_node[..., None], torch.inf),
    )


def evidence_for(
    whole: Problem, time: Tensor | None, segment: Tensor, request: Request
) -> Evidence:
    """Of segments that came with no noise: a given count's, or an older file's."""
    problem, time = pack(whole, time)
    flat = Flattened.of(problem, True, time)
    # Padding follows the last observation.
    segment = (take(segment, whole.packing()) * (problem.weight > 0)).cummax(1).values
    if time is not None and is_developed(problem):
        means = driver.node_means(problem._replace(free=cuts(segment)))
        path = closer_path(problem, time, means, rough_path(flat))
        flat = Flattened.of_vectors(problem, develop(problem, path), True, time)
    cut = flat.partition(segment)
    return at_points(whole, flat, cut, noise_about(flat.signal, cut, request), request.min_size)
