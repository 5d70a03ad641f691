"""Users' own axes, conventions and environments: the right result, or a remedy that works."""

import io
import re
from pathlib import Path

import dendropy
import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

import torchtvf as tvf
from tests.cases import assert_close, normal, tensor
from tests.kernels.test_twins import run

STEP = (torch.arange(200) >= 120) + normal(200) / 10


@pytest.mark.parametrize(
    ("y", "space", "read"),
    [
        (STEP + normal(3, 200) / 9, "euclidean", r"3 points, where a point has shape \(200,\)"),
        (STEP[:, None], "circle", r"a batch \(200,\), each with 1 point\."),
        (STEP[:, None, None] + normal(200, 2, 99).sort().values / 9, "wasserstein", "2 points"),
        ((STEP[:, None] + torch.arange(1, 4))[..., None, None], "spd", "3 points"),
    ],
)
def test_misplaced_time_is_named_and_the_remedy_works(y, space, read):
    with pytest.warns(UserWarning, match=read) as caught:
        repr(tvf.detect(y, space))
    remedy = re.search(r"pass (y\.\S+( -\d\))?)\. ", str(caught[0].message))[1]
    assert len(caught) == 1 and tvf.detect(eval(remedy), space).jump_mask[..., 120].all()


def test_times_confirm_an_odd_shape():
    assert tvf.fit(normal(3, 500), "euclidean", 0.1, t=[0, 1, 2]).values.shape == (3, 500)


@pytest.mark.parametrize("shape", [(3, 24, 24), (1, 1, 24, 24), (2, 8, 16, 16), (3, 20, 30)])
def test_channels_that_come_first(shape):
    y = normal(*shape)
    for call in (
        lambda **given: tvf.fit_image(y, "euclidean", 1e-4, **given).values,
        lambda **given: tvf.nn.TVDenoiseImage("euclidean", 1e-4, **given)(y),
    ):
        with pytest.warns(UserWarning, match="grid of .* channels_first=True"):
            call()
        assert call(channels_first=True).shape == shape


def test_colours_that_come_last_in_a_space_of_scalars():
    with pytest.warns(UserWarning, match="grid of 24×3"):
        tvf.fit_image(normal(24, 24, 3) / 9, "circle", 1e-4)


def test_every_repr_shows_how_the_axes_were_read():
    volume = torch.eye(3).expand(5, 6, 7, 3, 3)
    assert "batch=(5,), grid=6×7, point=3×3" in repr(tvf.fit_image(volume, "spd", 1))
    for result in tvf.fit(volume, "spd", 1), tvf.detect(volume, "spd"):
        assert "batch=(5, 6), n=7, point=3×3" in repr(result)


@pytest.mark.parametrize("space", ["rotations", tvf.Rotations("matrix")])
@pytest.mark.parametrize("shift", [0, 2])
def test_poses(space, shift):
    poses = np.tile(np.eye(4), (9, 1, 1))
    poses[:, :3, :3], poses[:, :3, 3] = Rotation.random(9, 0).as_matrix(), shift
    with pytest.raises(ValueError, match=r"poses\. Pass their \[\.\.\., :3, :3\]"):
        tvf.fit(poses, space, 0.1)


@pytest.mark.parametrize("space", ["spd", "hpd", "correlation"])
def test_raw_rows_are_no_matrices(space):
    with pytest.raises(ValueError, match="detect_signal") as error:
        tvf.detect(normal(500, 4), space)
    assert "[y]" not in str(error.value)


