"""For a penalty or a count, the partition is the best one."""

import functools
import itertools

import geoopt
import numpy as np
import pytest
import ruptures
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchtvf as tvf
from tests.cases import assert_close, normal, series, to_space
from tests.trees import mixed_series


def flat_cost(y, jumps):
    return sum(((part - part.mean(0)) ** 2).sum() for part in np.split(y, jumps)) / len(y)


def blocks(n, d, count, seed, size=1.0):
    rng = np.random.default_rng(seed)
    segment = np.isin(np.arange(n), rng.choice(n, count, replace=False)).cumsum()
    return size * rng.normal(size=(count + 1, d))[segment] + rng.normal(size=(n, d))


@pytest.mark.parametrize(
    ("n", "d", "count", "min_size"), [(9, 1, 3, 2), (40, 3, 6, 1), (60, 80, 2, 7), (90, 2, 4, 3)]
)
def test_flat_counts_match_dynp(n, d, count, min_size):
    y = blocks(n, d, 3, seed=n)
    best = ruptures.Dynp("l2", min_size=min_size, jump=1).fit(y).predict(count)[:-1]
    changes = tvf.detect(y, "euclidean", n_jumps=count, min_size=min_size)
    assert changes.jumps.tolist() == best and changes.penalty == 0
    assert_close(changes.objective, flat_cost(y, best), 1e-12)


@pytest.mark.parametrize("n", [300, 2000])
@pytest.mark.parametrize("min_size", [2, 9])
def test_longer_series_match_the_compiled_searches_of_ruptures(n, min_size):
    y = blocks(n, 2, 8, seed=n, size=0.5)
    peer = ruptures.KernelCPD("linear", min_size=min_size).fit(y)
    changes = tvf.detect(y, "euclidean", n_jumps=11, min_size=min_size)
    assert_close(changes.objective, flat_cost(y, peer.predict(n_bkps=11)[:-1]), 1e-12)
    # Its pruning ignores min_size, so take the best of its exact counts.
    best = min(flat_cost(y, peer.predict(n_bkps=k)[:-1]) + 12 / n * k for k in range(30, 0, -1))
    changes = tvf.detect(y, "euclidean", penalty=12 / n, min_size=min_size)
    assert_close(changes.objective, best, 1e-12)


def partitions(n, min_size, counts):
    for count in counts:
        for jumps in itertools.combinations(range(1, n), count):
            if min(np.diff([0, *jumps, n])) >= min_size or not count:
                yield jumps


@given(
    st.lists(
        st.tuples(st.integers(0, 3), st.integers(0, 8), st.sampled_from([1, 2, 9])),
        min_size=1,
        max_size=10,
    ),
    st.integers(1, 3),
    st.sampled_from([0, 0.01, 0.1]),
)
def test_weights_and_ties_match_an_exhaustive_search(rows, min_size, penalty):
    y, t, w = np.array(sorted(rows, key=lambda row: row[1])).T

    def objective(jumps):
        parts = zip(np.split(y, jumps), np.split(w, jumps), strict=True)
        misfit = sum(v @ (x - np.average(x, weights=v)) ** 2 for x, v in parts)
        return misfit / w.sum() + penalty * len(jumps)

    allowed = partitions(len(y), min_size, range(len(y)))
    best = min(objective(jumps) for jumps in allowed if all(t[j] > t[j - 1] for j in jumps))
    options = {"penalty": penalty, "min_size": min_size, "t": t[::-1], "weights": w[::-1]}
    assert_close(tvf.detect(y[::-1], "euclidean", **options).objective, best, 1e-12)


def true_costs(y, space):
    """Each segment's cost about `frechet_mean`, as a function of the jumps."""
    n = len(y)
    spans = list(itertools.combinations(range(n + 1), 2))
    inside = torch.tensor([[a <= i < b for i in range(n)] for a, b in spans]).double()
    copies = [y] * len(spans) if isinstance(y, list) else y.expand(len(spans), *y.shape)
    means = tvf.frechet_mean(copies, space, weights=inside)
    means = [[mean] for mean in means] if isinstance(y, list) else means[:, None]
    cost = dict(zip(spans, (inside * space.dist(means, copies) ** 2).sum(1) / n, strict=True))
    return lambda jumps: sum(cost[span].item() for span in itertools.pairwise([0, *jumps, n]))


