"""Reading one recording."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import warn
from ..._inputs import Times
from ..._inputs.layout import Layout
from ..._inputs.recordings import is_time, read_rows, transposed
from ..._inputs.times import read_times
from ..._validation import as_tensor, is_pandas, is_raw, unpack
from ..._validation.containers import is_epochs, is_evoked

# Channels that cost the others this share of their rows are named. A few gaps are ordinary.
_MANY_MISSING = 0.1
_MOST_NAMED = 5
_A_CALL_EACH = "[tvf.detect_signal(part) for part in x]"


class Source(NamedTuple):
    x: Tensor  # (n, channels), as given
    present: Tensor  # (n,): the rows with no NaN
    times: Times
    channels: list[str]
    device: torch.device  # the caller's, which may have no float64


def read_source(x: Any, t: Any) -> Source:
    _require_one_recording(x)
    contents = unpack(x, "x")
    values = read_rows(x, contents, "detect_signal").detach()
    device, values = values.device, values.cpu() if values.is_mps else values
    _require_rows_of_channels(x, tuple(values.shape), is_time(contents.axis(0)))
    axes = tuple(contents.axis(k) for k in range(values.ndim))
    layout = Layout("x", axes, 0, 1, dated=True, parts=())
    values = values.reshape(len(values), -1)
    # One sum shows that there is no NaN and no infinity, without a copy of the recording.
    is_finite = bool(values.sum().isfinite())
    if not is_finite and (infinite := values.isposinf() | values.isneginf()).any():
        row, column = infinite.nonzero()[0].tolist()
        raise ValueError(f"x[{row}, {column}] is infinite. Correct it, or mark it missing by NaN.")

    labels = contents.axis(1).labels
    names = range(values.shape[1]) if labels is None else labels
    if is_pandas(x, "Series") and x.name is not None:
        names = [x.name]
    channels = [name if isinstance(name, str) else f"channel {name}" for name in names]
    times = read_times(x.times) if is_raw(x) and t is None else layout.times(t)
    times = Times(torch.arange(len(values))) if times is None else _in_order(times, len(values))
    every = values.new_ones(len(values), dtype=torch.bool)
    present = every if is_finite else _present(values, channels)
    return Source(values, present, times, channels, device)


def _require_one_recording(x: Any) -> None:
    if is_epochs(x):
        raise ValueError(
            "x is MNE's Epochs, and a recording is continuous. Pass the Raw that they were cut "
            'from, or join them end to end: numpy.hstack(x.get_data("data")).T.'
        )
    if is_evoked(x):
        raise TypeError('x is MNE\'s Evoked. Pass x.get_data("data").T, with t=x.times.')
    if not isinstance(x, list | tuple) or not x or not hasattr(x[0], "__len__"):
        return
    shape = as_tensor(x[0], "x[0]").shape if not isinstance(x[0], str) else ()
    if len(shape) > 1 or (shape and shape[0] > len(x)):
        other = "If they are the channels of one, pass numpy.column_stack(x)."
        raise ValueError(
            f"x is a list of {len(x)} parts, the first of shape {tuple(shape)}. Several recordings "
            f"need a call each: {_A_CALL_EACH}. "
            + (other if len(shape) == 1 else "For a series of matrices, use tvf.detect.")
        )


def _require_rows_of_channels(x: Any, shape: tuple[int, ...], time_is_first: bool) -> None:
    if len(shape) > 2:
        remedy = f"Several recordings need a call each, {_A_CALL_EACH}, and matrices tvf.detect."
    elif not shape or 0 in shape:
        remedy = "It needs rows, and at least one channel."
    elif shape[0] < shape[-1] and not time_is_first:
        remedy = f"If channels come first, pass {transposed(x)}."
    else:
        return
    raise ValueError(f"x has shape {shape}, and a recording is (time, channels). {remedy}")


def _present(values: Tensor, channels: list[str]) -> Tensor:
    """The rows with no NaN. It names the channels that hide much of what the others hold."""
    missing = values.isnan()
    present = ~missing.any(1)
    partial = missing[~present & ~missing.all(1)]
    if len(partial) <= _MANY_MISSING * len(values):
        return present
    counts, order = partial.sum(0).sort(descending=True, stable=True)
    worst = order[2 * counts >= counts[0]].tolist()
    named = [f"{channels[k]} ({int(missing[:, k].sum()):,})" for k in worst[:_MOST_NAMED]]
    more = f" and {len(worst) - len(named)} more" if len(worst) > len(named) else ""
    cause = (
        f"a row with a NaN in any channel is missing. Most NaN are in {', '.join(named)}{more}. "
        "To use the other channels in those rows, drop such channels from x, or fill their gaps."
    )
    if not present.any():
        raise ValueError(f"x has 0 usable rows, since {cause}")
    warn(f"{int((~present).sum()):,} of the {len(values):,} rows of x are left out, since {cause}")
    return present


def _in_order(times: Times, n: int) -> Times:
    keys = times.keys.cpu()
    if keys.shape != (n,):
        raise ValueError(f"t has shape {tuple(keys.shape)}, for {n} rows. Give one time for each.")
    bad = ~times.known.cpu()
    bad[1:] |= keys[1:] < keys[:-1]
    if bad.any():
        raise ValueError(
            f"The time of row {int(bad.nonzero()[0])} is missing, or earlier than the one before. "
            "Sort the rows by time, as with x.sort_index(), and drop those that have none."
        )
    return times._replace(keys=keys)
