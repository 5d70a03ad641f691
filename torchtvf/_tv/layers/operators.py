"""The layers' three functions. Each runs directly, or as a registered operator if it is traced."""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..._base import Autocast, eager
from ..._base.operators import Definition, is_traced, register
from ..._inputs.costs import is_auto
from ..._spaces.packing import Packed, is_learning, pack, unpack
from . import objective as objectives
from .denoise import denoise as denoise_directly
from .denoise import denoise_with_notes
from .samples import Call, match

_NUMBERS = ("lam", "weights", "edge_weights", "huber", "mask", "t")
# It may say that torch.compile is exporting, and may drop the text of an error in a strict export.
_OLD_DYNAMO = torch.__version__ < "2.13"


class Arguments(NamedTuple):
    """A `Call`, in the types that operators take. Exported programs store this schema."""

    y: Tensor
    p: Tensor | None
    lam: Tensor | None
    weights: Tensor | None
    edge_weights: Tensor | None
    huber: Tensor | None
    mask: Tensor | None
    t: Tensor | None
    curvature: Tensor | None
    space: str
    point_axes: int
    dims: int  # 0 for a series
    auto_huber: bool
    normalize: bool
    channels_first: bool
    nan_policy: str
    tol: float | None
    autocast: bool
    overflows: bool

    def unpacked(self, order: int) -> Call:
        shared = {name: getattr(self, name) for name in Call._fields if name != "order"}
        return Call(**shared)._replace(
            order=order,
            space=unpack(self.space, self.curvature),
            huber="auto" if self.auto_huber else self.huber,
            dims=self.dims or None,
        )


def _own_axes(given: Arguments) -> dict[str, int]:
    grid = given.dims or 1
    per_point = dict.fromkeys(("weights", "edge_weights", "mask", "t"), grid)
    points = dict.fromkeys(("y", "p"), grid + given.point_axes)
    return {"lam": 0, "huber": 0, **per_point, **points}


def _fake_values(given: Arguments) -> tuple[Tensor, ...]:
    """The values, then the notes, which have their channels last."""
    y, dims = given.y, given.dims or 1
    first = y.ndim - dims - given.point_axes
    batch, rest = y.shape[:first], y.shape[first:]
    if given.channels_first:
        rest = rest[given.point_axes :] + rest[: given.point_axes]
    device = "cpu" if y.is_mps else y.device
    precise = torch.complex128 if y.is_complex() else torch.float64
    values = y.new_empty(batch + rest, dtype=precise, device=device)
    return y.new_empty(y.shape), values, values.new_empty(batch + rest[:dims], dtype=torch.long)


def _fake_number(given: Arguments) -> tuple[Tensor]:
    y = given.y
    dtype = objectives.output_dtype([y] if given.p is None else [y, given.p], given.autocast)
    return (y.new_empty(y.shape[: y.ndim - _own_axes(given)["y"]], dtype=dtype),)


def _first(call: Call) -> Any:
    return call.y if call.p is None else call.p


def _packed(call: Call) -> Arguments | None:
    """None if no operator can take the call. That includes bad calls, which then raise as ever."""
    space = pack(getattr(call.y, "manifold", None) if call.space is None else call.space)
    y, p, dims = _floats(call.y), _floats(call.p), call.dims or 1
    if call.order not in (1, 2) or space is None or y is None or (p is None) != (call.p is None):
        return None
    if space.text in ("Euclidean()", "Euclidean(1,)") and y.ndim == dims:
        space = Packed("Euclidean(0,)", 0)
    if space.text == "HPD()":
        y = y.to(torch.promote_types(y.dtype, torch.complex64))  # as the result will be
    if y.ndim < dims + space.point_axes:
        return None
    if p is not None:
        p, y = match(p, y, dims + space.point_axes)
    if not space.is_portable() and _is_exporting():
        return None

    numbers = {}
    for name in _NUMBERS:
        given = getattr(call, name)
        absent = given is None or (name == "huber" and is_auto(given))
        numbers[name] = None if absent else _tensor(given)
        if numbers[name] is None and not absent:
            return None
    autocast = Autocast.at(_first(call))
    return Arguments(
        y=y,
        p=p,
        **numbers,
        curvature=space.curvature,
        space=space.text,
        point_axes=space.point_axes,
        dims=call.dims or 0,
        auto_huber=is_auto(call.huber),
        normalize=call.normalize,
        channels_first=call.channels_first,
        nan_policy=call.nan_policy,
        tol=call.tol,
        autocast=autocast.enabled,
        overflows=autocast.overflows,
    )


