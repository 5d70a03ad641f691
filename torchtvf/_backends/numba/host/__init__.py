"""The kernels that have no torch twin. Importing this registers them."""

from . import (
    candidates,
    circle,
    intervals,
    moves,
    outliers,
    partition,
    residuals,
    segment_costs,
    sums,
    ward,
)
from .trees import geodesics, search
