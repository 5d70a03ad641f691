"""The public cross-validation of series, and its result."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..._base import eager
from ..._inputs import read_series
from ..._results.table import as_html, of_columns
from ..._solvers.run import Plan, warn_if_short
from ..._spaces import SpaceLike
from ..._stored import opened
from ..._validation import integer, read_gap
from . import grid
from .autocorrelation import warn_of_failure
from .held_out import Scores, Sweep, sweep
from .series_folds import SeriesFolds

FOLDS = 5
_FORMAT = 10


@dataclass(frozen=True, repr=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes:
        lams: The penalties tried, ``(L, *batch)``.
        errors: The weighted mean cost (squared distance, or Huber's) of held-out observations,
            ``(L, *batch)``. ``inf`` where the grid was extended for other series only.
        standard_errors: Their standard errors over the folds.
        lam: The λ of least error, of shape ``batch``.
        lam_1se: The largest λ within one standard error of that least error.
        folds: Each observation's fold, ``(*batch, n)``; -1 where it is missing.
        gap: The gap that the folds kept, of shape ``batch``; None in a result that was saved
            without one.

    Example:
        >>> import torchtvf as tvf
        >>> cv = tvf.cross_validate([0] * 20 + [1] * 20, "euclidean", [10, 0.01])
        >>> cv.errors.shape, cv.folds.shape
        (torch.Size([2]), torch.Size([40]))
    """

    lams: Tensor
    errors: Tensor
    standard_errors: Tensor
    lam: Tensor
    lam_1se: Tensor
    folds: Tensor
    gap: Tensor | None = None

    def plot(self, index: Any = ()) -> Any:
        """Draw the errors of one series against λ.

        Args:
            index: Which series of a batch.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torchtvf as tvf
            >>> figure = tvf.cross_validate([0, 1, 0, 1, 5, 4, 5, 4], "euclidean").plot()
        """
        if self.lam[index].ndim:
            raise ValueError("plot() draws one series, and this is a batch. Say which: cv.plot(i).")
        from ..._plot import plot_cross_validation

        curves = self.lams, self.errors, self.standard_errors
        lams, errors, spread = (curve.movedim(0, -1)[index] for curve in curves)
        return plot_cross_validation(lams, errors, spread, self.lam[index], self.lam_1se[index])

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The same fields were once stored with no number.
        vars(self).update(opened({"format": _FORMAT, **state}, _FORMAT, "CrossValidation"))

    def _repr_html_(self) -> str:
        chosen = {"lam": self.lam, "lam_1se": self.lam_1se, "error": self.errors.amin(0)}
        curve = {"lam": self.lams, "error": self.errors, "standard_error": self.standard_errors}
        return as_html(of_columns(chosen if self.lam.ndim else curve), repr(self))

    def __repr__(self) -> str:
        if self.lam.ndim:
            return f"CrossValidation(batch={tuple(self.lam.shape)}, {len(self.lams)} lams)"
        found = f"lam={self.lam:.3g}, lam_1se={self.lam_1se:.3g}, error={self.errors.min():.4g}"
        return f"CrossValidation({found}, {len(self.lams)} lams)"


@eager
def cross_validate(
    y: Any,
    space: SpaceLike | None = None,
    lams: Any = None,
    *,
    order: int = 1,
    folds: int = FOLDS,
    seed: int = 0,
    gap: int | str = 0,
    t: Any = None,
    weights: Any = None,
    huber: Any = None,
    edge_weights: Any = None,
    solver: str | None = None,
    nan_policy: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Choose λ for each series by the paper's rule: random folds, predicted by the value before.

    With ``order=2`` a held-out point is predicted by the curve at its time.

    Args:
        y: Observations ``(*batch, n, *point)``, as for `fit`.
        space: A space, its name or a geoopt manifold.
        lams: ``(L,)`` or ``(L, *batch)``. By default 20 values down from `lambda_max`, and more
            for as long as the smallest is the best.
        folds: How many folds. A series with fewer observations leaves out one at a time.
        seed: Decides the folds. The global random state is not touched.
        gap: Keep training points more than this many steps from held-out ones. Use it where
            neighbours share their noise: ``ceil(window / step) - 1`` for sliding covariances.
            ``"auto"`` estimates it from the autocorrelation, as `detect` does. This is Racine's
            (2000) hv-block cross-validation.

    The other arguments are those of `fit`.

    Returns:
        A `CrossValidation`. Its ``lam`` is the one that `fit` chooses.

    Example:
        >>> import torchtvf as tvf
        >>> cv = tvf.cross_validate([0] * 20 + [1] * 20, "euclidean", [10, 0.01])
        >>> cv.lam.item()
        0.01
    """
    folds, seed, steps = integer(folds, "folds", 2), integer(seed, "seed", 0), read_gap(gap)
    if steps != 0 and folds < 4:
        raise ValueError(
            f"folds is {folds}, and a gap takes three folds from training. Use 4 or more."
        )
    with torch.no_grad():
        options = nan_policy, huber, edge_weights
        by_newton = solver in (None, "newton")
        series = read_series(y, space, t, weights, *options, order=order, by_newton=by_newton)
        plan = Plan.read(series, solver, tol, max_iter, progress)
        default = lams is None
        if default:
            lams = grid.descending(grid.largest_lam(series), series)
        else:
            lams = grid.read_lams(lams, series)
        found, number = Sweep(lams, Scores.unknown(lams)), series.timeline.fresh.long()
        gaps = number[:, 0]
        if len(series.points):
            dealt = SeriesFolds.of(series, plan, folds, seed, steps)
            extension = grid.extension(lams[0], series) if default else None
            everyone = torch.ones_like(gaps, dtype=torch.bool)
            found = sweep(dealt.scorer, lams, everyone, extension)
            number, gaps = dealt.folds.number, dealt.folds.gap
    warn_if_short(series, found.scores.converged.all(0))
    warn_of_failure(series, grid.ran_off(found), None, has_gap=gap != 0)

    def export(values: Tensor) -> Tensor:
        return series.export(values).reshape(values.shape[:-1] + series.timeline.batch)

    return CrossValidation(
        lams=export(found.lams),
        errors=export(found.scores.errors),
        standard_errors=export(found.scores.standard_errors),
        lam=export(found.best()),
        lam_1se=export(found.best(standard_errors=1)),
        folds=series.export(series.timeline.unsort(number)),
        gap=export(gaps),
    )
