"""Tree space: its distance, its geodesics and its trees."""

import itertools
import json
import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import dendropy
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtvf as tvf
from tests.cases import assert_close
from tests.trees import random_tree

UNROOTED, ROOTED = tvf.TreeSpace(), tvf.TreeSpace(rooted=True)


def test_published_distances(shared):
    for pair in json.loads((shared / "bhv_distances.json").read_text()):
        assert_close(
            tvf.TreeSpace(pair["rooted"]).dist(pair["tree1"], pair["tree2"]),
            pair["distance"],
            1e-10,
        )


@pytest.mark.parametrize("rooted", [False, True])
@pytest.mark.parametrize("leaves", [5, 7, 13, 30, 64, 65, 100])
def test_distances_match_tree_distance(leaves, rooted):
    oracle = pytest.importorskip("tree_distance")
    rng = np.random.default_rng(leaves)
    trees = [random_tree(leaves - 2, rng) for _ in range(16)]
    # Three edges at the root: the oracle misreads an unrooted tree with a leaf at a root of two.
    trees = [f"({tree[:-1]}:0.5,x:1,y:1);" for tree in trees]
    theirs = [oracle.PhyloTree(tree.encode(), rooted) for tree in trees]
    expected = [oracle.getGeodesicDistance(a, b, False) for a, b in itertools.pairwise(theirs)]
    assert (
        tvf.TreeSpace(rooted).dist(trees[:-1], trees[1:]) - torch.from_numpy(np.array(expected))
    ).abs().max() < 1e-9


@st.composite
def triangles(draw):
    rng, leaves = (
        np.random.default_rng(draw(st.integers(0, 10**6))),
        draw(st.sampled_from([2, 3, 4, 6, 9, 20, 70])),
    )
    trees = [tvf.Tree(random_tree(leaves, rng, multifurcate=draw(st.booleans()))) for _ in range(3)]
    return tvf.TreeSpace(draw(st.booleans()), draw(st.booleans())), *trees


@settings(max_examples=60)
@given(triangles())
def test_geodesics_have_constant_speed(triangle):
    space, x, y, _ = triangle
    s = torch.linspace(0, 1, 9, dtype=torch.float64)
    # Through Newick, which cannot hold splits that conflict.
    path = [str(tree) for tree in space.geodesic(x, y, s)]
    assert_close(space.dist(x, path), s * space.dist(x, y), 1e-11)
    assert_close(space.dist(path, y), (1 - s) * space.dist(x, y), 1e-11)


@settings(max_examples=60)
@given(triangles(), st.floats(0, 1))
def test_cat0_inequality(triangle, s):
    space, x, y, z = triangle
    xy, xz, yz = space.dist([x, x, y], [y, z, z]).square()
    flat = (1 - s) * xz + s * yz - s * (1 - s) * xy
    assert space.dist(space.geodesic(x, y, s), z).square() <= flat + 1e-11


@pytest.mark.parametrize(
    ("space", "x", "y", "distance"),
    [
        (UNROOTED, "((a:1,b:1):1,c:1,(d:1,e:1):3);", "((a:1,e:1):3,b:1,(c:1,d:1):1);", 40**0.5),
        (UNROOTED, "((A:1,B:1):1,(C:1,D:1):2);", "(A:1,B:1,(C:1,D:1):3);", 0),
        (ROOTED, "((A:1,B:1):1,(C:1,D:1):2);", "(A:1,B:1,(C:1,D:1):3);", 2**0.5),
        (UNROOTED, "(A:1,(B:1,C:1):2);", "(A:3,B:1,C:1);", 0),
        (UNROOTED, "(C:1,(B:1,A:1):2);", "(A:1,B:1,C:3);", 0),
        (ROOTED, "((A:1,B:2):3,C:4);", "(C:4,(B:2,A:1):3):9;", 0),
        (ROOTED, "((A:1,B:1):0,C:1,D:0);", "(A:1,B:1,(C:1,D:0):0);", 0),
        (ROOTED, "(((A:1,B:1):1):2,C:1);", "((A:1,B:1):3,C:1);", 0),
        (tvf.TreeSpace(True, False), "((A:1,B:5):1,C:1);", "((A:7,C:1):2,B:1);", 3),
    ],
)
def test_known_distances(space, x, y, distance):
    assert_close(space.dist(x, y), distance, 1e-14)


def test_odd_newick_is_read_and_written_back():
    tree = tvf.Tree("[&U] ('a (x);':1E-4,b: 0.1,(c:1,d:1)95:2e-1);")
    lengths = {("a (x);",): 1e-4, "b": 0.1, "c": 1, "d": 1, "cd": 0.2}
    assert tree.edges == {frozenset(leaves): length for leaves, length in lengths.items()}
    assert tvf.Tree(str(tree)) == tree == pickle.loads(pickle.dumps(tree))


