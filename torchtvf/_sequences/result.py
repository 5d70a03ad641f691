"""What a fit returns."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import torch
from torch import Tensor

from .._arrays import broadcast, choice, place
from .._inputs import Times, read_series, read_times
from .._kernels.rows import take
from .._solvers.run import node_means
from .._spaces import Space
from .._table import Segment, Segments

# The version of what pickling stores. A change needs a migration in Fit.__setstate__.
_FORMAT = 1
_POINTS = ("data", "values")


class Fit:
    """A fitted step function, or a batch of them. `fit` makes these.

    Attributes:
        space: Where the values live.
        jump_mask: ``(*batch, n)``, true at the first observation of each new segment.
        segment_ids: ``(*batch, n)``, each observation's segment, counted in time order from 0.
        lam: The penalty. Like the rest, it has shape ``batch``.
        objective: The loss at ``values``.
        converged: Whether the solver reached its tolerance.
        error_bound: A bound on the weighted root-mean-square distance from the float64 solution
            to the true minimiser; ``inf`` where the space has no certificate.
        n_iter: The solver's iterations.
    """

    def __init__(self) -> None:
        raise TypeError("A Fit comes from tvf.fit(y, space), and cannot be made directly.")

    @classmethod
    def _from_parts(cls, space: Space, times: Times, labels: Any, **parts: Tensor) -> Self:
        """Every part, and ``times.keys``, has the batch axes first."""
        fit = cls.__new__(cls)
        fit._adopt(space, times, labels, parts)
        return fit

    def _adopt(self, space: Space, times: Times, labels: Any, parts: dict[str, Tensor]) -> None:
        self.space, self._space, self._times, self._parts = space._public, space, times, parts
        self._labels = labels
        self.jump_mask = parts["jump_mask"]
        self.segment_ids = parts["segment_ids"]
        self.lam = parts["lam"]
        self.objective = parts["objective"]
        self.converged = parts["converged"]
        self.error_bound = parts["error_bound"]
        self.n_iter = parts["n_iter"]

    @functools.cached_property
    def values(self) -> Any:
        """Shaped and ordered like ``y``, and bit-identical within a segment. Trees are in lists."""
        return self._space._export(self._parts["values"])

    @property
    def n_jumps(self) -> Tensor:
        """The number of jumps of each series, of shape ``batch``."""
        return self.jump_mask.sum(-1)

    @property
    def jumps(self) -> Tensor:
        """The index in ``y`` of the first observation of each new segment, in time order."""
        return self._jumps("jumps")

    @property
    def jump_times(self) -> Any:
        """The times of `jumps`: a tensor for numbers; dates stay dates, with their zone."""
        keys = self._times.keys
        return self._times.export(keys[self._jumps("jump_times").to(keys.device)])

    @property
    def jump_sizes(self) -> Tensor:
        """The distance that each of `jumps` covers."""
        first = self.segment_ids.argmin(-1, keepdim=True)
        index = torch.cat([first, self._jumps("jump_sizes")])
        levels = self._parts["values"][index]
        precise = levels.to(self._times.keys.device).double()
        return self._space.dist(precise[:-1], precise[1:]).to(levels.dtype).to(levels.device)

    def segments(self) -> Segments:
        """A row a segment: its ``first`` index, ``start`` and ``end`` times, ``size``, ``jump``."""
        self._require_one("segments()")
        rows, keys = self._observed(), self._times.keys
        sizes = self.segment_ids.to(rows.device)[rows].bincount()
        first, last = rows[sizes.cumsum(0) - sizes], rows[sizes.cumsum(0) - 1]
        times = (self._times.export(keys[index]) for index in (first, last))
        start, end = (time.tolist() if isinstance(time, Tensor) else time for time in times)
        jumps = [0.0, *self.jump_sizes.tolist()]
        return Segments(map(Segment, first.tolist(), start, end, sizes.tolist(), jumps))

    def plot(
        self,
        *,
        labels: Sequence[str] | None = None,
        title: str | None = None,
        xlabel: str | None = None,
        ylabel: str | None = None,
    ) -> Any:
        """Draw the data, the fit and the jumps, as suits the space. Returns the matplotlib figure.

        ``labels`` names the channels, parts or coordinates; a DataFrame's columns are the default.
        """
        self._require_one("plot()")
        from .._plot import plot_fit

        return plot_fit(self, labels, title, xlabel, ylabel)

    def _observed(self) -> Tensor:
        """The indices of one series' observations, in time order."""
        rows = self._parts["weights"].nonzero()[:, 0]
        return rows[self._times.keys[rows].argsort(stable=True)]

    def _jumps(self, asked: str) -> Tensor:
        self._require_one(asked)
        index = self.jump_mask.nonzero()[:, 0]
        return index[self.segment_ids[index].argsort()]

    def _require_one(self, asked: str) -> None:
        if self.lam.ndim:
            raise ValueError(
                f"{asked} belongs to one series, and this is a batch of shape "
                f"{tuple(self.lam.shape)}. Use fit[i].{asked}, or fit.jump_mask for all at once."
            )

    def predict(self, t: Any, rule: str = "previous") -> Any:
        """The step function at times ``t``: one time, ``(k,)`` or ``(*batch, k)``.

        ``rule="previous"`` (the paper's) takes the last observation at or before each time, and
        ``"nearest"`` the closest, the earlier at a tie. Both are constant beyond the ends.
        """
        choice(rule, "rule", ("previous", "nearest"))
        query, batch, values = read_times(t), tuple(self.lam.shape), self._parts["values"]
        if (unknown := ~(query.known | query.keys.isinf())).any():
            where = place("t", unknown.nonzero()[0].tolist())
            raise ValueError(f"{where} is NaN or NaT. Leave it out, or give it a time.")
        rows, n, asked = math.prod(batch), self.jump_mask.shape[-1], query.keys.shape[-1:]

        # A missing point stands in for its series' first observation, so it decides nothing.
        present = self._parts["weights"].reshape(rows, n) > 0
        position = torch.arange(n, device=present.device)
        source = torch.where(present, position, present.long().argmax(1, keepdim=True))
        observed = self._times._replace(keys=take(self._times.keys.reshape(rows, n), source))
        keys, wanted = observed.alongside(query)
        wanted = broadcast(wanted, batch + asked, "t", "times for all series, or for each")
        wanted = wanted.reshape(rows, math.prod(asked)).contiguous()
        keys, order = keys.sort(1)

        index = (torch.searchsorted(keys, wanted, right=True) - 1).clamp(min=0)
        if rule == "nearest":
            after = (index + 1).clamp(max=n - 1)
            closer = take(keys, after) - wanted < wanted - take(keys, index)
            index = torch.where(closer, after, index)
        point = values.shape[len(batch) + 1 :]
        index = take(take(source, order), index).to(values.device)
        found = take(values.reshape(rows, n, *point), index)
        return self._space._export(found.reshape(batch + asked + point))

    def refit(self) -> Any:
        """Like `values`, with the same jumps, but each segment at its own Fréchet mean.

        The penalty shrinks jumps; this undoes that.
        """
        data, weights = self._parts["data"], self._parts["weights"]
        series = read_series(data, self._space, self.segment_ids, weights)
        means = series.timeline.unsort(node_means(series).steps.values)
        return self._space._export(series.export(means))

    def __len__(self) -> int:
        if not self.lam.ndim:
            raise TypeError("This Fit is one series, not a batch. Its points are in fit.values.")
        return len(self.lam)

    def __bool__(self) -> bool:
        return True

    def __getitem__(self, index: Any) -> "Fit":
        """The fits at ``index``, which addresses the batch axes as it would a tensor's."""
        len(self)
        rows = torch.arange(self.lam.numel(), device=self.lam.device).view(self.lam.shape)[index]

        def pick(part: Tensor) -> Tensor:
            return part[torch.unravel_index(rows.to(part.device), self.lam.shape)]

        times = self._times._replace(keys=pick(self._times.keys))
        parts = {name: pick(part) for name, part in self._parts.items()}
        return self._kind_at(index)._from_parts(self._space, times, self._labels, **parts)

    def _kind_at(self, index: Any) -> type["Fit"]:
        return Fit

    def __iter__(self) -> Iterator["Fit"]:
        return (self[i] for i in range(len(self)))

    def __repr__(self) -> str:
        facts = [repr(self.space)]
        facts += [f"batch={tuple(self.lam.shape)}"] if self.lam.ndim else []
        facts += [f"n={self.jump_mask.shape[-1]}"]
        if self.lam.numel():
            few = not self.lam.ndim and self.n_jumps <= 8
            jumps = f"jumps={self.jumps.tolist()}" if few else f"n_jumps={_span(self.n_jumps)}"
            facts += [f"lam={_span(self.lam)}", jumps, f"error_bound={self.error_bound.max():.1e}"]
        if short := int((~self.converged).sum()):
            facts += [f"{short} not converged"]
        return f"{type(self).__name__}({', '.join(facts)})"

    def __getstate__(self) -> dict[str, Any]:
        parts = {name: part.detach() for name, part in self._parts.items()}
        parts |= {name: self._space._export(parts[name]) for name in _POINTS}
        about = {"space": self.space, "times": self._times._asdict(), "labels": self._labels}
        return {"format": _FORMAT, **about, **parts}

    def __setstate__(self, state: dict[str, Any]) -> None:
        parts = dict(state)
        if (version := parts.pop("format")) > _FORMAT:
            raise ValueError(
                f"This Fit was saved in format {version}. Upgrade torchtvf to open it."
            )
        space = parts.pop("space")
        for name in _POINTS:
            parts[name], space = space._read(parts[name], name)
        self._adopt(space, Times(**parts.pop("times")), parts.pop("labels"), parts)


def _span(values: Tensor) -> str:
    spec = ".3g" if values.is_floating_point() else "d"
    low, high = format(values.min().item(), spec), format(values.max().item(), spec)
    return low if low == high else f"{low}..{high}"
