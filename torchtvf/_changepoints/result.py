"""What `detect` returns."""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._base import take, trailing
from .._inputs import Series
from .._results import StepFunction
from .._results.bands import Recipe
from .._results.batched import span
from .._results.table import Reasons, Segments, SlopedSegment, TestedSegment
from .._segmentation import Evidence, Request
from .._validation import flag
from .detected import Detected, Findings
from .evidence import evidence_for
from .explain import find_moves
from .fitted import SegmentFits
from .locate import Located
from .model import Model, Prepared
from .periods import Reading, Readings
from .recurrence import find_states
from .redetect import recipe_for
from .states import States, read_n_states


class Changes(StepFunction, Detected):
    """The segments of a series, or of a batch of them. `detect` makes these.

    Attributes:
        space: Where the values live.
        values: Shaped and ordered like ``y``: the Fréchet mean of each observation's segment, or
            with a trend its place on that segment's geodesic.
        jump_mask: ``(*batch, n)``, true at the first observation of each new segment.
        segment_ids: ``(*batch, n)``, each observation's segment, counted in time order from 0.
        penalty: The cost of a jump, of shape ``batch``: as given, 0 with ``n_jumps``, or the
            threshold on which an automatic count ended.
        objective: ``Σ w d²(values, y) / Σ w + penalty · n_jumps``, of shape ``batch``.

    Example:
        >>> import torchtvf as tvf
        >>> y = [0.1, 0.0, -0.1, 0.1, 0.0, 5.0, 5.1, 4.9, 5.0, 5.1]
        >>> changes = tvf.detect(y, "euclidean", t=range(2000, 2010))
        >>> changes.jump_times.tolist(), round(changes.jump_sizes.item(), 6)
        ([2005], 5.0)
    """

    _FORMAT, _MAKER, _VARIABLE = 2, "detect", "changes"
    _WIDER_FORMAT, _LATER_FORMATS = 8, (12, 15)
    _ATTRIBUTES = (*StepFunction._ATTRIBUTES, "penalty")

    penalty: Tensor

    @classmethod
    def _of(
        cls, series: Series, found: Located, request: Request, model: Model, penalty: Tensor | None
    ) -> Self:
        """``penalty`` is the one that was given, which may need a gradient."""
        count = found.segment[:, -1]
        if penalty is None:
            # Too few points give no finite threshold. No jump could gain more than the misfit.
            penalty = found.penalty.where(count > 0, found.penalty.minimum(found.misfit.detach()))
        parts = {"penalty": penalty.detach().clone(), "objective": found.misfit + penalty * count}
        changes = cls._assemble(
            series,
            found.values,
            found.segment,
            parts if found.reading is None else parts | {"reading": found.reading},
            found.of_trend,
            automatic=request.automatic,
            gap=request.gap,
            min_size=request.min_size,
            **model.settings(),
        )
        if found.evidence is not None:
            changes._keep(series, found.evidence)
        return changes

    def _keep(self, series: Series, evidence: Evidence) -> None:
        """As parts in the caller's order. In the caller's dtype, p-values could vanish."""
        timeline, device = series.timeline, self._times.keys.device
        for name, part in evidence._asdict().items():
            arranged = timeline.batched(part) if part.ndim == 1 else timeline.unsort(part)
            self._parts[name] = arranged.to(device)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["format"] == 12:  # It had at most one period: a number, read in one way.
            settings = dict(state["settings"])
            period = settings.pop("period")
            state = state | {"settings": settings | {"periods": ((period, ""),) if period else ()}}
            if period:
                state["reading"] = torch.full_like(
                    state["segment_ids"][..., 0], int(Reading.STRICT)
                )
        super().__setstate__(state)

    @functools.cached_property
    def cycle(self) -> Tensor | None:
        """The fitted cycle as tangent vectors at `values`, shaped like ``y``; None with no period.

        The whole fit is ``space.expmap(values, cycle)``, and for vectors ``values + cycle``.
        """
        if not self._model.periods:
            return None
        values = self._parts["values"]
        if not values.numel():
            return torch.zeros_like(values)
        with self._as_it_was_made():
            return self._fitted.cycle_at(self._in_rows("values")).reshape(values.shape)

    @property
    def velocities(self) -> Tensor | None:
        """Of one series, ``(k + 1, *point)``: each segment's velocity; None with no trend.

        Each is a tangent vector at its segment's mean, and ``slope`` in `segments` is its size.
        """
        if not self._has_trend:
            return None
        self._require_one("velocities")
        return self._fitted.velocities()[0]

    def predict(self, t: Any, rule: str = "previous", *, cycle: bool = False) -> Any:
        """As `Fit.predict`. With a trend, each segment's geodesic is followed to the new time.

        Args:
            t: One time, ``(k,)`` or ``(*batch, k)``.
            rule: Which segment a time between two of them gets: ``"previous"`` or ``"nearest"``.
                ``"linear"`` goes along the geodesic from the one to the other.
            cycle: Whether to include the cycle, if there is one.

        Returns:
            Points ``(*batch, k, *point)``, without ``k`` for one time.

        Example:
            >>> import torchtvf as tvf
            >>> changes = tvf.detect([4, 6, 5] * 4, "euclidean", period=3)
            >>> changes.predict([12, 13], cycle=True).round().tolist()
            [4.0, 6.0]
        """
        lookup, cycle = self._look_up(t, rule), flag(cycle, "cycle") and bool(self._model.periods)
        points = self._steps_at(lookup)
        if (self._has_trend or cycle) and lookup.query.keys.isinf().any():
            what = "trend" if self._has_trend else "cycle"
            raise ValueError(f"t is infinite, and a {what} has no value there. Give finite times.")
        if self._has_trend and points.numel():
            ids = self._in_rows("segment_ids").to(lookup.picked.device)
            segment = take(ids, lookup.picked)
            follows = ((segment == take(ids, lookup.after)) & ~lookup.observed).to(points.device)
            along = self._fitted.along_trend(lookup.query, segment)
            points = along.where(trailing(follows, along), points)
        if cycle and points.numel():
            points = self._fitted.with_cycle(points, lookup.query)
        return self._export(points, lookup)

    @contextlib.contextmanager
    def _as_it_was_made(self) -> Iterator[None]:
        """With or without gradients. The first reader's mode must not decide for later ones."""
        with torch.inference_mode(False), torch.set_grad_enabled(self.objective.requires_grad):
            yield

    @functools.cached_property
    def _fitted(self) -> SegmentFits:
        with self._as_it_was_made():
            series = self._series(detach=False)
            return SegmentFits.of(series, self._model, self._segment(series))

    @property
    def drifts(self) -> Tensor:
        """Whether the residuals vary so slowly that they may be a trend; of shape ``batch``."""
        return self._evidence.drifts.to(self.objective.device)

    @property
    def gap(self) -> Tensor:
        """How far neighbours share their noise: as given, read or estimated; of shape ``batch``."""
        return self._evidence.gap.to(self.objective.device)

    @property
    def _evidence(self) -> Evidence:
        """A given count needed no noise and older files hold none, so theirs is fitted now."""
        if not self.objective.numel():
            none = self.n_jumps
            return Evidence(none > 0, none, none > 0, None, None, None)
        if "fall" not in self._parts:
            with torch.no_grad():
                series = self._series()
                self._keep(series, self._weigh(series, self._shared["settings"]["gap"]))
        return Evidence._make(self._parts[name] for name in Evidence._fields)

    def _findings(self, asked: str) -> Findings:
        jumps, evidence = self._jumps(asked).to(self._times.keys.device), self._evidence
        rows = self._observed()
        segment = self.segment_ids.to(rows.device)[rows]
        # Each observation could begin the next segment, or its own, as the first of that does.
        change = torch.cat([segment - 1, segment])
        own = evidence.fall[rows, 1].masked_fill(self.jump_mask.to(rows.device)[rows], 0)
        place, fall = rows.repeat(2), torch.cat([own, evidence.fall[rows, 0]])
        order = (2 * change + (change < segment.repeat(2))).argsort(stable=True)
        profiles = change[order], place[order], fall[order]
        return Findings(evidence.p_value[jumps], evidence.share[jumps], *profiles)

    def _recipe(self) -> Recipe:
        series, min_size = self._series(), self._shared["settings"]["min_size"]
        values = self._in_time_order(self._parts["values"], series)
        return recipe_for(series, self._model, self._segment(series), values, min_size)

    def _estimated_gap(self, series: Series) -> Tensor:
        if self._shared["settings"]["gap"] is None:
            return series.timeline.rows(self._evidence.gap).to(series.points.device)
        return self._weigh(series, None).gap

    def _weigh(self, series: Series, gap: int | None) -> Evidence:
        prepared, segment = Prepared.of(series, self._model), self._segment(series)
        request = Request(gap=gap, min_size=self._shared["settings"]["min_size"])
        return evidence_for(prepared.adjusted(segment), prepared.time, segment, request)

    @property
    def _model(self) -> Model:
        reading = self._parts.get("reading")
        return Model.of(self._shared["settings"], None if reading is None else reading.flatten())

    def segments(self, level: float = 0.95) -> Segments:
        """As `Fit.segments`, with the ``earliest`` and ``latest`` time that each could start.

        Each also has the ``p_value`` of the change into it, and the ``share`` of the variance that
        the change explains. With a trend it has a ``slope``: the distance covered in a unit of
        time, which is a day for dates and a second for durations. A printed table of scalars also
        shows whether each rises or falls.

        Args:
            level: As in `jump_intervals`.

        Returns:
            A row for each segment of one series.

        Example:
            >>> import torchtvf as tvf
            >>> y = [0.1, 0.0, -0.1, 0.1, 0.0, 5.0, 5.1, 4.9, 5.0, 5.1]
            >>> tvf.detect(y, "euclidean").segments()[1].earliest
            5
        """
        rows = super().segments()
        columns = self._evidence_columns(rows[0].start, level)
        if self._has_trend:
            columns.append(self._parts["slope"][[row.first for row in rows]].tolist())
        kind = SlopedSegment if self._has_trend else TestedSegment
        table = Segments(kind(*row, *more) for row, *more in zip(rows, *columns, strict=True))
        if self._has_trend and self._parts["values"][0].numel() == 1:
            signs = self._fitted.directions()[0].tolist()
            table._directions = {row.first: sign for row, sign in zip(rows, signs, strict=True)}
        return table

    @torch.no_grad()
    def explain(self, top: int = 5) -> Reasons:
        """What moved most at each change, beside its own noise.

        Args:
            top: The most rows for each change.

        Returns:
            A table of the change's ``time``; ``what`` moved, such as a variance, a median or a
            share; its value in `values` ``before`` and ``after``; and a ``score``, which is the
            move in standard errors. With a trend, slopes have rows too.

        Example:
            >>> import torchtvf as tvf
            >>> y = [[1, 0.1], [0, 0], [1, 0], [0, 5], [1, 5.1], [0, 5]]
            >>> tvf.detect(y, "euclidean", n_jumps=1).explain()[0].what
            'column 1'
        """
        self._require_one("explain()")
        series, rows = self._series(), self._observed()
        prepared = Prepared.of(series, self._model)
        segment, present = self._segment(series), series.timeline.weight[0] > 0
        y = prepared.adjusted(segment).y * prepared.unit
        data = series.space._embedding.restore(y, series.points.shape[2:])[0, present]
        fitted = self._parts["values"][rows.to(self.objective.device)].to(data.device).to(data)
        features = series.space._format.features(torch.cat([fitted, data]), self._labels)
        time = None if prepared.time is None else prepared.time[0, present]
        weight = series.timeline.weight[0, present]
        moves = find_moves(features, weight, segment[0, present], time, int(self.gap) + 1)
        return moves.table(self._times_at(self.jumps), top)

    @torch.no_grad()
    def states(self, n_states: int | None = None) -> States:
        """Group the segments that are alike. All series of a batch share the states.

        Args:
            n_states: Exactly this many. By default, two states stay apart if they differ by more
                than the noise allows.

        Returns:
            The `States`.

        Example:
            >>> import torchtvf as tvf
            >>> tvf.detect([0, 0, 0, 5, 5, 5, 0, 0, 0], "euclidean").states().transitions
            tensor([[0, 1],
                    [1, 0]])
        """
        if self._has_trend:
            raise ValueError(
                "A segment with a trend has no one value to return to. Detect without trend=True."
            )
        n_states = read_n_states(n_states, int((self.n_jumps + 1).sum()))
        labels, values = self.segment_ids, self._in_rows("values").flatten(0, 1)
        if labels.numel():
            series = self._series()
            given = self._segment(series), self._shared["settings"]["gap"], n_states
            found = find_states(series, Prepared.of(series, self._model), *given)
            labels, values = map(series.export, (series.timeline.unsort(found.state), found.values))
        values = self._space._format.export(values)
        return States._of(labels, self._parts["weights"] > 0, self._times, values=values)

    def plot(
        self,
        *,
        level: float = 0.95,
        band: float | None = None,
        view: str | None = None,
        labels: Sequence[str] | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Any:
        """As `Fit.plot`, with a bar over the times at which each jump could lie.

        Args:
            level: As in `jump_intervals`.
            band: A level, such as 0.95, at which to shade the error band of each line.
            view: ``"quantiles"`` draws distributions as a fan of lines.
            labels: Names of the channels, parts or coordinates; by default a DataFrame's columns.
            title: In place of the summary of the jumps.
            xlabel: For the time axis.
            ylabel: For the values' axis, such as ``"age at death"``.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torchtvf as tvf
            >>> figure = tvf.detect([0, 0, 1, 1], "euclidean", n_jumps=1).plot()
        """
        track = self._track(band)._replace(intervals=self.jump_intervals(level))
        from .._plot import plot_steps

        title = title or self._title(level)
        labels = self._labels if labels is None else labels
        return plot_steps(track, labels, title, xlabel, ylabel, view)

    def _caveat(self) -> str:
        # Changes that come often enough pass for slow noise, unless the gap is known.
        may_hide = self._shared["settings"]["automatic"] and not self.jump_mask.any()
        may_hide = may_hide and (self.gap > 0).all() and not self._evidence.is_gap_known.any()
        remedy = "; if the points are independent, gap=0 finds more" if may_hide else ""
        if self.drifts.any():
            which = f"{int(self.drifts.sum())} series drift" if self._batch else "the series drifts"
            if self._has_trend:
                return f"{which} about the trend: fit follows that{remedy}"
            return f"{which}: try trend=True, or fit{remedy}"
        return remedy and f"no change beyond noise that lasts {span(self.gap + 1)} steps{remedy}"

    def _summary(self) -> dict[str, Tensor]:
        return {**super()._summary(), "drifts": self.drifts, "gap": self.gap}

    def _facts(self) -> list[str]:
        settings, caveat = self._shared["settings"], self._caveat()
        facts = ["trend=True"] * self._has_trend
        if (model := self._model).reading is not None:
            readings = Readings.of(model.periods, self._series().timeline)
            facts.append(f"period={readings.describe(model.reading)}")
        if self.jump_mask.any():
            facts.append(self._describe_jumps())
            facts += [f"penalty={span(self.penalty)}"] if self.penalty.any() else []
        elif not caveat:
            reason = "stands out from the noise" if settings["automatic"] else "found"
            caveat = f"no change {reason}; n_jumps=1 gives the best candidate"
        return [*facts, caveat] if caveat else facts
