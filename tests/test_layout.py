"""Imports point one way, as docs/architecture.md says."""

import ast
import importlib.util
from pathlib import Path

import torchtvf

LAYERS = [
    "_warnings",
    "_containers",
    "_arrays",
    "_progress",
    "_stored",
    "_cells",
    "_table",
    "_kernels",
    "_spaces",
    "_inputs",
    "data",
    "_plot",
    "_results",
    "_solvers",
    "_check",
    "_mean",
    "_changes",
    "_graphs",
    "_sequences",
    "simulate",
    "nn",
]


def test_imports_point_down():
    root, upward = Path(torchtvf.__file__).parent, []
    for file in set(root.rglob("*.py")) - {root / "__init__.py"}:
        parts = file.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                layer = importlib.util.resolve_name(
                    name, ".".join(["torchtvf", *parts[:-1]])
                ).split(".")[1]
                if LAYERS.index(layer) > LAYERS.index(parts[0]):
                    upward.append((file.name, layer))
    assert upward == []
