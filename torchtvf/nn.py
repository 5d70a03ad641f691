"""The fit as a layer, and its objective as a loss."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor

from ._inputs.costs import is_auto, read_order, read_threshold
from ._inputs.series import read_lam
from ._spaces import SpaceLike, resolve
from ._stored import stored_in
from ._tv.layers import operators
from ._tv.layers.samples import NAN_POLICIES, Call
from ._validation import choice, flag, integer, number, require

__all__ = ["TVDenoise", "TVDenoiseImage", "TVFrechetLoss"]


def _dtype_that_holds(values: Tensor, wanted: torch.dtype) -> torch.dtype:
    """``wanted``, but float32 at least, and float64 for values beyond the range of float32."""
    if wanted == torch.float64:
        return wanted
    if values.dtype != torch.float64 or values.is_meta:
        return torch.float32
    fits = torch.allclose(values.float().double(), values, rtol=1e-6, atol=0, equal_nan=True)
    return torch.float32 if fits else torch.float64


def _initial(given: Any, values: Tensor) -> Tensor:
    """A module's own copy. Plain numbers take the default dtype, as its other tensors do."""
    values = values.detach().clone()
    if isinstance(given, Tensor):
        return values
    return values.to(_dtype_that_holds(values, torch.get_default_dtype()))


def _positive(log: Tensor) -> Tensor:
    return log.exp().clamp(min=torch.finfo(log.dtype).tiny)


class _Penalised(torch.nn.Module):
    """Holds λ: as the buffer ``fixed_lam``, or, to keep it positive, the parameter ``log_lam``."""

    fixed_lam: Tensor | None
    log_lam: Tensor | None
    # The defaults, which serve the modules that earlier releases pickled.
    order, normalize, channels_first, nan_policy = 1, True, False, "raise"

    def __init__(
        self,
        space: SpaceLike,
        lam: Any,
        learn_lam: bool,
        normalize: bool,
        channels_first: bool,
        nan_policy: str,
    ) -> None:
        super().__init__()
        self.normalize = flag(normalize, "normalize")
        self.channels_first = flag(channels_first, "channels_first")
        self.nan_policy = choice(nan_policy, "nan_policy", NAN_POLICIES)
        self.space = resolve(space)
        value = _initial(lam, read_lam(lam))
        if learn_lam:
            require(value > 0, value, "lam", "A learnable penalty must start above 0.")
        self.register_buffer("fixed_lam", None if learn_lam else value)
        self.register_parameter("log_lam", torch.nn.Parameter(value.log()) if learn_lam else None)

    def _hold_huber(self, huber: Any) -> None:
        if huber is not None and not is_auto(huber):
            read_threshold(huber)
        if isinstance(huber, Tensor) and not isinstance(huber, torch.nn.Parameter):
            self.register_buffer("huber", huber.detach().clone())
        else:
            self.huber = huber

    def _huber(self, given: Any) -> Any:
        # A module that was pickled without a δ has no such attribute.
        return getattr(self, "huber", None) if given is None else given

    def _call(self, y: Tensor, lam: Any, **arguments: Any) -> Call:
        return Call(
            y,
            self.space,
            lam=self.lam if lam is None else lam,
            order=self.order,
            normalize=self.normalize,
            channels_first=self.channels_first,
            nan_policy=self.nan_policy,
            **arguments,
        )

    @property
    def lam(self) -> Tensor:
        """The penalty, which broadcasts to the batch axes."""
        if self.log_lam is None:
            assert self.fixed_lam is not None
            return self.fixed_lam
        return _positive(self.log_lam)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """``half()`` and ``to()`` come here. They must not round λ, or the space's curvature."""

        def convert(x: Tensor) -> Tensor:
            result = fn(x)
            if not x.is_floating_point() or result.dtype.itemsize >= x.dtype.itemsize:
                return result
            return x.to(result.device, _dtype_that_holds(x, result.dtype))

        return super()._apply(convert, recurse)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        stored, own = state_dict.get(prefix + "fixed_lam"), self.fixed_lam
        if isinstance(stored, Tensor) and own is not None:
            self.fixed_lam = own.to(_dtype_that_holds(stored, own.dtype))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def extra_repr(self) -> str:
        if torch.compiler.is_compiling():  # vmap asks for the name of what it maps.
            return ""
        lam = self.lam.detach()
        shown = f"<shape {tuple(lam.shape)}>" if lam.ndim or lam.is_meta else f"{lam.item():.4g}"
        words = [f"lam={shown}"]
        for name in "order", "normalize", "channels_first", "nan_policy":
            if getattr(self, name) != getattr(_Penalised, name):
                words.append(f"{name}={getattr(self, name)!r}")
        return ", ".join(words)


