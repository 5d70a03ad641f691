"""From raw data to the points that `torchtvf.fit` takes."""

from ._covariance import sliding_covariance, window_times
from ._trees import read_trees

__all__ = ["read_trees", "sliding_covariance", "window_times"]
