"""The public fit: check the arguments, solve, and hand back the result in the caller's order."""

from typing import Any

import torch
from torch import Tensor

from ..._base import eager
from ..._inputs import Series, read_series
from ..._results import points_of
from ..._solvers.run import Plan, run
from ..._spaces import SpaceLike
from ..._validation import read_gap
from ..selection.autocorrelation import follows_shared_noise, warn_of_failure
from ..selection.jump_count import solve_for_jumps
from ..selection.surrogate_search import best_lam
from .result import Call, Fit


@eager
def fit(
    y: Any,
    space: SpaceLike | None = None,
    lam: Any = None,
    *,
    order: int = 1,
    t: Any = None,
    weights: Any = None,
    n_jumps: Any = None,
    gap: int | str = 0,
    huber: Any = None,
    edge_weights: Any = None,
    solver: str | None = None,
    nan_policy: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    progress: bool | None = None,
) -> Fit:
    """The step function that minimises ``Σ w d²(p, y) / Σ w + lam Σ d(p_j, p_{j+1})``.

    Here ``p`` are the fitted values, ``w`` the weights and ``d`` the space's distance. This is
    total variation regularised Fréchet regression (Lin and Müller, arXiv:1904.09647).

    Args:
        y: Observations ``(*batch, n, *point)``: a tensor, array, nested list or frame.
        space: A space, its name or a geoopt manifold. Optional for a ``geoopt.ManifoldTensor``.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``. With neither
            ``lam`` nor ``n_jumps``, each series gets its own by seeded cross-validation.
        order: 1 gives steps. With 2 the penalty is on the jumps of the velocity, and the fit is a
            continuous chain of geodesics. Times then count as lengths, and λ is a distance times a
            time: dates count in days, and durations in seconds.
        t: Times ``(n,)`` or ``(*batch, n)``, numbers or dates, in any order. They order the
            observations and place predictions. Tied times share one fitted value. ``"index"``
            takes them from the labels of ``y``.
        weights: Non-negative, broadcasting to ``(*batch, n)``. Zero marks a missing point, which
            is never read and gets the value before it.
        n_jumps: Use the smallest λ that gives this many jumps.
        gap: For cross-validation: points more than this many steps apart have independent noise.
            ``"auto"`` estimates it for each series. Use it for overlapping windows.
        huber: A distance δ beyond which an observation costs ``2 δ d − δ²`` instead of ``d²``, so
            that outliers count for less. ``"auto"`` is the median distance between neighbours.
        edge_weights: Shaped and ordered like ``weights``: multiplies the penalty on a jump into
            that observation. 0 is a free break, and ``inf`` forbids a jump.
        solver: ``"newton"``, ``"segments"`` (for trees), ``"proximal"`` or ``"gradient"``; by
            default the best for the space.
        nan_policy: ``"raise"``, or ``"omit"`` to give weight zero to each point that holds a NaN.
        tol: The relative tolerance; each solver has its own default.
        max_iter: The most iterations to run.
        init: Starting values shaped like ``y``, or an earlier `Fit`.
        progress: Whether to show a bar; by default, on a long run in a terminal or notebook.

    Returns:
        A `Fit`, with the batch axes of ``y``. Its values are differentiable.

    Example:
        >>> import torchtvf as tvf
        >>> fit = tvf.fit([0, 0, 1, 1], "euclidean", lam=0.2)
        >>> fit.values.round(decimals=6).tolist(), fit.jumps.tolist()
        ([0.2, 0.2, 0.8, 0.8], [2])
    """
    options = nan_policy, huber, edge_weights
    by_newton = solver in (None, "newton")
    series = read_series(y, space, t, weights, *options, order=order, by_newton=by_newton)
    steps = read_gap(gap)
    plan = Plan.read(series, solver, tol, max_iter, progress)
    start = None if init is None else series.init(points_of(init))
    if lam is not None and n_jumps is not None:
        raise ValueError("lam and n_jumps each decide the penalty. Give one of them, or neither.")
    if steps != 0 and not (lam is None and n_jumps is None):
        raise ValueError(
            "gap guides the choice of λ, so it cannot go with lam or n_jumps. Drop one."
        )
    call = Call.of(plan, solver, steps)
    if n_jumps is not None:
        # It ignores init: on a sphere, another start can give another count.
        return Fit._of(series, *solve_for_jumps(series, n_jumps, plan), call)
    if lam is None:
        return _cross_validated(series, plan, call, start)
    penalty = series.lam(lam)
    return Fit._of(series, penalty, run(series, penalty, plan, start), call)


def _cross_validated(series: Series, plan: Plan, call: Call, start: Tensor | None) -> Fit:
    gap = call.gap
    with torch.no_grad():
        lam, ran_off = best_lam(series, plan, gap)
    solution = run(series, lam, plan, start)
    suspect = follows_shared_noise(series, solution.pieces[:, -1]) if gap == 0 else None
    warn_of_failure(series, ran_off, suspect, has_gap=gap != 0)
    return Fit._of(series, lam, solution, call)
