"""Reading a network's batch, in which a sample may be padding, or spoilt by an overflow."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base import slots, trailing
from ..._inputs import Series, read_series
from ..._inputs.placement import precise_device
from ..._inputs.points import Points, read_partner, read_points
from ..._inputs.reader import NO_POLICY, read_weights
from ..._inputs.series import InvalidPoints
from ..._spaces import SpaceLike, resolve
from ..._validation import broadcast

NAN_POLICIES = ("raise", "omit", "propagate")


class Call(NamedTuple):
    """The arguments of a layer, a loss or a length, as the caller gave them."""

    y: Any
    space: SpaceLike | None
    p: Any = None  # a loss's prediction
    lam: Any = None
    weights: Any = None
    edge_weights: Any = None
    huber: Any = None
    mask: Any = None
    t: Any = None
    dims: int | None = None  # of an image; None for a series
    order: int = 1
    normalize: bool = True
    channels_first: bool = False
    nan_policy: str = NO_POLICY  # Only modules have one.
    tol: float | None = None
    # The two halves of an `Autocast`, which `operators` fills in.
    autocast: bool = False
    overflows: bool = False


class Samples(NamedTuple):
    series: Series  # It leaves out the samples that are spoilt or have no observation.
    lam: Tensor  # (B,), for weights that sum to 1
    spoilt: Tensor | None  # of shape `batch`: those whose result is NaN
    p: Tensor | None  # shaped like `series.data`
    predictions: Tensor | None  # those, checked and arranged like `series.points`


def read_samples(call: Call, name: str = "y", solving: bool = False) -> Samples:
    points, p = _read_points(call, name)
    if call.channels_first:
        _require_channel_axis(call, points)
    spoilt = None
    if call.nan_policy == "propagate" or call.overflows:
        call, spoilt = _without_overflows(call, points)
    while True:
        try:
            return _read(call, points, p, spoilt, solving)
        except InvalidPoints as error:
            if spoilt is not None and (call.nan_policy == "propagate" or not error.finite):
                spoilt = spoilt | error.series.to(spoilt.device)
            elif call.nan_policy == NO_POLICY:
                raise
            else:
                remedy = (
                    'With nan_policy="propagate" such a sample gives NaN, and training goes on.'
                )
                raise ValueError(f"{error.in_network} {remedy}") from None


def _read_points(call: Call, name: str) -> tuple[Points, Tensor | None]:
    if call.p is None:
        return read_points(call.y, call.space, name, call.dims, call.channels_first), None
    space = resolve(call.space, call.y if hasattr(call.y, "manifold") else call.p)
    y, space, layout = read_points(call.y, space, name, call.dims, call.channels_first)
    p = read_points(read_partner(call.p, space, layout, "p"), space, "p", call.dims).data
    p, y = match(p, y, space.ndim + layout.dims)
    return Points(y, space, layout.broadcast_to(y.ndim)), p


def match(p: Tensor, y: Tensor, own_axes: int) -> tuple[Tensor, Tensor]:
    """Broadcast along the batch axes, which come before the last ``own_axes``."""
    if p.shape == y.shape:
        return p, y
    sizes = zip(reversed(p.shape), reversed(y.shape), strict=False)
    if any(a != b and (axis < own_axes or 1 not in (a, b)) for axis, (a, b) in enumerate(sizes)):
        raise ValueError(
            f"p has shape {tuple(p.shape)} and y has {tuple(y.shape)}. Give one point of p for "
            "each observation; only the batch axes broadcast."
        )
    p, y = torch.broadcast_tensors(p, y)
    return p, y


def _read(
    call: Call, points: Points, p: Tensor | None, spoilt: Tensor | None, solving: bool
) -> Samples:
    weights, spoilt = call.weights, spoilt if spoilt is not None and spoilt.any() else None
    if spoilt is not None:
        given = 1.0 if weights is None else points.layout.for_observations(weights, "weights")
        weights = _per_point(read_weights(given), points, "weights")
        weights = weights * ~trailing(spoilt.to(weights.device), weights)
    policy = "raise" if call.nan_policy == "propagate" else call.nan_policy
    series = read_series(
        points,
        points.space,
        call.t,
        weights,
        policy,
        call.huber,
        call.edge_weights,
        order=call.order,
        mask=call.mask,
        ordered=call.dims is None,
        name=points.layout.name,
        solving=solving,
        by_newton=call.dims is None,
        allow_empty=True,
    )
    lam = series.lam(call.lam)
    if not call.normalize:
        lam = lam / series.timeline.given.sum(1)
    predictions = None if p is None else _admit_predictions(series, p, call.dims is not None)
    return Samples(series, lam, spoilt, p, predictions)


def _admit_predictions(series: Series, p: Tensor, is_image: bool) -> Tensor:
    timeline = series.timeline
    if is_image and timeline.source is not None:  # A hole's value still pays for its edges.
        own = slots(timeline.source)
        source = own if series.inside is None else own.where(series.inside, timeline.source)
        timeline = timeline._replace(source=source)
    return timeline.admit(p, series.space, "p")[0]


def _without_overflows(call: Call, points: Points) -> tuple[Call, Tensor]:
    """Find the samples with a bad number beside their points, and put 1 in its place."""
    data, layout = points.data, points.layout
    batch = tuple(data.shape[: layout.sequence])
    spoilt = torch.zeros(batch, dtype=torch.bool, device=data.device)
    observed: Any = True
    mended: dict[str, Any] = {}
    for name in "lam", "huber", "weights", "edge_weights":
        given = getattr(call, name)
        if not isinstance(given, Tensor):
            continue
        # An infinite δ or edge weight has a meaning.
        bad = ~given.isfinite() if name in ("lam", "weights") else given.isnan()
        mended[name] = given.masked_fill(bad, 1)
        if name in ("lam", "huber"):
            spoilt |= broadcast(bad, batch, name, "one for all, or one a series").to(data.device)
            continue
        bad = _per_point(bad, points, name).flatten(len(batch))
        if name == "weights":
            observed = _per_point(given > 0, points, name).flatten(len(batch))
        else:
            bad = (bad & observed)[..., 1:]
        spoilt |= bad.any(-1).to(data.device)
    return call._replace(**mended), spoilt


def _per_point(x: Tensor, points: Points, name: str) -> Tensor:
    shape = tuple(points.data.shape[: points.layout.sequence + points.layout.dims])
    return broadcast(x, shape, name, "one for each observation").to(precise_device(points.data))


def _require_channel_axis(call: Call, points: Points) -> None:
    """Where channels are a batch axis, ``(B, T)`` would broadcast as ``(C, T)``."""
    shape = points.data.shape
    if points.space.ndim or points.layout.sequence != 2:
        return
    for name in "weights", "edge_weights", "mask":
        given = getattr(call, name)
        if isinstance(given, Tensor) and given.ndim == len(shape) - 1 and len(given) > 1:
            raise ValueError(
                f"{name} has shape {tuple(given.shape)}, and y has {tuple(shape)}, with each "
                f"channel by itself. Pass {name}[:, None] if its first axis is the samples', and "
                f"{name}[None] if it is the channels'."
            )
