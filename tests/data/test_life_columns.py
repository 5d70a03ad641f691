"""What a life table's columns mean, and where its years begin and end."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchtvf as tvf
from tests.cases import assert_close
from tests.data.files import ENCODINGS, PACKERS, delimited, workbook

LEVELS = (np.arange(20) + 0.5) / 20
SINGLE, ABRIDGED = np.arange(111), np.array([0, 1, *range(5, 111, 5)])


def survivors(ages, scale=11.0):
    return np.exp(-5e-4 * np.expm1(ages / scale))


def columns(ages, scale=11.0):
    """The life table of a Gompertz law."""
    lx = survivors(ages, scale)
    dx = -np.diff(lx, append=0)
    years_lived = np.diff(ages, append=ages[-1] + 1) * (lx - dx / 2)
    counts = {"lx": 1e5 * lx, "dx": 1e5 * dx, "Lx": 1e5 * years_lived}
    return counts | {"qx": dx / lx, "px": 1 - dx / lx, "mx": dx / years_lived}


def quantiles(ages, scale=11.0):
    return np.interp(LEVELS, [*(1 - survivors(ages, scale)), 1], [*ages, ages[-1] + 1])


def read(rows, **options):
    return tvf.data.read_life_table(io.StringIO(delimited(rows, ",")), m=20, **options)


def one_year(ages, named, keys=("Year", "Age")):
    cells = zip(ages, *named.values(), strict=False)
    return [[*keys, *named], *([2000, *row] for row in cells)]


def by_year(values, name="Male", year="Year"):
    rows = [[when, age, value] for when in values for age, value in enumerate(values[when])]
    return [[year, "Age", name], *rows]


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        *(
            (name, "qx")
            for name in ("nqx", "q(x)", "5qx", "q_x", "qx_male", "Probability of dying")
        ),
        *(("px", "px"), ("npx", "px"), ("l(x)", "lx"), ("Lx", "lx"), ("d(x,n)", "dx")),
        *(("nMx", "mx"), ("Male", "mx"), ("Essex", "mx")),
    ],
)
def test_a_column_means_what_its_name_says(name, kind):
    rows = one_year(ABRIDGED, {name: columns(ABRIDGED)[kind]})
    assert_close(read(rows, column="lx" if name == "Lx" else name)[1][0], quantiles(ABRIDGED))


@pytest.mark.parametrize("names", [("Lx", "lx"), ("L(x)", "l(x)"), ("nLx", "lx")])
@pytest.mark.parametrize("column", [None, "lx"])
def test_survivors_are_told_from_person_years(names, column):
    table = columns(ABRIDGED)
    rows = one_year(ABRIDGED, dict(zip(names, (table["Lx"], table["lx"]), strict=True)))
    assert_close(read(rows, column=column)[1][0], quantiles(ABRIDGED))


@pytest.mark.parametrize(
    ("name", "kind", "factor", "message"),
    [
        ("Male", "px", 1, "cannot be rates"),
        ("Male", "lx", 1e-5, "cannot be rates"),
        ("Male", "dx", 1e-5, "adds up to 1"),
        ("qx", "px", 1, "cannot be chances of dying"),
        ("px", "qx", 1, "cannot be chances of surviving"),
        ("Lx", "Lx", 1, "person-years"),
    ],
)
def test_values_are_checked_against_the_name(name, kind, factor, message):
    rows = one_year(SINGLE, {name: factor * columns(SINGLE)[kind]})
    with pytest.raises(ValueError, match=f"line 2: {name}.*{message}"):
        read(rows, column="lx" if name == "Lx" else name)


def test_chances_under_an_unknown_name_warn():
    with pytest.warns(UserWarning, match="Head it qx"):
        read(one_year(ABRIDGED, {"Male": columns(ABRIDGED)["qx"]}))


def test_survivors_of_a_table_that_stops_early_are_kept():
    table, ages = columns(SINGLE), SINGLE[:85]
    with pytest.warns(UserWarning, match="last age group, 84"):
        found = read(one_year(ages, {"lx": table["lx"], "dx": table["dx"]}))
    assert_close(found[1][0], quantiles(ages))
    with pytest.warns(UserWarning, match="stops at age 84 with no open group"):
        read(one_year(ages, {"dx": table["dx"]}))


@pytest.mark.parametrize("tail", [["."] * 12, [".", 6, *["."] * 10]])
def test_a_small_population_ends_where_its_rates_do(tail):
    rates = [*columns(SINGLE)["mx"][:90], *[0] * 9, *tail]
    dead = 1 - survivors(SINGLE[:91])
    expected = np.interp(LEVELS, [*dead, dead[-1], 1], [*range(91), 99, 100])
    assert_close(read(by_year({2000: rates, 2001: rates}))[1], np.array([expected] * 2))


@pytest.mark.parametrize("kind", ["mx", "qx", "lx", "dx"])
def test_incomplete_cohorts_are_missing(kind):
    full = columns(SINGLE, 12)[kind]
    cohorts = range(1840, 1990, 10)
    seen = {
        born: [x if 1860 <= born + age < 2016 else "." for age, x in enumerate(full)]
        for born in cohorts
    }
    years, found = read(by_year(seen, kind))
    complete = [1860 <= born <= 1900 for born in cohorts]
    assert years.tolist() == list(cohorts)
    assert found[:2].isnan().all() and found[8:].isnan().all()
    assert_close(found[complete], np.array([quantiles(SINGLE, 12)] * 5))
    for estimate in (
        tvf.fit(found, "wasserstein", 0.1, t=years, nan_policy="omit"),
        tvf.detect(found, "wasserstein", t=years, nan_policy="omit"),
    ):
        assert len(estimate.values) == len(years)


@pytest.mark.parametrize(
    "keys", [("Time", "AgeGrpStart"), ("Period", "x"), ("Cohort", "Age (years)"), ("#Year", "Age")]
)
@pytest.mark.parametrize("form", ["{0}-{1}", "{0} to {1} years"])
def test_other_names_for_years_and_ages(keys, form):
    ages = [form.format(age, age + 1) for age in range(110)] + ["110 and over"]
    rows = one_year(ages, {"qx": columns(SINGLE)["qx"]}, keys)
    assert_close(read(rows)[1][0], quantiles(SINGLE))


def test_years_and_ages_can_be_named():
    rows = one_year(SINGLE, {"qx": columns(SINGLE)["qx"]}, ("Jahr", "Alter"))
    assert_close(read(rows, year="Jahr", age="alter")[1][0], quantiles(SINGLE))
    with pytest.raises(ValueError, match="year= and age="):
        read(rows)
    with pytest.raises(ValueError, match="line 2: Jahr is 2000, which is no age"):
        read(rows, year="Alter", age="Jahr")


@settings(max_examples=80)
@given(st.lists(st.sampled_from(["empty", "late", "early", "whole"]), max_size=4), st.data())
def test_any_form_reads_back_with_every_year_in_its_place(states, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    states.insert(data.draw(st.integers(0, len(states))), "whole")
    kind, form = pick("dx", "lx", "qx", "px", "mx"), pick("xlsx", *"\t,;| ")
    blank = pick(".", "NA", *([] if form == " " else [""]))
    absent = {"empty": range(111), "late": range(20), "early": range(60, 111), "whole": ()}
    rows, expected = [], np.full((len(states), 20), np.nan)
    for k, state in enumerate(states):
        for age, value in zip(ABRIDGED, columns(ABRIDGED, 10 + k / 4)[kind], strict=True):
            rows.append([1990 + k, int(age), blank if age in absent[state] else float(value)])
        if state == "whole":
            expected[k] = quantiles(ABRIDGED, 10 + k / 4)
    header = [pick("Year", "Time"), pick("AGE", "x"), pick(kind, f"n{kind}", f"{kind[0]}(x)")]
    titles = pick([], [["Mortality", "by", "year", "and", "age"], []])
    rows = [*titles, header, *rows[:: pick(1, -1)], *pick([], [["Source: a model"]])]
    raw = workbook(a=rows) if form == "xlsx" else delimited(rows, form).encode(pick(*ENCODINGS))
    years, found = tvf.data.read_life_table(io.BytesIO(pick(*PACKERS)(raw)), m=20)
    assert years.tolist() == list(range(1990, 1990 + len(states)))
    np.testing.assert_allclose(found, expected, rtol=1e-9)
