"""Warp's kernels against numba's, and what surrounds them: slices, the self-test and fallback.

The solver's own suites run on them too, through the fixture ``device``.
"""

import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import geoopt
import pytest
import torch
import warp as wp

import torchtvf as tvf
from tests.cases import assert_close, normal, tensor
from tests.fused import as_on_a_gpu, poisoned
from tests.operations import count_both_passes
from torchtvf._backends import registry, variants
from torchtvf._backends.variants import Variant, variant_for
from torchtvf._backends.warp import chains, runtime
from torchtvf._solvers.newton import fused

pytestmark = pytest.mark.slow
DEVICES = ["cpu", *(["cuda"] if torch.cuda.is_available() else [])]


def data(space, size, batch=6, n=20):
    shape = (size, size) if space == "spd" else (size,)
    x = normal(batch, 4, *shape).repeat_interleave(n // 4, 1) + normal(batch, n, *shape, seed=1) / 3
    if space == "spd":
        return torch.matrix_exp((x + x.mT) / max(3, 1.5 * size**0.5))
    if space == "sphere":
        return torch.nn.functional.normalize(x + 1.5, dim=-1)
    return x.softmax(-1) if space == "simplex" else x


def everything(y, space, device="cpu"):
    """A fit with every option, and its gradients."""
    shape = y.shape[:2]
    weights, edges = (normal(*shape, seed=2) + 1).relu(), normal(*shape, seed=3).exp()
    edges[0, 4], edges[1, 7] = 0, torch.inf
    lam = tensor([0.02, 0.05, 0, 1e-4, 0.2, 50]).repeat(len(y))[: len(y)]
    inputs = [x.to(device, copy=True).requires_grad_() for x in (y, lam, weights, edges)]
    y, lam, weights, edges = inputs
    t = (torch.arange(shape[1]) * 7 % shape[1]) * 4 // 5
    fit = tvf.fit(y, space, lam, t=t, weights=weights, edge_weights=edges)
    gradients = torch.autograd.grad(fit.values.sin().sum() + fit.objective.sum(), inputs)
    with torch.no_grad():
        warm = tvf.fit(y, space, 2 * lam, t=t, weights=weights, init=fit)
    assert fit.converged.all() and fit.error_bound.max() < 1e-8
    found = fit.jump_mask, warm.jump_mask, fit.values, warm.values, fit.objective, *gradients
    return [x.detach().cpu() for x in found]


def assert_as_numba(found, y, space):
    with registry.using("numba"):
        expected = everything(y, space)
    assert found[0].any() and torch.equal(found[0], expected[0])
    assert torch.equal(found[1], expected[1])
    for pair in zip(found[2:], expected[2:], strict=True):
        assert_close(*pair, 1e-8)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize(
    ("space", "size"),
    [
        *(("euclidean", size) for size in (1, 2, 9, 16, 70)),
        *(("spd", size) for size in (1, 2, 3, 4, 7, 8, 32)),
        *(("sphere", size) for size in (2, 3, 8, 40, 384)),
        *(("simplex", size) for size in (6, 1024)),
    ],
)
def test_jumps_values_and_gradients_are_numbas(space, size, device):
    y = data(space, size, n=20 if size < 32 else 8)
    with as_on_a_gpu():
        assert tvf.backend_for(y.to(device), space) == "warp"
        assert_as_numba(everything(y, space, device), y, space)


@pytest.mark.parametrize("size", [3, 40])
def test_opposite_directions_take_numbas_path(size):
    x = torch.nn.functional.normalize(normal(size).abs().sort(descending=True).values, dim=-1)
    y = torch.stack([x, x, -x, -x])
    with registry.using("numba"):
        expected = tvf.fit(y, "sphere", 0.1, init=y).values
    with as_on_a_gpu():
        assert_close(tvf.fit(y, "sphere", 0.1, init=y).values, expected, 1e-8)
    assert_close(tvf.Sphere().dist(expected[0], x), 0.1)


@pytest.mark.parametrize("unit", [1e-150, 1e150])
def test_large_matrices_and_their_gradients_may_have_any_units(unit):
    found = []
    with as_on_a_gpu():
        for scale in 1, unit:
            y = data("spd", 8, batch=1).requires_grad_()
            values = tvf.fit(y * scale, "spd", 0.05).values / scale
            found.append([values.detach(), *torch.autograd.grad(scale * values.sin().sum(), y)])
    assert_close(found[1][0], found[0][0], 1e-8)
    assert_close(found[1][1] / unit, found[0][1], 1e-8)


def test_the_cpu_fuses_multiplications_as_cuda_does():
    def rest(x: wp.array[wp.float64]):
        x[0] = x[0] * x[0] - x[1]

    x = tensor([1 + 2**-30, 1 + 2**-29])
    kernel = wp.kernel(rest, module="unique", module_options=runtime.OPTIONS)
    wp.launch(kernel, 1, [wp.from_torch(x)], device="cpu")
    assert x[0] == 2**-60


@pytest.mark.parametrize(("space", "size", "batch"), [("spd", 3, 70), ("spd", 8, 18)])
def test_a_large_batch_is_cut_to_the_bound_on_scratch(space, size, batch, monkeypatch):
    """This is in the CPU's own layout, too."""
    sizes, y, variant = [], data(space, size, batch), variant_for(space, size)
    bound = variant.series_per_warp * variants.scratch_per_series(variant, 20, size)
    with registry.using("warp"):
        tvf.backend_for(y, space)
        monkeypatch.setattr(variants, "scratch_budget", lambda device: bound)
        monkeypatch.setattr(runtime, "new_bytes", lambda *x: sizes.append(x[0]) or poisoned(*x))
        found = everything(y, space)
        assert tvf.backend_for(y.repeat_interleave(2, 1), space) == "numba"
    assert len(sizes) >= 9 and max(sizes) <= bound
    assert_as_numba(found, y, space)


def scratch_of(geometry, shape):
    """The bytes that the records of the larger pass take, in a GPU's layout."""
    variant = variant_for(geometry, shape[-1])
    frames = runtime.kernels(variant, "geometry").Frames
    with as_on_a_gpu():
        run = runtime.Launcher(variant, shape, torch.device("cpu"))
    passes = (runtime.kernels(variant, name).Scratch for name in ("forward", "backward"))
    return max(run.size_of(scratch, frames) for scratch in passes)


@pytest.mark.parametrize(
    ("geometry", "size"),
    [("flat", 1), ("flat", 70), ("sphere", 8), ("sphere", 384), ("spd", 3), ("spd", 32)],
)
def test_the_estimate_of_scratch_is_a_close_bound(geometry, size):
    variant = variant_for(geometry, size)
    for n, slack in (1, 2), (200, 1.15):
        actual = scratch_of(geometry, (variant.series_per_warp, n, size))
        estimate = variant.series_per_warp * variants.scratch_per_series(variant, n, size)
        assert actual <= estimate <= slack * actual


def test_the_papers_workload_is_one_slice_of_two_gibibytes():
    shape = 850, 243, 8, 8
    assert scratch_of("spd", shape) <= 2**31
    assert variants.series_per_slice(variant_for("spd", 8), torch.device("cpu"), shape) >= 850


def test_paths_cross_validation_and_the_layer_use_them(monkeypatch):
    y = data("spd", 3, batch=2)
    calls = {
        "fit": lambda: tvf.fit(y, "spd").lam,
        "path": lambda: tvf.fit_path(y, "spd", [0.01, 0.1]).values,
        "folds": lambda: tvf.cross_validate(y, "spd", [0.01, 0.1]).errors,
        "layer": lambda: torch.func.grad(lambda y: tvf.nn.TVDenoise("spd", 0.1)(y).sum())(y),
    }
    with registry.using("numba"):
        expected = [call() for call in calls.values()]
    with as_on_a_gpu():
        tvf.backend_for(y, "spd"), tvf.backend_for(y.flatten(2)[..., :6], "euclidean")
        monkeypatch.setitem(registry.NUMBA._kernels, "denoise", None)
        monkeypatch.setattr("torchtvf._backends.torch.denoise._attempt", None)
        for call, wanted in zip(calls.values(), expected, strict=True):
            assert_close(call(), wanted, 1e-8)


@pytest.mark.parametrize(
    ("space", "size", "batch", "most_backward"),
    [("spd", 3, 200, (300, 6)), ("spd", 8, 8, (400, 10)), ("sphere", 40, 8, (400, 10))],
)
def test_a_batch_takes_few_launches_and_waits(space, size, batch, most_backward):
    y = data(space, size, batch, n=152)
    with registry.using("warp"):
        tvf.backend_for(y, space)
    passes = count_both_passes(y, space, 0.03, fused=True)
    for counts, (steps, waits) in zip(passes, [(300, 12), most_backward], strict=True):
        assert 0 < counts.launches <= steps - counts.total and counts.waits <= waits


def test_debug_mode_checks_every_index():
    """Warp aborts on an overrun, as the last line shows."""
    code = """
import torch, warp
from tests.kernels import test_fused as t
t.runtime.OPTIONS["mode"] = "debug"
for space, size in ("spd", 2), ("spd", 5), ("sphere", 3), ("sphere", 9):
    with t.as_on_a_gpu():
        y = t.data(space, size, n=8)
        t.assert_as_numba(t.everything(y, space), y, space)
print("all within bounds", flush=True)
given = t.chains.Chains(y, y[..., 0].exp(), y[:, :-1, 0] > 0, y[:, :1, 0].exp(), y[:, 0, 0])
t.chains.solve(t.variant_for("sphere", 9), t.chains.Rules(0.1, 0.1, 5), given, None)
"""
    root = Path(__file__).parents[2]
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=root)
    assert "all within bounds" in done.stdout, done.stderr
    assert done.returncode and "Assertion failed" in done.stdout + done.stderr