@stored_in("torchtvf.nn")
class TVDenoise(_Penalised):
    """Replace each series ``(*batch, n, *point)`` by its exact `fit`, of the same shape.

    ``forward`` also takes ``weights``, ``edge_weights``, and a ``huber`` and a ``lam`` that replace
    the module's. The result is differentiable in all of these. A sample whose weights are all 0
    passes through unchanged.

    Args:
        space: A space, its name or a geoopt manifold.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``.
        order: As in `fit`, with steps of 1 in time.
        learn_lam: Whether λ is trained. It stays positive.
        huber: As in `fit`.
        learn_huber: Whether that δ is trained. It stays positive.
        normalize: If False, the misfit is ``Σ w d²``, not divided by ``Σ w``. One λ then smooths
            alike at every length.
        channels_first: Whether a point's axes come before time, as in ``(B, C, T)``.
            ``"euclidean"`` couples the channels. ``Euclidean(0)`` treats each by itself, and
            ``lam`` may then have shape ``(C,)``.
        nan_policy: ``"raise"`` or ``"omit"``, as in `fit`. With ``"propagate"``, a sample that
            holds a value that is not finite, or not a point of the space, gives NaN and leaves
            the others alone. Under float16 autocast, values that are not finite always do.

    Example:
        >>> import torch, torchtvf as tvf
        >>> layer = tvf.nn.TVDenoise("euclidean", lam=0.2, learn_lam=True)
        >>> layer(torch.tensor([0.0, 0, 1, 1]))[0].backward()
        >>> layer.log_lam.grad.round(decimals=4)
        tensor(0.2000)
    """

    def __init__(
        self,
        space: SpaceLike,
        lam: Any,
        *,
        order: int = 1,
        learn_lam: bool = False,
        huber: Any = None,
        learn_huber: bool = False,
        normalize: bool = True,
        channels_first: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(space, lam, learn_lam, normalize, channels_first, nan_policy)
        self.order = read_order(order, self.space)
        if not flag(learn_huber, "learn_huber"):
            self._hold_huber(huber)
            return
        remedy = "learn_huber needs a finite distance to start from, such as twice the noise."
        if huber is None or is_auto(huber):
            raise ValueError(f"huber is {huber!r}. {remedy}")
        value = _initial(huber, read_threshold(huber))
        require(value.isfinite(), value, "huber", remedy)
        self.log_huber = torch.nn.Parameter(value.log())

    def __getattr__(self, name: str) -> Any:
        # No property can do this, since a fixed δ is stored under the same name.
        if name == "huber" and "log_huber" in self._parameters:
            return _positive(self.log_huber)
        return super().__getattr__(name)

    def forward(
        self,
        y: Tensor,
        weights: Tensor | None = None,
        edge_weights: Tensor | None = None,
        huber: Any = None,
        lam: Any = None,
    ) -> Tensor:
        costs = {"edge_weights": edge_weights, "huber": self._huber(huber)}
        return operators.denoise(self._call(y, lam, weights=weights, **costs))

    def extra_repr(self) -> str:
        learnt = ", learn_huber=True" * ("log_huber" in self._parameters)
        return f"{super().extra_repr()}, learn_lam={self.log_lam is not None}{learnt}"


@stored_in("torchtvf.nn")
class TVDenoiseImage(_Penalised):
    """Replace each image ``(*batch, *grid, *point)`` by its `fit_image`.

    ``forward`` also takes ``weights``, a ``mask``, outside which pixels come back as NaN, and a
    ``lam`` that replaces the module's. The result has the image's shape, and is differentiable in
    the image, the weights and λ.

    Args:
        space: A space of tensors, its name, or geoopt's hyperbolic space.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``.
        dims: The number of grid axes.
        learn_lam: Whether λ is trained. It stays positive.
        tol: The relative duality gap to reach.
        normalize: As in `TVDenoise`. If False, one λ smooths alike at every size.
        channels_first: As in `TVDenoise`, for ``(B, C, H, W)``.
        nan_policy: As in `TVDenoise`.

    Example:
        >>> import torch, torchtvf as tvf
        >>> tvf.nn.TVDenoiseImage(tvf.Euclidean(0), 0.01)(torch.randn(4, 8, 8)).shape
        torch.Size([4, 8, 8])
    """

    def __init__(
        self,
        space: SpaceLike,
        lam: Any,
        *,
        dims: int = 2,
        learn_lam: bool = False,
        tol: float | None = None,
        normalize: bool = True,
        channels_first: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(space, lam, learn_lam, normalize, channels_first, nan_policy)
        self.dims = integer(dims, "dims", 1)
        self.tol = None if tol is None else number(tol, "tol")

    def forward(
        self,
        y: Tensor,
        weights: Tensor | None = None,
        mask: Tensor | None = None,
        lam: Any = None,
    ) -> Tensor:
        call = self._call(y, lam, weights=weights, mask=mask, dims=self.dims, tol=self.tol)
        return operators.denoise(call)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, dims={self.dims}, learn_lam={self.log_lam is not None}"


@stored_in("torchtvf.nn")
class TVFrechetLoss(_Penalised):
    """`loss` as a module, for a prediction and a target ``(*batch, n, *point)``.

    ``forward`` also takes ``weights``, ``edge_weights``, a ``huber`` and a ``lam`` that replace the
    module's, and an image's ``mask``. A sample whose weights are all 0 adds 0.

    Args:
        space: A space, its name or a geoopt manifold.
        lam: The penalty: a number, or a tensor that broadcasts to ``batch``.
        order: As in `fit`, with steps of 1 in time.
        reduction: ``"mean"`` or ``"sum"`` over the series, or ``"none"`` for shape ``batch``.
        huber: As in `fit`.
        dims: With 2 or more, the objective of `fit_image`, on this many grid axes.
        normalize: As in `TVDenoise`.
        channels_first: As in `TVDenoise`.
        nan_policy: As in `TVDenoise`. ``"omit"`` looks at the target only.

    Example:
        >>> import torch, torchtvf as tvf
        >>> tvf.nn.TVFrechetLoss("euclidean", 0.25)(torch.tensor([0.0, 2]), torch.ones(2))
        tensor(1.5000)
    """

    dims = 1  # for the modules that earlier releases pickled

    def __init__(
        self,
        space: SpaceLike,
        lam: Any,
        *,
        order: int = 1,
        reduction: str = "mean",
        huber: Any = None,
        dims: int = 1,
        normalize: bool = True,
        channels_first: bool = False,
        nan_policy: str = "raise",
    ) -> None:
        super().__init__(space, lam, False, normalize, channels_first, nan_policy)
        self._hold_huber(huber)
        self.reduction = choice(reduction, "reduction", ("mean", "sum", "none"))
        self.dims, self.order = integer(dims, "dims", 1), read_order(order, self.space)
        if self.dims > 1 and self.order == 2:
            raise ValueError(
                f"order is 2 and dims is {dims}, but an image has no one direction for a velocity "
                "to keep. Use order=1."
            )

    def forward(
        self,
        prediction: Tensor,
        target: Tensor,
        weights: Tensor | None = None,
        edge_weights: Tensor | None = None,
        huber: Any = None,
        lam: Any = None,
        mask: Tensor | None = None,
    ) -> Tensor:
        if self.dims > 1 and edge_weights is not None:
            raise ValueError("edge_weights belong to series, and dims is not 1. Leave them out.")
        if self.dims == 1 and mask is not None:
            raise ValueError("mask belongs to images, and dims is 1. Pass it as weights.")
        costs = {"edge_weights": edge_weights, "huber": self._huber(huber)}
        grid = {"dims": self.dims if self.dims > 1 else None, "mask": mask}
        call = self._call(target, lam, p=prediction, weights=weights, **costs, **grid)
        value = operators.objective(call)
        return value if self.reduction == "none" else getattr(value, self.reduction)()

    def extra_repr(self) -> str:
        grid = f", dims={self.dims}" * (self.dims > 1)
        return f"{super().extra_repr()}, reduction={self.reduction!r}{grid}"
