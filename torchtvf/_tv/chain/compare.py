"""Running several solvers on one problem, side by side."""

import functools
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..._base import quietly, ratio, trailing
from ..._inputs import Series, read_series
from ..._results.table import as_html, as_text
from ..._solvers import driver
from ..._solvers.problem import normalise
from ..._spaces import SpaceLike
from ..._stored import opened, stored_in
from .fit import fit
from .result import Fit

_FORMAT = 3


@stored_in("torchtvf._sequences.compare")
@dataclass(frozen=True)
class SolverRun:
    """One solver's result in a `Comparison`. ``gap`` and ``distance`` have shape ``batch``."""

    fit: Fit
    seconds: float
    gap: Tensor  # how far the objective is above the best solver's, relatively
    distance: Tensor  # the weighted root-mean-square distance from the best solver's fit
    _stop_at: Callable[[int], tuple[Fit, float]] = field(repr=False)

    @functools.cached_property
    def history(self) -> list[tuple[float, float]]:
        """Seconds and mean objective as the iterations double, measured when first asked for."""
        last = int(self.fit.n_iter.max())
        runs = [self._stop_at(last >> shift) for shift in range(last.bit_length() - 1, 0, -1)]
        runs.append((self.fit, self.seconds))
        return [(seconds, _mean(result.objective)) for result, seconds in runs]

    def __getstate__(self) -> dict[str, Any]:
        # The history is measured now: times taken on another machine would not match `seconds`.
        names = "fit", "seconds", "gap", "distance", "history"
        return {"format": _FORMAT} | {name: getattr(self, name) for name in names}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(opened(state, _FORMAT, "Comparison"), _stop_at=None)


def _mean(values: Tensor) -> float:
    return float(values.cpu().double().mean())  # MPS has no float64.


class Comparison(Mapping[str, SolverRun]):
    """The result of `compare_solvers`: a mapping from each solver's name to its run.

    A run has the ``fit``, its ``seconds``, the objective's relative ``gap`` over the best one, the
    ``distance`` from that one's values, and a ``history`` of seconds and objectives. The whole
    prints as a table, with means over a batch and the worst errors.

    Args:
        runs: The runs by name.

    Example:
        >>> import torchtvf as tvf
        >>> runs = tvf.compare_solvers([0, 0, 1, 1], "euclidean", 0.2)
        >>> runs["proximal"].fit.jumps
        tensor([2])
    """

    def __init__(self, runs: dict[str, SolverRun]) -> None:
        self._runs = runs

    def __getitem__(self, solver: str) -> SolverRun:
        return self._runs[solver]

    def __iter__(self) -> Iterator[str]:
        return iter(self._runs)

    def __len__(self) -> int:
        return len(self._runs)

    def __repr__(self) -> str:
        return as_text(self._cells())

    def _repr_html_(self) -> str:
        return as_html(self._cells())

    def _cells(self) -> list[tuple[str, ...]]:
        rows = [("solver", "seconds", "iterations", "objective", "gap", "distance", "jumps")]
        rows += [
            (
                name if run.fit.converged.all() else f"{name} (stopped short)",
                f"{run.seconds:.3g}",
                f"{int(run.fit.n_iter.max())}",
                f"{_mean(run.fit.objective):.8g}",
                f"{run.gap.max():.1e}",
                f"{run.distance.max():.1e}",
                f"{_mean(run.fit.n_jumps):g}",
            )
            for name, run in self.items()
        ]
        return list(rows)

    def plot(self) -> Any:
        """Draw each solver's objective against time.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torchtvf as tvf
            >>> figure = tvf.compare_solvers([0, 0, 1, 1], "euclidean", 0.2).plot()
        """
        from ..._plot import plot_comparison

        return plot_comparison({name: run.history for name, run in self.items()})


def compare_solvers(
    y: Any,
    space: SpaceLike | None,
    lam: Any,
    *,
    order: int = 1,
    solvers: Sequence[str] | None = None,
    t: Any = None,
    weights: Any = None,
    huber: Any = None,
    edge_weights: Any = None,
    nan_policy: str = "raise",
    tol: float | None = None,
    max_iter: int | None = None,
    init: Any = None,
    progress: bool | None = None,
) -> Comparison:
    """Fit with several solvers, and time them.

    A short run that is not timed comes first, so that loading compiled code is left out.

    Args:
        y: Observations ``(*batch, n, *point)``, as for `fit`.
        space: A space, its name or a geoopt manifold.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``.
        solvers: Their names; by default all that the space supports.

    The other arguments are those of `fit`.

    Returns:
        A `Comparison`.

    Example:
        >>> import torchtvf as tvf
        >>> list(tvf.compare_solvers([0, 0, 1, 1], "euclidean", 0.2))
        ['newton', 'proximal', 'gradient']
    """
    with torch.no_grad():
        series = read_series(y, space, t, weights, nan_policy, order=order)
    driver.choose(series.space, None, series.order)
    supported = driver.available(series.space, series.order)
    names = [solvers] if isinstance(solvers, str) else solvers or supported
    for name in names:
        driver.choose(series.space, name, series.order)
    if lam is None or not len(series.points):
        raise ValueError("There is nothing to compare: give lam, and at least one series in y.")
    same = {"t": t, "weights": weights, "nan_policy": nan_policy, "tol": tol, "init": init}
    same |= {"order": order, "huber": huber, "edge_weights": edge_weights}

    def timed(solver: str, limit: int | None, show: bool | None) -> tuple[Fit, float]:
        start = time.perf_counter()
        with torch.no_grad():
            result = fit(y, space, lam, solver=solver, max_iter=limit, progress=show, **same)
        result.objective.cpu()  # Waits for the device.
        return result, time.perf_counter() - start

    def stop_at(solver: str, limit: int) -> tuple[Fit, float]:
        with quietly():  # It stops short on purpose.
            return timed(solver, limit, False)

    results = {}
    for name in names:
        stop_at(name, 1)
        results[name] = timed(name, max_iter, progress)
    gaps, distances = _against_the_best(series, [result for result, _ in results.values()])
    runs = {}
    for name, gap, distance in zip(results, gaps, distances, strict=True):
        runs[name] = SolverRun(*results[name], gap, distance, functools.partial(stop_at, name))
    return Comparison(runs)


def _against_the_best(series: Series, fits: list[Fit]) -> tuple[Tensor, Tensor]:
    timeline, space = series.timeline, series.space
    points = (space._read(f.values, "values")[0] for f in fits)
    values = torch.stack([timeline.admit(x, space, "values")[0] for x in points])
    objectives = torch.stack([f.objective.flatten() for f in fits]).to(values.device).double()
    least, winner = objectives.min(0)
    best = values.take_along_dim(trailing(winner[None], values), 0)
    distance = (normalise(timeline.weight) * space.dist(values, best).square()).sum(-1).sqrt()
    gap = ratio(objectives - least, torch.where(least > 0, least, objectives))
    shape = (len(fits), *timeline.batch)
    return series.export(gap).reshape(shape), series.export(distance).reshape(shape)
