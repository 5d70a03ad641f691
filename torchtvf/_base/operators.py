"""Registered operators: how a function that reads its data's values stays whole in a trace.

``torch.compile``, ``torch.export``, ``torch.func`` and meta tensors see one operator, and another
for its backward pass. Inside both, the ordinary function runs on ordinary tensors.
"""

import contextlib
import typing
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C._functorch import is_functorch_wrapped_tensor
from torch._guards import TracingContext
from torch._subclasses import FakeTensor

from .autograd import NO_FORWARD_MODE, NO_SECOND_DERIVATIVE, TRANSFORMABLE
from .modes import eager

_LIBRARY = torch.library.Library("torchtvf", "FRAGMENT")
_SCHEMA_TYPES = {
    Tensor: "Tensor",
    Tensor | None: "Tensor?",
    bool: "bool",
    int: "SymInt",
    float: "float",
    float | None: "float?",
    str: "str",
}
# The host reads values inside, which a CUDA graph cannot replay. The tag is new in torch 2.8.
_TAGS = [getattr(torch.Tag, name) for name in ["cudagraph_unsafe"] if hasattr(torch.Tag, name)]


def is_traced(x: Any) -> bool:
    """Whether a call on ``x`` must go through an operator, since it cannot read the values."""
    if not isinstance(x, Tensor):
        return False
    if torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active():
        return True
    return x.is_meta or isinstance(x, FakeTensor) or torch.jit.is_tracing()


def require_values(x: Tensor, name: str) -> None:
    if x.is_meta or isinstance(x, FakeTensor) or is_functorch_wrapped_tensor(x):
        raise NotImplementedError(
            f"{name} is a meta tensor, or is being exported or transformed by torch.func, and this "
            "call must read its values. Use a module of tvf.nn, which works under all of these."
        )


class Definition(NamedTuple):
    """The functions take a record of the arguments, whose first is a tensor with the batch axes."""

    name: str
    arguments: Any  # the record's class. Its annotations are the schema
    # (arguments, *notes) gives the result, and notes on it. With its own notes it can skip work.
    compute: Callable[..., tuple[Tensor, ...]]
    fake: Callable[[Any], tuple[Tensor, ...]]  # empty tensors like those
    own_axes: Callable[[Any], dict[str, int]]  # how many axes of each argument follow the batch's
    notes: int = 0


def register(definition: Definition) -> Callable[[Any], Tensor]:
    """Define both operators. Gives a function from the record to the differentiable result."""
    forward, backward = _Forward(definition).register(), _Backward(definition).register()

    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        notes = _as_tuple(output)[1:]
        ctx.mark_non_differentiable(*notes)
        ctx.settings = [None if isinstance(x, Tensor) else x for x in inputs]
        _save_tensors(ctx, (*inputs, *notes), output)

    def gradients(ctx: Any, gradient: Tensor, *_: Tensor) -> tuple[Tensor | None, ...]:
        saved, count = ctx.saved_tensors, len(ctx.settings)
        inputs = [b if a is None else a for a, b in zip(saved, ctx.settings, strict=False)]
        needed = sum(wanted << k for k, wanted in enumerate(ctx.needs_input_grad))
        found = iter(differentiate(*inputs, gradient, *saved[count:], needed))
        return tuple(next(found) if wanted else None for wanted in ctx.needs_input_grad)

    differentiate = _differentiable(backward, _save_tensors, _no_second_derivative)
    call = _differentiable(forward, setup_context, gradients)
    return lambda arguments: _as_tuple(call(*arguments))[0]


def _save_tensors(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs))


def _no_second_derivative(ctx: Any, *grads: Any) -> tuple[Tensor | None, ...]:
    """The compiler traces every backward pass, so there the error waits until one is run."""
    # In an older torch, is_compiling() is False by the time that the backward pass is traced.
    if not torch.compiler.is_compiling() and TracingContext.try_get() is None:
        _refuse()
    first = _as_tuple(grads[0])[0]
    pairs = zip(ctx.saved_tensors, ctx.needs_input_grad, strict=True)
    return tuple(torch.ops.torchtvf.refuse(x, first) if wanted else None for x, wanted in pairs)


