"""Imports point one way, as docs/architecture.md says."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import torchtvf

ROOT = Path(torchtvf.__file__).parent
ESTIMATORS = {"_tv", "_changepoints", "_mean", "_check"}
# From the bottom up. A layer may import those before it, and an estimator no other estimator.
LAYERS = [
    {"_base", "_stored"},
    {"_validation", "_optim"},
    {"_backends"},
    {"_spaces"},
    {"_inputs"},
    {"data"},
    {"_plot"},
    {"_results"},
    {"_solvers"},
    {"_noise"},
    {"_segmentation"},
    ESTIMATORS,
    {"nn", "simulate"},
]
FILES = {
    ".".join(file.relative_to(ROOT.parent).with_suffix("").parts): file
    for file in ROOT.rglob("*.py")
}


def imports(module):
    """All that a file imports, inside functions too. A package counts as its ``__init__``."""
    for node in ast.walk(ast.parse(FILES[module].read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            source = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            for name in (f"{source}.{alias.name}" for alias in node.names):
                options = name, f"{name}.__init__", f"{source}.__init__"
                yield next((option for option in options if option in FILES), source)


IMPORTS = {module: set(imports(module)) for module in FILES}


def test_imports_point_down_and_no_estimator_imports_another():
    height = {name: k for k, layer in enumerate(LAYERS) for name in layer}
    height["__init__"] = len(LAYERS)
    pairs = {
        (module.split(".")[1], other.split(".")[1])
        for module, others in IMPORTS.items()
        for other in others & FILES.keys()
    }
    assert ("_tv", "_solvers") in pairs
    assert [(a, b) for a, b in pairs if a != b and height[b] >= height[a]] == []


def test_there_is_no_circle():
    order = list(graphlib.TopologicalSorter(IMPORTS).static_order())  # It raises on a circle.
    assert order.index("torchtvf._spaces.base") < order.index("torchtvf._spaces.resolve")


def test_all_numba_code_is_behind_the_registry():
    inside = {module for module in FILES if module.startswith("torchtvf._backends.numba.")}
    for module in FILES.keys() - inside:
        libraries = {name.split(".")[0] for name in IMPORTS[module]}
        assert not IMPORTS[module] & inside and not libraries & {"numba", "llvmlite"}, module


def test_few_private_modules_lie_loose_at_the_top():
    assert len(list(ROOT.glob("_[!_]*.py"))) <= 3