def test_labels_stay_intact():
    labels = ["a_b", "a b", "A_B", "it's", "$x$", "1", "ü", "[z]", "x=y"]
    tree = tvf.Tree(
        "(" + ",".join("'" + label.replace("'", "''") + "':1" for label in labels) + ");"
    )
    assert (
        tvf.Tree(str(tree)).leaves == tvf.Tree(tree.to_dendropy()).leaves == tuple(sorted(labels))
    )
    assert sorted(leaf.taxon.label for leaf in tree.to_dendropy().leaf_node_iter()) == sorted(
        labels
    )
    assert tvf.Tree("(Homo_sapiens:1,b:1)").leaves[0] == "Homo_sapiens"


def test_dendropy_trees_will_do():
    trees = dendropy.TreeList.get(data="((A:1,B:1):1,C:1);((A:1,C:1):2,B:1);", schema="newick")
    assert ROOTED.dist(trees[0], trees[1]) == 3
    assert tvf.fit(trees, ROOTED, 0.1).jumps.tolist() == [1]


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        ("(A:1,B:-2,C:x);", "cannot be parsed.*x"),
        ("(A:1,B:-2,C:1);", "length -2 on the edge above B"),
        ("(A:1,B:nan,C:1);", "length nan"),
        ("((A:1,B:1),C:1);", "no length on the edge above A, B"),
        ("(A:1,B:1,Z:1);", r"leaves \['Z'\], which the other trees lack"),
        ("(A:1,B:1,A:1);", "leaf 'A' 2 times"),
        ("(A:1,B:1,C:1,:1);", "no label"),
        ("((A:1,B:1,C:1);", "unbalanced"),
        ("(A:1,B:1,C:1);(A:1,B:1,C:1);", "several trees"),
        ("trees.nwk", "read_trees"),
        (None, "NaN|missing"),
    ],
)
def test_a_bad_tree_is_named_unless_it_has_no_weight(bad, cause):
    good = "(A:1,B:1,C:1);"
    with pytest.raises(ValueError, match=rf"y\[1\] .*({cause})"):
        tvf.fit([good, bad, good], "tree", 0.1)
    assert tvf.fit([good, bad, good], "tree", 0.1, weights=[1, 0, 1]).values[1] == tvf.Tree(good)


def test_other_objects_are_refused():
    with pytest.raises(TypeError, match=r"y\[1\] is 3"):
        tvf.fit(["(A:1,B:1);", 3], "tree", 0.1)
    with pytest.raises(ValueError, match=r"s is 1\.5"):
        ROOTED.geodesic("(A:1,B:1);", "(A:1,B:1);", 1.5)


def ladder(labels):
    return (
        "(" * (len(labels) - 1)
        + f"t{labels[0]}:1"
        + "".join(f",t{k}:1):1" for k in labels[1:])
        + ";"
    )


def test_limits():
    deep, swapped = ladder(range(1000)), ladder([0, 2, 1, *range(3, 1000)])
    assert ROOTED.dist(deep, swapped) == 2
    assert tvf.Tree(tvf.Tree(deep).to_dendropy()) == tvf.Tree(deep)
    with pytest.raises(ValueError, match="1,001 leaves, and the limit is 1,000"):
        tvf.Tree(ladder(range(1001)))
    with pytest.raises(ValueError, match="nests 100,000 levels"):
        tvf.Tree("(" * 100_000 + "a:1,b:1" + "):1" * 100_000)


def test_parsing_in_threads_leaves_the_recursion_limit_alone(monkeypatch):
    monkeypatch.setattr(sys, "setrecursionlimit", lambda _: pytest.fail("the limit was set"))
    with ThreadPoolExecutor(4) as pool:
        trees = list(pool.map(tvf.Tree, [ladder(range(1000))] * 4))
    assert len(trees[0].to_dendropy().leaf_nodes()) == 1000
    monkeypatch.undo()


@given(st.integers(0, 10**6), st.integers(2, 12))
def test_newick_is_parsed_as_dendropy_parses_it(seed, leaves):
    text = random_tree(leaves, np.random.default_rng(seed), multifurcate=True)
    text = text.replace("):", ")95/1[a [b], c] :\n").replace(",(", ", [&x={1,2}](")
    theirs = dendropy.Tree.get(data=text, schema="newick", preserve_underscores=True)
    assert tvf.Tree(text) == tvf.Tree(theirs)


@pytest.mark.parametrize("bare", ["((A,B):1,C,D);", "(D,(C,(A,B)0.9:1));", "((A:2,B):1,C,D:3);"])
def test_leaf_edges_need_lengths_only_if_they_count(bare):
    inner, tree = tvf.TreeSpace(pendant=False), tvf.Tree(bare)
    assert inner.dist(bare, "((A,C):2,B,D);") == 3
    assert tvf.fit([bare] * 2 + ["((A,C):2,B,D);"] * 2, inner, 0.1).jumps.tolist() == [2]
    assert pickle.loads(pickle.dumps(tree)) == tree == tvf.Tree(tree.to_dendropy())
    assert frozenset("C") not in tree.edges
    with pytest.raises(ValueError, match=r"y\[0\] has no length.*pendant=False"):
        tvf.fit([tree, tree], "tree", 0.1)


def test_a_rooted_space_needs_the_inner_edge_at_the_root():
    with pytest.raises(ValueError, match="no length on the edge above A, B, C"):
        tvf.TreeSpace(True, False).dist("(D,(C,(A,B):1));", "(D,(C,(A,B):1):1);")
