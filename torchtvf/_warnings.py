"""Warnings that point at the caller's line."""

import inspect
import os
import warnings

import torch


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first line outside this package and torch."""
    package = tuple(os.path.dirname(file) + os.sep for file in (__file__, torch.__file__))
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