def test_tensors_as_six_components_and_with_a_negative_eigenvalue():
    tensors = torch.tensor([[3, 0.1, 0.2], [0.1, 2, 0.3], [0.2, 0.3, 1]]).repeat(4, 4, 4, 1, 1)
    six = tensors[..., *np.tril_indices(3)]
    with pytest.raises(ValueError, match="six components") as error:
        tvf.fit_image(six, "spd", 0.01, dims=3)
    assert eval(re.search(r"y\[.*?\]\]\]", str(error.value))[0], {"y": six}).equal(tensors)

    for bad in -0.1, 0:
        tensors[1, 2, 3] = torch.tensor([1, 1, bad]).diag()
        with pytest.raises(ValueError, match=r"y\[1, 2, 3\] .*weight 0") as error:
            tvf.fit_image(tensors, "spd", 0.01, dims=3)
        rule = re.search(r"weights=(.*)\.$", str(error.value))[1]
        weights = eval(rule, {"e": np.linalg.eigvalsh(tensors)})
        assert tvf.fit_image(tensors, "spd", 0.01, dims=3, weights=weights).regions.max() == 0


def grain(group="O"):
    """One orientation with noise, and the same in random equivalent forms."""
    rng, symmetry = np.random.default_rng(0), Rotation.create_group(group)
    plain = Rotation.from_rotvec([0.3, 0.5, -0.2]) * Rotation.from_rotvec(
        rng.normal(size=(150, 3)) / 200
    )
    return plain, plain * symmetry[rng.integers(len(symmetry), size=150)]


@pytest.mark.parametrize(("symmetry", "group"), [("cubic", "O"), ("hexagonal", "D6")])
@pytest.mark.parametrize(
    ("form", "first", "side"),
    [
        ("quaternion", False, "right"),
        ("quaternion", True, "left"),
        ("quaternion", False, "left"),
        ("matrix", True, "left"),
    ],
)
def test_conventions_of_rotations(symmetry, group, form, first, side):
    def written(rotations):
        rotations = rotations.inv() if side == "left" else rotations
        return rotations.as_matrix() if form == "matrix" else rotations.as_quat(scalar_first=first)

    plain, mixed = grain(group)
    space = tvf.Rotations(form, symmetry, scalar_first=first, symmetry_side=side)
    torch.save(tvf.detect(written(mixed), space), file := io.BytesIO())
    changes = torch.load(io.BytesIO(file.getvalue()))
    assert changes.n_jumps == 0 and repr(changes.space) == repr(space)
    assert_close(changes.values[0].abs(), np.abs(written(plain.mean())), 1e-6)
    tvf.check_space(space, tensor(written(Rotation.from_rotvec(normal(6, 3) / 9))))
    if (symmetry, first, side) != ("cubic", False, "left"):  # There the two slips nearly cancel.
        with pytest.warns(UserWarning, match=f"scalar_first={first}, symmetry_side='{side}'"):
            tvf.detect(written(mixed), tvf.Rotations(form, symmetry))


def test_a_map_from_orix_stays_where_it_is():
    from orix.quaternion import Orientation, symmetry

    grains = Orientation(Rotation.random(36, 0).as_quat().reshape(6, 6, 4), symmetry.D6h)
    off = {}
    for side in "left", "right":
        fit = tvf.fit_image(grains.data, tvf.Rotations("quaternion", "hexagonal", True, side), 1e-7)
        off[side] = Orientation(fit.values.numpy(), symmetry.D6h).angle_with(grains, degrees=True)
    assert off["left"].max() < 1 < 10 < off["right"].mean()


def test_a_group_comes_in_the_same_order_as_the_data():
    plain, mixed = grain("D3")
    space = tvf.Rotations(symmetry=Rotation.create_group("D3").as_quat(), scalar_first=False)
    assert space.dist(tensor(plain.as_quat()), tensor(mixed.as_quat())).max() < 1e-7


@pytest.mark.parametrize(
    "text",
    [
        "start\tend\ttree\nbp\tbp\t\n{rows}",
        "start\tend\ttree\n(kb)\t(kb)\t-\n{rows}",
        "start\tend\ttree\n{rows}total\t30\t\n",
        "start\tend\ttree\n{rows}Mean\t15\tNA\n",
        "start\tend\ttree\n{rows}30\tTotal\t\n",
        "```tsv\nstart\tend\ttree\n{rows}```\n",
        "~~~\nstart\tend\ttree\n{rows}~~~\n",
    ],
)
def test_units_totals_and_fences_are_no_windows(text):
    rows = "0\t10\tNA\n10\t20\t(A:1,B:1,C:1);\n20\t30\t\n"
    trees = tvf.data.read_trees(io.StringIO(text.format(rows=rows)))
    assert [tree is None for tree in trees] == [True, False, True]


