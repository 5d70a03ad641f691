"""Sphinx's settings. The source folder is the project's root, so links work in plain files too."""

import inspect
from pathlib import Path

import torchtvf

# The sidebar. It is kept here, so that no page holds a directive.
NAVIGATION = {
    "Start": ["docs/introduction", "notebooks/quick-start"],
    "Your data": ["docs/data", "docs/recipes", "docs/spaces", "docs/own-space"],
    "Each call": [
        f"docs/{name}"
        for name in ("changes", "fitting", "regression", "bands", "images", "plots", "training")
    ],
    "Notebooks": [
        f"notebooks/{name}"
        for name in ("connectivity", "mortality", "wages", "trees", "images", "training")
    ],
    "Reference": ["docs/api", "docs/simulations", "docs/performance"],
    "Contributors": ["CONTRIBUTING", "docs/architecture", "docs/algorithms"],
}
MODULES = torchtvf, torchtvf.data, torchtvf.nn, torchtvf.simulate
# What a class inherits from these is documented by their own libraries.
FOREIGN = ("torch.", "geoopt.", "builtins", "collections.")

project, release = "torchtvf", torchtvf.__version__
root_doc = "README"
include_patterns = ["*.md", "docs/*.md", "docs/pictures/*", "notebooks/*.ipynb"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "torchtvf", False
myst_heading_anchors = 3
nb_execution_mode = "off"  # Notebooks keep their outputs, and the tests hold those current.
nb_mime_priority_overrides = [("html", "text/html", None)]  # Tables read better as text.
default_role = "py:obj"
highlight_language = "none"
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_ivar = True


def navigation():
    for caption, pages in NAVIGATION.items():
        entries = "\n".join(pages)
        yield f"```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```"


def own_members(kind):
    if kind is not torchtvf.Space and issubclass(kind, torchtvf.Space):
        return ["dist", "geodesic"] if kind is torchtvf.TreeSpace else []
    bases = [base for base in kind.__mro__ if not base.__module__.startswith(FOREIGN)]
    members = {name: member for base in reversed(bases) for name, member in vars(base).items()}
    return [
        name
        for name, member in members.items()
        if not name.startswith("_")
        and (inspect.isroutine(member) or isinstance(member, property))
        and member.__doc__
    ]


def reference():
    """Every public name, from its docstring."""
    for module in MODULES:
        yield f"## `{module.__name__}`\n\n```{{eval-rst}}\n.. currentmodule:: {module.__name__}"
        values = {name: getattr(module, name) for name in module.__all__}
        for name, value in values.items():
            if inspect.isfunction(value):
                yield f".. autofunction:: {name}"
        for name, value in values.items():
            if inspect.isclass(value):
                members = ", ".join(own_members(value))
                options = f"\n   :members: {members}" if members else ""
                yield f".. autoclass:: {name}{options}"
        yield "```"


def complete(app, page, source):
    if page == root_doc:
        source[0] = "\n\n".join([source[0], *navigation()])
    if page == "docs/api":
        source[0] = "\n\n".join([source[0], *reference()])


def write_index(app, error):
    redirect = f'<!doctype html><meta http-equiv="refresh" content="0; url={root_doc}.html">'
    Path(app.outdir, "index.html").write_text(redirect, "utf-8")


def setup(app):
    app.connect("source-read", complete)
    app.connect("build-finished", write_index)
