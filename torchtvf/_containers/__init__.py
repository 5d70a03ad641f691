"""The one way in for arrays and frames: their values, with their masks, labels and zones."""

from .labels import Axis, is_dated, is_default, pair
from .unpack import Contents, is_missing, is_pandas, stack, unpack

__all__ = [
    "Axis",
    "Contents",
    "is_dated",
    "is_default",
    "is_missing",
    "is_pandas",
    "pair",
    "stack",
    "unpack",
]
