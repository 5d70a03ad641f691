"""Seeded trees for the tests, as Newick."""

import numpy as np

QUARTETS = ["((A:1,B:1):{},C:1,D:1);", "((A:1,C:1):{},B:1,D:1);", "((A:1,D:1):{},B:1,C:1);"]


def random_tree(leaves, rng, lengths=None, multifurcate=False):
    """Clades joined at random. A second generator for the lengths keeps the topology fixed."""
    lengths = lengths or rng
    tops = [f"t{k}" for k in range(leaves)]
    while len(tops) > 1:
        size = min(len(tops), rng.integers(2, 4) if multifurcate else 2)
        children = [tops.pop(rng.integers(len(tops))) for _ in range(size)]
        tops.append("(" + ",".join(f"{c}:{lengths.uniform(0.05, 1):.12f}" for c in children) + ")")
    return tops[0] + ";"


def mixed_series(leaves, n, seed, share=0.6):
    """Three regimes. Each tree has its regime's topology, or with chance 1 - share any other."""
    rng = np.random.default_rng(seed)
    topologies = [
        100 * seed + (i * 3 // n if rng.random() < share else rng.integers(12)) for i in range(n)
    ]
    return [random_tree(leaves, np.random.default_rng(topology), rng) for topology in topologies]
