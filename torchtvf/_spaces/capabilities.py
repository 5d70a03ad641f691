"""What a space declares of itself. The rest of the package asks these records, never its class.

A space that users name declares a `Format`. It either has an `Embedding` into a *model*, or is its
own model. Solvers see only models, which declare a `Geometry` and `Coordinates`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .features import Features, Labels, coordinates
from .frames import Frames


class Fault(NamedTuple):
    """What is wrong with a point, where the remedy depends on who made it."""

    cause: str
    remedy: str
    in_network: str
    in_image: str = ""  # if it differs from `remedy`


# refuse(bad, explain) raises for the first point that `bad (B, n)` marks, if there is one.
# explain(point) gives the cause and the remedy, as the rest of a sentence about that point.
Refuse = Callable[[Tensor, Callable[[Tensor], str | Fault]], None]
Differential = Callable[[Tensor, Tensor], Tensor]  # of a base point and a vector
Vectors = Callable[[Tensor, Tensor], Tensor]  # of points (B, n, *point) and weights (B, n)


class Format(NamedTuple):
    """How points pass between the caller and tensors."""

    # (y, eps, refuse) checks finite float64 points (B, n, *point) that came with precision eps. It
    # gives their canonical form, and their *resolution* (B, n): how far rounding can move each.
    validate: Callable[[Tensor, float, Refuse], tuple[Tensor, Tensor]]
    picture: str = "coordinates"  # how results are drawn
    # Of points (n, *point) and their entries' labels. A change is explained in these.
    features: Callable[[Tensor, Labels], Features] = coordinates
    advice: str = ""  # a sentence and a space, for the caller whose points lack an axis
    # (y, name) gives a tensor, and the space that understands it. None reads real numbers.
    read: Callable[[Any, str], tuple[Tensor, Any]] | None = None
    export: Callable[[Tensor], Any] = lambda x: x  # the inverse of `read`
    public: Any = None  # the space that results show, if it is another
    scalars: bool = False  # whether an array with no axis left for a point holds scalars
    portable: bool = True  # whether it works on the CPU when its data are elsewhere


class Embedding(NamedTuple):
    """An isometry into a model. The defaults are the identity."""

    model: Any
    embed: Callable[[Tensor], Tensor] = lambda x: x
    restore: Callable[[Tensor, tuple[int, ...]], Tensor] = lambda x, shape: x  # its inverse
    # Only a `Chart` needs all three of these, and others `pull` alone.
    push: Differential = lambda x, u: u  # the differential of `embed`
    pull: Differential = lambda x, v: v  # the inverse of `push`
    pull_adjoint: Differential = lambda x, v: v  # the transpose of `pull`
    # The nearest point of the model that `embed` can give. A line may leave those.
    project: Callable[[Tensor], Tensor] = lambda x: x


class Splits(NamedTuple):
    """What the solver for trees needs."""

    leaves: int
    bits: np.ndarray  # a bit set of leaves for each split
    # (y, weight, most) gives a coordinate for each leaf and heavy split, and those splits' numbers.
    coordinates: Callable[[Tensor, Tensor, int], tuple[Tensor, Tensor]]


class Geometry(NamedTuple):
    """What solvers may rely on."""

    frames: Frames | None = None  # with these it has Newton's method, gradients and images
    flat: bool = False  # points are vectors
    fused: str | None = None  # the name of its frames in the fused kernels, if they have them
    hadamard: bool = False  # curved, but nowhere positively, so each fit has one minimum
    measured: bool = False  # its curvature is from differences, which lose a third of the digits
    tangents: bool = True  # it has logmap, expmap and inner
    splits: Splits | None = None  # points are trees
    learnable: tuple[str, ...] = ()  # the parameters of the metric that need a gradient
    # (y, weight, free, penalty, huber) gives a chain's values in the basin of the global minimum.
    global_start: Callable[..., Tensor] | None = None
    unwraps: bool = False  # it is the line rolled up, so a series can be lifted to numbers
    smooth_start: bool = False  # whether a graph should start from its smoothed sketch
    # Where a point has several forms, (levels, segment, y) gives those that lie side by side.
    align: Callable[..., tuple[Tensor, Tensor]] = lambda levels, segment, y: (levels, y)


class Coordinates(NamedTuple):
    """Vectors ``(B, n, d)`` at about the distances of points, whose missing ones come last.

    Change points are sought in them, and they guide the choice of λ. An isometry of the space must
    move them rigidly.
    """

    vectors: Vectors = lambda y, weight: y
    # The same, but a change of spread about one mean must not move their average. None: `vectors`.
    unbiased: Vectors | None = None
    contracting: bool = True  # whether no distance between `vectors` exceeds the true one
