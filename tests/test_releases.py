"""What a release stored opens, whole, by pickle and by torch.load."""

import io
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch

import torchtvf as tvf
from tests.stored.make import facts

ARCHIVES = {path.stem: zipfile.ZipFile(path) for path in Path(__file__).parent.glob("stored/*.zip")}
FACTS = {release: pickle.loads(files.read("facts.pkl")) for release, files in ARCHIVES.items()}
LOADERS = {"pkl": pickle.loads, "pt": lambda data: torch.load(io.BytesIO(data), weights_only=True)}


def assert_same(found, expected):
    """A later release may offer more, and may compute to another round-off."""
    if isinstance(expected, dict):
        for key, part in expected.items():
            assert_same(found[key], part)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_same(*pair)
    elif isinstance(expected, np.ndarray) and expected.dtype.kind == "f":
        np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12, strict=True)
    else:
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("way", LOADERS)
@pytest.mark.parametrize(("release", "what"), [(key, what) for key in FACTS for what in FACTS[key]])
def test_it_opens_and_says_what_it_said(release, what, way):
    value = LOADERS[way](ARCHIVES[release].read(f"{what}.{way}"))
    found, expected = facts(value), FACTS[release][what]
    if isinstance(value, tvf.Changes) and "gap" in expected:  # No file held it: it is an estimate.
        assert np.abs(found["gap"] - expected["gap"]).max() <= 1
        found["gap"] = expected["gap"]
    assert_same(found, expected)


def test_a_pickle_imports_what_it_needs():
    """This one starts with a private path, in a process that has not imported the package."""
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer)[1].first)"
    stored = ARCHIVES["817c8f8"].read("segments.pkl")
    assert subprocess.check_output([sys.executable, "-c", code], input=stored).strip() == b"3"
