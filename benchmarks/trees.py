"""Tree distances, and a fit of real trees."""

import importlib.util
import time
import warnings
from pathlib import Path

import numpy as np

import torchtvf as tvf
from tests.trees import mixed_series, random_tree

from .common import Row, at_most, faster, race, show

LEOPARD_CATS = Path(__file__).resolve().parents[2] / "shared/data/leopard_cats_chrX.tsv"
SPACE = tvf.TreeSpace(rooted=True)


def distances(leaves, pairs):
    """Both sides start from trees that they have already parsed."""
    import tree_distance

    rng = np.random.default_rng(0)
    texts = [random_tree(leaves, rng) for _ in range(pairs + 1)]
    mine = [tvf.Tree(text) for text in texts]
    others = [tree_distance.PhyloTree(text.encode(), True) for text in texts]
    ours, theirs = race(
        lambda: SPACE.dist(mine[:-1], mine[1:]),
        lambda: list(map(tree_distance.getGeodesicDistance, others, others[1:], [False] * pairs)),
        repeats=3,
    )
    work = f"{pairs:,} tree distances, {leaves} leaves"
    return faster(work, show(ours), f"tree-distance, {show(theirs)}", theirs / ours, 1)


def leopard_cats(lam=0.0012):
    """The proximal method's cycles double until it is as good, or has had 20 times as long."""
    trees = tvf.data.read_trees(LEOPARD_CATS)
    target = tvf.fit(trees, SPACE, lam).objective
    (ours,) = race(lambda: tvf.fit(trees, SPACE, lam), repeats=3)
    cycles, theirs, gap = 1024, 0.0, 1.0
    while gap > 0 and theirs < 20 * ours:
        cycles, start = 2 * cycles, time.perf_counter()
        with warnings.catch_warnings(action="ignore", category=tvf.ConvergenceWarning):
            plain = tvf.fit(
                trees, SPACE, lam, solver="proximal", tol=0, max_iter=cycles, progress=False
            )
        theirs, gap = time.perf_counter() - start, float(plain.objective / target - 1)
    against = f"{cycles:,} proximal cycles, {show(theirs)}" + (
        f", still {gap:.1%} above" if gap > 0 else ""
    )
    row = faster("Fit 1,273 leopard cat trees", show(ours), against, theirs / ours, 10)
    return row._replace(result="over " + row.result) if gap > 0 else row


def default_lam():
    trees = [tvf.Tree(text) for text in mixed_series(40, 50, seed=0)]
    lam = tvf.fit(trees, "tree", progress=False).lam
    ours, single = race(
        lambda: tvf.fit(trees, "tree", progress=False),
        lambda: tvf.fit(trees, "tree", lam, progress=False),
        repeats=1,
    )
    against = f"one fit at that λ, {show(single)}"
    return at_most("Default λ, 50 trees of 40 leaves", show(ours), against, ours / single, 10)


def rows(device):
    yield default_lam()
    if importlib.util.find_spec("tree_distance"):
        yield from (distances(*size) for size in [(7, 5000), (30, 1000), (100, 200)])
    else:
        yield Row("Tree distances", "skipped: tree-distance is not installed")
    yield leopard_cats() if LEOPARD_CATS.exists() else Row("Leopard cats", "skipped: no data file")
