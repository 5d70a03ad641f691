"""From what a user passes as ``space`` to one of our spaces."""

from collections.abc import Callable
from typing import Any, TypeAlias

import geoopt

from .base import Space
from .euclidean import Euclidean
from .foreign import Foreign
from .simplex import Simplex
from .spd import SPD
from .sphere import Sphere
from .trees import TreeSpace
from .wasserstein import Wasserstein

SpaceLike: TypeAlias = geoopt.Manifold | str

_NAMED: dict[str, Callable[[], Space]] = {
    "spd": SPD,
    "sphere": Sphere,
    "simplex": Simplex,
    "wasserstein": Wasserstein,
    "euclidean": Euclidean,
    "tree": TreeSpace,
}
_GEOOPT_METRICS = {"AIM": "affine", "LEM": "log_euclidean"}


def resolve(space: SpaceLike | None, y: Any = None) -> Space:
    if space is None and isinstance(y, geoopt.ManifoldTensor):
        space = y.manifold
    if isinstance(space, Space):
        return space
    if isinstance(space, str):
        if space.lower() not in _NAMED:
            raise ValueError(
                f"space is {space!r}. Choose one of {list(_NAMED)}, or pass an object."
            )
        return _NAMED[space.lower()]()
    if isinstance(space, geoopt.Manifold):
        return _from_geoopt(space)
    if isinstance(space, type) and issubclass(space, geoopt.Manifold):
        raise TypeError(f"space is the class {space.__name__}. Call it: {space.__name__}().")
    raise TypeError(
        f"space is {space!r}. Say where the data live: tvf.SPD(), tvf.Sphere(), tvf.Euclidean() "
        f"and so on, one of the names {list(_NAMED)}, or a geoopt manifold."
    )


def _from_geoopt(manifold: geoopt.Manifold) -> Space:
    # Exact types: a subclass may have changed the metric.
    kind = type(manifold)
    if kind is geoopt.Euclidean:
        return Euclidean(manifold.ndim)
    if kind in (geoopt.Sphere, geoopt.SphereExact) and manifold.projector is None:
        return Sphere()
    if kind is geoopt.SymmetricPositiveDefinite:
        metric = manifold.default_metric.value
        if metric not in _GEOOPT_METRICS:
            raise ValueError(
                f"space has geoopt's metric {metric!r}, which comes with no geodesics. "
                "Use tvf.SPD() with one of its metrics."
            )
        return SPD(_GEOOPT_METRICS[metric])
    return Foreign(manifold)
