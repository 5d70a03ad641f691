"""Parsing with DendroPy, within stated limits."""

import contextlib
import itertools
import re
import sys
from collections.abc import Iterator
from typing import Any

MAX_LEAVES = 1000
MAX_DEPTH = 1000

# A quote opens a label only at the start of a word.
QUOTED_OR_COMMENT = re.compile(r"(?<![^\s(),:;=\]])'(?:[^']|'')*+'|\[[^\]]*+\]")
OPTIONS = {
    "preserve_underscores": True,
    "case_sensitive_taxon_labels": True,
    "suppress_internal_node_taxa": True,
    "extract_comment_metadata": False,
}


class BadTreeError(ValueError):
    """``cause`` is the rest of a sentence about the tree, so that callers can say which one."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"The tree {self.cause}"


def check_size(leaves: int) -> None:
    if leaves > MAX_LEAVES:
        raise BadTreeError(
            f"has {leaves:,} leaves, and the limit is {MAX_LEAVES:,}. Prune it first."
        )


def check_shape(text: str) -> None:
    """Refuse, before any parsing, what is too large or is not exactly one tree."""
    bare = QUOTED_OR_COMMENT.sub("", text).strip().rstrip(";")
    if ";" in bare:
        raise BadTreeError(
            "holds several trees. Pass a list, or read a file with tvf.data.read_trees."
        )
    check_size(bare.count(",") + 1)
    depths = [0, *itertools.accumulate(1 if c == "(" else -1 for c in re.findall(r"[()]", bare))]
    if max(depths) > MAX_DEPTH:
        raise BadTreeError(
            f"nests {max(depths):,} levels deep, and the limit is {MAX_DEPTH:,}. Remove the nodes "
            "that have one child."
        )
    if depths[-1] or min(depths) < 0:
        raise BadTreeError("has unbalanced parentheses. Check that it was not cut short.")
    if len(depths) == 1:
        raise BadTreeError(f"is {text!r:.60}, not Newick. To read a file, use tvf.data.read_trees.")
    if depths.count(0) > 2:
        raise BadTreeError("goes on after its last parenthesis closes. End each tree with ';'.")


@contextlib.contextmanager
def parsing() -> Iterator[Any]:
    """DendroPy, with room for its recursion, and its errors as ours."""
    import dendropy

    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(limit + 2 * MAX_DEPTH)
    try:
        yield dendropy
    except dendropy.utility.error.DataParseError as error:
        cause = str(error.message).split("\n")[0].rstrip(".")
        raise BadTreeError(
            f"cannot be parsed: {cause:.200}. Correct it, quoting odd labels."
        ) from None
    finally:
        sys.setrecursionlimit(limit)


def parse(text: str, taxa: bool = False) -> Any:
    """One ``dendropy.Tree``. Without ``taxa``, labels stay on the nodes, which is faster."""
    check_shape(text)
    with parsing() as dendropy:
        return dendropy.Tree.get(
            data=text.strip().rstrip(";") + ";",
            schema="newick",
            taxon_namespace=dendropy.TaxonNamespace(is_case_sensitive=True),
            suppress_leaf_node_taxa=not taxa,
            **OPTIONS,
        )
