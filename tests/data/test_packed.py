"""Compressed files and workbooks."""

import bz2
import gzip
import io
import tracemalloc

import pytest

import torchtvf as tvf
from tests.data.files import PACKERS, workbook, zipped
from torchtvf.data import read_life_table, read_trees

T = "((A:1,B:1):1,C:1,D:1);"


@pytest.mark.parametrize(
    "make",
    [
        lambda: gzip.compress(b"0" * 10**6) * 2000,
        lambda: bz2.compress(b"0" * 10**6) * 2000,
        lambda: zipped(b"0" * 11 * 10**6, ["[Content_Types].xml", "xl/sharedStrings.xml"]),
        lambda: gzip.compress(gzip.compress(b"0" * 10**6) * 100),
    ],
)
def test_a_file_that_unpacks_past_the_limit_is_never_held(make):
    file = io.BytesIO(make())
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="unpacked, it is over the limit of 20 MB"):
            read_life_table(file)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 10**7


@pytest.mark.parametrize("pack", PACKERS[1:])
def test_a_file_cut_short_says_so(pack):
    with pytest.raises(ValueError, match=r"cannot be unpacked.*downloaded whole"):
        read_trees(io.BytesIO(pack(T.encode() * 100)[:-9]))


def test_the_sheet_with_data_is_read_and_two_are_refused():
    book = workbook(notes=[["About these trees"]], trees=[["tree"], [None], [T], [None], [T]])
    assert read_trees(io.BytesIO(book)) == [None, tvf.Tree(T)] * 2
    with pytest.raises(ValueError, match=r"sheets \['ml', 'nj'\]"):
        read_trees(io.BytesIO(workbook(ml=[[T]], nj=[[T]])))
    with pytest.raises(ValueError, match="holds 2 files"):
        read_trees(io.BytesIO(zipped(T, ["a", "b"])))


def test_a_sheet_keeps_its_numbers_and_row_numbers():
    rows = [[], ["mb", "tree"], [1.125, T], [2.375, T]]
    assert read_trees(io.BytesIO(workbook(a=rows)), times="mb")[0].tolist() == [1.125, 2.375]
    with pytest.raises(ValueError, match="line 5: tree 3"):
        read_trees(io.BytesIO(workbook(a=[*rows, [3, T[:-4]]])))
