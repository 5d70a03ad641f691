"""Checking a call's arguments, and putting its series in time order."""

from .reader import read_series
from .series import Series, Timeline
from .times import Times, read_times
