"""Every kind of picture has its labels, as typed and apart."""

import itertools
import sys

import matplotlib.text
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import normal, series
from tests.trees import mixed_series


def drawn_text(figure, monkeypatch):
    """The strings that reach the page, after checking that no two overlap and none is cut off."""
    drawn, draw = {}, matplotlib.text.Text.draw

    def record(text, renderer):
        draw(text, renderer)
        if text.get_visible() and text.get_text():
            drawn[text] = text.get_window_extent(renderer).padded(-0.5)

    figure.canvas.draw()
    monkeypatch.setattr(matplotlib.text.Text, "draw", record)
    figure.canvas.draw()
    for (a, box), (b, other) in itertools.combinations(drawn.items(), 2):
        assert not box.overlaps(other), (a, b)
    assert all(
        figure.bbox.padded(1).contains(*corner)
        for box in drawn.values()
        for corner in box.corners()
    )
    return [text._preprocess_math(text.get_text()) for text in drawn]


@pytest.mark.parametrize("lam", [0, 0.1, 100])
def test_every_space(name, space, lam, monkeypatch):
    y, t = series(name), pd.date_range("2021-03-01", periods=24, freq="h", tz="Asia/Tokyo")
    y[5] = torch.nan
    figure = tvf.fit(y, space, lam, t=t[::-2].repeat(2), nan_policy="omit").plot()
    assert {("jump size", False), ("12:00", False)} <= set(drawn_text(figure, monkeypatch))


def test_data_and_fit_share_a_colour_scale_and_jumps_are_at_their_times():
    result = tvf.fit(series("affine", noise=0.01), "spd", 0.1, t=1990 + torch.arange(24))
    above, below, strip, _ = result.plot().axes
    assert above.collections[0].norm is below.collections[0].norm
    assert sorted(line.get_xdata()[0] for line in below.lines) == [1998, 2006]
    assert {text.get_text() for text in strip.texts} == {"1998", "2006"}


@pytest.mark.parametrize("name", ["simplex", "sphere"])
def test_labels_appear_as_typed(name, space, monkeypatch):
    labels = ["_a", "$x_1$", "cost in $", r"$\bad{$"]
    figure = tvf.fit(pd.DataFrame(series(name), columns=labels), space, 0.1).plot(
        title="$_$", xlabel="$t$"
    )
    assert {(label, False) for label in [*labels, "$_$", "$t$"]} <= set(
        drawn_text(figure, monkeypatch)
    )


@pytest.mark.parametrize(("leaves", "lam"), [(5, 0.001), (30, 0.3), (60, 9)])
def test_trees(leaves, lam, monkeypatch):
    y = [tree.replace("t1:", "_$t$_1:") for tree in mixed_series(leaves, 15, seed=0, share=1)]
    text = drawn_text(tvf.fit(y, "tree", lam).plot(), monkeypatch)
    assert (("_$t$_1", False) in text) == (leaves <= 40)


@pytest.mark.parametrize(
    "plot",
    [
        lambda: tvf.fit(normal(50, 40), "euclidean", 0.1).plot(),
        lambda: tvf.fit(tvf.data.sliding_covariance(normal(400, 9), 40, 10), "spd", 0.1).plot(),
        lambda: tvf.fit([[1, 1]], "wasserstein", 0.1).plot(),
        lambda: tvf.fit_path(series("sphere", 2), "sphere")[:, 1].plot(),
        lambda: tvf.cross_validate(series("sphere", 2), "sphere").plot(1),
        lambda: tvf.compare_solvers(series("euclidean"), "euclidean", 0.1).plot(),
    ],
)
def test_other_pictures(plot, monkeypatch):
    assert len(drawn_text(plot(), monkeypatch)) > 8


def test_a_batch_says_how_to_pick_a_series():
    y = series("euclidean", 2)
    for result in (
        tvf.fit(y, "euclidean", 1),
        tvf.fit_path(y, "euclidean"),
        tvf.cross_validate(y, "euclidean"),
    ):
        with pytest.raises(ValueError, match="this is a batch"):
            result.plot()


def test_without_matplotlib_the_install_command_is_given(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    monkeypatch.delitem(sys.modules, "torchtvf._plot", raising=False)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        tvf.fit([0, 1], "euclidean", 1).plot()


def test_changes_have_bands_over_their_intervals(name, space, monkeypatch):
    changes = tvf.detect(series(name, noise=1.5), space, n_jumps=2, t=1990 + torch.arange(24))
    figure = changes.plot(level=0.99)
    assert ("2 changes, with 99% intervals", False) in drawn_text(figure, monkeypatch)
    strip = next(axes for axes in figure.axes if axes.get_ylabel() == "jump size")
    bands = [band.get_extents().intervalx.tolist() for band in strip.collections[-1].get_paths()]
    assert bands == (1990 + changes.jump_intervals(0.99)).tolist()