@pytest.fixture
def untested(monkeypatch):
    monkeypatch.setattr(fused, "_proven", {})
    with registry.using("warp"):
        yield runtime.kernels(Variant("spd", 3), "geometry")
    variants.FAILED.clear()


def break_a_kernel(fault, geometry, monkeypatch):
    Given, Chain, Frames = geometry.Given, geometry.Chain, geometry.Frames
    Points, Vectors = geometry.Points, geometry.Vectors

    def overshoot(given: Given, chain: Chain, frames: Frames, lanes: int, levels: Points):
        lane, b = wp.tid()
        for j in range(lane, levels.shape[1], lanes):
            basis = frames.anchor[b, wp.min(j, chain.count[b])].basis
            levels[b, j] = wp.float64(1.0001) * (basis @ wp.transpose(basis))

    def forget(given: Given, chain: Chain, frames: Frames, lanes: int, grad: Points, out: Vectors):
        lane, b = wp.tid()
        for j in range(lane, chain.count[b] + 1, lanes):
            out[b, j] = chain.residual[b, 0]

    options = {"module": "unique", "enable_backward": False}
    if fault == "a fit":
        monkeypatch.setattr(geometry, "point", wp.kernel(overshoot, **options))
    elif fault == "a gradient":
        monkeypatch.setattr(geometry, "receive", wp.kernel(forget, **options))
    else:
        monkeypatch.setitem(sys.modules, "torchtvf._solvers.newton.fused.trial", None)


