import os
import sys
from pathlib import Path

import hypothesis
import matplotlib
import pytest
import torch

from tests.cases import CASES, LARGE, LARGEST, SHARE_THEIR_KERNELS
from tests.fused import as_on_a_gpu, is_covered, takes_large
from torchtvf._backends import registry

hypothesis.settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=6,
    database=None,
    suppress_health_check=list(hypothesis.HealthCheck),
)
hypothesis.settings.load_profile("seeded")

matplotlib.use("agg")

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

CUDA = ["torch on cuda", "warp on cuda"] if torch.cuda.is_available() else []


@pytest.fixture(params=["numba", "torch", "warp", *CUDA])
def device(request):
    """Each back end on the CPU, and those for CUDA where there is one."""
    backend, _, where = request.param.partition(" on ")
    with as_on_a_gpu() if backend == "warp" else registry.using(backend):
        yield where or "cpu"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(params=CASES)
def name(request):
    return request.param


@pytest.fixture
def space(name):
    return CASES[name].space


@pytest.fixture
def shared():
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data in ../shared/data are absent")
    return folder


def pytest_addoption(parser):
    parser.addoption("--largest", action="store_true", help="add the fused kernels' largest sizes")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """The torch path runs once for each set of kernels, and Warp only on what it covers."""
    kept, repeats = [], []
    for item in items:
        given = item.callspec.params if hasattr(item, "callspec") else {}
        if given.get("device") == "torch" or given.get("name") == "own":
            item.add_marker("slow")
        again = given.get("device") == "torch" and given.get("name") in SHARE_THEIR_KERNELS
        again = again and item.path.parent.name != "spaces"
        if str(given.get("device")).startswith("warp"):
            item.add_marker("slow")
            again = not is_covered(given.get("name"), item.path)
        if given.get("name") in LARGE | LARGEST:
            asked = given["name"] in LARGE or config.getoption("largest")
            again = not (asked and takes_large(given.get("device"), item.path))
        (repeats if again else kept).append(item)
    config.hook.pytest_deselected(items=repeats)
    items[:] = kept
