"""What `detect_signal` returns."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from ..._inputs import Times
from ..._results.stored_dates import describe, rebuild
from ..._results.table import Reasons, Regime, Segments
from ..._segmentation import Centres, group
from ..._spaces import SPD, Space
from ..._spaces.euclidean import VECTORS
from ..._stored import opened
from ..detected import Detected, Findings
from ..explain import Moves
from ..states import States, read_n_states
from .moments import Moments
from .states import centres_of_columns, pooled

if TYPE_CHECKING:
    from ..._plot import Track

_FORMAT = 16


class Regimes(Detected):
    """The stretches of a recording in which it does not change. `detect_signal` makes these.

    Attributes:
        jumps: The first row of each new regime.
        covariances: ``(k + 1, channels, channels)``, the ordinary estimate from each regime's rows.
        means: ``(k + 1, channels)``, likewise.
        channels: Their names.
        p_values: For each change, as in `Changes`.
        drifts: Whether the recording also varies so slowly that it may be a trend.
        window: The rows in each of the windows that were compared.

    Example:
        >>> import torch, torchtvf as tvf
        >>> regimes = tvf.detect_signal(torch.randn(999, 2), n_jumps=1)
        >>> regimes.covariances.shape, regimes.window
        (torch.Size([2, 2, 2]), 16)
    """

    _MAKER, _MAKERS_ARGUMENTS = "detect_signal", "x"
    _ATTRIBUTES = ("covariances", "means", "drifts")

    covariances: Tensor
    means: Tensor
    drifts: Tensor

    def _adopt(
        self,
        channels: list[str],
        window: int,
        times: Times,
        parts: dict[str, Tensor],
        falls: list[tuple[Tensor, Tensor]],
        moves: Moves,
    ) -> Self:
        """``falls`` has, for each change, its candidate rows and their `Profile`."""
        self.channels, self.window, self._falls, self._moves = channels, window, falls, moves
        return self._hold(parts | {"time_keys": times.keys}, {"times": times})

    def _jumps(self, asked: str) -> Tensor:
        return self._parts["jumps"]

    def _findings(self, asked: str) -> Findings:
        none = self._parts["shares"][:0]
        change = [torch.full_like(rows, j) for j, (rows, _) in enumerate(self._falls)]
        places, falls = ([pair[k] for pair in self._falls] for k in (0, 1))
        profiles = (torch.cat(parts or [none]) for parts in (change, places, falls))
        return Findings(self._parts["p_values"], self._parts["shares"], *profiles)

    @property
    def n_jumps(self) -> Tensor:
        """The number of changes."""
        return self.jumps.new_tensor(len(self.jumps))

    @property
    def n_missing(self) -> int | None:
        """How many rows were left out, or None if the result's file is too old to say.

        These are the missing rows, and the ``lags`` rows after each, whose past is incomplete.
        The latter still count in ``means`` and ``covariances``.
        """
        if "n_missing" in self._parts:
            return int(self._parts["n_missing"])
        return int((~self._parts["present"]).sum()) if "present" in self._parts else None

    @property
    def _is_of_covariance(self) -> bool:
        return "columns" in self._parts

    @property
    def segment_ids(self) -> Tensor:
        """Each row's regime, counted from 0."""
        rows = torch.arange(len(self._times.keys), device=self.jumps.device)
        return torch.searchsorted(self.jumps, rows, right=True)

    def segments(self, level: float = 0.95) -> Segments:
        """The regimes, as a table that ``pandas.DataFrame`` takes.

        Args:
            level: As in `jump_intervals`.

        Returns:
            For each, its ``first`` row and ``size``; its ``start``, and the ``stop`` at which the
            next starts; and of the change into it, the ``earliest`` and ``latest`` time, the
            ``p_value``, and the ``share`` of the windows' variance that it explains.

        Example:
            >>> import torch, torchtvf as tvf
            >>> tvf.detect_signal(torch.randn(999, 2), n_jumps=1).segments()[-1].stop
            999
        """
        keys, first = self._times.keys, torch.cat([self.jumps.new_zeros(1), self.jumps])
        start, size = list(self._times_at(first)), self.segment_ids.bincount().tolist()
        # The last row lasts as long as a usual one. Labels have no successor.
        end = None if self._times.names else self._times.cells(keys[-1:] + keys.diff().median())[0]
        evidence = self._evidence_columns(start[0], level)
        return Segments(map(Regime, first.tolist(), start, [*start[1:], end], size, *evidence))

    def explain(self, top: int = 5) -> Reasons:
        """What moved most at each change, as in `Changes.explain`.

        Args:
            top: The most rows for each change.

        Returns:
            A table of variances and correlations, and with ``lags`` of autocorrelations. With
            ``features="all"`` it has each channel's level, spread (standard deviation), shape
            (skewness) and rhythm (cycles a row), and each pair's correlation. The values are means
            over the windows, without any spikes.

        Example:
            >>> import torch, torchtvf as tvf
            >>> len(tvf.detect_signal(torch.randn(999, 2), n_jumps=1).explain(top=2))
            2
        """
        return self._moves.table(self._times_at(self.jumps), top)

    def states(self, n_states: int | None = None) -> States:
        """Group the regimes that are alike in the features that found them.

        Args:
            n_states: Exactly this many. By default, two states stay apart if they differ by more
                than the noise allows.

        Returns:
            The `States`, with their ``covariances`` and ``means``.

        Example:
            >>> import torch, torchtvf as tvf
            >>> x = torch.randn(3000, 2, generator=torch.Generator().manual_seed(0))
            >>> x[1000:2000] *= 5
            >>> tvf.detect_signal(x).states()
            States(n=3000, n_states=2, order=[0, 1, 0])
        """
        regime, device = self.segment_ids.cpu(), self.jumps.device
        state = group(self._centres(), read_n_states(n_states, len(self.jumps) + 1))
        present = self._parts.get("present", torch.ones_like(regime, dtype=torch.bool)).cpu()
        own = Moments(self.means.cpu(), self.covariances.cpu())
        of_states = pooled(own, regime[present].bincount(), torch.from_numpy(state))._asdict()
        of_states = {name: part.to(self.means.dtype).to(device) for name, part in of_states.items()}
        labels = torch.from_numpy(state)[regime].to(device)
        return States._of(labels, present, self._times, **of_states)

    def _centres(self) -> Centres:
        if "centres_x" not in self._parts:
            return centres_of_columns(self._columns()[0], self._regime_of_columns())
        return Centres._make(
            self._parts[f"centres_{name}"].numpy(force=True)[()] for name in Centres._fields
        )

    def _columns(self) -> tuple[Tensor, Tensor]:
        """Short stretches' covariances, made positive definite; and which channels they have."""
        data = self._parts["columns"].cpu()
        moving = (data.diagonal(0, 1, 2) > 0).any(0)
        moving |= ~moving.any()  # A step with no noise leaves every stretch constant.
        data = data[:, moving][:, :, moving].double()
        size = data.mean(0).diagonal()
        return data + 1e-6 * size.where(size > 0, 1).diag(), moving

    def _regime_of_columns(self) -> Tensor:
        return torch.searchsorted(self.jumps.cpu(), self._parts["column_starts"].cpu(), right=True)

    def plot(
        self, *, level: float = 0.95, title: str | None = None, xlabel: str | None = None
    ) -> Any:
        """Draw the recording with its regimes; for the covariance, its variances and correlations.

        Args:
            level: As in `jump_intervals`.
            title: In place of the summary of the changes.
            xlabel: For the time axis.

        Returns:
            The matplotlib figure.

        Example:
            >>> import torch, torchtvf as tvf
            >>> figure = tvf.detect_signal(torch.randn(999, 2)).plot()
        """
        from ..._plot import plot_recording, plot_steps

        title, regime = title or self._title(level), self._regime_of_columns()
        if not self._is_of_covariance:
            data = self._parts["envelope"].cpu()
            sizes = torch.from_numpy(self._centres().x).diff(dim=0).norm(dim=1)
            track = self._track(VECTORS, data, data, sizes, level)
            return plot_recording(track, self.channels, title, xlabel)
        (data, moving), count = self._columns(), regime.bincount()
        levels = torch.zeros_like(data[: len(count)]).index_add(0, regime, data)
        levels /= count[:, None, None]
        track = self._track(SPD(), data, levels[regime], SPD().dist(levels[:-1], levels[1:]), level)
        labels = [name for name, shown in zip(self.channels, moving, strict=True) if shown]
        return plot_steps(track, labels, title, xlabel, None)

    def _track(
        self, space: Space, data: Tensor, values: Tensor, jump_sizes: Tensor, level: float
    ) -> "Track":
        """With a point for each short stretch."""
        from ..._plot import Track

        starts, regime = self._parts["column_starts"].cpu(), self._regime_of_columns()
        ends = self.jump_intervals(level).cpu()
        return Track(
            space=space,
            # The intervals' ends follow the columns, as points that were not observed.
            times=self._times._replace(keys=self._times.keys[torch.cat([starts, ends.flatten()])]),
            observed=torch.arange(len(starts)),
            data=data,
            weights=torch.ones(len(starts)),
            values=values,
            segment_ids=regime,
            jumps=regime.bincount().cumsum(0)[:-1],
            jump_sizes=jump_sizes,
            intervals=len(starts) + torch.arange(ends.numel()).view(-1, 2),
        )

    def _caveat(self) -> str:
        if self.drifts:
            return f"the {'covariance' if self._is_of_covariance else 'recording'} drifts"
        if self._is_of_covariance and not len(self.jumps):
            return 'no change of the covariance; features="all" looks for any change'
        return ""

    def _description(self) -> list[str]:
        facts = [f"{len(self._times.keys)} rows × {len(self.channels)} channels"]
        facts += (
            [f"{self.n_missing} row{'s' * (self.n_missing > 1)} left out"] if self.n_missing else []
        )
        facts.append(f"window={self.window}")
        if len(self.jumps):
            few = len(self.jumps) <= 8
            facts.append(f"jumps={self.jumps.tolist()}" if few else f"n_jumps={len(self.jumps)}")
        if caveat := self._caveat():
            facts.append(caveat)
        elif not len(self.jumps):
            facts.append("no change stands out from the noise; n_jumps=1 gives the best candidate")
        return facts

    def _cells(self) -> list[Sequence[str]]:
        return self.segments()._cells()

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "channels": self.channels,
            "window": self.window,
            "times": self._times._asdict() | {"zone": describe(self._times.zone)},
            "parts": {name: part for name, part in self._parts.items() if name != "time_keys"},
            "falls": self._falls,
            "moves": self._moves._asdict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        stored = opened(state, _FORMAT, "Regimes")
        times = Times(**stored["times"] | {"zone": rebuild(stored["times"]["zone"])})
        stored.update(times=times, moves=Moves(**stored["moves"]))
        self._adopt(**stored)
