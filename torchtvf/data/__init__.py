"""From raw data to the points that `torchtvf.fit` takes."""

from ._covariance import sliding_covariance, window_times

__all__ = ["sliding_covariance", "window_times"]
