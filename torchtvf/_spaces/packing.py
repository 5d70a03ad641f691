"""Spaces as arguments of a registered operator, which takes only tensors, numbers and text.

A built-in space travels as the call that makes it, such as ``SPD('affine',)``, which any process
can read. Any other stays in this process, and travels as a key.
"""

import ast
import functools
from typing import Any, NamedTuple

import geoopt
import torch
from torch import Tensor

from .base import Space
from .foreign import ALIVE, Foreign
from .hyperbolic import Hyperbolic
from .resolve import NAMED, resolve

_BUILT_IN = {kind.__name__: kind for name, kind in NAMED.items() if name != "tree"}
# The parameter that holds the curvature of geoopt's hyperbolic spaces.
_CURVATURES = {"Lorentz": "k", "PoincareBall": "isp_c", "PoincareBallExact": "isp_c"}


class Packed(NamedTuple):
    text: str
    point_axes: int
    curvature: Tensor | None = None

    def is_portable(self) -> bool:
        return not self.text.startswith("#")


class _Key(str):
    """Keeps its space alive, for as long as a backward pass may ask for it."""

    space: Space


def is_learning(space: Any) -> bool:
    """Whether it has parameters that need a gradient, which no operator gives them."""
    if not (isinstance(space, geoopt.Manifold) and torch.is_grad_enabled()):
        return False
    return any(x.requires_grad for x in space.parameters())


def pack(space: Any) -> Packed | None:
    """None for a space that no operator can take. ``torch.compile`` can trace this."""
    if isinstance(space, str):
        kind = NAMED.get(space.lower())
        return Packed(f"{kind.__name__}()", kind.ndim) if kind and space.lower() != "tree" else None
    if not isinstance(space, geoopt.Manifold) or is_learning(space):
        return None
    name = type(space).__name__
    if _BUILT_IN.get(name) is type(space):
        return Packed(name + space._arguments, space.ndim)

    manifold = space.manifold if isinstance(space, Hyperbolic) else space
    name = type(manifold).__name__
    if name in _CURVATURES and type(manifold) is getattr(geoopt, name):
        return Packed(name, 1, getattr(manifold, _CURVATURES[name]).detach())
    if torch.compiler.is_dynamo_compiling():
        return Packed(space.key, space.ndim) if isinstance(space, Foreign) else None
    resolved = resolve(space)
    if _BUILT_IN.get(type(resolved).__name__) is type(resolved):
        return pack(resolved)
    key = _Key(f"#{id(resolved)}")
    key.space = ALIVE[str(key)] = resolved
    return Packed(key, resolved.ndim)


def unpack(text: str, curvature: Tensor | None) -> Space:
    if text.startswith("#"):
        return ALIVE[text]
    if curvature is None:
        return _built_in(text)
    manifold = getattr(geoopt, text)()
    setattr(manifold, _CURVATURES[text], torch.nn.Parameter(curvature, requires_grad=False))
    return resolve(manifold)


@functools.lru_cache
def _built_in(text: str) -> Space:
    name, bracket, arguments = text.partition("(")
    with torch.inference_mode(False):  # A later call may need its tensors for a gradient.
        return _BUILT_IN[name](*ast.literal_eval(bracket + arguments))
