"""Every public call on a stand-in for CUDA and MPS: it runs, and gives what the CPU gives."""

import copy
import datetime as dt
import inspect
import itertools
from types import SimpleNamespace

import geoopt
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import SPACES, at_precision, normal, series
from tests.elsewhere import DEVICE, DeviceError, elsewhere, side, tensors_in
from torchtvf import data, nn, simulate
from torchtvf._backends import registry
from torchtvf._inputs import placement
from torchtvf._solvers import driver

pytestmark = pytest.mark.filterwarnings("ignore::torchtvf.ConvergenceWarning")


@pytest.fixture(params=["cuda", "cuda, small work on the host", "mps"])
def kind(request, monkeypatch):
    monkeypatch.setattr(registry, "_choice", "numba")  # Warp cannot run on a stand-in.
    if request.param == "cuda":
        monkeypatch.setattr(placement, "ENTRIES_PER_THREAD", 0)
    return request.param.split(",")[0]


class Inputs(SimpleNamespace):
    """``on(x)`` puts a tensor on the device. The results are made when first asked for."""

    def __init__(self, device):
        super().__init__(device=device, made={})
        self.y = self.on(normal(12, 2) / 9 + (torch.arange(12) >= 6)[:, None])
        self.t, self.w = self.on(torch.arange(12).flip(0)), self.on(torch.arange(12) % 5 > 0)
        self.given = {"t": self.t, "weights": self.w}
        self.grid = self.on(torch.arange(3.0))

    def on(self, x):
        inexact = x.is_floating_point() or x.is_complex()
        return (at_precision(x, torch.float32) if inexact else x).to(self.device)

    def __getattr__(self, name):
        if name not in self.made:
            self.made[name] = CALLS[name](self)
        return self.made[name]


def gradient(function, x):
    x = x.clone().requires_grad_()
    return torch.autograd.grad(function(x).real.square().sum(), x)[0]


def drawn(figure):
    return len(figure.axes)


E, FEW = "euclidean", {"max_iter": 2}
TREES = [simulate.TREES[0]] * 3 + [simulate.TREES[1]] * 3

