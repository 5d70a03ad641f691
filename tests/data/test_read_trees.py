import io

import pytest

import torchtvf as tvf

A, B = "((a_1:1,'b c':2):0.5,é:1e-3);", "((a_1:1,é:2):0.25,'b c':3);"
NEXUS = """#nexus
[ written by; some program ]
begin taxa; dimensions ntax=3; taxlabels a_1 'b c' é; end;
BEGIN TREES;
  TRANSLATE 1 é, 2 a_1,
            3 'b c';
  TREE one = [&R] ((2:1,3[&rate=1,x={1,2}]:2):0.5,1:1e-3);
  tree 'two = 2' [&lnP=-3] = ((2:1,1:2)0.9:0.25,3:3);
END;
"""


def read(content, tmp_path, **options):
    path = tmp_path / "trees.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return tvf.data.read_trees(path, **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(
    "content",
    [
        f"{A}\n{B}\n",
        f"\r\n[first; tree]\r\n{A}\r\n\r\n  {B}",
        f"{A}{B}".replace(",", ",\r"),
        f"{A[:-1]}\n{B[:-1]}\n",
        NEXUS,
        f"start\ttree\tnote\n1\t{A}\t(x, y)z,\n2\t{B}\t\n",
        f'Trees (chrX, 100 kb)\n\nStart,TREE\n1,"{A}"\n,\n2,"{B}"\n',
        f'sep=;\nstart;tree;rate\n1;"{A}";0,5\n2;"{B}";0,7\n',
        f"{A}\t1\n{B}\t2\n",
        f"tree\n{A}\n{B}\n",
    ],
)
def test_ordinary_files_give_the_same_trees(content, encoding, tmp_path):
    assert read(content.encode(encoding), tmp_path) == [tvf.Tree(A), tvf.Tree(B)]


def test_open_files_columns_and_code_pages(tmp_path):
    table = f"ml\tnj\n{A}\t{B}\n"
    assert tvf.data.read_trees(io.StringIO(table), column="NJ") == [tvf.Tree(B)]
    with pytest.raises(ValueError, match=r"several columns hold trees.*\['ml', 'nj'\]"):
        read(table, tmp_path)
    assert read(A.encode("cp1252"), tmp_path, encoding="cp1252") == [tvf.Tree(A)]
    with pytest.raises(ValueError, match=r"line 1.*not UTF-8.*encoding="):
        read(A.encode("cp1252"), tmp_path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"{A}\n\n[x\ny]\n{B.replace(':3', ':-3')}", "line 5: tree 2 has the length -3"),
        (f"{A}\n{B[:-9]}", "line 2: tree 2 has unbalanced"),
        (f"{A}\n{B}\n{B.replace('é', 'z')}", r"line 3: tree 3 has the leaves \['z'\]"),
        (NEXUS.replace("3:3", "3:x"), "line 8: tree 2.*cannot be parsed"),
        (NEXUS.replace("3:3", "3"), "line 8: tree 2 has no length"),
        (f"start\ttree\n1\t{A}\n2\t0.5\n", "line 3: tree 2 is '0.5'.*Write NA"),
        (f"start\ttree\n1\toops\n2\t{A}\n", "line 2: tree 1 is 'oops'"),
        (f"tree\n{A[1:]}\n{B}\n", "line 2: tree 1 has unbalanced"),
        (f"start,tree\n1,{A}\n", "line 2.*not in quotes"),
        ("Year,Age\n1,2\n", "no tree"),
        (" \n", "empty"),
        (b"PK\x03\x04....", "xlsx"),
        ("(" + "a:1," * 50_000 + "b:1);", "line 1: tree 1 has 50,001 leaves"),
    ],
    ids=range(13),
)
def test_a_bad_file_names_its_line_and_cause(content, message, tmp_path):
    with pytest.raises(ValueError, match=rf"trees\.txt.*{message}"):
        read(content, tmp_path)


def test_size_limit(tmp_path):
    with open(tmp_path / "huge", "wb") as file:
        file.truncate(10**10)
    with pytest.raises(ValueError, match="limit of 100 MB"):
        tvf.data.read_trees(tmp_path / "huge")
