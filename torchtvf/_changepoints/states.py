"""What `states()` returns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .._base import cuts, pad, take
from .._inputs import Times
from .._results import Indexed, Segmented
from .._results.stored_dates import describe, rebuild
from .._results.table import State, Summary
from .._stored import opened
from .._validation import integer

_FORMAT = 17


class Visits(NamedTuple):
    """The unbroken stays in a state, by series and then by time."""

    series: Tensor
    state: Tensor
    first: Tensor  # the index of its first observation, in all series joined
    size: Tensor  # how many observations
    duration: Tensor  # until the next visit. The last observation lasts as long as a usual one.


class States(Indexed, Segmented):
    """The states that segments return to. `Changes.states` and `Regimes.states` make these.

    Attributes:
        n_states: How many there are. All series of a batch share them.
        labels: Each observation's state, shaped like ``segment_ids``. States count from 0, in the
            order in which they first appear.

    Example:
        >>> import torchtvf as tvf
        >>> states = tvf.detect([0, 0, 0, 5, 5, 5, 0, 0, 0], "euclidean").states()
        >>> states.labels.tolist(), states.values.tolist()
        ([0, 0, 0, 1, 1, 1, 0, 0, 0], [0.0, 5.0])
    """

    _MAKER, _MAKERS_ARGUMENTS = "detect(y, space).states", ""
    _VARIABLE, _UNIT, _POINTS = "states", "series", "labels"
    _ATTRIBUTES = ("labels",)

    labels: Tensor

    @classmethod
    def _of(cls, labels: Tensor, observed: Tensor, times: Times, **of_states: Any) -> Self:
        """``of_states`` have an entry for each state."""
        parts = {"labels": labels, "observed": observed, "time_keys": times.keys}
        return cls.__new__(cls)._hold(parts, {"times": times, "of_states": of_states})

    @property
    def _batch(self) -> tuple[int, ...]:
        return tuple(self.labels.shape[:-1])

    @property
    def n_states(self) -> int:
        return len(next(iter(self._shared["of_states"].values())))

    @property
    def values(self) -> Any:
        """``(n_states, *point)``: the Fréchet mean of each state's observations."""
        return self._of_states("values")

    @property
    def covariances(self) -> Tensor:
        """Of a recording, ``(n_states, channels, channels)``: from all of each state's rows."""
        return self._of_states("covariances")

    @property
    def means(self) -> Tensor:
        """Of a recording, ``(n_states, channels)``: likewise."""
        return self._of_states("means")

    def _of_states(self, name: str) -> Any:
        held = self._shared["of_states"]
        if name not in held:
            raise AttributeError(f"These states have no {name}. Use {' and '.join(held)}.")
        return held[name]

    @property
    def transitions(self) -> Tensor:
        """``(n_states, n_states)``: how often the row's state gave way to the column's."""
        visits, count = self._visits(), self.n_states
        moves = (visits.state[:-1] * count + visits.state[1:])[visits.series.diff() == 0]
        return moves.bincount(minlength=count**2).view(count, count).to(self.labels.device)

    def summary(self) -> Summary:
        """The states, as a table that ``pandas.DataFrame`` takes.

        Returns:
            For each ``state``: its number of ``visits``, its ``share`` of the observations, and
            the mean ``duration`` of a visit, in days for dates and in seconds for durations.

        Example:
            >>> import torchtvf as tvf
            >>> tvf.detect([0, 0, 0, 5, 5, 5, 0, 0, 0], "euclidean").states().summary()[0].visits
            2
        """
        visits = self._visits()
        count, size, duration = (
            visits.state.bincount(weights, self.n_states)
            for weights in (None, visits.size.double(), visits.duration)
        )
        columns = count, size / size.sum(), duration / count
        return Summary(map(State, range(self.n_states), *(part.tolist() for part in columns)))

    def plot(self, *, title: str | None = None, xlabel: str | None = None) -> Any:
        """Draw a ribbon of states for each series.

        Args:
            title: In place of the number of states.
            xlabel: For the time axis.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torchtvf as tvf
            >>> figure = tvf.detect([0, 0, 0, 5, 5, 5, 0, 0, 0], "euclidean").states().plot()
        """
        from .._plot import Ribbons, plot_ribbons

        if not self.labels.numel():
            raise ValueError("This batch is empty, so there is nothing to draw.")
        visits, times = self._visits(), self._times._replace(keys=self._times.keys.flatten())
        ribbons = Ribbons(times, visits.series, visits.state, visits.first, visits.duration)
        shares = [row.share for row in self.summary()]
        title = title or f"{self.n_states} state{'s' * (self.n_states > 1)}"
        return plot_ribbons(ribbons, shares, title, xlabel)

    def _visits(self) -> Visits:
        shape = math.prod(self._batch), self.labels.shape[-1]
        keys, observed = self._times.keys.reshape(shape), self._parts["observed"].reshape(shape)
        # Each series' observations in time order, and then its missing points.
        order = keys.where(observed, self._times.last).argsort(dim=1, stable=True)
        observed, state = (
            take(observed, order),
            take(self.labels.reshape(shape).to(keys.device), order),
        )
        keys = take(keys, order)
        time = self._times._replace(keys=keys.where(observed, keys[:, :1])).since(keys[:, :1])

        step = pad(time.diff(dim=1), 0, 1)
        usual = step.where(step > 0, torch.nan).nanmedian(1, keepdim=True).values.nan_to_num(0)
        lasts = step.where(pad(observed, -1, 1), usual)[observed]
        begins = (cuts(state) | cuts(-state)) & observed
        begins[:, 0] = True
        visit, (series, place) = begins[observed].cumsum(0) - 1, begins.nonzero().T
        first = series * shape[1] + order[series, place]
        return Visits(series, state[begins], first, visit.bincount(), visit.bincount(lasts))

    def _jumps(self, asked: str) -> Tensor:
        self._require_one(asked)
        return self._visits().first[1:].to(self.labels.device)

    def _description(self) -> list[str]:
        facts = [f"batch={self._batch}"] if self._batch else []
        facts += [f"n={self.labels.shape[-1]}", f"n_states={self.n_states}"]
        order = self._visits().state.tolist()
        few = not self._batch and len(order) <= 12
        return [*facts, f"order={order}" if few else f"{len(order)} visits"]

    def _cells(self) -> list[Sequence[str]]:
        return self.summary()._cells()

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "labels": self.labels,
            "observed": self._parts["observed"],
            "times": self._times._asdict() | {"zone": describe(self._times.zone)},
            "of_states": self._shared["of_states"],
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = opened(state, _FORMAT, "States")
        times = Times(**stored["times"] | {"zone": rebuild(stored["times"]["zone"])})
        other = self._of(stored["labels"], stored["observed"], times, **stored["of_states"])
        self._hold(other._parts, other._shared)


def read_n_states(n_states: Any, segments: int) -> int | None:
    if n_states is None:
        return None
    if (count := integer(n_states, "n_states", 1)) > segments:
        raise ValueError(
            f"n_states is {count}, which is more than the number of segments, {segments}. Lower "
            "it, or find more changes with n_jumps."
        )
    return count
