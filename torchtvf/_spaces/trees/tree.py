"""A phylogenetic tree, as its edges' sets of leaves."""

import functools
import math
import re
from collections import Counter, defaultdict
from typing import Any, NamedTuple

from . import newick

_PLAIN_LABEL = re.compile(r"[^\s()\[\]{}':;,_=\\\"]+")


class Edges(NamedTuple):
    """A tree as a space sees it. A split is a bit set over the sorted leaves."""

    pendant: list[float]
    splits: list[int]
    lengths: list[float]


class Tree:
    """A tree with a length on every edge, from a Newick string or a DendroPy tree.

    ``str(tree)`` is Newick. Only leaf labels and edge lengths are kept; an edge above the root is
    dropped. Whether the root matters is up to the `TreeSpace`.
    """

    leaves: tuple[str, ...]
    _clades: dict[int, float]  # each edge's length, by the leaves below it

    def __init__(self, source: Any) -> None:
        if isinstance(source, Tree):
            self.leaves, self._clades = source.leaves, source._clades
            return
        if isinstance(source, str):
            source = newick.parse(source)
        if not hasattr(source, "postorder_node_iter"):
            raise TypeError(
                f"source is {source!r:.60}. Give a Newick string, a DendroPy tree or a Tree."
            )
        nodes = list(source.postorder_node_iter())
        labels = {id(node): _label(node) for node in nodes if node.is_leaf()}
        _check_leaves(list(labels.values()))
        self.leaves, self._clades = tuple(sorted(labels.values())), {}
        bit = {label: 1 << k for k, label in enumerate(self.leaves)}
        below: dict[int, int] = {}
        for node in nodes:
            inherited = sum(below[id(child)] for child in node.child_node_iter())
            below[id(node)] = clade = inherited or bit[labels[id(node)]]
            if clade.bit_count() < len(self.leaves):
                self._clades[clade] = self._clades.get(clade, 0.0) + self._length(node, clade)

    def _length(self, node: Any, clade: int) -> float:
        length = node.edge.length
        if length is not None and 0 <= length < math.inf:
            return float(length)
        names = ", ".join(self._names(clade)[:3]) + (", …" if clade.bit_count() > 3 else "")
        found = "no length" if length is None else f"the length {length:g}"
        raise newick.BadTreeError(
            f"has {found} on the edge above {names}. Every edge needs a length that is finite and "
            "not negative; set the negative ones of neighbour joining to 0."
        )

    @classmethod
    def _from_edges(cls, leaves: tuple[str, ...], edges: Edges) -> "Tree":
        tree = cls.__new__(cls)
        tree.leaves = leaves
        tree._clades = {1 << k: length for k, length in enumerate(edges.pendant)}
        tree._clades.update(zip(edges.splits, edges.lengths, strict=True))
        return tree

    @functools.cached_property
    def _rooted(self) -> Edges:
        return self._edges(self._clades)

    @functools.cached_property
    def _unrooted(self) -> Edges:
        """Each split is named by the side without leaf 0, so the root's two edges become one."""
        everything = (1 << len(self.leaves)) - 1
        merged: dict[int, float] = defaultdict(float)
        for clade, length in self._clades.items():
            side = clade ^ everything if clade & 1 else clade
            merged[1 if side == everything - 1 else side] += length
        return self._edges(merged)

    def _edges(self, clades: dict[int, float]) -> Edges:
        inner = [clade for clade, length in clades.items() if length > 0 and clade & (clade - 1)]
        pendant = [clades.get(1 << k, 0.0) for k in range(len(self.leaves))]
        return Edges(pendant, inner, [clades[clade] for clade in inner])

    def _names(self, clade: int) -> list[str]:
        return [label for k, label in enumerate(self.leaves) if clade >> k & 1]

    def _children(self) -> dict[int, list[int]]:
        """The clades directly below each clade, smallest parents first and the root last."""
        children: dict[int, list[int]] = {}
        tops: list[int] = []
        for clade in [*sorted(self._clades, key=int.bit_count), (1 << len(self.leaves)) - 1]:
            inside = [top for top in tops if top & clade] if clade & (clade - 1) else []
            children[clade] = sorted(inside, key=lambda top: top & -top)
            tops = [*(top for top in tops if not top & clade), clade]
        return children

    @property
    def edges(self) -> dict[frozenset[str], float]:
        """Each edge's length, by the leaves below it."""
        return {frozenset(self._names(clade)): length for clade, length in self._clades.items()}

    def to_dendropy(self) -> Any:
        """A ``dendropy.Tree`` with the same labels and lengths."""
        return newick.parse(str(self), taxa=True)

    def __str__(self) -> str:
        text: dict[int, str] = {}
        for clade, below in self._children().items():
            parts = (f"{text.pop(child)}:{self._clades[child]!r}" for child in below)
            text[clade] = (
                f"({','.join(parts)})" if below else _quote(self.leaves[clade.bit_length() - 1])
            )
        return text[clade] + ";"

    def __repr__(self) -> str:
        text = str(self)
        return f"Tree({text!r})" if len(text) <= 200 else f"<Tree with {len(self.leaves)} leaves>"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Tree) and (self.leaves, self._clades) == (
            other.leaves,
            other._clades,
        )

    def __hash__(self) -> int:
        return hash((self.leaves, frozenset(self._clades.items())))

    def __reduce__(self) -> tuple[Any, ...]:
        return Tree, (str(self),)


def _label(node: Any) -> str:
    label = node.label if node.taxon is None else node.taxon.label
    return "" if label is None else str(label)


def _check_leaves(labels: list[str]) -> None:
    newick.check_size(len(labels))
    if "" in labels:
        raise newick.BadTreeError(
            "has a leaf with no label. Name every leaf, and look for a stray comma."
        )
    if len(labels) < 2:
        raise newick.BadTreeError(
            f"has only the leaf {labels[0]!r:.60}. Give Newick with two leaves or more."
        )
    label, count = Counter(labels).most_common(1)[0]
    if count > 1:
        raise newick.BadTreeError(
            f"has the leaf {label!r} {count} times. Give each leaf its own label."
        )


def _quote(label: str) -> str:
    # Other programs read a bare underscore as a space.
    return label if _PLAIN_LABEL.fullmatch(label) else "'" + label.replace("'", "''") + "'"
