"""The objective and its penalty, for any sequence of points."""

from typing import Any

import torch
from torch import Tensor

from .._inputs.series import Points, read_lam, read_partner, read_points, read_series
from .._kernels.dispatch import eager
from .._solvers import Problem
from .._solvers.objective import gaps, objective
from .._spaces import SpaceLike, resolve


@eager
def loss(
    p: Any, y: Any, space: SpaceLike | None, lam: Any, *, t: Any = None, weights: Any = None
) -> Tensor:
    """``Σ w_i d²(p_i, y_i) / Σ w + lam Σ d(p_j, p_{j+1})``, of shape ``batch``.

    ``p`` and ``y`` are ``(*batch, n, *point)``; their batch axes broadcast. Points of weight zero
    are never read, in ``p`` too, and their neighbours are joined. Differentiable in ``p``, ``y``,
    ``lam`` and ``weights``; a distance has gradient 0 at equal points.
    """
    space = resolve(space, y if hasattr(y, "manifold") else p)
    observed, space, layout = read_points(y, space, "y")
    fitted = read_points(read_partner(p, space, layout, "p"), space, "p").data
    fitted, observed = _match(fitted, observed, space.ndim + 1)
    layout = layout.broadcast_to(observed.ndim)
    series = read_series(Points(observed, space, layout), space, t, weights)
    lam = read_lam(layout.for_series(lam, "lam"))
    problem = Problem.of(series, series.per_series(lam, "lam"))
    value = objective(problem, space._embed(series.timeline.admit(fitted, space, "p")[0]))
    dtype = torch.promote_types(fitted.dtype, observed.dtype)
    return value.to(dtype).to(observed.device).reshape(series.timeline.batch)


@eager
def total_variation(
    p: Any, space: SpaceLike | None = None, *, t: Any = None, weights: Any = None
) -> Tensor:
    """``Σ d(p_j, p_{j+1})`` in time order, of shape ``batch``, skipping points of weight zero."""
    series = read_series(p, space, t, weights, name="p")
    length = gaps(series.space._model, series.space._embed(series.points)).sum(1)
    return series.export(length).reshape(series.timeline.batch)


def _match(p: Tensor, y: Tensor, series_axes: int) -> tuple[Tensor, Tensor]:
    sizes = zip(reversed(p.shape), reversed(y.shape), strict=False)
    if any(a != b and (axis < series_axes or 1 not in (a, b)) for axis, (a, b) in enumerate(sizes)):
        raise ValueError(
            f"p has shape {tuple(p.shape)} and y has {tuple(y.shape)}. Give one point of p for "
            "each observation; only the batch axes broadcast."
        )
    p, y = torch.broadcast_tensors(p, y)
    return p, y
