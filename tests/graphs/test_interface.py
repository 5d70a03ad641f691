"""Edges, masks, batches, results and pictures."""

import io
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
import torch

import torchtvf as tvf
from tests.cases import assert_close, normal, series

V, PATH = [0.0, 0, 1, 1], [[0, 1], [1, 2], [2, 3]]


@pytest.mark.parametrize(
    "edges",
    [
        [*PATH, [2, 1], [2, 1], [3, 3]],
        scipy.sparse.diags([[1.0] * 3] * 2, [-1, 1]),
        torch.tensor(PATH),
    ],
)
def test_an_edge_counts_once_and_a_loop_never(edges):
    assert_close(tvf.fit_graph(V, edges, "euclidean", 0.2).values, [0.2, 0.2, 0.8, 0.8], 1e-4)


@pytest.mark.parametrize("lam", [0, 9, None])
def test_isolated_nodes_and_constant_data_keep_their_values(lam):
    assert_close(tvf.fit_graph(V, [], "euclidean", lam).values, V)
    assert_close(tvf.fit_graph(V, [[0, 1]], "euclidean", lam).values, V)
    assert_close(tvf.fit_image(np.full((3, 3), 0.1), "euclidean", lam).values, np.full((3, 3), 0.1))


@pytest.mark.parametrize(
    ("edges", "options", "message"),
    [
        ([[0, 1], [1, 4]], {}, r"edges\[1, 1\] is 4.*0 to 3"),
        (np.array(PATH).T, {}, "Transpose"),
        (PATH, {"edge_weights": [1, -1, 1]}, r"edge_weights\[1\] is -1"),
        ([[0, 1], [1, 0]], {"edge_weights": [1, 2]}, r"\[0, 1\].*another weight"),
        (scipy.sparse.eye(4, k=1), {}, r"edges\[0, 1\] is 1, but edges\[1, 0\] is 0"),
        (-scipy.sparse.eye(4), {}, r"edges\[0, 0\] is -1"),
        ([[0, 1], [2, 3]], {"weights": [1, 1, 0, 0]}, r"y\[2\] lies in a connected part of 2"),
    ],
)
def test_bad_graphs_are_named(edges, options, message):
    with pytest.raises(ValueError, match=message):
        tvf.fit_graph(V, edges, "euclidean", 0.1, **options)


def test_a_bad_pixel_is_named_and_a_masked_one_is_never_read():
    y = series("affine", 2, 3, n=4)
    y[1, 2, 0] = 0
    with pytest.raises(ValueError, match=r"y\[1, 2, 0\] is all zeros"):
        tvf.fit_image(y, "spd", 0.01)
    mask = y[..., 0, 0] > 0
    mask[1, :, 1] = False
    batch = tvf.fit_image(y, "spd", [0.01, 0.02], mask=mask)
    assert torch.equal(batch.values[..., 0, 0].isnan(), ~mask) and torch.equal(
        batch.regions < 0, ~mask
    )
    assert_close(batch[0].values, tvf.fit_image(y[0], "spd", 0.01).values)
    # The mask parts the image, so its right half is fitted alone.
    right = tvf.fit_image(y[1, :, 2:], "spd", 0.02 * 8 / 6, tol=1e-9)
    assert_close(batch[1].values[:, 2:], right.values, 1e-3)


@pytest.mark.parametrize("unit", [1e-120, 1e120])
def test_units_change_nothing(unit):
    y = normal(6, 5, 4)
    plain, scaled = (
        tvf.fit_image(y, "euclidean", dims=3),
        tvf.fit_image(unit * y, "euclidean", dims=3),
    )
    assert_close(scaled.values / unit, plain.values, 1e-6)


def test_stopping_short_warns_and_a_start_is_used():
    y = normal(20, 20)
    with pytest.warns(tvf.ConvergenceWarning, match="gap of"):
        early = tvf.fit_image(y, "euclidean", 0.005, max_iter=3)
    assert early.n_iter == 3 and not early.converged and "not converged" in repr(early)
    assert_close(
        tvf.fit_image(y, "euclidean", 0.005, init=early).objective,
        tvf.fit_image(y, "euclidean", 0.005).objective,
        1e-6,
    )


def test_the_backward_pass_keeps_nothing_from_the_iterations():
    def kept(tol):
        sizes = []
        with torch.autograd.graph.saved_tensors_hooks(
            lambda x: sizes.append(x.numel()) or x, lambda x: x
        ):
            fit = tvf.fit_image(normal(20, 20).requires_grad_(), "euclidean", 0.004, tol=tol)
        return sum(sizes), fit.n_iter

    (few, short), (many, long) = kept(1e-2), kept(1e-12)
    assert long > 3 * short and many < 1.2 * few


def test_results_are_saved():
    fit, file = tvf.fit_image(series("hpd", 3, n=4).cfloat(), "hpd", 0.02), io.BytesIO()
    torch.save(fit, file)
    other = torch.load(io.BytesIO(file.getvalue()))
    assert torch.equal(other.values, fit.values) and repr(other) == repr(fit)
    stored = torch.load(Path(__file__).parents[1] / "stored" / "format-9.pt")
    assert_close(stored.values, [0.2, 0.2, 0.8, 0.8], 1e-4)
    assert stored.regions.tolist() == [0, 0, 1, 1] and stored.plot().axes


def test_every_space_has_a_picture(name, space):
    y, mask = series(name, 2, 3, n=3), torch.arange(18).view(2, 3, 3) != 1
    figure = tvf.fit_image(y, space, 0.002, dims=3, mask=mask, tol=1e-2).plot()
    pixels = figure.axes[1].images[0].get_array()
    assert (
        pixels.shape == (2, 3, 3)
        and (pixels[0, 0] == 0.85).all()
        and np.ptp(pixels[1], axis=0).any()
    )


def test_a_tensor_has_the_colour_of_its_main_direction():
    y = torch.diag_embed(torch.eye(3) * 9 + 1)[None]
    assert np.allclose(
        tvf.fit_image(y, "spd", 0).plot().axes[1].images[0].get_array()[0], np.eye(3)
    )
