"""A roster says what each of its contrasts compares with."""

import numpy as np
import pytest

from peersim.formula import Formula
from peersim.readers import load
from peersim.sample.groups import Roles
from peersim.sample.listing import read_roster

ROW = np.arange(60)
COLUMNS = {
    "room": ROW // 4,
    "x": np.sin(ROW),
    "race": np.array(["a", "b", "c"])[ROW % 3],
    "year": 2001.0 + ROW // 30,
}


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("x + bs(x, df=4, include_intercept=True)", []),
        ("0 + race", []),
        ("x:race", []),
        ("race", ["race = a"] * 2),
        ("peer(race)", ["race = a"] * 2),
        ("x + x:race", ["race = a"] * 2),
        ("C(race, contr.treatment('b'))", ["race = b"] * 2),
        ("C(race, levels=['z', 'a', 'b', 'c'])", ["race = z"] * 3),
        ("C(race, contr.sum)", ["race = all of a, b, c"] * 2),
        ("C(x > 0)", ["C(x > 0) = False"]),
        ("race * C(year)", [*["race = a"] * 2, "year = 2001", *["race = a and year = 2001"] * 2]),
    ],
)
def test_each_contrast_names_its_reference(terms, expected):
    data = load(COLUMNS)
    roster = read_roster(data, Formula.parse(f"y ~ {terms}", data), Roles(group="room"))
    contrasts = [name for name in roster.terms if "[T." in name or "[S." in name]
    references = {name: term.reference for name, term in roster.terms.items() if term.reference}
    assert references == dict(zip(contrasts, expected, strict=True))
