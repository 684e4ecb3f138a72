"""Value-labelled columns of Stata and SPSS files enter as their codes, with a note."""

import pyreadstat
import pytest
from noted import noted
from pandas.testing import assert_series_equal

LABELS = {
    "race": {1: "white", 2: "black", 3: "other"},
    "category": {0: "regular", 1: "small", 2: "unused"},
    "size": {2: "pair", 3: "trio", 4: "four", 6: "six"},
    "age": {99: "refused"},
}


@pytest.fixture
def coded(pupils):
    race = pupils.kind.map({"a": 1, "b": 2, "c": 3})
    return pupils.assign(race=race, age=pupils.index % 7, plain=race)


@pytest.fixture(params=["dta", "sav"])
def path(request, coded, tmp_path):
    path = tmp_path / f"pupils.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(coded, str(path), variable_value_labels=LABELS)
    return path


def on_labels(result):
    return noted(result, "labelled_term") + noted(result, "labelled_instrument")


@pytest.mark.parametrize("formula", ["y ~ race", "y ~ x1 + peer(race)", "y ~ race + race:x1"])
def test_codes_enter_as_numbers_with_one_note(fit, coded, path, formula):
    result = fit(path, formula)
    assert on_labels(result) == [{"column": "race", "codes": 3, "term": "race"}]
    assert_series_equal(result.params, fit(coded, formula).params)


@pytest.mark.slow
def test_there_is_no_note_where_the_codes_do_no_harm(fit, path):
    for formula in ("y ~ C(race) + peer(C(race))", "y ~ category + age + plain", "race ~ x1"):
        assert on_labels(fit(path, formula, category="size")) == [], formula


def test_a_labelled_instrument_has_a_note(fit, path):
    result = fit(path, "y ~ x1", estimator="graham", instrument="size")
    assert on_labels(result) == [{"column": "size", "codes": 4}]
