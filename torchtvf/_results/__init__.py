"""What the step functions of all estimators share: segments, prediction, plots and saving."""

from .steps import StepFunction

__all__ = ["StepFunction"]
