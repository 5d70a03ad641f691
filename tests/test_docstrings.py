"""Every public name explains its arguments and its result, and its example runs."""

import doctest
import inspect
import re

import pytest

import torchtvf as tvf

PUBLIC = {
    f"{module.__name__}.{name}": value
    for module in (tvf, tvf.data, tvf.nn, tvf.simulate)
    for name in module.__all__
    if callable(value := getattr(module, name))
}
PUBLIC["Space.geodesic"] = tvf.Space.geodesic
RESULTS = "Fit FitPath Changes Regimes States GraphFit CrossValidation Comparison"
for kind in (getattr(tvf, name) for name in RESULTS.split()):
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") and method.__module__.startswith("torchtvf"):
            PUBLIC[method.__qualname__] = method


def arguments(value):
    function = vars(value).get("__init__") if inspect.isclass(value) else value
    return set(inspect.signature(function).parameters) - {"self"} if function else set()


@pytest.mark.parametrize("public", PUBLIC)
def test_a_docstring_has_the_arguments_and_the_result(public):
    value = PUBLIC[public]
    text = inspect.getdoc(value)
    explained = set(re.findall(r"^    (\w+): ", text, re.MULTILINE))
    if source := re.search(r"other arguments are those of `(\w+)`", text):
        explained |= arguments(getattr(tvf, source[1], None) or getattr(tvf.data, source[1]))
    assert arguments(value) <= explained
    assert inspect.isclass(value) or "Returns:" in text


@pytest.mark.parametrize("public", PUBLIC)
def test_an_example_runs(public):
    example = doctest.DocTestParser().get_doctest(PUBLIC[public].__doc__, {}, public, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 1 and not failed