def test_a_constant_channel_has_no_correlation():
    x = normal(40, 3)
    x[:20, 1] = 7
    found = tvf.Correlation().projx(tvf.data.sliding_covariance(x, 20, 20))
    assert found[0].isnan().all() and found[1].isfinite().all()


@pytest.mark.parametrize("kind", [torch.tensor, np.array, list, lambda y: np.array(y, np.uint64)])
def test_integers_beyond_floats(kind):
    y = [17 * 10**17 + 50 * (k > 4) for k in range(10)]
    with pytest.warns(UserWarning, match="Subtract the first value"):
        tvf.detect(kind(y), "euclidean")
    assert tvf.detect(kind([k - y[0] for k in y]), "euclidean").jumps.tolist() == [5]


def test_dendropy_keeps_the_root_and_can_compare():
    taxa = dendropy.TaxonNamespace()
    first, second = (
        tvf.Tree(text).to_dendropy(taxa)
        for text in ("((A:1,B:1):1,(C:1,D:1):2);", "(((A:1,B:1):1,C:1):1,D:1);")
    )
    assert dendropy.calculate.treecompare.symmetric_difference(first, second) == 2
    assert len(first.seed_node.child_nodes()) == 2 and len(taxa) == 4
    assert not tvf.Tree("(A:1,B:1,C:1);").to_dendropy().is_rooted


def test_it_works_with_numbas_compiler_off():
    code = """
import torch, torchtvf as tvf
y = torch.tensor([0.1, 0, -0.1, 0.1, 0, 2, 2.1, 1.9, 2, 2.1])
a, b = "((A:1,B:1):1,C:1,D:1);", "((A:1,C:1):2,B:1,D:1);"
found = [tvf.fit(y.exp()[:, None, None], "spd", 0.5), tvf.fit(y, "circle", 0.5)]
found += [tvf.detect(y, "euclidean", **more) for more in ({}, {"n_jumps": 1, "trend": True})]
found += [tvf.fit([a] * 5 + [b] * 5, tvf.TreeSpace(), 0.1)]
print([row.segments()[1].first for row in found])
"""
    assert run(code, NUMBA_DISABLE_JIT="1", PYTHONWARNINGS="error::RuntimeWarning") == str([5] * 5)


def test_only_narwhals_stable_interface_is_used():
    root = Path(tvf.__file__).parent
    lines = re.findall(
        r"(?:import|from) narwhals\S*", "".join(map(Path.read_text, root.rglob("*.py")))
    )
    assert lines == ["import narwhals.stable.v1"]


def test_results_too_large_are_refused_before_they_are_made():
    code = """
import resource, numpy as np, torch, torchtvf as tvf
wide, long = np.ones((64, 15000)), torch.ones(1, 1).expand(10**6, 64)
calls = [
    lambda: tvf.fit_graph(np.ones(25000), np.broadcast_to(True, (25000, 25000)), "euclidean", 1),
    lambda: tvf.data.sliding_covariance(wide, 32, 32),
    lambda: tvf.data.sliding_cross_spectrum(wide, 32, band=(0.1, 0.3)),
    lambda: tvf.data.sliding_covariance(long, 128),
    lambda: tvf.detect_signal(np.random.default_rng(0).normal(size=(9000, 64)), lags=99),
    lambda: tvf.fit_path(np.ones(10**6), "euclidean", np.ones(900)),
]
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, -1))
for call in calls:
    try:
        call()
    except ValueError as error:
        print("GiB" in str(error) or "scipy.sparse" in str(error))
"""
    pytest.importorskip("resource")
    assert run(code).split() == ["True"] * 6
