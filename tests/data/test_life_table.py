"""Life tables as the database serves them, and as people save them."""

import numpy as np
import pytest
import torch

from tests.cases import assert_close
from torchtvf.data import read_life_table

AGES = [*map(str, range(110)), "110+"]
GROUPS = ["0", "1-4", *(f"{age}-{age + 4}" for age in range(5, 110, 5)), "110+"]
LEVELS = (np.arange(20) + 0.5) / 20


def rates(year, ages=AGES):
    return [
        round(2e-4 * np.exp(int(age.split("-")[0].rstrip("+")) / (12 + year % 10)), 6)
        for age in ages
    ]


def table(ages=AGES):
    rows = [["Year", "Age", "Female", "Male"]]
    for year in 2000, 2001:
        rows += [
            [str(year), age, f"{m / 2:.6f}", f"{m:.6f}"]
            for age, m in zip(ages, rates(year, ages), strict=True)
        ]
    return rows


def join(rows, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in rows)


def read(content, tmp_path, column="Male", **options):
    path = tmp_path / "table.txt"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_life_table(path, column=column, m=20, **options)


def expected(year, ages, min_age):
    edges, alive = [*(int(age.split("-")[0].rstrip("+")) for age in ages), 111], [1.0]
    for width, m in zip(np.diff(edges), rates(year, ages), strict=True):
        alive.append(alive[-1] * (1 - min(width * m / (1 + width * m / 2), 1)))
    alive[-1] = 0
    return np.interp(-np.interp(min_age, edges, alive) * (1 - LEVELS), -np.array(alive), edges)


@pytest.mark.parametrize("min_age", [0, 18])
@pytest.mark.parametrize("ages", [AGES, GROUPS, [age.split("-")[0] for age in GROUPS]])
def test_rates_give_the_ages_at_death(ages, min_age, tmp_path):
    years, quantiles = read(join(table(ages)), tmp_path, min_age=min_age)
    assert years.tolist() == [2000, 2001]
    assert_close(
        quantiles, np.array([expected(year, ages, min_age) for year in (2000, 2001)]), 1e-12
    )


CLEAN = join(table())
TITLE = "Österreich, Death rates (period 1x1),\tLast modified: 05 Sep 2024;  Methods: v6\n\n"
FORMS = {
    "as served": TITLE + "".join("".join(f"{cell:>14}" for cell in row) + "\n" for row in table()),
    "decimal commas": TITLE + join(table(), ";").replace(".", ","),
    "quoted decimal commas": join(
        [[f'"{cell}"'.replace(".", ",") for cell in row] for row in table()]
    ),
    "utf-16": (TITLE + join(table(), "\t")).replace("\n", "\r\n").encode("utf-16"),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "code page": (TITLE + CLEAN).encode("cp1252"),
    "letter case": CLEAN.upper(),
    "empty rows and columns": CLEAN.replace("\n", ",,\n,,,,,\n\n"),
    "any order": join([row[::-1] for row in [table()[0], *table()[:0:-1]]]),
    "missing at the highest ages": join(
        [[*r[:3], "."] if r[1] in AGES[-2:] else r for r in table()]
    ),
    "a note below": CLEAN + "Source: Human Mortality Database\n",
    "a total below": CLEAN + "Total,,1.5,2.5\n",
}


@pytest.mark.parametrize("form", FORMS)
def test_ordinary_files_give_the_same_result(form, tmp_path):
    assert all(map(torch.equal, read(FORMS[form], tmp_path), read(CLEAN, tmp_path)))


LIFE = """Year;Age;mx;qx;lx;dx;Lx
1990;0;0,4;0,333333333333;3.000;1.000;2.500
1990;1;1,9;0,974358974359;2.000;1.948,717948718;1.026
1990;2+;1;1;51,282051282;51,282051282;26
"""


@pytest.mark.parametrize("column", [None, "dx", "LX", "qx"])
def test_every_column_of_a_life_table_agrees(column, tmp_path):
    assert_close(
        read(LIFE, tmp_path, column)[1][0],
        np.interp(LEVELS, [0, 1 / 3, 1 - 2 / 117, 1], [0, 1, 2, 3]),
    )


def test_a_year_with_no_values_is_missing(tmp_path):
    rows = [[*row[:3], "."] if row[0] == "2000" else row for row in table()]
    assert read(join(rows), tmp_path)[1].isnan().all(1).tolist() == [True, False]


def test_a_wide_last_group_warns(tmp_path):
    with pytest.warns(UserWarning, match="last age group, 60"):
        read(join(table([*AGES[:60], "60+"])), tmp_path)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (CLEAN, {"column": None}, r"\['Female', 'Male'\].*column="),
        (CLEAN, {"column": "Total"}, "no column 'Total'"),
        (CLEAN, {"min_age": 120}, "ages run from 0 to 111"),
        (CLEAN + "2000,5,1,1\n", {}, "line 224: year 2000 and age 5 are repeated from line 7"),
        (CLEAN[:-300].rpartition("\n")[0], {}, "year 2001 has no row for age"),
        (join([row for row in table() if row[1] != "40"]), {}, "age 39 is followed by age 41"),
        (CLEAN.replace("0.000200", "."), {}, "line 2: Male is missing at an age that many"),
        (CLEAN.replace("0.000200", "-1"), {}, "line 2: Male '-1' is negative"),
        (CLEAN.replace("0.000200", "2%"), {}, "line 2: Male '2%' is not a number"),
        (CLEAN.replace(".", ","), {}, "line 2: it has 6 cells under 4"),
        (CLEAN.replace(",0.", ",90."), {}, "not counts"),
        (join(table(GROUPS)).replace("1-4", "04-Jan"), {}, "line 3.*'04-Jan'.*date"),
        ('Year,Age,dx\n1990,0,"6,486"\n1990,1,934\n', {"column": None}, "fraction or thousands"),
        ("Year,Age,Male\n1990,0,.\n1990,1,\n", {}, "Male has no values"),
        (LIFE, {"column": "Lx"}, "does not give deaths"),
        ("a,b\n1,2\n", {}, "Year and Age"),
        (b"0" * (20 * 10**6 + 1), {}, "limit of 20 MB"),
    ],
    ids=range(17),
)
def test_an_ambiguous_file_names_its_cause(content, options, message, tmp_path):
    with pytest.raises(ValueError, match=rf"table\.txt.*{message}"):
        read(content, tmp_path, **options)
