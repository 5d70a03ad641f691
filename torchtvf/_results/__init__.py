"""What the results of all estimators share: batches, step functions, tables and saving."""

from .base import Result, Segmented
from .batched import Batched, Indexed, points_of
from .steps import StepFunction
