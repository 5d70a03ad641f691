"""The kernels that have no torch version, since they branch at every step. They take NumPy arrays.

Their code and docstrings are in ``numba/host``. A *partition* is a mask ``cut (B, m)`` of the nodes
that begin a new segment.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from .._base.ragged import Array as Array
from .registry import HOST
from .signal import Signal as Signal

LAGS = np.array([1, 2, 3, 4, 6, 8, 12, 16, 24, 32])  # of the variogram


def array(tensor: Tensor) -> Array:
    """One memory layout for every call, so that each kernel compiles once."""
    return np.ascontiguousarray(tensor.numpy(force=True))


class ResidualSums(NamedTuple):
    """A row for each partition."""

    segments: Array
    least_gain: Array  # of its jumps' `own_gains`
    energy: Array  # Σ ‖r‖²
    quartic: Array  # Σ ‖r‖⁴
    dimension: Array  # tr(S)² / tr(S²), for the residuals' covariance S
    deviance: Array  # Σ log(q + mean q), for the squares q of the residuals' AR(1) innovations
    rho: Array  # that process's coefficient
    bridge: Array  # Σ w ‖running sum of unscaled r‖² / its segment's length, or 0 if not asked for
    variogram: Array  # (·, lags): Σ ‖r_{i+h} − r_i‖² / 2, over pairs within a segment
    pairs: Array  # (·, lags): how many those are


def _kernel(name: str) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        kernel = HOST.find(name)
        assert kernel is not None, name
        return kernel(*args, **options)

    return call


# Partitions: PELT and dynamic programming, or bottom-up merging for long series
partition_for_penalty = _kernel("partition_for_penalty")
partition_for_count = _kernel("partition_for_count")
finest_partition = _kernel("finest_partition")
best_subset = _kernel("best_subset")
jump_gains = _kernel("jump_gains")
own_gains = _kernel("own_gains")
residuals = _kernel("residuals")
misfit = _kernel("misfit")

# The candidates of the automatic count
partitions_for_counts = _kernel("partitions_for_counts")
support = _kernel("support")
coarsen = _kernel("coarsen")

# Refinement in a curved space
within_reach = _kernel("within_reach")
estimate_moves = _kernel("estimate_moves")
flat_segment_costs = _kernel("flat_segment_costs")
search_cost_table = _kernel("search_cost_table")

# The noise, and confidence intervals
running_centres = _kernel("running_centres")
residual_sums = _kernel("residual_sums")
profile_falls = _kernel("profile_falls")

# States
ward_merges = _kernel("ward_merges")

# Circles and trees
best_on_circle = _kernel("best_on_circle")
tree_geodesics = _kernel("tree_geodesics")
fit_trees = _kernel("fit_trees")