def _refuse(*_: Tensor) -> Tensor:
    raise NotImplementedError(NO_SECOND_DERIVATIVE)


def _refuse_each(info: Any, axes: tuple[int | None, ...], *inputs: Tensor) -> tuple[Any, Any]:
    return torch.ops.torchtvf.refuse(*inputs), axes[0]


_LIBRARY.define("refuse(Tensor like, Tensor gradient) -> Tensor")
_LIBRARY.impl("refuse", _refuse, "CompositeExplicitAutograd")
torch.library.register_vmap("torchtvf::refuse", _refuse_each, lib=_LIBRARY)
torch.library.register_fake("torchtvf::refuse", lambda x, _: torch.empty_like(x), lib=_LIBRARY)


def _differentiable(
    operator: Any, setup_context: Callable[..., None], backward: Callable[..., Any]
) -> Callable[..., Any]:
    """``torch.func`` ignores an operator's own autograd formula, and needs a ``Function``."""
    torch.library.register_autograd(operator, backward, setup_context=setup_context, lib=_LIBRARY)

    class Reversible(torch.autograd.Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*inputs: Any) -> Any:
            output = operator(*inputs)
            return tuple(output) if isinstance(output, list) else output

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            setup_context(ctx, inputs, output)

        @staticmethod
        def backward(ctx: Any, *grads: Any) -> Any:
            return backward(ctx, *grads)

        @staticmethod
        def jvp(ctx: Any, *_: Any) -> None:
            raise NotImplementedError(NO_FORWARD_MODE)

    name = str(operator)
    TRANSFORMABLE[name] = Reversible

    def call(*inputs: Any) -> Any:
        if not torch._C._are_functorch_transforms_active():
            return operator(*inputs)
        from .in_graph import apply

        return apply(name, *inputs)

    return call


def _as_tuple(output: Any) -> tuple[Tensor, ...]:
    return (output,) if isinstance(output, Tensor) else tuple(output)