BALL = geoopt.PoincareBall()
CURVED = {
    "spd": lambda seed: (to_space("affine", 2.5 * normal(12, 6, seed=seed)), tvf.SPD()),
    "sphere": lambda seed: (to_space("sphere", 3 * normal(12, 6, seed=seed)), tvf.Sphere()),
    "simplex": lambda seed: (to_space("simplex", 3 * normal(12, 6, seed=seed)), tvf.Simplex()),
    "trees": lambda seed: (mixed_series(6, 9, seed, share=0.5), tvf.TreeSpace(pendant=False)),
    "hyperbolic": lambda seed: (BALL.expmap0(0.6 * normal(9, 2, seed=seed)), BALL),
}


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("kind", CURVED)
def test_small_curved_problems_match_an_exhaustive_search(kind, seed):
    """The data are widely spread noise, where the flat partition is least reliable."""
    y, space = CURVED[kind](seed)
    cost, n = true_costs(y, space), len(y)
    for count in 1, 3:
        best = min(map(cost, partitions(n, 2, [count])))
        assert_close(tvf.detect(y, space, n_jumps=count).objective, best, 1e-6)
    penalty = cost([]) / n
    best = min(cost(jumps) + penalty * len(jumps) for jumps in partitions(n, 1, range(n)))
    assert_close(tvf.detect(y, space, penalty=penalty, min_size=1).objective, best, 1e-6)


@pytest.mark.parametrize(("name", "noise"), [("affine", 2.5), ("sphere", 2), ("euclidean", 2)])
@pytest.mark.parametrize("seed", range(3))
def test_no_move_of_one_boundary_lowers_a_longer_objective(name, space, noise, seed):
    y = series(name, n=120, noise=noise, seed=seed)
    changes = tvf.detect(y, space, n_jumps=4)
    edges = [0, *changes.jumps.tolist(), 120]
    moves = [
        [*edges[1:j], place, *edges[j + 1 : -1]]
        for j in range(1, 5)
        for place in range(edges[j - 1] + 2, edges[j + 1] - 1)
    ]
    segment = (torch.arange(120)[:, None] >= torch.tensor(moves)[:, None]).sum(-1)
    objectives = tvf.fit(y.expand(len(moves), *y.shape), space, 0, t=segment).objective
    assert_close(changes.objective, objectives.min(), 1e-9)


@pytest.mark.parametrize("changes", [0, 12, 200])
def test_merging_comes_close_to_the_exhaustive_search(changes):
    """Beyond 2,048 points the search is restricted to candidates."""
    y = blocks(2600, 2, changes, seed=changes)
    peer, count = ruptures.KernelCPD("linear").fit(y), changes // 2 + 3
    ours = functools.partial(tvf.detect, y, "euclidean")
    found = ours(n_jumps=count)
    assert found.n_jumps == count and found.segment_ids.bincount().min() >= 2
    assert found.objective <= flat_cost(y, peer.predict(n_bkps=count)[:-1]) * 1.003
    jumps = peer.predict(pen=18)[:-1]
    assert (
        ours(penalty=18 / 2600).objective <= (flat_cost(y, jumps) + 18 / 2600 * len(jumps)) * 1.003
    )


@pytest.mark.parametrize("n", [7, 3001])
def test_every_count_that_fits_is_met_and_no_other(n):
    for y in np.zeros(n), np.arange(n) % 5:
        changes = tvf.detect(y, "euclidean", n_jumps=n // 2 - 1)
        assert changes.segment_ids.bincount().sort().values.tolist() == [2] * (n // 2 - 1) + [3]
    with pytest.raises(ValueError, match=rf"n_jumps is {n // 2}, but y has room for at most"):
        tvf.detect(y, "euclidean", n_jumps=n // 2)


def test_a_huge_jump_or_offset_does_not_hide_a_small_one():
    y = np.repeat([0, 1e9, 1e9 + 1], 20) + 1e12 + 0.01 * normal(60).numpy()
    for options in {}, {"n_jumps": 2}, {"penalty": 0.01}:
        assert tvf.detect(y, "euclidean", **options).jumps.tolist() == [20, 40]