def _tensor(x: Any) -> Tensor | None:
    if isinstance(x, Tensor):
        return x
    if isinstance(x, np.ndarray):
        return torch.as_tensor(x) if type(x) is np.ndarray else None
    first = x
    while isinstance(first, (list, tuple)) and first:
        first = first[0]
    if isinstance(first, (int, float, torch.SymInt, torch.SymFloat)) and not isinstance(x, bool):
        return torch.tensor(x, dtype=torch.float64, device="cpu")
    return None


def _floats(x: Any) -> Tensor | None:
    x = _tensor(x)
    return x if x is None or x.is_floating_point() or x.is_complex() else x.double()


def _is_exporting() -> bool:
    if _OLD_DYNAMO and torch.compiler.is_dynamo_compiling():
        from ..._base.in_graph import is_exporting

        return is_exporting()
    return torch.compiler.is_exporting() or torch.jit.is_tracing()


def _refuse(message: str) -> NoReturn:
    if _OLD_DYNAMO and torch.compiler.is_dynamo_compiling():
        torch._dynamo.graph_break(msg=message)
    raise NotImplementedError(message)


def _refuse_to_trace(call: Call) -> None:
    """``torch.compile`` can run a call outside its graph. The other transforms cannot."""
    if torch.compiler.is_dynamo_compiling() and not _is_exporting():
        return
    space = pack(call.space)
    if space is not None and not space.is_portable() and _is_exporting():
        _refuse(
            "A space of your own cannot be exported, since a saved program cannot hold its Python "
            "code. Map the points to a built-in space first, or use torch.compile."
        )
    if is_learning(call.space):
        _refuse(
            "The space has a learnable curvature or scale, which only eager mode and torch.compile "
            "can train. Make it with learnable=False, or call under torch.no_grad()."
        )


def _function(
    name: str,
    directly: Callable[[Call], Tensor],
    compute: Callable[..., tuple[Tensor, ...]],
    fake: Callable[[Arguments], tuple[Tensor, ...]],
    notes: int = 0,
) -> Callable[[Call], Tensor]:
    def operator_for(name: str, order: int) -> Callable[[Arguments], Tensor]:
        def unpacking(given: Arguments, *notes: Tensor) -> tuple[Tensor, ...]:
            return compute(given.unpacked(order), *notes)

        return register(Definition(name, Arguments, unpacking, fake, _own_axes, notes))

    # An argument for the order would change the backward operators' schemas, which are stored.
    of_steps, of_curves = operator_for(name, 1), operator_for(f"{name}_of_curves", 2)

    @eager
    def untraced(call: Call) -> Tensor:
        enabled, overflows = Autocast.at(_first(call))
        return directly(call._replace(autocast=enabled, overflows=overflows))

    def function(call: Call) -> Tensor:
        if is_traced(call.p) or is_traced(call.y) or is_traced(call.lam):
            arguments = _packed(call)
            if arguments is not None:
                return of_steps(arguments) if call.order == 1 else of_curves(arguments)
            _refuse_to_trace(call)
        return untraced(call)

    return function


denoise = _function("denoise", denoise_directly, denoise_with_notes, _fake_values, notes=2)
objective = _function(
    "loss", objectives.objective, lambda call: (objectives.objective(call),), _fake_number
)
length = _function(
    "total_variation", objectives.length, lambda call: (objectives.length(call),), _fake_number
)