class _Forward:
    """Takes the arguments, and gives the result and its notes."""

    def __init__(self, definition: Definition) -> None:
        self.definition = definition
        types = typing.get_type_hints(definition.arguments)
        self.fields = [f"{_SCHEMA_TYPES[kind]} {name}" for name, kind in types.items()]

    def register(self) -> Any:
        name, schema = self.signature()
        _LIBRARY.define(name + schema, tags=_TAGS)
        _LIBRARY.impl(name, eager(self.run), "CompositeExplicitAutograd")
        torch.library.register_fake(f"torchtvf::{name}", self.fake, lib=_LIBRARY)
        torch.library.register_vmap(f"torchtvf::{name}", self.vmap, lib=_LIBRARY)
        self.operator = getattr(torch.ops.torchtvf, name).default
        return self.operator

    def signature(self) -> tuple[str, str]:
        results = ", ".join(["Tensor"] * (1 + self.definition.notes))
        return self.definition.name, f"({', '.join(self.fields)}) -> ({results})"

    def run(self, *inputs: Any) -> Any:
        _refuse_capture()
        with _ordinary_tensors(), torch.no_grad():
            found = self.definition.compute(self.definition.arguments(*inputs))
            return self._returned([_own_copy(x) for x in found])

    def fake(self, *inputs: Any) -> Any:
        return self._returned(self.definition.fake(self.definition.arguments(*inputs)))

    def vmap(self, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        output = self.operator(*self._mapped_axis_first(info.batch_size, axes, inputs))
        return output, 0

    def _returned(self, found: Any) -> Any:
        return tuple(found) if self.definition.notes else found[0]

    def _mapped_axis_first(
        self, size: int, axes: tuple[int | None, ...], inputs: tuple[Any, ...]
    ) -> list[Any]:
        """It becomes a batch axis. Arguments that broadcast get ones for the axes they lack."""
        arguments = self.definition.arguments(*inputs)
        own = self.definition.own_axes(arguments)
        batch = inputs[0].ndim - (axes[0] is not None) - own[arguments._fields[0]]
        moved = []
        for name, x, axis in zip(arguments._fields, inputs, axes, strict=True):
            if name in own and x is not None:
                x = _to_front(x, axis, size)
                lacking = max(1 + batch + own[name] - x.ndim, 0)
                x = x.reshape(size, *[1] * lacking, *x.shape[1:])
            elif isinstance(x, Tensor) and axis is not None:
                raise NotImplementedError(f"vmap cannot map over {name}. Loop over it instead.")
            moved.append(x)
        return moved


class _Backward(_Forward):
    """Takes the arguments, the result's gradient, the notes, and a bit for each gradient wanted."""

    def signature(self) -> tuple[str, str]:
        notes = [f"Tensor note{k}" for k in range(self.definition.notes)]
        fields = ", ".join([*self.fields, "Tensor gradient", *notes, "int needed"])
        return f"{self.definition.name}_backward", f"({fields}) -> Tensor[]"

    def run(self, *inputs: Any) -> list[Tensor]:
        _refuse_capture()
        arguments, (gradient, *notes, needed) = self._split(inputs)
        # The dispatcher has switched autograd off. Only leaving inference mode restores it.
        with _ordinary_tensors(), torch.inference_mode(False), torch.enable_grad():
            leaves = [x.detach() if isinstance(x, Tensor) else x for x in arguments]
            wanted = [x.requires_grad_() for x in _chosen(leaves, needed)]
            result = self.definition.compute(self.definition.arguments(*leaves), *notes)[0]
            if not result.requires_grad:
                return [x.new_zeros(x.shape) for x in wanted]
            found = torch.autograd.grad(result, wanted, gradient, materialize_grads=True)
            return [_own_copy(x) for x in found]

    def fake(self, *inputs: Any) -> list[Tensor]:
        return [x.new_empty(x.shape) for x in _chosen(inputs, inputs[-1])]

    def vmap(self, info: Any, axes: tuple[int | None, ...], *inputs: Any) -> tuple[Any, Any]:
        size, (arguments, (*tensors, needed)) = info.batch_size, self._split(inputs)
        argument_axes, tensor_axes = self._split(axes)
        moved = self._mapped_axis_first(size, argument_axes, arguments)
        moved += [_to_front(x, axis, size) for x, axis in zip(tensors, tensor_axes, strict=False)]
        wanted = _chosen(list(zip(arguments, argument_axes, strict=True)), needed)
        shapes = [_to_front(x, axis, size).shape for x, axis in wanted]
        found = self.operator(*moved, needed)
        return [x.reshape(shape) for x, shape in zip(found, shapes, strict=True)], 0

    def _split(self, inputs: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        return inputs[: len(self.fields)], inputs[len(self.fields) :]


def _refuse_capture() -> None:
    """For captures that `_TAGS` cannot prevent: those of torch 2.7, and those made by hand."""
    if torch.cuda.is_initialized() and torch.cuda.is_current_stream_capturing():
        raise RuntimeError(
            "A CUDA graph is being captured, and torchtvf reads values on the host, which a graph "
            "cannot replay. Keep this call out of the capture. With torch.compile, use "
            'mode="default" or "max-autotune-no-cudagraphs", or torch 2.8 or later.'
        )


@contextlib.contextmanager
def _ordinary_tensors() -> Iterator[None]:
    """Below a dispatch mode torch ignores lazy conjugation, so ``x.mH`` would be ``x.mT``."""
    keys, exclude = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with exclude(keys.Conjugate, False), exclude(keys.Negative, False):
        yield


def _chosen(items: Any, bits: int) -> list[Any]:
    return [item for k, item in enumerate(items) if bits >> k & 1]


def _to_front(x: Tensor, axis: int | None, size: int) -> Tensor:
    return x.expand(size, *x.shape) if axis is None else x.movedim(axis, 0)


def _own_copy(x: Tensor) -> Tensor:
    """An operator's results must share no memory, and have the strides of its fakes."""
    return x.detach().clone(memory_format=torch.contiguous_format)