@pytest.mark.parametrize("fault", ["a fit", "a gradient", "ModuleNotFoundError"])
def test_a_broken_kernel_warns_once_and_falls_back(fault, untested, monkeypatch):
    break_a_kernel(fault, untested, monkeypatch)
    y = data("spd", 3)
    with pytest.warns(RuntimeWarning, match=f"failed their test on cpu.*{fault}") as caught:
        found = everything(y, "spd")
    assert len(caught) == 1 and caught[0].filename == __file__
    assert tvf.backend_for(y, "spd") == tvf.backend_for(y[..., 0], "euclidean") == "numba"
    assert_as_numba(found, y, "spd")


def test_a_lack_of_memory_is_raised_and_not_held_against_the_kernels(untested):
    y = data("spd", 3)
    lack = mock.patch.object(runtime, "new_bytes", side_effect=torch.OutOfMemoryError("full"))
    with lack, pytest.raises(torch.OutOfMemoryError, match="full"):
        tvf.fit(y, "spd", 0.1)
    assert tvf.backend_for(y, "spd") == "warp"


def test_no_launch_lands_on_the_users_tape():
    with as_on_a_gpu(), wp.Tape() as tape:
        everything(data("spd", 3), "spd")
    assert tape.launches == []


@pytest.mark.parametrize("size", [3, 8])
def test_a_series_left_unsolved_is_solved_again(size, untested, monkeypatch):
    def spoiling(work):
        def run(*args):
            found = work(*args)
            found[0][1] = torch.nan
            found.converged[1] = work is differentiate  # There the NaN alone must be noticed.
            return found

        return run

    y, differentiate = data("spd", size), chains.differentiate
    assert tvf.backend_for(y, "spd") == "warp"
    monkeypatch.setattr(chains, "solve", spoiling(chains.solve))
    monkeypatch.setattr(chains, "differentiate", spoiling(differentiate))
    assert_as_numba(everything(y, "spd"), y, "spd")


@pytest.mark.parametrize("size", [3, 8])
def test_a_series_that_is_not_finite_stops_at_once(size):
    y = data("spd", size, batch=2)
    y[0, 3] *= -1
    weight, free = torch.ones_like(y[..., 0, 0]) / 20, (torch.arange(20) > 0).expand(2, -1)
    given = chains.Chains(y, weight, free, weight[:, :1], weight[:, 0] * 1e-14)
    with runtime.quiet():
        found = chains.solve(
            variant_for("spd", size), chains.Rules(0.1, 1e-4, 50, 1e-9, 1000), given, None
        )
    assert found.converged.tolist() == [False, True] and found.n_iter[0] == 0


@pytest.mark.parametrize(
    ("choice", "names"),
    [
        ("auto", ["numba", "numba", "torch", "numba"]),
        ("warp", ["warp", "numba", "torch", "numba"]),
        ("torch", ["torch", "torch", "torch", "numba"]),
    ],
)
def test_backend_for(choice, names):
    y, scaled = data("euclidean", 3) / 9, geoopt.Scaled(geoopt.PoincareBall(), 2)
    cases = (y, "euclidean"), (y, "circle"), (y, scaled), (tvf.simulate.TREES, "tree")
    with registry.using(choice):
        assert [tvf.backend_for(*case) for case in cases] == names


def test_warp_is_imported_only_when_used():
    code = (
        "import sys, torchtvf; torchtvf.fit([0, 1], 'euclidean', 1); print('warp' in sys.modules)"
    )
    for choice, imported in ("", b"False"), ("warp", b"True"):
        environment = os.environ | {"TORCHTVF_KERNELS": choice}
        assert subprocess.check_output([sys.executable, "-c", code], env=environment).split() == [
            imported
        ]
