"""Exact total variation regularised Fréchet regression for PyTorch."""

from . import data, nn, simulate
from ._changepoints.detect import detect
from ._changepoints.result import Changes
from ._changepoints.signal.detect import detect_signal
from ._changepoints.signal.result import Regimes
from ._changepoints.states import States
from ._check import check_space
from ._mean import frechet_mean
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
from ._stored import stored_in as _stored_in
from ._tv.chain.backend import backend_for
from ._tv.chain.compare import Comparison, compare_solvers
from ._tv.chain.fit import fit
from ._tv.chain.path import FitPath, fit_path, lambda_max
from ._tv.chain.result import Fit
from ._tv.graph.fit import fit_graph, fit_image
from ._tv.graph.result import GraphFit
from ._tv.loss import loss, total_variation
from ._tv.selection.cross_validation import CrossValidation, cross_validate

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
    "Regimes",
    "Rotations",
    "Simplex",
    "Space",
    "Sphere",
    "States",
    "Tree",
    "TreeSpace",
    "Wasserstein",
    "backend_for",
    "check_space",
    "compare_solvers",
    "cross_validate",
    "data",
    "detect",
    "detect_signal",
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
for _name in __all__:
    if isinstance(globals()[_name], type):
        _stored_in(__name__)(globals()[_name])
