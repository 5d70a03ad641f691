"""The public fit: check the arguments, solve, and hand back the result in the caller's order."""

from typing import Any

from torch import Tensor

from .._arrays import broadcast
from .._inputs.series import Series, read_lam, read_partner, read_series
from .._kernels.dispatch import eager
from .._results import StepFunction
from .._solvers.run import Settings, run
from .._spaces import SpaceLike
from .result import Fit
from .selection.cross_validation import best_lam
from .selection.jump_count import lam_for_jumps


@eager
def fit(
    y: Any,
    space: SpaceLike | None = None,
    lam: Any = None,
    *,
    t: Any = None,
    weights: Any = None,
    n_jumps: Any = None,
    solver: str | None = None,
    nan_policy: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    progress: bool | None = None,
) -> Fit:
    """The step function that minimises ``Σ w d²(p, y) / Σ w + lam Σ d(p_j, p_{j+1})``.

    This is total variation regularised Fréchet regression (Lin and Müller, arXiv:1904.09647).

    Args:
        y: Observations ``(*batch, n, *point)``: a tensor, array, nested list or frame.
        space: A space, its name or a geoopt manifold. Optional for a ``geoopt.ManifoldTensor``.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``. With neither
            ``lam`` nor ``n_jumps``, each series gets its own by seeded cross-validation.
        t: Times ``(n,)`` or ``(*batch, n)``, numbers or dates, in any order. They order the
            observations and place predictions. Tied times share one fitted value. ``"index"``
            takes them from the labels of ``y``.
        weights: Non-negative, broadcasting to ``(*batch, n)``. Zero marks a missing point, which
            is never read and gets the value before it.
        n_jumps: Use the smallest λ that gives this many jumps.
        solver: ``"newton"``, ``"proximal"`` or ``"gradient"``; by default the best for the space.
        nan_policy: ``"raise"``, or ``"omit"`` to give weight zero to each point that holds a NaN.
        tol: The relative tolerance; each solver has its own default.
        max_iter: The most iterations to run.
        init: Starting values shaped like ``y``, or an earlier `Fit`.
        progress: Whether to show a bar; by default, on a long run in a terminal or notebook.
    """
    series = read_series(y, space, t, weights, nan_policy)
    settings = Settings.read(series.space, solver, tol, max_iter, progress)
    start = _read_init(init, series)
    if lam is not None and n_jumps is not None:
        raise ValueError("lam and n_jumps each decide the penalty. Give one of them, or neither.")
    if lam is not None:
        penalty = series.per_series(read_lam(series.layout.for_series(lam, "lam")), "lam")
    elif n_jumps is not None:
        # The search counts the jumps of cold starts, and on a sphere another start can differ.
        n_jumps = series.layout.for_series(n_jumps, "n_jumps")
        penalty, start = lam_for_jumps(series, n_jumps, settings), None
    else:
        penalty = best_lam(series, settings)
    return Fit._of(series, penalty, run(series, penalty, settings, start))


def _read_init(init: Any, series: Series) -> Tensor | None:
    if init is None:
        return None
    points = init.values if isinstance(init, StepFunction) else init
    values = read_partner(points, series.space, series.layout, "init").detach()
    values = broadcast(values, series.data.shape, "init", "starting values shaped like y")
    return series.space._embed(series.timeline.admit(values, series.space, "init")[0])
