"""Fits over many λ, and the λ at which they start."""

from typing import Any

import torch
from torch import Tensor

from .._inputs import read_series, with_costs
from .._kernels.dispatch import eager
from .._kernels.rows import trailing
from .._solvers.run import Plan, run
from .._spaces import SpaceLike
from .result import Fit
from .selection import grid


class FitPath(Fit):
    """A `Fit` whose first axis runs over λ. ``path[i]`` is a plain fit, ``path[:, i]`` a path."""

    @property
    def hierarchy(self) -> Tensor:
        """``(*batch, n)``: the largest λ on the path at which each point is a jump; 0 if none.

        This ranks the jumps: the more pronounced one is, the larger the penalty that it survives.
        """
        return (trailing(self.lam, self.jump_mask) * self.jump_mask).amax(0)

    def plot(self, *, title: str | None = None, xlabel: str | None = None) -> Any:  # type: ignore[override]
        """Draw the `hierarchy` of one series. Returns the matplotlib figure."""
        if self.lam.ndim != 1:
            raise ValueError(
                "plot() belongs to one series, and this is a batch. Use path[:, i].plot()."
            )
        from .._plot import plot_hierarchy

        return plot_hierarchy(self[0]._track(), self.lam, self.hierarchy, title, xlabel)

    def _kind_at(self, index: Any) -> type[Fit]:
        along_lam = index[0] if isinstance(index, tuple) and index else index
        return FitPath if isinstance(along_lam, slice) else Fit


@eager
def lambda_max(
    y: Any,
    space: SpaceLike | None = None,
    *,
    t: Any = None,
    weights: Any = None,
    huber: Any = None,
    edge_weights: Any = None,
) -> Tensor:
    """The smallest λ at which the fit has no jump but free breaks, of shape ``batch``.

    On a manifold it is ``2 max_j ‖Σ_{i≤j} w_i log_m(y_i)‖ / Σ w``, with ``m`` the Fréchet mean.
    """
    with torch.no_grad():
        series = with_costs(read_series(y, space, t, weights), huber, edge_weights)
        return series.export(grid.largest_lam(series)).reshape(series.timeline.batch)


@eager
def fit_path(
    y: Any,
    space: SpaceLike | None = None,
    lams: Any = None,
    *,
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
    """Fit at each of ``lams``, ``(L,)`` or ``(L, *batch)``; by default 20 down from `lambda_max`.

    ``path[i]`` is what `fit` gives at ``lams[i]``. The other arguments are those of `fit`.
    """
    series = with_costs(read_series(y, space, t, weights, nan_policy), huber, edge_weights)
    plan = Plan.read(series.space, solver, tol, max_iter, progress)
    if lams is None:
        lam = grid.descending(grid.largest_lam(series), series)
    else:
        lam = grid.read_lams(lams, series)
    series, lam = series.repeat(len(lam)), lam.flatten()
    return FitPath._of(series, lam, run(series, lam, plan))
