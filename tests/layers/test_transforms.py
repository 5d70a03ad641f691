"""Under each of PyTorch's transforms, a module gives what it gives in eager mode."""

import copy
import io
import subprocess
import sys
import warnings
from unittest import mock

import geoopt
import pytest
import torch
from torch import func

import torchtvf as tvf
from tests.cases import SPACES, HalfSpace, assert_close, coordinates, normal, series
from tests.curves.data import smooth
from torchtvf._tv.layers.operators import _packed
from torchtvf._tv.layers.samples import Call

KINDS = ["series", "image", "loss", "image loss", "curve", "curve loss"]
MAIN_SPACES = ["euclidean", "affine", "sphere", "wasserstein"]
each_module = pytest.mark.parametrize("kind", KINDS)
main_spaces = pytest.mark.parametrize("name", MAIN_SPACES)


class Model(torch.nn.Module):
    """A parameter, then a module of each kind."""

    def __init__(self, kind, name, **options):
        super().__init__()
        self.kind, space = kind, SPACES[name]
        self.gain = torch.nn.Parameter(torch.tensor(1.1).double())
        options |= {"order": 2} if "curve" in kind else {}
        if kind in ("series", "curve"):
            self.module = tvf.nn.TVDenoise(space, 0.05, learn_lam=True, **options)
        elif kind == "image":
            self.module = tvf.nn.TVDenoiseImage(space, 0.02, learn_lam=True, tol=1e-9, **options)
        else:
            dims = 2 if "image" in kind else 1
            self.module = tvf.nn.TVFrechetLoss(space, 0.05, reduction="none", dims=dims, **options)
        self.double()

    def forward(self, y, other, weights):
        points = (y, other) if "loss" in self.kind else (y,)
        return self.module(*points, weights**self.gain)


def inputs(kind, name, batch=3, n=12):
    points = [series(name, batch, n=n, seed=seed) for seed in (0, 1)]
    if "curve" in kind:  # Through steps, a curve's quantiles would cross.
        points = [smooth(name, batch, n=n, seed=seed) for seed in (0, 1)]
    given = *points, normal(batch, n).exp()
    return tuple(x.unflatten(1, (-1, 3)).clone() if "image" in kind else x for x in given)


def score(output):
    return torch.view_as_real(output).sin().sum() if output.is_complex() else output.sin().sum()


def values_and_gradients(run, model, given):
    y = given[0].clone().requires_grad_()
    output = run(y, *given[1:])
    trained = [x for x in model.parameters() if x.requires_grad]
    return output.detach(), *torch.autograd.grad(score(output), [y, *trained])


def assert_as_eager(run, model, given, owner=None):
    found = values_and_gradients(run, owner or model, given)
    for pair in zip(found, values_and_gradients(model, model, given), strict=True):
        assert_close(*pair)
    assert found[1].abs().max() > 1e-3


@pytest.fixture(autouse=True)
def fresh_compiler():
    torch.compiler.reset()


@each_module
@main_spaces
def test_it_compiles_whole_at_changing_lengths(kind, name):
    model = Model(kind, name)
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    for n in 12, 15:
        assert_as_eager(compiled, model, inputs(kind, name, n=n))
    with torch.compiler.set_stance("fail_on_recompile"):
        assert_as_eager(compiled, model, inputs(kind, name, n=21))


@pytest.mark.parametrize("kind", ["series", "image", "loss"])
def test_every_space_compiles_whole(kind, name):
    model = Model(kind, name)
    compiled = torch.compile(model, fullgraph=True, dynamic=True, backend="aot_eager")
    assert_as_eager(compiled, model, inputs(kind, name))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # Inductor's own
