"""The public call: check the arguments, find the jumps, and give each segment its mean."""

from typing import Any

from .._backends.host import array
from .._base import eager
from .._inputs import read_series
from .._inputs.series import read_lam
from .._segmentation import Request
from .._spaces import Euclidean, SpaceLike
from .._validation import flag, integer, jump_counts, number, probability, read_gap
from .habits import warn_if_drowned, warn_if_held
from .locate import locate
from .model import Model
from .periods import read_periods
from .result import Changes

# A line through two points would cost nothing.
_SHORTEST_LINE = 3


@eager
def detect(
    y: Any,
    space: SpaceLike | None = None,
    *,
    n_jumps: Any = None,
    penalty: Any = None,
    alpha: float = 0.05,
    gap: int | str = "auto",
    min_size: int = 2,
    min_share: float = 0,
    trend: bool = False,
    period: Any = None,
    standardize: bool = False,
    t: Any = None,
    weights: Any = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
) -> Changes:
    """Change point detection: whether, how often and when a series changed.

    Finds the segments that minimise ``Σ w d²(p, y) / Σ w + penalty · (number of jumps)``, where
    ``p`` is each segment's Fréchet mean. This is the Potts model, searched by PELT (Killick,
    Fearnhead and Eckley 2012). With neither ``n_jumps`` nor ``penalty``, the number of jumps is
    chosen for each series from its own noise, and may be 0.

    Args:
        y: Observations ``(*batch, n, *point)``, as for `fit`.
        space: A space, its name or a geoopt manifold.
        n_jumps: Exactly this many jumps: a number, or a tensor that broadcasts to ``batch``.
        penalty: The cost of a jump, in squared distance; likewise a number or a tensor.
        alpha: For the automatic count, the chance of reporting a change where there is none. It
            holds for one look at a series, and not if the call is repeated as data arrive.
        gap: ``"auto"`` estimates how far neighbours share their noise. A number ``g`` says that
            points more than ``g`` steps apart are independent. It also sets the intervals' width.
        min_size: The fewest observations in a segment. A shorter series is one segment.
        min_share: Of the automatic count's changes, keep the best at a penalty of this share of the
            variance that they all explain, and at least one. 0.03 gives the few large ones.
        trend: Make each segment a geodesic, run at constant speed in ``t``, of at least three
            observations. A change is then a jump, a turn or both.
        period: The length of a cycle that all segments share: a number of steps, whole or not; a
            duration, if the times are dates or durations; or a list of those. The cycle is
            estimated with the segments, and left out of ``values``. On irregular times a number
            is in their own unit. The result's ``repr`` shows how it was read.
        standardize: Divide each column of vectors by the size of its own noise. ``values`` keep
            the data's units, while ``penalty`` and ``objective`` are in the new ones.
        t: Times, as for `fit`. Observations at one time stay in one segment.
        weights: Non-negative, broadcasting to ``(*batch, n)``. Zero marks a missing point.
        nan_policy: ``"raise"``, or ``"omit"`` to give weight zero to each point that holds a NaN.
        progress: Whether to show a bar; by default, on a long run in a terminal or notebook.

    Returns:
        The `Changes`, with the batch axes of ``y``.

    Example:
        >>> import torchtvf as tvf
        >>> tvf.detect([0.1, 0.0, -0.1, 0.1, 0.0, 5.0, 5.1, 4.9, 5.0, 5.1], "euclidean").jumps
        tensor([5])
    """
    series = read_series(y, space, t, weights, nan_policy)
    model = Model(flag(trend, "trend"), read_periods(period), flag(standardize, "standardize"))
    min_size = max(integer(min_size, "min_size", 1), _SHORTEST_LINE * model.trend)
    alpha, known_gap = probability(alpha, "alpha"), read_gap(gap)
    if n_jumps is not None and penalty is not None:
        raise ValueError("n_jumps and penalty each decide the count. Give one of them, or neither.")
    if n_jumps is not None:
        n_jumps = array(series.per_series(n_jumps, "n_jumps", jump_counts).clamp(max=2**62).long())
    if penalty is not None:
        penalty = series.per_series(penalty, "penalty", read_lam)
    min_share = read_min_share(min_share, n_jumps, penalty)
    price = None if penalty is None else array(penalty)
    request = Request(n_jumps, price, alpha, known_gap, min_size, min_share)

    located = locate(series, request, model, progress)
    changes = Changes._of(series, located, request, model, penalty)
    if request.automatic and len(series.points):
        if isinstance(series.space, Euclidean) and not model.standardize:
            warn_if_drowned(series)
        if known_gap is None:
            warn_if_held(series, series.timeline.rows(changes.n_jumps).to(series.points.device))
    return changes


def read_min_share(min_share: Any, *counts: Any) -> float:
    if (share := number(min_share, "min_share")) >= 1:
        raise ValueError(f"min_share is {share:g}. Give a share below 1, such as 0.03.")
    if share and any(count is not None for count in counts):
        raise ValueError(
            "min_share thins the automatic count, and cannot go with a given one. Drop it."
        )
    return share
