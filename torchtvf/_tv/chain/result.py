"""What a fit returns."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from ..._base import quietly, take, trailing, warn
from ..._inputs import Series, read_series
from ..._results import StepFunction
from ..._results.bands import Recipe, redrawn
from ..._results.batched import span
from ..._solvers.problem import Solution, all_change, changes
from ..._solvers.run import Plan, node_means, run, warn_if_short
from ..selection.autocorrelation import automatic_gap
from ..selection.cross_validation import FOLDS
from .curve import Curve

# The formats that are written.
_OF_STEPS, _OF_CURVES = 18, 19


class Call(NamedTuple):
    """What draws must repeat of a call, besides its tensors. A result stores it as plain data."""

    gap: int | None = 0  # None for "auto"
    solver: str | None = None
    tol: float | None = None
    max_iter: int | None = None

    @classmethod
    def of(cls, plan: Plan, solver: str | None, gap: int | None = 0) -> "Call":
        return cls(gap, solver and str(solver), plan.options.tol, plan.options.max_iter)


class Fit(StepFunction):
    """A fitted step function or curve, or a batch of them. `fit` makes these.

    The jumps of a curve are those of its velocity: the observations at which it turns.

    Attributes:
        space: Where the values live.
        jump_mask: ``(*batch, n)``, true at the first observation of each new segment.
        segment_ids: ``(*batch, n)``, each observation's segment, counted in time order from 0.
        lam: The penalty. Like the rest, it has shape ``batch``.
        objective: The loss at ``values``.
        converged: Whether the solver reached its tolerance.
        error_bound: A bound on the weighted root-mean-square distance from the float64 solution
            to the true minimiser; ``inf`` where the space has no certificate. With ``huber``,
            the length of a subgradient, in the same units.
        n_iter: The solver's iterations.

    Example:
        >>> import torchtvf as tvf
        >>> fit = tvf.fit([0, 0, 1, 1], "euclidean", lam=0.2)
        >>> fit.jumps.tolist(), round(fit.objective.item(), 6), bool(fit.error_bound < 1e-12)
        ([2], 0.16, True)
    """

    _FORMAT, _MAKER, _VARIABLE = 1, "fit", "fit"
    _WIDER_FORMAT, _LATER_FORMATS = 7, (_OF_STEPS, _OF_CURVES)
    _ATTRIBUTES = (*StepFunction._ATTRIBUTES, "lam", "converged", "error_bound", "n_iter")

    lam: Tensor
    converged: Tensor
    error_bound: Tensor
    n_iter: Tensor

    @classmethod
    def _of(cls, series: Series, lam: Tensor, solution: Solution, call: Call) -> Self:
        per_series = {
            "lam": lam.detach().clone(),
            "objective": solution.objective,
            "converged": solution.converged,
            "error_bound": solution.error_bound,
            "n_iter": solution.n_iter,
        }
        if series.huber is not None:
            per_series["huber"] = series.huber.clone()
        edges = series.edge_weights
        per_point = None if edges is None else {"edge_weights": edges.detach().clone()}
        values, settings = solution.steps.values, call._asdict() | {"order": series.order}
        segment = _distinct_segments(solution) if series.order == 1 else solution.pieces
        return cls._assemble(series, values, segment, per_series, per_point, **settings)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"format": _OF_STEPS if self.order == 1 else _OF_CURVES}

    @property
    def order(self) -> int:
        """1 for steps, and 2 for a chain of geodesics."""
        return self._shared["settings"].get("order", 1)

    @property
    def huber(self) -> Tensor | None:
        """Huber's δ, of shape ``batch``, as given or as ``"auto"`` chose it; None without one."""
        return self._parts["huber"].detach() if "huber" in self._parts else None

    def refit(self) -> Any:
        """Like `values`, with the same jumps, but each segment at its own Fréchet mean.

        The penalty shrinks jumps; this undoes that. With ``huber``, the means have that cost.
        Of a curve, it is the best chain of geodesics with the same kinks and no penalty.

        Returns:
            Values shaped like ``y``.

        Example:
            >>> import torchtvf as tvf
            >>> tvf.fit([0, 0, 1, 1], "euclidean", lam=0.2).refit().tolist()
            [0.0, 0.0, 1.0, 1.0]
        """
        return self._space._format.export(self._refitted())

    def _refitted(self) -> Tensor:
        if self.order == 2:
            curve = self._curve(self._parts["values"], detach=False)
            return curve.series.export(curve.series.timeline.unsort(curve.without_penalty()))
        data, weights, huber = self._parts["data"], self._parts["weights"], self._parts.get("huber")
        with quietly():
            series = read_series(data, self._space, self.segment_ids, weights, huber=huber)
        return series.export(series.timeline.unsort(node_means(series).steps.values))

    def predict(self, t: Any, rule: str = "previous") -> Any:
        """The fit at new times. Steps are constant beyond both ends, and a curve goes straight on.

        Args:
            t: One time, ``(k,)`` or ``(*batch, k)``.
            rule: ``"previous"`` takes the last observation at or before each time, and
                ``"nearest"`` the closest, the earlier at a tie. ``"linear"`` goes along the
                geodesic between the two neighbouring values, as a curve does under every rule.

        Returns:
            Points ``(*batch, k, *point)``, without ``k`` for one time.

        Example:
            >>> import torchtvf as tvf
            >>> tvf.fit([0, 4], "euclidean", 0, t=[10, 20]).predict([5, 15], "linear").tolist()
            [0.0, 2.0]
            >>> tvf.fit([0, 4], "euclidean", 0, t=[10, 20], order=2).predict([5, 15]).tolist()
            [-2.0, 2.0]
        """
        lookup = self._look_up(t, rule)
        points = self._steps_at(lookup)
        if self.order == 2 and points.numel():
            along = self._curve(self._parts["values"]).at(lookup.query)
            points = points.where(trailing(lookup.observed.to(points.device), points), along)
        return self._export(points, lookup)

    def _curve(self, values: Tensor, detach: bool = True) -> Curve:
        series = self._series(detach)
        kinks = self._in_time_order(self.jump_mask, series)
        return Curve(series, self._in_time_order(values, series), kinks)

    def _sizes_in(self, values: Tensor) -> Tensor:
        if self.order == 1:
            return super()._sizes_in(values)
        jumps, curve = self._jumps("jump_sizes"), self._curve(values)
        return curve.series.export(curve.series.timeline.unsort(curve.kink_sizes()))[jumps]

    def _recipe(self) -> Recipe:
        settings = self._shared["settings"]
        if "gap" not in settings:
            warn(
                "This Fit was saved before fits kept their gap, edge_weights and solver, so its "
                "draws use no edge weights, the default solver, and gap=0 unless it is given now. "
                "If the call had others, fit again."
            )
        call = Call(**{name: settings[name] for name in Call._fields if name in settings})
        series, embed = self._series(), self._space._embedding.embed
        plan = Plan.read(series, call.solver, call.tol, call.max_iter, False)
        lam = series.lam(self.lam)

        def solved(series: Series, lam: Tensor) -> Solution:
            with quietly():  # What the fit warned of, its draws need not repeat.
                solution = run(series, lam, plan)
            warn_if_short(series, solution.converged)
            return solution

        def fit(points: Tensor, rows: Tensor) -> Tensor:
            return solved(redrawn(series, rows, points), lam[rows]).steps.values

        # A smaller penalty flattens less of what the fit has flattened, so draws show that bias.
        pilot = solved(series, lam / 2**self.order)
        parameters = pilot.pieces[:, -1] + self.order
        return Recipe(series, embed(series.points), embed(pilot.steps.values), parameters, fit)

    def _estimated_gap(self, series: Series) -> Tensor:
        return automatic_gap(series, FOLDS)

    def plot(
        self,
        *,
        refit: bool = False,
        band: float | None = None,
        view: str | None = None,
        labels: Sequence[str] | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Any:
        """Draw the data, the fit and the jumps of one series, as suits the space.

        Args:
            refit: Whether to draw the values and jumps of `refit`.
            band: A level, such as 0.95, at which to shade the error band of each line. It comes
                from the default draws of `resample`. A picture with no line refuses it.
            view: ``"quantiles"`` draws distributions as a fan of lines.
            labels: Names of the channels, parts or coordinates; by default a DataFrame's columns.
            title: In place of the summary of the jumps.
            xlabel: For the time axis.
            ylabel: For the values' axis, such as ``"age at death"``.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torchtvf as tvf
            >>> figure = tvf.fit([0, 0, 1, 1], "euclidean", lam=0.2).plot(xlabel="day")
        """
        if refit and band is not None:
            raise ValueError("band lies about values, and refit=True draws others. Drop one.")
        track, count = self._track(band), int(self.n_jumps)
        from ..._plot import plot_steps

        noun = "kink" if track.curve else "jump"
        found = f"{count} {noun}{'s' * (count != 1)} at λ = {self.lam.item():.3g}"
        if refit:
            with torch.no_grad():
                values = self._refitted()
            track = track._replace(values=values, jump_sizes=self._sizes_in(values))
        title = title or found + ", refitted" * bool(refit)
        labels = self._labels if labels is None else labels
        return plot_steps(track, labels, title, xlabel, ylabel, view)

    def _facts(self) -> list[str]:
        bound = f"error_bound={self.error_bound.max():.1e}"
        order = ["order=2"] * (self.order == 2)
        return [*order, f"lam={span(self.lam)}", self._describe_jumps(), bound]


def _distinct_segments(solution: Solution) -> Tensor:
    """At λ = 0, equal neighbours are separate segments to the solver."""
    if all_change(solution.levels):
        return solution.segment
    merged, last = changes(solution.levels).cumsum(1), solution.segment[:, -1:]
    if torch.equal(take(merged, last), last):
        return solution.segment
    return take(merged, solution.segment)
