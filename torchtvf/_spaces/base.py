"""What every space offers: geoopt's interface to users, and a few private hooks to solvers."""

import inspect
from collections.abc import Callable
from typing import Any

import geoopt
import torch
from torch import Tensor

from .._arrays import as_tensor
from .._kernels.precision import full_precision
from .frames import Frames

# refuse(bad, explain) raises for the first point that `bad (B, n)` marks, if there is one.
# explain(point) gives the cause and the remedy, as the rest of a sentence about that point.
Refuse = Callable[[Tensor, Callable[[Tensor], str]], None]


class Space(geoopt.Manifold):
    """A geoopt manifold with constant-speed geodesics. ``x, y`` are points, ``u, v`` tangents."""

    ndim: int
    reversible = False
    _picture = "coordinates"  # how Fit.plot draws it

    def __init_subclass__(cls) -> None:
        """Shield from autocast each operation that the new space defines."""
        super().__init_subclass__()
        for name, member in list(vars(cls).items()):
            inherited = not name.startswith("_") and hasattr(Space, name)
            if inherited and inspect.isfunction(member) and not hasattr(torch.nn.Module, name):
                setattr(cls, name, full_precision(member))

    def geodesic(self, x: Tensor, y: Tensor, s: Tensor | float) -> Tensor:
        """The point a fraction ``s`` of the way from ``x`` to ``y``.

        ``s`` is a number or a tensor that broadcasts against ``dist(x, y)``.
        """
        return self.expmap(x, self._per_point(s, x) * self.logmap(x, y))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        return self.expmap(x, u)

    # What solvers ask. They work in `_model`, which `_embed` maps this space into isometrically.

    _is_flat = False
    _has_tangents = True
    _frames: Frames | None = None

    @property
    def _splits(self) -> Any:
        """For trees, the number of leaves and the table of splits."""
        return None

    @property
    def _learnable(self) -> list[str]:
        """The names of the geometry's own parameters that need a gradient."""
        return [name.split(".")[-1] for name, x in self.named_parameters() if x.requires_grad]

    @property
    def _model(self) -> "Space":
        return self

    def _embed(self, x: Tensor) -> Tensor:
        return x

    def _restore(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        """The inverse of `_embed`, to points of the given shape."""
        return x

    # What the search for changes asks of a model.

    # Whether no distance between `_vectors` exceeds the true one.
    _vectors_contract = True
    # Whether squared distances are known to be at least as convex as in a flat space.
    _is_hadamard = False

    def _vectors(self, y: Tensor, weight: Tensor) -> Tensor:
        """``(B, n, d)``, at about the distances of the points ``y``, whose missing ones come last.

        An isometry of the space must move them rigidly. By default they are the points themselves.
        """
        return y

    def _unbiased_vectors(self, y: Tensor, weight: Tensor) -> Tensor:
        """Like `_vectors`, but a change of spread about one mean must not move their average."""
        return self._vectors(y, weight)

    # How points pass between the caller and tensors.

    _advice = ""  # a sentence, and a space, for the caller whose points lack an axis

    def _read(self, y: Any, name: str) -> tuple[Tensor, "Space"]:
        """The caller's points as a tensor, and the space that understands that tensor."""
        return as_tensor(y, name), self

    def _export(self, x: Tensor) -> Any:
        """The inverse of `_read`."""
        return x

    @property
    def _public(self) -> "Space":
        """The space of the points that `_export` gives."""
        return self

    def _for_array(self, ndim: int) -> "Space":
        """The space that an array of observations with this many axes lives in."""
        return self

    def _admit(self, y: Tensor, eps: float, refuse: Refuse) -> tuple[Tensor, Tensor]:
        """Check finite float64 points ``(B, n, *point)`` that came with precision ``eps``.

        Returns them in canonical form, and their resolution ``(B, n)``: the distance by which
        rounding to float64 can move each.
        """
        raise NotImplementedError

    # Shared by the spaces.

    def _arguments(self) -> tuple[Any, ...]:
        """What the constructor needs to build this space again."""
        return ()

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()

    def __repr__(self) -> str:
        return f"{self.name}({self.extra_repr()})"

    def _per_point(self, s: Tensor | float, like: Tensor) -> Tensor:
        s = torch.as_tensor(s, dtype=like.dtype, device=like.device)
        return self._keep(s, keepdim=True)

    def _keep(self, values: Tensor, keepdim: bool) -> Tensor:
        return values.reshape(values.shape + (1,) * self.ndim) if keepdim else values

    def _check_vector_on_tangent(
        self, x: Tensor, u: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        return self._is_fixed(u, self.proju(x, u), rtol, "`u` is not tangent at `x`")

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        return self._is_fixed(x, self.projx(x), rtol, f"`x` is not a point of {self!r}")

    def _is_fixed(
        self, x: Tensor, projected: Tensor, rtol: float, reason: str
    ) -> tuple[bool, str | None]:
        """Whether projecting leaves ``x`` alone. There is no ``atol``: it would depend on units."""
        x, axes = x.expand_as(projected), tuple(range(-self.ndim, 0))
        ok = bool(((x - projected).abs().amax(axes) <= rtol * x.abs().amax(axes)).all())
        return ok, None if ok else reason
