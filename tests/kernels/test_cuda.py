"""What the fused kernels need of CUDA, by its compiler and by stand-ins for a device."""

import contextlib
import shutil
import sys
from types import SimpleNamespace
from unittest import mock

import pytest
import torch
import warp as wp

import torchtvf as tvf
from tests.cases import assert_close, normal
from tests.elsewhere import elsewhere
from tests.kernels import spills
from torchtvf._backends import registry, variants
from torchtvf._backends.variants import variant_for
from torchtvf._backends.warp import runtime
from torchtvf._inputs.placement import solving_device
from torchtvf._solvers.newton import fused

pytestmark = pytest.mark.slow
GIB = 2**30


@pytest.mark.skipif(sys.platform == "darwin", reason="Warp has no CUDA compiler there")
@pytest.mark.parametrize("name", spills.MODULES)
@pytest.mark.parametrize("variant", spills.VARIANTS, ids=str)
def test_they_compile_and_hardly_spill(variant, name):
    found = spills.recorded(variant, name) or spills.measure(variant, name)
    assert list(found) == ["sm_75", "sm_80", "sm_90"] and max(found.values()) <= 256


def test_any_change_to_the_kernels_or_their_compiler_voids_the_record(tmp_path, monkeypatch):
    shutil.copytree(spills.SOURCE, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(spills, "SOURCE", tmp_path)
    digests = {spills.digest()}
    with (tmp_path / "denoise.py").open("a") as file:
        file.write("SLACK = ZERO\n")
    digests.add(spills.digest())
    monkeypatch.setitem(runtime.OPTIONS, "fast_math", True)
    digests.add(spills.digest())
    monkeypatch.setattr(wp, "__version__", "0")
    digests.add(spills.digest())
    assert len(digests) == 4 and spills.recorded(spills.VARIANTS[0], "forward") is None


@contextlib.contextmanager
def a_gpu(free=40 * GIB, cached=0):
    with (
        elsewhere("cuda") as device,
        registry.using("auto"),
        mock.patch.object(torch.cuda, "mem_get_info", return_value=(free, 80 * GIB)),
        mock.patch.object(torch.cuda, "memory_reserved", return_value=cached + GIB),
        mock.patch.object(torch.cuda, "memory_allocated", return_value=GIB),
        mock.patch.object(torch, "get_num_threads", return_value=256),
    ):
        yield device


@pytest.mark.parametrize(
    ("shape", "space", "stays"),
    [
        ((1000, 150, 3, 3), tvf.SPD(), True),
        ((8, 16, 50, 200), tvf.Wasserstein(), True),
        ((200, 50, 8), tvf.Simplex(), True),
        ((850, 243, 8, 8), tvf.SPD(), True),
        ((8, 150, 32, 32), tvf.SPD(), True),
        ((8, 150, 384), tvf.Sphere(), True),
        ((8, 150, 1024), tvf.Simplex(), True),
        ((4, 150, 3, 3), tvf.SPD(), False),
        ((4, 150, 8, 8), tvf.SPD(), False),
        ((200, 50, 33, 33), tvf.SPD(), False),
        ((200, 50, 1025), tvf.Sphere(), False),
        ((128, 100_000, 3, 3), tvf.SPD(), False),  # Every solver takes 37 of these at a time.
    ],
)
def test_a_batch_of_many_threads_stays_on_its_gpu(shape, space, stays, monkeypatch):
    with a_gpu() as device:
        y = torch.empty(1, device=device).expand(shape)
        assert (solving_device(y, space, by_newton=True) == device) == stays
        assert solving_device(y, space).type == "cpu"
        monkeypatch.setattr(variants, "_is_installed", lambda: False)
        assert solving_device(y, space, by_newton=True).type == "cpu"


@pytest.mark.parametrize(("free", "cached", "stays"), [(2, 0, False), (16, 0, True), (2, 14, True)])
def test_long_series_stay_only_if_free_memory_holds_enough_of_them(free, cached, stays):
    with a_gpu(free * GIB, cached * GIB) as device:
        y = torch.empty(1, device=device).expand(128, 20_000, 3, 3)
        assert (solving_device(y, tvf.SPD(), by_newton=True) == device) == stays
        assert (variants.variant_on(device, "spd", y.shape) is not None) == stays


@pytest.mark.parametrize(
    ("driver", "capability", "cause"),
    [
        (None, (8, 0), "no NVIDIA driver"),
        ((12, 4), (8, 0), "driver is for CUDA 12.4, and Warp needs one for CUDA 13"),
        ((13, 0), (7, 0), "this GPU is sm_70, and they need sm_75"),
    ],
)
def test_where_warp_cannot_run_the_cause_is_told_and_the_work_moves(
    driver, capability, cause, monkeypatch
):
    monkeypatch.setattr(fused, "_proven", {})
    monkeypatch.setattr(wp, "get_cuda_toolkit_version", lambda: (13, 0))
    monkeypatch.setattr(wp, "get_cuda_driver_version", lambda: driver)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)
    y = normal(128, 4, 3)
    expected = tvf.fit(y, "euclidean", 0.1).values
    try:
        with a_gpu() as device:
            with pytest.warns(RuntimeWarning, match=f"failed their test on cuda:0.*{cause}"):
                found = tvf.fit(y.to(device), "euclidean", 0.1).values
            assert found.is_cuda and tvf.backend_for(y.to(device), "euclidean") == "numba"
    finally:
        variants.FAILED.clear()
    assert_close(found, expected)


@pytest.fixture
def two_gpus(monkeypatch):
    """As Warp does, a launch and a new stream make their device the current one."""
    state = SimpleNamespace(current=0, handle=7, launches=[])

    def exchange(index):
        previous, state.current = state.current, index
        return previous

    def wrap(stream):
        state.current = 1
        return object()

    def launch(kernel, grid, arguments, device, stream, **options):
        state.current = device.index
        state.launches.append(stream)

    monkeypatch.setattr(runtime, "_streams", {})
    monkeypatch.setattr(torch.cuda, "_exchange_device", exchange)
    monkeypatch.setattr(torch.cuda, "_maybe_exchange_device", exchange)
    monkeypatch.setattr(
        torch.cuda, "current_stream", lambda device: SimpleNamespace(cuda_stream=state.handle)
    )
    monkeypatch.setattr(wp, "device_from_torch", lambda device: device)
    monkeypatch.setattr(wp, "stream_from_torch", wrap)
    monkeypatch.setattr(wp, "launch", launch)
    return state


def launch_on_the_second():
    runtime.Launcher(variant_for("spd", 3), (4, 10, 3, 3), torch.device("cuda:1")).each_series(None)


def test_the_users_device_stays_current(two_gpus):
    launch_on_the_second()
    assert len(two_gpus.launches) == 1 and two_gpus.current == 0


def test_each_stream_has_one_wrapper(two_gpus):
    for two_gpus.handle in 7, 8, 7:
        launch_on_the_second()
    first, other, again = two_gpus.launches
    assert first is again and first is not other


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="it needs two GPUs")
def test_a_fit_on_a_second_gpu_and_a_stream_of_its_own():
    y = normal(128, 20, 3)
    with registry.using("warp"), torch.cuda.stream(torch.cuda.Stream("cuda:1")):
        torch.cuda.set_device(0)
        found = tvf.fit(y.to("cuda:1"), "euclidean", 0.1).values.cpu()
        assert torch.cuda.current_device() == 0
    assert_close(found, tvf.fit(y, "euclidean", 0.1).values)
