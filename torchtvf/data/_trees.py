"""Files of trees."""

import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

from .._spaces.trees import Tree, newick
from .._spaces.trees.space import explain_leaves
from ._text import UNDECODED, Row, Text, read_text

_MEGABYTES = 100
_DELIMITERS = "\t,;| "
_NEWICK_CELL = re.compile(r"(?:\[[^\]]*+\]\s*+)*+\(.*,.*\)[^(),\t]*+", re.DOTALL)
_EDGE = re.compile(r":\s*+[-+.\d][-+.\deE]*+\s*+[,)]")
_NUMBER = re.compile(r"[-+]?\d[-\d.,:/ eE]*+")

Source = tuple[int, Any]  # a line's number, and Newick or a DendroPy tree


def read_trees(path: Any, *, column: str | None = None, encoding: str | None = None) -> list[Tree]:
    """The trees of a Newick or Nexus file, or of a CSV or TSV table with a column of Newick.

    ``column`` names that column if there are several. ``encoding`` is needed only for labels in a
    legacy code page. The limits are 100 MB, and 1,000 leaves and levels of nesting a tree.
    """
    text = read_text(path, _MEGABYTES, encoding)
    statements = list(_statements(text.content))
    sources: Iterable[Source]
    if text.content.lstrip()[:6].upper() == "#NEXUS":
        sources = _nexus(text, statements)
    elif column is None and _is_newick(statements):
        sources = _newick(statements)
    else:
        sources = _table(text, column)

    lines, trees = [], []
    for line, source in sources:
        try:
            trees.append(Tree(source))
        except newick.BadTreeError as error:
            raise text.error(line, f"tree {len(trees) + 1} {error.cause}") from None
        if UNDECODED.search("".join(trees[-1].leaves)):
            remedy = "Pass the file's encoding, such as encoding='cp1252', or save it as UTF-8."
            raise text.error(line, f"tree {len(trees)} has a label that is not UTF-8. {remedy}")
        lines.append(line)
    if not trees:
        raise text.error(
            None, "it holds no tree. Give Newick, Nexus, or a table with Newick in it."
        )
    usual = Counter(tree.leaves for tree in trees).most_common(1)[0][0]
    for number, (line, tree) in enumerate(zip(lines, trees, strict=True), 1):
        if tree.leaves != usual:
            raise text.error(line, f"tree {number} {explain_leaves(tree.leaves, usual)}")
    return trees


def _statements(content: str) -> Iterator[tuple[int, str, str]]:
    """What lies between semicolons: its line, its text, and that text with comments blanked."""

    def blank(match: re.Match[str]) -> str:
        return ("_" if match[0].startswith("'") else " ") * len(match[0])

    masked, start, line = newick.QUOTED_OR_COMMENT.sub(blank, content), 0, 1
    for bare in masked.split(";"):
        source = content[start : start + len(bare)]
        if bare.strip():
            indent = len(bare) - len(bare.lstrip())
            yield line + source.count("\n", 0, indent), source[indent:], bare[indent:]
        start, line = start + len(bare) + 1, line + source.count("\n")


def _is_newick(statements: list[tuple[int, str, str]]) -> bool:
    """A table can start with a tree too, but then something else follows on its line."""
    if not statements or not statements[0][2].startswith("("):
        return False
    return (
        len(statements) == 1
        or statements[1][2].startswith("(")
        or statements[1][0] > statements[0][0]
    )


def _newick(statements: list[tuple[int, str, str]]) -> Iterator[Source]:
    for line, source, bare in statements:
        # Some programs write one tree a line, with no semicolons.
        parts = [part for part in bare.split("\n") if part.strip()]
        if len(parts) > 1 and all(part.count("(") == part.count(")") > 0 for part in parts):
            yield from (
                (k, part) for k, part in enumerate(source.split("\n"), line) if part.strip()
            )
        else:
            yield line, source


def _nexus(text: Text, statements: list[tuple[int, str, str]]) -> list[Source]:
    found = [
        (line, source, bare) for line, source, bare in statements if re.match(r"(?i)u?tree\s", bare)
    ]
    trees: list[Any] = []
    for number, (line, source, bare) in enumerate(found, 1):
        try:
            newick.check_shape(source[bare.find("=") + 1 :])
        except newick.BadTreeError as error:
            raise text.error(line, f"tree {number} {error.cause}") from None
    try:
        with newick.parsing() as dendropy:
            taxa = dendropy.TaxonNamespace(is_case_sensitive=True)
            files = [io.StringIO(text.content.lstrip())]
            for tree in dendropy.Tree.yield_from_files(files, "nexus", taxa, **newick.OPTIONS):
                trees.append(tree)
    except newick.BadTreeError as error:
        at = found[len(trees)][0] if len(trees) < len(found) else None
        raise text.error(at, f"tree {len(trees) + 1}, or what precedes it, {error.cause}") from None
    if len(trees) != len(found):
        remedy = "Put each in a TREES block, as TREE name = (...);"
        raise text.error(None, f"only {len(trees)} of its {len(found)} trees can be read. {remedy}")
    return [(line, tree) for (line, _, _), tree in zip(found, trees, strict=True)]


def _holds_tree(cell: str) -> bool:
    return cell.count("(") == cell.count(")") and bool(_NEWICK_CELL.fullmatch(cell))


def _table(text: Text, column: str | None) -> Iterator[Source]:
    def trees_in(rows: list[Row]) -> int:
        return sum(any(map(_holds_tree, cells)) for _, cells in rows)

    sample = text.content[: 2 * 10**6]
    rows = text.rows(max(_DELIMITERS, key=lambda d: trees_in(text.rows(d, sample))))
    start = next(
        (k for k, (_, cells) in enumerate(rows) if any(_holds_tree(c) and ":" in c for c in cells)),
        None,
    )
    if start is None:
        start = next((k for k, (_, cells) in enumerate(rows) if any(map(_holds_tree, cells))), None)
    if start is None:
        for line, cells in rows:
            if any(_EDGE.search(cell + ",") for cell in cells) and "(" in "".join(cells):
                raise text.error(
                    line,
                    "its tree is cut short, or is not in quotes though it holds the delimiter.",
                )
        return
    first = rows[start][1]
    # A first row whose tree is broken or blank must not pass for a header.
    while start and _like_data(rows[start - 1][1], first):
        start -= 1
    header = [cell.lower() for cell in rows[start - 1][1]] if start else []
    candidates = [k for k, cell in enumerate(first) if _holds_tree(cell)]
    names = [rows[start - 1][1][k] if k < len(header) else f"column {k + 1}" for k in candidates]
    if column is not None:
        candidates = [k for k, name in enumerate(header) if name == str(column).strip().lower()]
    if len(candidates) != 1:
        asked = (
            "several columns hold trees" if column is None else f"no one column is named {column!r}"
        )
        raise text.error(rows[start][0], f"{asked}. Pass one of {names} as column.")
    for line, cells in rows[start:]:
        if [cell.lower() for cell in cells] == header:
            continue  # Joined files repeat it.
        if candidates[0] >= len(cells) or not cells[candidates[0]]:
            raise text.error(line, "it has no tree. Remove the row, and its time with it.")
        yield line, cells[candidates[0]]


def _like_data(cells: list[str], data: list[str]) -> bool:
    numbers = (
        _NUMBER.fullmatch(a) and _NUMBER.fullmatch(b) for a, b in zip(cells, data, strict=False)
    )
    return any(map(_EDGE.search, cells)) or (len(cells) > 1 and any(numbers))
