"""From raw data to the points that `torchtvf.fit` takes."""

from ._covariance import sliding_covariance, sliding_cross_spectrum, window_times
from ._directions import directions_from_latlon, latlon_from_directions
from ._life_table import read_life_table
from ._quantiles import (
    densities_from_quantiles,
    quantiles_from_densities,
    quantiles_from_histograms,
    quantiles_from_samples,
)
from ._trees import read_trees

__all__ = [
    "densities_from_quantiles",
    "directions_from_latlon",
    "latlon_from_directions",
    "quantiles_from_densities",
    "quantiles_from_histograms",
    "quantiles_from_samples",
    "read_life_table",
    "read_trees",
    "sliding_covariance",
    "sliding_cross_spectrum",
    "window_times",
]
