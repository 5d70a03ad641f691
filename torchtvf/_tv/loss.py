"""The objective and its penalty, for any sequence of points."""

from typing import Any

from torch import Tensor

from .._spaces import SpaceLike
from .layers import operators
from .layers.samples import Call


def loss(
    p: Any,
    y: Any,
    space: SpaceLike | None,
    lam: Any,
    *,
    order: int = 1,
    t: Any = None,
    weights: Any = None,
    huber: Any = None,
    edge_weights: Any = None,
) -> Tensor:
    """The objective of `fit` at any values: ``Σ w_i d²(p_i, y_i) / Σ w + lam Σ d(p_j, p_{j+1})``.

    Args:
        p: Values ``(*batch, n, *point)``. Their batch axes broadcast with those of ``y``.
        y: Observations ``(*batch, n, *point)``, as for `fit`.
        space: A space, its name or a geoopt manifold.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``.
        order: With 2 the penalty is that of `total_variation` at that order.
        t: Times, which order the points.
        weights: Points of weight zero are never read, in ``p`` too, and their neighbours are
            joined.
        huber: As in `fit`.
        edge_weights: As in `fit`. A forbidden jump makes the loss infinite.

    Returns:
        A tensor of shape ``batch``, differentiable in ``p``, ``y``, ``lam`` and ``weights``. A
        distance has gradient 0 at equal points.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.loss([0, 2], [1, 1], "euclidean", lam=0.25).item()
        1.5
    """
    return operators.objective(
        Call(y, space, p, lam, weights, edge_weights, huber, t=t, order=order)
    )


def total_variation(
    p: Any,
    space: SpaceLike | None = None,
    *,
    order: int = 1,
    t: Any = None,
    weights: Any = None,
    edge_weights: Any = None,
) -> Tensor:
    """The length of a series: ``Σ d(p_j, p_{j+1})`` in time order.

    Args:
        p: Points ``(*batch, n, *point)``.
        space: A space, its name or a geoopt manifold.
        order: With 2, the total variation of the velocity: the sum of the sizes of the kinks.
            It is infinite if points at one time differ.
        t: Times, which order the points.
        weights: Points of weight zero are skipped.
        edge_weights: They multiply the distances, as in `fit`.

    Returns:
        A differentiable tensor of shape ``batch``.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.total_variation([0, 3, 1], "euclidean").item()
        5.0
    """
    return operators.length(
        Call(p, space, lam=0.0, weights=weights, edge_weights=edge_weights, t=t, order=order)
    )
