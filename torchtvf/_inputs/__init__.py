"""Checking a call's arguments, and putting its series in time order."""

from .costs import with_costs
from .series import Series, read_series
from .times import Times, read_times

__all__ = ["Series", "Times", "read_series", "read_times", "with_costs"]