def test_inductor():
    torch.manual_seed(0)
    lam = torch.full((8,), 0.5)
    options = {"learn_lam": True, "normalize": False, "channels_first": True}
    layer = tvf.nn.TVDenoise(tvf.Euclidean(0), lam, **options)
    model = torch.nn.Sequential(torch.nn.Conv1d(6, 8, 5), layer, torch.nn.Conv1d(8, 7, 1)).double()
    compiled = torch.compile(model, fullgraph=True, dynamic=True)
    for n in 20, 31:
        assert_as_eager(compiled, model, (coordinates(3, n=n).mT.contiguous(),))


@each_module
@main_spaces
def test_vmap_and_per_sample_gradients(kind, name):
    model, given = Model(kind, name), inputs(kind, name)
    assert_as_eager(func.vmap(model), model, given)

    def loss(parameters, *sample):
        return score(func.functional_call(model, parameters, sample))

    parameters = {key: x.detach() for key, x in model.named_parameters()}
    whole = func.grad(loss, (0, 1))(parameters, *given)
    each = func.vmap(func.grad(loss, (0, 1)), (None, 0, 0, 0))(parameters, *given)
    second = {key: x[1] for key, x in each[0].items()}, each[1][1]
    for found, sample in (whole, given), (second, [x[1] for x in given]):
        expected = values_and_gradients(model, model, sample)[1:]
        for pair in zip([found[1], *found[0].values()], expected, strict=True):
            assert_close(*pair)


@each_module
@main_spaces
def test_jacrev(kind, name):
    model, (y, *others) = Model(kind, name), inputs(kind, name, batch=1, n=6)
    expected = torch.autograd.functional.jacobian(lambda y: model(y, *others), y)
    assert_close(func.jacrev(model)(y, *others), expected)


def test_vmap_over_any_argument_and_axis():
    layer, y, lams = tvf.nn.TVDenoise("euclidean", 1), coordinates(2), normal(3).exp() / 20
    expected = torch.stack([tvf.fit(y, "euclidean", lam).values for lam in lams])
    assert_close(func.vmap(lambda lam: layer(y, lam=lam))(lams), expected)
    # Each column is then a series of scalars, and the mapped axis must not make it one of vectors.
    by_column = func.vmap(lambda column: layer(column, lam=0.1), 1, 1)(y[0])
    assert_close(by_column, tvf.fit(y[0].T, tvf.Euclidean(0), 0.1).values.T)
    twice = func.vmap(func.vmap(lambda y, lam: layer(y, lam=lam), (0, None)), (None, 0))
    assert_close(twice(y, lams), expected)


@each_module
@main_spaces
@pytest.mark.filterwarnings(  # The loader's own, in torch 2.9 and 2.10
    "ignore:The given buffer is not writable:UserWarning:torch.export.pt2_archive._package"
)
def test_it_exports_saves_and_loads(kind, name):
    model, length = Model(kind, name), {1: torch.export.Dim("length", min=2)}
    program = torch.export.export(model, inputs(kind, name), dynamic_shapes=[length] * 3)
    torch.export.save(program, file := io.BytesIO())
    loaded = torch.export.load(io.BytesIO(file.getvalue())).module()
    assert_as_eager(loaded, model, inputs(kind, name, n=21), owner=loaded)


def test_another_process_runs_an_exported_program(tmp_path):
    spaces = ["uneven_wasserstein", "cubic", "lorentz"]
    for name in spaces:
        model, given = Model("series", name), inputs("series", name)
        torch.export.save(torch.export.export(model, given, strict=True), tmp_path / f"{name}.pt2")
        torch.save((given, model(*given)), tmp_path / f"{name}.pt")
    code = f"""
import torch, torchtvf
for path in {[str(tmp_path / name) for name in spaces]}:
    given, expected = torch.load(path + ".pt")
    print(torch.allclose(torch.export.load(path + ".pt2").module()(*given), expected))
"""
    assert subprocess.check_output([sys.executable, "-c", code]).split() == [b"True"] * 3


