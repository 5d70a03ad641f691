"""Sums and quantiles along the rows of a padded batch, in NumPy."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def quantile(values: Array, valid: Array, levels: list[float]) -> Array:
    """``(B, len(levels))``: of each row's valid entries, and 0 if it has none."""
    ordered = np.sort(np.where(valid, values, np.inf), 1)
    count = valid.sum(1, keepdims=True)
    rank = (np.array(levels) * np.maximum(count - 1, 0)).round().astype(np.int64)
    return np.where(count > 0, np.take_along_axis(ordered, rank, 1), 0.0)


def segment_sums(values: Array, cut: Array) -> Array:
    """``(B, m, ...)``: for each node, the sum over its segment."""
    begins = cut.copy()
    begins[:, 0] = True
    flat = values.reshape(-1, *values.shape[2:])
    sums = np.add.reduceat(flat, np.flatnonzero(begins))
    return sums[begins.cumsum() - 1].reshape(values.shape)


def quotient(top: Array, bottom: Array, otherwise: float = 0.0) -> Array:
    """``top / bottom``, and ``otherwise`` where ``bottom`` is not positive."""
    positive = bottom > 0
    return np.where(positive, top / np.where(positive, bottom, 1), otherwise)
