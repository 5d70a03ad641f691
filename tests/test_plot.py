"""Every kind of picture has its labels, as typed and apart, and stays readable on hard inputs."""

import itertools
import sys

import matplotlib.text
import numpy as np
import pandas as pd
import pytest
import torch

import torchtvf as tvf
from tests.cases import SPACES, normal, series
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


def test_every_space(name, space, monkeypatch):
    lam = 100 * (list(SPACES).index(name) % 2)  # Half jump everywhere, and half nowhere.
    y, t = series(name), pd.date_range("2021-03-01", periods=24, freq="h", tz="Asia/Tokyo")
    y[5] = torch.nan
    figure = tvf.fit(y, space, lam, t=t[::-2].repeat(2), nan_policy="omit").plot()
    assert {("jump size", False), ("12:00", False)} <= set(drawn_text(figure, monkeypatch))


def test_data_and_fit_share_a_colour_scale_and_jumps_are_at_their_times():
    result = tvf.fit(series("affine", noise=0.01), "spd", 0.1, t=1990 + torch.arange(24))
    *_, above, below, strip, _, _ = result.plot().axes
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
    bands = [bar[:, 0].tolist() for bar in strip.collections[-1].get_segments()]
    assert bands == (1990 + changes.jump_intervals(0.99)).tolist()


@pytest.mark.parametrize("gap", ["absent times", "NaN rows"])
@pytest.mark.parametrize("trend", [False, True])
def test_the_band_of_a_change_in_a_gap_spans_it(gap, trend):
    t = torch.arange(300)
    y, seen = normal(300) + 20 * (t >= 150), (t < 100) | (t >= 200)
    y, t = (y[seen], t[seen]) if gap == "absent times" else (y.where(seen, torch.nan), t)
    panel, strip = tvf.detect(y, "euclidean", t=t, trend=trend, nan_policy="omit").plot().axes
    assert strip.collections[-1].get_segments()[0][:, 0].tolist() == [99, 200]
    assert panel.collections[-1].get_paths()[0].get_extents().intervalx.tolist() == [99, 200]


@pytest.fixture(params=["fit", "detect"])
def estimate(request):
    """Either estimator, set to find the steps of a series with little noise."""
    if request.param == "fit":
        return lambda y, space, jumps, lam: tvf.fit(y, space, lam)
    return lambda y, space, jumps, lam: tvf.detect(y, space, n_jumps=jumps)


def panel(figure, title):
    return next(axes for axes in figure.axes if axes.get_title("left").startswith(title))


def shades(axes):
    """Each named row of a heat map, as places on its colour scale from 0 to 1."""
    mesh = axes.collections[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    return dict(zip(names, mesh.norm(mesh.get_array()).clip(0, 1), strict=True))


def extent(axes, points):
    """The shares of the panel's width and height that the points span."""
    return np.ptp((axes.transData - axes.transAxes).transform(points), axis=0)


@pytest.mark.parametrize(("odd", "whole", "unit"), [(1, False, 1), (0, True, 1e-9)])
def test_one_long_branch_or_deep_tree_flattens_no_other(estimate, odd, whole, unit):
    y = []
    for k, (a, b, c) in enumerate(["BCD", "CBD", "DBC", "BCD"]):
        first = unit * (100 if k == odd else 1)
        rest = first if whole else unit
        y += [f"((A:{first},{a}:{rest}):{rest},{b}:{rest},{c}:{rest});"] * 3
    figure = estimate(y, "tree", 3, 0.001 * unit).plot()
    trace, strip, *trees = figure.axes
    assert len(trees) == 4
    for axes in trees:
        branches = [ends for lines in axes.collections for ends in lines.get_segments()]
        widths = np.array([extent(axes, ends)[0] for ends in branches])
        assert (widths > 0.2).sum() == 5
    assert [axes.get_xlabel() == "own scale" for axes in trees] == [whole, False, False, False]
    assert [len(axes.texts) for axes in trees] == [0, not whole, 0, 0]
    # The last jump swaps two branches of one unit.
    assert extent(strip, [(0, 0), (0, 2 * unit)])[1] > 0.2
    ordinary = np.arange(12) // 3 != odd
    assert extent(trace, trace.lines[0].get_xydata()[ordinary])[1] > 0.2


@pytest.mark.parametrize("count", [36, 300])
def test_the_largest_parts_are_named_and_so_is_a_small_one_that_changes(estimate, count):
    y = np.ones((12, count))
    y[:, [4, 17, 31]] = 40, 60, 20
    y[:, 35], y[6:, 35], y[:, 34] = 0.1, 0.9, 0
    frame = pd.DataFrame(y).add_prefix("part ")
    rows = shades(panel(estimate(frame, "simplex", 1, 1e-4).plot(), "fit"))
    assert list(rows)[:3] == ["part 17", "part 4", "part 31"]
    assert list(rows)[-1] == f"the other {count - 29}"
    assert np.ptp(rows["part 35"]) > 0.2


def test_quartile_lines_leave_the_densities_visible(estimate):
    unit = 1e-9
    returns = unit * normal(400, 21)
    returns[203:] *= 3
    y = tvf.data.quantiles_from_samples(returns, 20)
    axes = panel(estimate(y, "wasserstein", 1, 0.3 * unit).plot(), "data")
    assert len(axes.patches) == 3
    for line in axes.patches:
        edges = line.get_data().edges
        ink = line.get_linewidth() * len(edges) / 72
        assert ink < 0.25 * axes.bbox.width / axes.figure.dpi
        assert 203 in edges
    upper = axes.patches[2].get_data()
    calm = upper.values[upper.edges[1:] <= 203]
    assert calm.mean() / unit == pytest.approx(0.674, abs=0.1)


@pytest.mark.parametrize("count", [3, 20])
def test_correlations_and_variances_show_in_any_units(estimate, count, monkeypatch):
    y = torch.eye(count, dtype=torch.float64).repeat(12, 1, 1)
    y[4:, -1, -2] = y[4:, -2, -1] = 0.6
    deviation = torch.logspace(2, -2, count, dtype=torch.float64).repeat(12, 1)
    deviation[8:, -1] *= 2
    y = y * deviation[:, None] * deviation[:, :, None]
    labels = [*(f"EEG{k}" for k in range(count - 2)), "$x", "_y"]
    figure = estimate(y, "spd", 2, 0.001).plot(labels=labels)
    for kind in "data", "fit":
        for view, row, at in ("variances", "_y", 8), ("correlations", r"\$x & _y", 4):
            rows = shades(panel(figure, f"{kind}: {view}"))
            changed = rows.pop(row)
            assert changed[at] - changed[at - 1] > 0.3
            assert np.ptp(list(rows.values())) < 0.05
    if count == 3:
        assert ("$x & _y", False) in drawn_text(figure, monkeypatch)


def test_intervals_do_not_tint_colours_that_carry_data(name, space):
    figure = tvf.detect(series(name, noise=1.5), space, n_jumps=2).plot()
    for axes in figure.axes:
        if axes.get_title("left").startswith(("data", "fit")):
            assert all(artist.get_alpha() is None for artist in axes.collections)
