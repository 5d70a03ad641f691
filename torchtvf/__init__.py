"""Exact total variation regularised Fréchet regression for PyTorch."""

from . import data, nn, simulate
from ._changes.detect import detect
from ._changes.result import Changes
from ._check import check_space
from ._graphs.fit import fit_graph, fit_image
from ._graphs.result import GraphFit
from ._mean import frechet_mean
from ._sequences.compare import Comparison, compare_solvers
from ._sequences.fit import fit
from ._sequences.loss import loss, total_variation
from ._sequences.path import FitPath, fit_path, lambda_max
from ._sequences.result import Fit
from ._sequences.selection.cross_validation import CrossValidation, cross_validate
from ._solvers import ConvergenceWarning
from ._spaces import (
    HPD,
    SPD,
    Circle,
    Correlation,
    Euclidean,
    Rotations,
    Simplex,
    Space,
    Sphere,
    Tree,
    TreeSpace,
    Wasserstein,
)
from ._stored import loadable as _loadable

__version__ = "0.1.0"

__all__ = [
    "HPD",
    "SPD",
    "Changes",
    "Circle",
    "Comparison",
    "ConvergenceWarning",
    "Correlation",
    "CrossValidation",
    "Euclidean",
    "Fit",
    "FitPath",
    "GraphFit",
    "Rotations",
    "Simplex",
    "Space",
    "Sphere",
    "Tree",
    "TreeSpace",
    "Wasserstein",
    "check_space",
    "compare_solvers",
    "cross_validate",
    "data",
    "detect",
    "fit",
    "fit_graph",
    "fit_image",
    "fit_path",
    "frechet_mean",
    "lambda_max",
    "loss",
    "nn",
    "simulate",
    "total_variation",
]

# Saved objects name their classes, so those names must not depend on the private layout.
_classes = [value for name in __all__ if isinstance(value := globals()[name], type)]
for _class in _classes:
    _class.__module__ = __name__
    _loadable(_class)