# A public name, or "Class.member", and a call of it. Words after a space mark a further case.
CALLS = {
    "fit": lambda c: tvf.fit(c.y, E, c.on(torch.tensor(0.1)), **c.given),
    "fit of integers": lambda c: tvf.fit(c.t // 6, E, 0.1, weights=c.t + 1),
    "fit of booleans": lambda c: tvf.fit(c.t > 5, E, 0.1, weights=c.w),
    "fit for a count": lambda c: tvf.fit(c.y[4:8], E, n_jumps=c.on(torch.tensor(0))),
    "fit at a list of times": lambda c: tvf.fit(c.y, E, 0.1, t=list(c.t)),
    "fit of a list": lambda c: tvf.fit(list(c.y), E, 0.1, weights=list(c.w), init=c.y),
    "fit with host arguments": lambda c: tvf.fit(c.y, E, 0.1, t=range(12), weights=[1] * 12),
    "fit of trees": lambda c: tvf.fit(
        TREES, "tree", 0.1, t=c.t[:6], weights=c.w[:6]
    ).jumps.tolist(),
    "fit with options": lambda c: gradient(
        lambda a: tvf.fit(c.y, E, 0.1, huber=c.grid[1] / 9, edge_weights=a, **c.given).values,
        c.y[:, 0].abs(),
    ),
    "fit of a curve": lambda c: tvf.fit(c.y, E, 0.1, order=2, **c.given),
    "fit of a curved curve": lambda c: gradient(
        lambda y: (
            tvf.fit(torch.stack([y.cos(), y.sin()], 1), "sphere", 0.1, order=2, huber=0.1).values
        ),
        c.y[:, 0],
    ),
    "Fit.order": lambda c: (
        (curve := getattr(c, "fit of a curve")).order,
        (curve.refit(), curve.predict(c.grid - 0.5), curve.jump_sizes, curve.resample(2)),
    ),
    "Fit.huber": lambda c: tvf.fit(c.y, E, 0.1, huber="auto").huber,
    "Fit.predict linearly": lambda c: c.fit.predict(c.grid + 4.5, "linear"),
    "fit_image": lambda c: tvf.fit_image(c.y.view(3, 4, 2), E, 0.1, mask=c.w.view(3, 4), tol=1e-2),
    "fit_graph": lambda c: tvf.fit_graph(c.y, c.t.view(6, 2), E, 0.1, edge_weights=c.t[:6], **FEW),
    "GraphFit.plot": lambda c: (drawn(c.fit_image.plot()), drawn(c.fit_graph.plot(c.y))),
    "nn.TVDenoiseImage": lambda c: gradient(nn.TVDenoiseImage(E, 0.1, tol=1e-2), c.y.view(3, 4, 2)),
    "fit_path": lambda c: tvf.fit_path(c.y, E, c.grid / 9, **c.given),
    "lambda_max": lambda c: tvf.lambda_max(c.y, E, **c.given),
    "cross_validate": lambda c: tvf.cross_validate(c.y, E, c.grid[1:] / 9, folds=2, **c.given),
    "compare_solvers": lambda c: tvf.compare_solvers(c.y, E, 0.1, **FEW, **c.given),
    "detect": lambda c: tvf.detect(c.y, E, n_jumps=c.on(torch.tensor(1)), **c.given),
    "detect automatically": lambda c: tvf.detect(c.y, E),
    "detect at a penalty": lambda c: tvf.detect(c.y, E, penalty=c.grid[1] / 9),
    "detect backward": lambda c: gradient(lambda y: tvf.detect(y, E, n_jumps=1).values, c.y),
    "frechet_mean": lambda c: tvf.frechet_mean(c.y, E, weights=c.w),
    "loss": lambda c: gradient(lambda p: tvf.loss(p, 2 * c.y, E, 0.1, **c.given), c.y),
    "total_variation": lambda c: tvf.total_variation(c.y, E, **c.given),
    "backend_for": lambda c: tvf.backend_for(c.y, E) in ("numba", "torch"),
    "check_space": lambda c: tvf.check_space(E, c.y),
    "Fit.values": lambda c: c.fit.values,
    "GraphFit.values": lambda c: tvf.fit_image(c.y[None], E, 0.1, channels_first=True).values,
    "nn.TVDenoise of a spoilt batch": lambda c: gradient(
        lambda y: nn.TVDenoise(E, 0.1, nan_policy="propagate")(torch.stack([y, y + torch.inf]))[0],
        c.y,
    ),
    "Fit.n_jumps": lambda c: c.fit.n_jumps,
    "Fit.jumps": lambda c: c.fit.jumps,
    "Fit.jump_times": lambda c: c.fit.jump_times.tolist(),
    "Fit.jump_sizes": lambda c: c.fit.jump_sizes,
    "Fit.segments": lambda c: repr(c.fit.segments()),
    "Fit.predict": lambda c: (c.fit.predict(c.grid), c.fit.predict([2.5], "nearest")),
    "Fit.refit": lambda c: c.fit.refit(),
    "Fit.resample": lambda c: (c.fit.resample(2, gap=1), c.detect.resample(2)),
    "Fit.confidence_radius": lambda c: c.fit.confidence_radius(0.5, draws=3, gap="auto"),
    "Fit.plot with a band": lambda c: drawn(c.fit.plot(band=0.5)),
    "Fit.plot": lambda c: drawn(c.fit.plot()),
    "FitPath.hierarchy": lambda c: (c.fit_path.hierarchy, c.fit_path[1], c.fit_path[c.t[-2:]]),
    "FitPath.plot": lambda c: drawn(c.fit_path.plot()),
    "Changes.jump_intervals": lambda c: c.detect.jump_intervals(),
    "Changes.segments": lambda c: repr(c.detect.segments()),
    "Changes.plot": lambda c: drawn(c.detect.plot()),
    "Changes.drifts": lambda c: c.detect.drifts,
    "Changes.gap": lambda c: c.detect.gap,
    "Changes.p_values": lambda c: c.detect.p_values.tolist(),
    "Changes.explain": lambda c: [row.what for row in c.detect.explain()],
    "detect with a model": lambda c: gradient(
        lambda y: tvf.detect(y, E, trend=True, period=3, standardize=True, **c.given).values, c.y
    ),
    "Changes.cycle": lambda c: tvf.detect(c.y.exp(), "simplex", period=[3, 4], **c.given).cycle,
    "Changes.velocities": lambda c: tvf.detect(c.y, E, n_jumps=1, trend=True).velocities,
    "Changes.predict": lambda c: tvf.detect(c.y, E, trend=True, period=3, **c.given).predict(
        c.grid + 0.5, "linear", cycle=True
    ),
    "detect on a calendar": lambda c: tvf.detect(
        c.y, E, period=[2, dt.timedelta(7)], t=pd.bdate_range("2021-03-22", periods=12, tz="CET")
    ),
    "Changes.segments of scalars": lambda c: repr(tvf.detect(c.y[:, 0], E, trend=True).segments())[
        -5:
    ],
    "detect with a curved trend": lambda c: tvf.detect(
        c.y.exp(), "simplex", n_jumps=1, trend=True
    ).predict(c.grid + 0.5),
    "detect_signal": lambda c: tvf.detect_signal(
        c.on(normal(99, 2) * torch.arange(99)[:, None].div(50).floor().add(0.1)), lags=1, window=9
    ),
    "Regimes.n_jumps": lambda c: (c.detect_signal.n_jumps, c.detect_signal.covariances),
    "Regimes.jump_times": lambda c: c.detect_signal.jump_times.tolist(),
    "Regimes.segment_ids": lambda c: c.detect_signal.segment_ids,
    "Regimes.jump_intervals": lambda c: c.detect_signal.jump_intervals(),
    "Regimes.segments": lambda c: [row.stop for row in c.detect_signal.segments()],
    "Regimes.explain": lambda c: c.detect_signal.explain()[0].what,
    "Regimes.n_missing": lambda c: c.detect_signal.n_missing,
    "Regimes.states": lambda c: (c.detect_signal.states().labels, c.detect_signal.states(1).means),
    "detect_signal of any change": lambda c: tvf.detect_signal(
        c.on(normal(200, 2) + 9 * (torch.arange(200)[:, None] > 99)), features="all"
    ),
    "detect_signal by a function": lambda c: tvf.detect_signal(
        c.on(normal(99, 2)), features=lambda x: x.mean(1), n_jumps=1
    ),
    "Changes.states": lambda c: c.detect.states().labels,
    "States.n_states": lambda c: c.detect.states().n_states,
    "States.values": lambda c: c.detect.states(2).values,
    "States.covariances": lambda c: c.detect_signal.states().covariances,
    "States.means": lambda c: c.detect_signal.states().means,
    "States.transitions": lambda c: (c.detect.states(2).transitions, c.detect.states(2).jumps),
    "States.summary": lambda c: repr(c.detect.states(2).summary()),
    "States.plot": lambda c: drawn(c.detect.states().plot()),
    "Regimes.plot": lambda c: drawn(c.detect_signal.plot()),
    "data.sliding_covariance debiased": lambda c: data.sliding_covariance(c.y, 6, debias=True),
    "CrossValidation.gap": lambda c: tvf.cross_validate(c.y, E, [0.1], gap="auto").gap,
    "CrossValidation.plot": lambda c: drawn(c.cross_validate.plot()),
    "Comparison.plot": lambda c: drawn(c.compare_solvers.plot()),
    "nn.TVDenoise": lambda c: nn.TVDenoise(E, 0.1, learn_lam=True).to(c.device)(c.y, c.w),
    "nn.TVDenoise left on the host": lambda c: gradient(nn.TVDenoise(E, 0.1), c.y),
    "nn.TVFrechetLoss": lambda c: nn.TVFrechetLoss(E, 0.1).to(c.device)(c.y, 2 * c.y, c.w),
    "data.sliding_covariance": lambda c: data.sliding_covariance(c.y, 6, shrinkage=0.1),
    "data.sliding_covariance of integers": lambda c: data.sliding_covariance(c.t[:, None], 6),
    "data.directions_from_latlon": lambda c: data.directions_from_latlon(c.grid, c.t[:3]),
    "data.latlon_from_directions": lambda c: data.latlon_from_directions(c.grid / 5**0.5),
    "data.sliding_cross_spectrum": lambda c: data.sliding_cross_spectrum(c.y, 8, band=(0, 0.5)),
    "data.window_times": lambda c: data.window_times(c.t, 4),
    "data.quantiles_from_samples": lambda c: data.quantiles_from_samples(c.y.T, 5),
    "data.quantiles_from_samples ragged": lambda c: data.quantiles_from_samples([c.t, c.t[:5]], 5),
    "data.quantiles_from_histograms": lambda c: data.quantiles_from_histograms(c.t[:2], c.grid, 5),
    "data.quantiles_from_densities": lambda c: data.quantiles_from_densities(c.t[:3], c.grid, 5),
    "data.densities_from_quantiles": lambda c: data.densities_from_quantiles(c.grid, c.grid),
    "simulate.rise": lambda c: simulate.rise(c.fit, lambda t: torch.stack([t, t], 1), points=9),
    "simulate.spd": lambda c: simulate.spd(4).truth(c.grid / 2),
    "simulate.wasserstein": lambda c: simulate.wasserstein(4, "II", m=3).truth(c.grid / 2),
    "simulate.trees": lambda c: [len(simulate.trees(4, s).truth(c.grid / 2)) for s in (1, 2)],
    "Wasserstein": lambda c: tvf.Wasserstein((c.grid + 1) / 4).dist(c.grid, 2 * c.grid),
    "TreeSpace": lambda c: str(tvf.TreeSpace().geodesic(TREES[0], TREES[3], c.grid / 2)),
}
TAKE_NO_TENSOR = {
    "ConvergenceWarning",
    "Tree",
    "data.read_life_table",
    "data.read_trees",
    "simulate.Simulation",
    "simulate.TREES",
}


def public_names():
    for name in tvf.__all__:
        value = getattr(tvf, name)
        if inspect.ismodule(value):
            yield from (f"{name}.{member}" for member in value.__all__)
        elif any(isinstance(value, type) and isinstance(x, value) for x in SPACES.values()):
            continue  # The tests of every space, below, cover it.
        elif name in TAKE_NO_TENSOR or not isinstance(value, type) or name == "TreeSpace":
            yield name
        else:
            yield from members(value) or [name]


def members(kind):
    """Those that are ours. What every step function inherits counts once, as `Fit`'s."""
    for base in kind.__mro__:
        if base.__module__.startswith("torchtvf"):
            owner = base.__name__ if base.__name__ in tvf.__all__ else "Fit"
            owner = "Changes" if base.__name__ == "Detected" else owner
            yield from (f"{owner}.{name}" for name in vars(base) if not name.startswith("_"))


def test_every_public_name_has_a_case():
    assert set(public_names()) - set(CALLS) - TAKE_NO_TENSOR == set()


def contents(result):
    """The tensors and plain values of a result. Printing it must work too."""
    if isinstance(result, list | tuple):
        return [x for part in result for x in contents(part)]
    if isinstance(result, tvf.Comparison):
        repr(result)
        return contents([(run.fit, run.gap, run.distance) for run in result.values()])
    if isinstance(result, tvf.Fit | tvf.Changes):
        repr(result)
        return [result.values, result.jump_mask, result.segment_ids, result.objective]
    if isinstance(result, tvf.Regimes):
        return [repr(result), result.jumps, result.means, result.covariances, result.drifts]
    if isinstance(result, tvf.GraphFit):
        return [repr(result)[:20], result.values.nan_to_num(), result.regions, result.objective]
    if isinstance(result, tvf.CrossValidation):
        return [repr(result), *vars(result).values()]
    return [result]


def assert_as_on_the_cpu(call, kind, inputs=Inputs):
    expected = contents(call(inputs("cpu")))
    with elsewhere(kind) as device:
        found = contents(call(inputs(device)))
    assert all(side(x) == DEVICE for x in tensors_in(found))
    for got, wanted in zip(found, expected, strict=True):
        if isinstance(got, torch.Tensor):
            torch.testing.assert_close(got.cdouble(), wanted.cdouble(), rtol=1e-4, atol=1e-4)
        else:
            assert got == wanted


SHARED = {}


def shared_inputs(device):
    return SHARED.setdefault((str(device), placement.ENTRIES_PER_THREAD), Inputs(device))


@pytest.mark.parametrize("case", CALLS)
def test_a_public_call_stays_on_its_device(case, kind):
    assert_as_on_the_cpu(lambda c: getattr(c, case), kind, shared_inputs)


@pytest.mark.parametrize(
    ("limit", "compiled", "moves"), [(2**20, True, True), (1, True, False), (2**20, False, False)]
)
def test_small_work_goes_to_the_host_and_comes_back(limit, compiled, moves, monkeypatch):
    def watched(solver, problem, *rest, real=driver.solve):
        places.append(problem.y.is_cpu)
        return real(solver, problem, *rest)

    places, y = [], series("affine").requires_grad_()
    expected = torch.autograd.grad(tvf.fit(y, "spd", 0.1).values.sum(), y)[0]
    monkeypatch.setattr(placement, "ENTRIES_PER_THREAD", limit)
    monkeypatch.setattr(registry, "_choice", "numba" if compiled else "torch")
    monkeypatch.setattr(driver, "solve", watched)
    with elsewhere("cuda") as device:
        x = y.detach().to(device).requires_grad_()
        result = tvf.fit(x, "spd", 0.1)
        slope = torch.autograd.grad(result.values.sum(), x)[0]
        assert all(part.is_cuda for part in (result.values, result.jump_times, slope))
    assert places == [moves]
    torch.testing.assert_close(slope, expected)


def operations(space, y):
    x, z = y[:-1], y[1:]
    u = space.logmap(x, z)
    moved = space.expmap(x, u / 2), space.geodesic(x, z, 0.3), space.projx(x)
    tangents = space.transp(x, z, u), space.proju(x, u), space.egrad2rgrad(x, u)
    return space.dist(x, z), space.inner(x, u), u, *moved, *tangents


def test_every_space_stays_on_its_device(name, space, kind):
    def call(c):
        y = c.on(points)
        found = tvf.detect(y, space, n_jumps=1)
        slope = gradient(lambda x: tvf.fit(x, space, 0.3, tol=1e-6).values, y)
        return operations(space, y), found, found.jump_sizes, slope

    points = series(name, n=4)
    assert_as_on_the_cpu(call, kind)


FOREIGN = {
    "ball": (geoopt.PoincareBall(0.7), lambda x: x / 9),
    "scaled": (geoopt.Scaled(geoopt.Lorentz(), 2), lambda x: geoopt.Lorentz().projx(x / 3)),
    "subsphere": (
        geoopt.Sphere(torch.eye(3)[:, :2]),
        lambda x: torch.nn.functional.normalize((x + 3) * torch.tensor([1, 1, 0]), dim=-1),
    ),
}


@pytest.mark.parametrize(("which", "moved"), list(itertools.product(FOREIGN, [False, True])))
def test_a_geoopt_manifold_may_be_on_either_device(which, moved, kind):
    def call(c):
        space = copy.deepcopy(manifold).to(c.device) if moved else manifold
        y = c.on(points)
        result = tvf.fit(y, space, 0.01, max_iter=1)
        own = result.space.dist(y[0], y[1])
        return result, result.jump_sizes, own, tvf.loss(y, y.flip(0), space, 0.1)

    manifold, onto = FOREIGN[which]
    points = onto(normal(3, 3))
    assert_as_on_the_cpu(call, kind)


@pytest.mark.parametrize("make", [simulate.spd, simulate.wasserstein, simulate.trees])
def test_a_seed_means_the_same_on_any_default_device(make, kind):
    expected = make(5, "II")
    with elsewhere(kind, default=True):
        found = make(5, "II")
        assert found.t.is_cpu == (kind == "mps")
        assert simulate.rise(tvf.fit(found.y, found.space, 0, t=found.t), found.truth, points=3) > 0
    assert str(found.y) == str(expected.y) and torch.equal(found.t, expected.t)


class Careless(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.clone()

    @staticmethod
    def backward(ctx, grad):
        return grad * torch.ones(3)


@pytest.mark.parametrize(
    "fault",
    [
        lambda x: x + torch.arange(3),
        lambda x: x.sin() * torch.from_numpy(x.numpy(force=True)),
        lambda x: torch.stack([x[0], torch.tensor(1.0)]),
        lambda x: torch.ones(3)[x.long()],
        lambda x: torch.zeros(()).add_(x[0]),
        lambda x: x.cpu() - x,
        lambda x: x[1:].numpy(),
        lambda x: x.double(),
        lambda x: gradient(Careless.apply, x),
    ],
)
def test_the_stand_in_refuses_what_a_device_would(fault):
    fault(torch.ones(3))
    with elsewhere("mps") as device, pytest.raises(DeviceError):
        fault(torch.ones(3, device=device))
