"""A step function over a series, or a batch of them."""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._base import cuts, eager, pad, quietly, ratio, require_memory, take, trailing, warn
from .._inputs import Series, Times, read_series
from .._inputs.placement import precise_device
from .._inputs.times import UNUSED
from .._spaces import resolve
from .._validation import broadcast, choice, integer, place, probability, read_gap, widen
from .bands import DRAWS, Bootstrap, Recipe, fewest_draws, rank_of, require_tangents
from .base import Segmented
from .batched import Batched, span
from .stored_dates import describe, rebuild
from .table import Segment, Segments

if TYPE_CHECKING:
    from .._plot import Band, Track

_POINTS = ("data", "values")


class Lookup(NamedTuple):
    """Where the times of a prediction fall among the observations. Tensors are ``(B, k)``."""

    query: Times
    shape: tuple[int, ...]  # of the answer, before the axes of a point
    picked: Tensor  # the index in y of the observation that the rule picks
    after: Tensor  # of the one to move towards, or the same
    share: Tensor  # of the way there
    observed: Tensor  # whether the time is the picked one's


class StepFunction(Batched, Segmented):
    """The base of `Fit` and `Changes`."""

    # The version of what pickling stores. A change needs a migration in __setstate__.
    _FORMAT: ClassVar[int]
    _WIDER_FORMAT: ClassVar[int]  # with labels as times, a zone as a record, or Huber's δ
    # As that one, with further parts and settings. By default the last is written.
    _LATER_FORMATS: ClassVar[tuple[int, ...]] = ()
    _UNIT = "series"
    _ATTRIBUTES: ClassVar[tuple[str, ...]] = ("jump_mask", "segment_ids", "objective")

    jump_mask: Tensor
    segment_ids: Tensor

    @classmethod
    def _assemble(
        cls,
        series: Series,
        values: Tensor,
        segment: Tensor,
        per_series: dict[str, Tensor],
        per_point: dict[str, Tensor] | None = None,
        **settings: Any,
    ) -> Self:
        """From values and segments in time order, and further parts ``(B,)`` and ``(B, n)``."""
        timeline, export = series.timeline, series.export
        if timeline.complete:
            jumps = cuts(segment)
        else:
            present = timeline.weight > 0
            jumps = present & (segment > pad(segment * present, 1, -1).cummax(1).values)
        precise = precise_device(series.data)
        parts = {
            "values": export(timeline.unsort(values)),
            "data": series.data.clone(),
            "weights": timeline.batched(timeline.given).to(precise),
            "jump_mask": export(timeline.unsort(jumps)),
            "segment_ids": export(timeline.unsort(segment)),
            "time_keys": timeline.batched(timeline.times.keys).to(precise),
        }
        parts |= {name: timeline.batched(export(part)) for name, part in per_series.items()}
        parts |= {name: export(timeline.unsort(part)) for name, part in (per_point or {}).items()}
        shared = {
            "times": timeline.times,
            "labels": series.layout.entry_names,
            "settings": settings,
        }
        return cls.__new__(cls)._adopt(series.space, parts, shared)

    @property
    def _labels(self) -> list[str] | None:
        return self._shared["labels"]

    @property
    def n_jumps(self) -> Tensor:
        """The number of jumps of each series, of shape ``batch``."""
        return self.jump_mask.sum(-1)

    @property
    def jump_sizes(self) -> Tensor:
        """The distance that each of `jumps` covers. Of a curve, the change of velocity at each."""
        if self._has_trend:
            return self._parts["jump_size"][self._jumps("jump_sizes")]
        return self._sizes_in(self._parts["values"])

    @property
    def _has_trend(self) -> bool:
        return self._shared["settings"].get("trend", False)

    def _sizes_in(self, values: Tensor) -> Tensor:
        first = self.segment_ids.argmin(-1, keepdim=True)
        index = torch.cat([first, self._jumps("jump_sizes")])
        levels = values[index]
        precise = widen(levels.to(self._times.keys.device))
        sizes = self._space.dist(precise[:-1], precise[1:])
        return sizes.to(levels.real.dtype).to(levels.device)

    def segments(self) -> Segments:
        """The segments of one series, as a table that ``pandas.DataFrame`` takes.

        Returns:
            A row for each, with its ``first`` index, ``start`` and ``end`` times, ``size``, and
            the distance of the ``jump`` into it.

        Example:
            >>> import torchtvf as tvf
            >>> rows = tvf.fit([0, 0, 1], "euclidean", 0.1, t=[1990, 1991, 1992]).segments()
            >>> [(row.start, row.end) for row in rows]
            [(1990, 1991), (1992, 1992)]
        """
        self._require_one("segments()")
        rows = self._observed()
        sizes = self.segment_ids.to(rows.device)[rows].bincount()
        first, last = rows[sizes.cumsum(0) - sizes], rows[sizes.cumsum(0) - 1]
        start, end = self._times_at(first), self._times_at(last)
        jumps = [0.0, *self.jump_sizes.tolist()]
        return Segments(map(Segment, first.tolist(), start, end, sizes.tolist(), jumps))

    @eager
    @torch.no_grad()
    def resample(
        self, draws: int = DRAWS, *, gap: int | str | None = None, seed: int = 0
    ) -> Tensor:
        """Curves that the data could as well have given, by a wild bootstrap.

        Each is the fit of new data, at this λ or with this number of changes. The spread of any
        statistic over the draws shows how sure that statistic of `values` is.

        Args:
            draws: How many.
            gap: Points more than this many steps apart have independent noise. ``"auto"``
                estimates it for each series. By default it is the call's.
            seed: Decides the draws. The global random state is not touched.

        Returns:
            Points ``(draws, *values.shape)``, with no gradient. Trees are refused.

        Example:
            >>> import torchtvf as tvf
            >>> y = [0.1, 0.0, -0.1, 0.1, 0.0, 5.0, 5.1, 4.9, 5.0, 5.1]
            >>> curves = tvf.detect(y, "euclidean").resample(100)
            >>> rise = curves[:, -1] - curves[:, 0]
            >>> bool(4.8 < rise.quantile(0.025) < 5 < rise.quantile(0.975) < 5.2)
            True
        """
        draws, values = integer(draws, "draws", 1), self._parts["values"]
        what, remedy = f"{draws:,} draws", "Take fewer, or use confidence_radius."
        require_memory(draws * values.nbytes, values.device, what, remedy)
        bootstrap = self._bootstrap(gap, seed)
        if bootstrap is None:
            return values.new_empty(draws, *values.shape)
        return bootstrap.curves(draws).view(draws, *values.shape)

    @eager
    @torch.no_grad()
    def confidence_radius(
        self,
        level: float = 0.95,
        *,
        draws: int = DRAWS,
        gap: int | str | None = None,
        seed: int = 0,
    ) -> Tensor:
        """For each time, a distance from `values` within which the true curve is likely to lie.

        It does so at about the share ``level`` of the times. The band does not hold for all times
        at once, and is weakest at a jump.

        Args:
            level: That share.
            draws: How many curves to draw. A level nearer to 1 needs more.
            gap: As in `resample`.
            seed: As in `resample`.

        Returns:
            Distances ``(*batch, n)``, ordered like ``y``, with no gradient.

        Example:
            >>> import torchtvf as tvf
            >>> y = [0.1, 0.0, -0.1, 0.1, 0.0, 5.0, 5.1, 4.9, 5.0, 5.1]
            >>> bool(tvf.detect(y, "euclidean").confidence_radius().max() < 0.2)
            True
        """
        draws = integer(draws, "draws", 1)
        rank = rank_of(probability(level, "level"), draws)
        bootstrap = self._bootstrap(gap, seed)
        if bootstrap is None:
            return self.objective.new_empty(self.jump_mask.shape)
        return bootstrap.radius(draws, rank)

    def _bootstrap(self, gap: int | str | None, seed: int) -> Bootstrap | None:
        """None for a batch with no series."""
        steps = self._shared["settings"].get("gap", 0) if gap is None else read_gap(gap)
        seed = integer(seed, "seed", 0)
        require_tangents(self._space)
        if not self.objective.numel():
            return None
        recipe = self._recipe()
        gaps = self._estimated_gap(recipe.series) if steps is None else steps
        return Bootstrap.of(recipe, gaps, seed)

    def _recipe(self) -> Recipe:
        """The pilot, and how the call would fit other data."""
        raise NotImplementedError

    def _estimated_gap(self, series: Series) -> Tensor:
        """``(B,)``: what ``gap="auto"`` means."""
        raise NotImplementedError

    def _series(self, detach: bool = True) -> Series:
        """The data, read again."""
        names = "data", "weights", "huber", "edge_weights"
        given: dict[str, Any] = {
            name: part.detach() if detach else part
            for name, part in self._parts.items()
            if name in names
        }
        times = self._times
        # As a number, NaT would come first, and the call put it last.
        t = times.keys if times.unit is None else times.keys.masked_fill(~times.known, times.last)
        order = self._shared["settings"].get("order", 1)
        with quietly():
            series = read_series(given.pop("data"), self._space, t, order=order, **given)
        keys = series.timeline.rows(times.keys).to(series.points.device)
        return series._replace(timeline=series.timeline._replace(times=times._replace(keys=keys)))

    def _in_time_order(self, part: Tensor, series: Series) -> Tensor:
        """As ``(B, n, ...)``, in the order and on the device of `_series`."""
        assert series.timeline.order is not None
        return take(series.timeline.rows(part).to(series.points.device), series.timeline.order)

    def _segment(self, series: Series) -> Tensor:
        return self._in_time_order(self.segment_ids, series)

    def _band(self, level: float) -> "Band":
        from .._plot import Band

        level = probability(level, "band")
        require_tangents(self._space)
        draws = max(DRAWS, fewest_draws(level))

        @torch.no_grad()
        def slices() -> Iterator[tuple[Tensor, Tensor]]:
            bootstrap = self._bootstrap(None, 0)
            assert bootstrap is not None
            yield from bootstrap.with_truths(draws)

        return Band(level, rank_of(level, draws), slices)

    def _track(self, band: float | None = None) -> "Track":
        self._require_one("plot()")
        from .._plot import Track

        return Track(
            space=self._space,
            times=self._times,
            observed=self._observed(),
            jumps=self.jumps,
            jump_sizes=self.jump_sizes,
            trend=self._has_trend,
            curve=self._shared["settings"].get("order") == 2,
            band=None if band is None else self._band(band),
            **{name: self._parts[name] for name in ("data", "weights", "values", "segment_ids")},
        )

    def _observed(self) -> Tensor:
        """The indices of one series' observations, in time order."""
        rows = self._parts["weights"].nonzero()[:, 0]
        return rows[self._times.keys[rows].argsort(stable=True)]

    def _jumps(self, asked: str) -> Tensor:
        self._require_one(asked, f", or {self._VARIABLE}.jump_mask for all at once")
        index = self.jump_mask.nonzero()[:, 0]
        return index[self.segment_ids[index].argsort()]

    def predict(self, t: Any, rule: str = "previous") -> Any:
        raise NotImplementedError

    def _look_up(self, t: Any, rule: str) -> Lookup:
        choice(rule, "rule", ("previous", "nearest", "linear"))
        query, batch = self._times.query(t), self._batch
        if (unknown := ~(query.known | query.keys.isinf())).any():
            where = place("t", unknown.nonzero()[0].tolist())
            raise ValueError(f"{where} is NaN, NaT or masked. Leave it out, or give it a time.")
        rows, n, asked = math.prod(batch), self.jump_mask.shape[-1], query.keys.shape[-1:]
        outside = query.unit is None and ((query.keys < 0) | (query.keys > n - 1)).any()
        if self._times.source == UNUSED and outside:
            warn(
                f"t lies outside the positions 0 to {n - 1}, which are this result's times: the "
                'labels of y were not used. To use them, fit with t="index".'
            )

        # A missing point stands in for its series' first observation, so it decides nothing.
        present = self._parts["weights"].reshape(rows, n) > 0
        position = torch.arange(n, device=present.device)
        source = torch.where(present, position, present.long().argmax(1, keepdim=True))
        observed = self._times._replace(keys=take(self._times.keys.reshape(rows, n), source))
        keys, wanted = observed.alongside(query)

        def for_each(times: Tensor) -> Tensor:
            times = broadcast(times, batch + asked, "t", "times for all series, or for each")
            return times.reshape(rows, math.prod(asked)).contiguous()

        wanted, query = for_each(wanted), query._replace(keys=for_each(query.keys))
        keys, order = keys.sort(1)

        index = (torch.searchsorted(keys, wanted, right=True) - 1).clamp(min=0)
        after = (index + 1).clamp(max=n - 1)
        if rule == "nearest":
            closer = take(keys, after) - wanted < wanted - take(keys, index)
            index = torch.where(closer, after, index)
        start, stop = take(keys, index), take(keys, after)
        between = (start < wanted) & (wanted < stop) & (rule == "linear")
        share = ratio((wanted.where(between, start) - start).double(), (stop - start).double())
        index, after = (take(take(source, order), k) for k in (index, after.where(between, index)))
        return Lookup(query, batch + asked, index, after, share, start == wanted)

    def _in_rows(self, name: str) -> Tensor:
        """A part, as ``(B, n, ...)``."""
        part = self._parts[name]
        return part.reshape(math.prod(self._batch), *part.shape[len(self._batch) :])

    def _steps_at(self, lookup: Lookup) -> Tensor:
        values = self._in_rows("values")
        found = take(values, lookup.picked.to(values.device))
        if not lookup.share.any():
            return found
        return self._between(found, take(values, lookup.after.to(values.device)), lookup.share)

    def _export(self, points: Tensor, lookup: Lookup) -> Any:
        return self._space._format.export(points.reshape(lookup.shape + points.shape[2:]))

    def _between(self, x: Tensor, y: Tensor, share: Tensor) -> Tensor:
        """Within a segment, and at an observed time, these are exactly the fitted values."""
        start, stop = (widen(p.to(share.device)) for p in (x, y))
        moved = self._space.geodesic(start, stop, share)
        moves = (share != 0).to(x.device) & (x != y)[..., None].flatten(2).any(2)
        return torch.where(trailing(moves, x), moved.to(x.dtype).to(x.device), x)

    def _cells(self) -> list[Sequence[str]]:
        return super()._cells() if self._batch else self.segments()._cells()

    def _summary(self) -> dict[str, Tensor]:
        return {"n_jumps": self.n_jumps, **super()._summary()}

    def _size(self) -> str:
        return f"n={self.jump_mask.shape[-1]}"

    def _describe_jumps(self) -> str:
        few = not self._batch and self.n_jumps <= 8
        return f"jumps={self.jumps.tolist()}" if few else f"n_jumps={span(self.n_jumps)}"

    def __getstate__(self) -> dict[str, Any]:
        parts = {name: part.detach() for name, part in self._parts.items()}
        parts |= {name: self._space._format.export(parts[name]) for name in _POINTS}
        del parts["time_keys"]
        times, version = self._times._asdict(), self._FORMAT
        if self._LATER_FORMATS or self._times.names or self._times.zone or "huber" in parts:
            times["zone"] = describe(self._times.zone)
            version = (self._WIDER_FORMAT, *self._LATER_FORMATS)[-1]
        else:
            del times["names"]
        about = {"space": self.space, "times": times, "labels": self._labels}
        about |= {"settings": self._shared["settings"]} if self._shared["settings"] else {}
        return {"format": version, **about, **parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts, known = dict(state), (self._FORMAT, self._WIDER_FORMAT, *self._LATER_FORMATS)
        if (version := parts.pop("format")) not in known:
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}. Upgrade torchtvf to "
                "open it."
            )
        space, times = resolve(parts.pop("space")), Times(**parts.pop("times"))
        if version != self._FORMAT:
            times = times._replace(zone=rebuild(state["times"]["zone"]))
        shared = {
            "times": times,
            "labels": parts.pop("labels"),
            "settings": parts.pop("settings", {}),
        }
        for name in _POINTS:
            parts[name], space = space._read(parts[name], name)
        self._adopt(space, parts | {"time_keys": times.keys}, shared)