@each_module
def test_meta_tensors(kind, name):
    model, given = Model(kind, name), inputs(kind, name)
    expected = values_and_gradients(model, model, given)
    model = copy.deepcopy(model).to("meta")
    found = values_and_gradients(model, model, [x.to("meta") for x in given])
    assert [(x.shape, x.dtype, x.is_meta) for x in found] == [
        (x.shape, x.dtype, True) for x in expected
    ]


@pytest.mark.parametrize("name", ["euclidean", "affine"])
@pytest.mark.parametrize(
    ("operator", "dims"),
    [
        *[("denoise", None), ("denoise", 2), ("loss", None), ("loss", 2)],
        *[("total_variation", None), ("denoise_of_curves", None)],
    ],
)
def test_opcheck(operator, dims, name):
    y, p, weights = inputs("image" if dims else "series", name)
    first = operator != "total_variation" and name == "euclidean"
    y, p = (x.movedim(-1, 1) if first else x for x in (y.float(), p))
    y, p, weights, lam = (x.requires_grad_() for x in (y, p, weights, torch.tensor(0.05)))
    call = Call(y, SPACES[name], p if operator == "loss" else None, lam, weights, dims=dims)
    arguments = _packed(call._replace(channels_first=first))
    found = torch.library.opcheck(getattr(torch.ops.torchtvf, operator).default, tuple(arguments))
    assert set(found.values()) == {"SUCCESS"}


def test_opcheck_of_covariances_and_of_a_backward_pass():
    x, operators = normal(2, 20, 3), torch.ops.torchtvf
    settings = 8, 4, 0.1, "diagonal"
    forward = torch.library.opcheck(
        operators.sliding_covariance.default, (x.clone().requires_grad_(), *settings)
    )
    backward = torch.library.opcheck(
        operators.sliding_covariance_backward.default, (x, *settings, normal(2, 4, 3, 3), 1)
    )
    assert {*forward.values(), *backward.values()} == {"SUCCESS"}


class Functions(torch.nn.Module):
    def forward(self, x):
        y = tvf.data.sliding_covariance(x, 8, 4, shrinkage=0.1)
        p, t = y.roll(1, -3), torch.arange(y.shape[-3]).flip(0)
        misfit = tvf.loss(p, y, tvf.SPD("log_euclidean"), 0.3, t=t, huber="auto")
        return misfit + tvf.total_variation(y, "spd", edge_weights=2.0)


def test_complex_covariances_compile():
    def run(x):
        return tvf.data.sliding_covariance(x, 8, 4)

    compiled = torch.compile(run, fullgraph=True, backend="aot_eager")
    x, nothing = torch.complex(normal(20, 2), normal(20, 2, seed=1)), torch.nn.Identity()
    found, expected = (values_and_gradients(f, nothing, [x]) for f in (compiled, run))
    for pair in zip(found, expected, strict=True):
        assert_close(*pair)


def test_the_functions_trace():
    model, given = Functions(), (normal(2, 40, 3),)
    exported = torch.export.export(model, given, dynamic_shapes=[{1: torch.export.Dim.AUTO}])
    compiled = torch.compile(model, fullgraph=True, backend="aot_eager")
    with warnings.catch_warnings():
        if torch.__version__ < "2.8":  # It warns of every constant tensor in a program.
            warnings.filterwarnings("ignore", category=UserWarning, module=r"torch\.(export|fx)\.")
        module = exported.module()
    for run in module, compiled, func.vmap(model):
        for rows in 40, 53:
            assert_as_eager(run, model, (normal(2, rows, 3),))
    assert model(given[0].to("meta")).shape == (2,)


@pytest.mark.parametrize(
    "trace",
    [
        lambda layer, y: torch.compile(layer, fullgraph=True, backend="aot_eager"),
        lambda layer, y: torch.export.export(layer, (y,)).module(),
    ],
    ids=["compile", "export"],
)
def test_checks_keep_their_messages(trace):
    y = series("affine", 2)
    traced = trace(tvf.nn.TVDenoise("spd", 0.1), y)
    y[1, 7] *= -1
    with pytest.raises(ValueError, match=r"y\[1, 7\] is not positive definite"):
        traced(y)


