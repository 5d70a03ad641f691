"""Fits over many λ, and the λ at which they start."""

from typing import Any

import torch
from torch import Tensor

from ..._base import eager, require_memory, trailing
from ..._inputs import read_series
from ..._solvers.run import Plan, run
from ..._spaces import SpaceLike
from ..selection import grid
from .result import Call, Fit


class FitPath(Fit):
    """A `Fit` whose first axis runs over λ. ``path[i]`` is a plain fit, ``path[:, i]`` a path.

    `fit_path` makes these. ``values`` is ``(L, *batch, n, *point)`` for ``L`` penalties.

    Example:
        >>> import torchtvf as tvf
        >>> path = tvf.fit_path([0, 1, 9, 9], "euclidean", [5, 3, 0.4])
        >>> path[1].jumps.tolist(), path.hierarchy.tolist()
        ([2], [0.0, 0.4, 3.0, 0.0])
    """

    @property
    def hierarchy(self) -> Tensor:
        """The largest λ on the path at which each point is a jump, ``(*batch, n)``; 0 if none.

        This ranks the jumps: the more pronounced one is, the larger the penalty that it survives.
        """
        return (trailing(self.lam, self.jump_mask) * self.jump_mask).amax(0)

    def plot(self, *, title: str | None = None, xlabel: str | None = None) -> Any:  # type: ignore[override]
        """Draw the `hierarchy` of one series.

        Args:
            title: In place of the default.
            xlabel: For the time axis.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torchtvf as tvf
            >>> figure = tvf.fit_path([0, 1, 9, 9], "euclidean").plot()
        """
        if self.lam.ndim != 1:
            raise ValueError(
                "plot() belongs to one series, and this is a batch. Use path[:, i].plot()."
            )
        from ..._plot import plot_hierarchy

        return plot_hierarchy(self[0]._track(), self.lam, self.hierarchy, title, xlabel)

    def _kind_at(self, index: Any) -> type[Fit]:
        first, *rest = index if isinstance(index, tuple) and index else [index]
        if first is Ellipsis:  # It stands for the λ axis unless the rest reach that far.
            return FitPath if sum(map(_axes_taken, rest)) < self.lam.ndim else Fit
        return FitPath if isinstance(first, slice) else Fit


def _axes_taken(index: Any) -> int:
    if index is None or isinstance(index, slice):
        return int(index is not None)
    entries = torch.as_tensor(index)
    return entries.ndim if entries.dtype == torch.bool else 1


@eager
def lambda_max(
    y: Any,
    space: SpaceLike | None = None,
    *,
    order: int = 1,
    t: Any = None,
    weights: Any = None,
    huber: Any = None,
    edge_weights: Any = None,
) -> Tensor:
    """The smallest λ at which the fit has no jump but free breaks.

    On a manifold it is ``2 max_j ‖Σ_{i≤j} w_i log_m(y_i)‖ / Σ w``, with ``m`` the Fréchet mean.
    With ``order=2`` it is the smallest at which the fit is one geodesic.

    Args:
        y: Observations ``(*batch, n, *point)``, as for `fit`.
        space: A space, its name or a geoopt manifold.

    The other arguments are those of `fit`.

    Returns:
        A tensor of shape ``batch``, in the units of a distance, times a time for ``order=2``.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.lambda_max([0, 0, 1, 1], "euclidean").item()
        0.5
    """
    with torch.no_grad():
        costs = {"huber": huber, "edge_weights": edge_weights}
        series = read_series(y, space, t, weights, order=order, **costs)
        return series.export(grid.largest_lam(series)).reshape(series.timeline.batch)


@eager
def fit_path(
    y: Any,
    space: SpaceLike | None = None,
    lams: Any = None,
    *,
    order: int = 1,
    t: Any = None,
    weights: Any = None,
    huber: Any = None,
    edge_weights: Any = None,
    solver: str | None = None,
    nan_policy: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> FitPath:
    """Fit at each of several penalties.

    Args:
        y: Observations ``(*batch, n, *point)``, as for `fit`.
        space: A space, its name or a geoopt manifold.
        lams: ``(L,)`` or ``(L, *batch)``; by default 20 values down from `lambda_max`.

    The other arguments are those of `fit`.

    Returns:
        A `FitPath`, in which ``path[i]`` is what `fit` gives at ``lams[i]``.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.fit_path([0, 1, 9, 9], "euclidean", [5, 3, 0.4]).n_jumps
        tensor([0, 1, 2])
    """
    options = nan_policy, huber, edge_weights
    by_newton = solver in (None, "newton")
    series = read_series(y, space, t, weights, *options, order=order, by_newton=by_newton)
    plan = Plan.read(series, solver, tol, max_iter, progress)
    if lams is None:
        lam = grid.descending(grid.largest_lam(series), series)
    else:
        lam = grid.read_lams(lams, series)
    what, remedy = f"The fits at {len(lam)} values of λ", "Give fewer lams, or a part of the batch."
    require_memory(len(lam) * series.points.nbytes, series.points.device, what, remedy)
    series, lam = series.repeat(len(lam)), lam.flatten()
    return FitPath._of(series, lam, run(series, lam, plan), Call.of(plan, solver))
