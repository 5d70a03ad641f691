"""Every window of a file of trees keeps its place."""

import csv
import io

import dendropy
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtvf as tvf
from tests.data.files import ENCODINGS, PACKERS, delimited, workbook
from tests.trees import random_tree

T, U = "((A:1,B:1):1,C:1,D:1);", "((A:1,C:1):1,B:1,D:1);"
NUMBERED = "((1:1,2:1):1,3:1,4:1);"
MS = f"ms 4 1 -T -t 1\n1 2 3\n\n//\n[10]{T}\n[5]{U}\n"
SITES = "segsites: 2\npositions: 0.1 0.7\n01\n10\n00\n11\n"


def read(content, **options):
    file = io.BytesIO(content) if isinstance(content, bytes) else io.StringIO(content)
    return tvf.data.read_trees(file, **options)


def parsed(sources):
    return [source and tvf.Tree(source) for source in sources]


def nexus(body):
    return f"#NEXUS\nbegin trees;\n{body}\nend;\n"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (f"NA\n{T}\nNA\n{T}\n", [None, T, None, T]),
        (f"{T}\nNA\n{T}\n", [T, None, T]),
        (f"{T[:-1]}\nnan\n{U[:-1]}\n-", [T, None, U, None]),
        (f";\n{T};\n();\n{U[:-1]}\n;", [None, T, None, U]),
        (f"window\ttree\nalpha\tNA\nbeta\t{T}\n", [None, T]),
        (f"window\tml\nalpha\t\nbeta\t{T}\ngamma\n", [None, T, None]),
        (f"alpha\t\nbeta\t{T}\n", [None, T]),
        (f"w1\nw2\t{T}\n", [None, T]),
        (f'My trees,\nname,tree\na,\nb,"{T}"\nMade in May,\n', [None, T]),
        (f"pop1\ttree\npop2\t{T}\n", [T]),
        (f"tree\n#N/A\n{T}\n# a note\ntree\n{U}\n", [None, T, U]),
        (f"(0,100]\t{T}\n(100,200]\tNA\n", [T, None]),
        (f"[0,100]\t\n[100,200]\t{T}\n", [None, T]),
        (f"[0,100)\t{T}\n[100,200]\t{U}\n", [T, U]),
        (f'a\t{T}\t"odd\nb\t{U}\t\n', [T, U]),
        (f"w1.treefile:{T}\nw2.treefile:\nw3.treefile:{U}\n", [T, None, U]),
        (MS, [T, U]),
        (MS + SITES, [T, U]),
        (f"//\n{T}\ntime:\t1.2\t3.4\n{U}\nsegsites: 0\n", [T, U]),
        (nexus(f"UTREE one = {T}\ntree * two = NA;"), [T, None]),
        (nexus(f"tree one = {NUMBERED}"), [NUMBERED]),
        (
            nexus(f'translate 1 "Tip 1", 2 B, 3 C, 4 D;\ntree one = {NUMBERED}'),
            [T.replace("A", "'Tip 1'")],
        ),
        (f"#NEXUS begin taxa; taxlabels A B C D; end; begin trees; tree t={NUMBERED} end;", [T]),
        ("[by a [nested] program]\n" + nexus(f"tree one = {T}"), [T]),
    ],
)
def test_each_window_is_in_its_place(content, expected):
    assert read(content) == parsed(expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"window\ttree\nalpha\t((A,B),C,D);\nbeta\t{T}\n", "line 2: tree 1 has no length"),
        (f"alpha\t(A,B,C,D);\nbeta\t{T}\n", "line 1: tree 1 has no length"),
        (f"window\tml\nalpha\toops\nbeta\t{T}\n", "line 2: tree 1 is 'oops'"),
        (f"failed\n{T}\n", "line 1: tree 1 is 'failed'"),
        (f"oops\n{T}\noops\n{T}\n", "line 3.*'oops'"),
        (f"{T[:-1]}\noops\n{T[:-1]}\n", "line 2: tree 2 is 'oops'"),
        (f"1\t{T}\n2 {T}\n3\t{T}\n", "line 2.*delimiters"),
        (f'1\t{T}\t"\n2\t{T}\t"\n3\t{T}\t\n', "line 1.*quote"),
        (f"{T}\n{T}\n(A:1,B:1,C:1);", r"line 3.*lacks the leaves \['D'\].*leaves="),
        (f"{MS}{SITES}\n//\n{T}\n", "line 14.*second replicate"),
        (f"{T}\n//\n{T}\n", "line 2.*second replicate"),
        (nexus(f"translate 1 A, 2 B, 3 C;\ntree one = {NUMBERED}"), "line 4.*leaf 4"),
        (nexus(f"tre one = {T}\ntree two = {T}"), "line 3.*cannot be read"),
        (f"{T}\t{U}\n{T}\t{U}\n", "several columns"),
        ("NA\nNA\n", "no tree"),
    ],
)
def test_a_line_that_cannot_be_read_is_named(content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize("mark", ["#", "# ", "## made in May\n#"])
@pytest.mark.parametrize("delimiter", ["\t", " "])
def test_a_header_behind_a_hash(mark, delimiter):
    rows = f"X 0 NA {U}\nX 10 {T} {U}\n".replace(" ", delimiter)
    content = f"{mark}chrom start ml nj\n{rows}"
    times, trees = read(content, column="ml", times="start")
    assert (times.tolist(), trees) == ([0, 10], parsed([None, T]))
    with pytest.raises(ValueError, match=r"\['ml', 'nj'\]"):
        read(content)


def test_the_name_that_an_error_suggests_is_taken():
    with pytest.raises(ValueError, match="'column 3'"):
        read(f"1\t{T}\t{U}\n")
    assert read(f"1\t{T}\t{U}\n", column="column 3") == parsed([U])


def test_many_half_open_windows():
    rows = "".join(f"[{k},{k + 1})\tNA\n" for k in range(20_000))
    assert read(f"{rows}[20000,20001]\t{T}") == parsed([None] * 20_000 + [T])


def test_rows_out_of_order_warn():
    with pytest.warns(UserWarning, match="sort -V"):
        read(f"w1.tre:{T}\nw10.tre:{T}\nw2.tre:{T}\n")
    with pytest.warns(UserWarning, match="line 3: the times start again"):
        read(f"chrom\tstart\ttree\n1\t50\t{T}\n2\t10\t{T}\n", times="start")


def test_times_are_numbers_or_dates():
    times, _ = read(f"day\ttree\n2024-01-31\t{T}\n2024-02-01\tNA\n", times="day")
    assert (times == np.array(["2024-01-31", "2024-02-01"], "datetime64[D]")).all()
    assert read(f'"start" "tree"\n"1" 0.5 "{T}"\n', times="start")[0].tolist() == [0.5]
    with pytest.raises(ValueError, match="line 3: the time 'NA'"):
        read(f"start\ttree\n1\t{T}\nNA\t{T}\n", times="start")
    with pytest.raises(ValueError, match=r"\['start'\] as times"):
        read(f"start\ttree\n1\t{T}\n", times="end")


@given(st.integers(0, 10**6))
def test_pruning_keeps_the_paths_between_leaves(seed):
    source = random_tree(9, np.random.default_rng(seed))
    whole = dendropy.Tree.get(data=source, schema="newick")
    kept = list(whole.taxon_namespace)[::2]
    pruned, lacking = read(f"{source}\n{T}", leaves=kept)
    paths = whole.phylogenetic_distance_matrix()
    assert lacking is None and set(pruned.leaves) == {taxon.label for taxon in kept}
    for other in kept[1:]:
        ends = {kept[0].label, other.label}
        path = sum(length for clade, length in pruned.edges.items() if len(clade & ends) == 1)
        assert path == pytest.approx(paths(kept[0], other))


def test_a_misspelt_leaf_is_named():
    with pytest.raises(ValueError, match=r"no tree has the leaves \['b'\]"):
        read(T, leaves=["A", "b"])


def test_the_result_goes_into_fit_and_detect():
    sources = ["NA", *[T] * 9, *[U] * 9, "NA"]
    rows = [["start", "tree"], *([100 * k, tree] for k, tree in enumerate(sources))]
    times, trees = read(delimited(rows, "\t"), times="start")
    fit = tvf.fit(trees, "tree", 0.05, t=times, nan_policy="omit")
    found = tvf.detect(trees, "tree", t=times, nan_policy="omit")
    assert fit.jumps.tolist() == found.jumps.tolist() == [10]


def test_the_csv_module_is_left_alone(monkeypatch):
    monkeypatch.setattr(csv, "field_size_limit", None)
    assert read(f'1,"{T}{" " * 200_000}"') == parsed([T])


@settings(max_examples=200)
@given(st.lists(st.sampled_from([T, U, None]), min_size=1, max_size=6).filter(any), st.data())
def test_any_form_reads_back_with_every_row_in_its_place(sources, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    form = pick("newick", "nexus", "ms", "xlsx", *"\t,;| ")
    blanks = [] if form in ("newick", "ms", " ") else [""]
    cells = [source or pick("NA", "nan", "None", ".", *blanks) for source in sources]
    if form == "newick":
        content = "\n".join(cell.rstrip(pick(";", "")) for cell in cells)
    elif form == "ms":
        content = "ms 4 1 -T\n\n//\n" + "".join(f"[7]{cell}\n" for cell in cells) + SITES
    elif form == "nexus":
        content = nexus("\n".join(f"tree w = {cell.rstrip(';')};" for cell in cells))
    else:
        name = pick("{}".format, "w{}".format, "[{0},{0}9)".format, "abcdef".__getitem__)
        rows = pick([], [["window", "ml"]], [["window", "tree"]])
        rows = rows + [[name(k), cell] for k, cell in enumerate(cells)]
        order = pick(1, -1)
        rows = pick([], [["Trees along a chromosome"], []]) + [row[::order] for row in rows]
        content = workbook(a=rows) if form == "xlsx" else delimited(rows, form)
    raw = content if form == "xlsx" else content.encode(pick(*ENCODINGS))
    assert read(pick(*PACKERS)(raw)) == parsed(sources)
