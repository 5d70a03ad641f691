"""What the results of all estimators share: batches, step functions, tables and saving."""

from .base import Result, Segmented
from .batched import Batched, points_of
from .steps import StepFunction