@pytest.mark.parametrize("kind", ["series", "loss"])
def test_both_passes_refuse_the_capture_of_a_cuda_graph(kind):
    def stream(capturing):
        answers = {"is_initialized": lambda: True, "is_current_stream_capturing": lambda: capturing}
        return mock.patch.multiple(torch.cuda, **answers)

    model, given = Model(kind, "euclidean"), inputs(kind, "euclidean")
    traced = torch.export.export(model, given).module()
    with stream(capturing=False):
        assert_as_eager(traced, model, given, owner=traced)
    output = score(traced(*given))
    for run in lambda: traced(*given), output.backward:
        with stream(capturing=True), pytest.raises(RuntimeError, match="CUDA graph is being capt"):
            run()


@pytest.mark.parametrize("kind", ["series", "image", "loss"])
def test_what_is_unsupported_says_so(kind):
    model, (y, *others) = Model(kind, "affine"), inputs(kind, "affine", batch=1, n=6)

    def total(y):
        return score(model(y, *others))

    for forward_mode in func.jacfwd(total), func.hessian(total):
        with pytest.raises(NotImplementedError, match="torchtvf has no forward-mode"):
            forward_mode(y)
    with pytest.raises(NotImplementedError, match="torchtvf offers first derivatives only"):
        func.jacrev(func.grad(total))(y)
    for strict in False, True:
        with pytest.raises(Exception, match="A space of your own cannot be exported"):
            torch.export.export(Model(kind, "own"), inputs(kind, "own"), strict=strict)


def test_a_space_made_inside_a_transform_lasts_for_the_backward_pass():
    def length(y):
        return tvf.total_variation(y, HalfSpace())

    model = torch.nn.Identity()
    found = values_and_gradients(func.vmap(length), model, [series("own", 2)])
    assert_close(found[1], values_and_gradients(length, model, [series("own", 2)])[1])


@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor that is not a leaf")
def test_a_learnable_curvature_keeps_its_gradient_outside_the_graph():
    criterion = tvf.nn.TVFrechetLoss(geoopt.PoincareBall(learnable=True), 0.1).double()
    given = normal(2, 5, 3) / 5, normal(2, 5, 3, seed=1) / 5
    assert_as_eager(torch.compile(criterion, backend="aot_eager"), criterion, given)
    with pytest.raises(NotImplementedError, match="learnable"):
        func.vmap(criterion)(*given)


def test_per_sample_gradients_compile():
    layer, y = tvf.nn.TVDenoise("spd", 0.05, learn_lam=True), series("affine", 3)
    each = func.vmap(func.grad(lambda y: score(layer(y))))
    expected = values_and_gradients(layer, layer, [y])[1]
    found = torch.compile(each, fullgraph=True, backend="aot_eager")(y)
    assert_close(found, expected)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        found.sum().backward()


@pytest.mark.parametrize("wrapped", [False, True])
def test_vmap_compiles(wrapped):
    if not wrapped and torch.__version__ < "2.10":
        pytest.skip("Before 2.10, torch cannot compile vmap of any bare module")
    layer, y = tvf.nn.TVDenoise("spd", 0.05, learn_lam=True), series("affine", 3)
    mapped = func.vmap((lambda y: layer(y)) if wrapped else layer)
    assert_as_eager(torch.compile(mapped, fullgraph=True, backend="aot_eager"), layer, [y])


def test_a_call_that_returns_a_result_points_to_the_modules():
    def fit(y):
        return tvf.fit(y, "euclidean", 0.1).values.sum()

    for run in func.vmap(fit), func.grad(fit), lambda y: fit(y.to("meta")):
        with pytest.raises(NotImplementedError, match=r"Use a module of tvf\.nn"):
            run(coordinates(2))
