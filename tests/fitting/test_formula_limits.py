"""The expansion of a formula is formulaic's, and every way for it to grow has a limit."""

import re
from itertools import combinations

import formulaic
import numpy as np
import pandas as pd
import pytest

import peersim
from peersim import DataError
from peersim.formula import Formula
from peersim.formula.algebra import expand
from peersim.formula.factors import parts_of
from peersim.readers import load

NAMES = "abcdefghijklmn"
ALL = f"({'+'.join(NAMES)})"
DATA = load({name: [1.0, 2.0] for name in f"{NAMES}y"})


def terms(text):
    found = expand(text, lambda name: name.strip("`")).terms
    return [":".join(["2.5"] * (term.scale == 2.5) + list(term.factors)) or "1" for term in found]


def random_terms(rng, depth):
    if depth == 0:
        return rng.choice([*"abcde"])
    sign = rng.choice(["+", "+", "+", "-", ":", "*", "/", "%in%", "^"])
    left = random_terms(rng, depth - 1)
    right = rng.integers(2, 4) if sign == "^" else random_terms(rng, rng.integers(depth))
    return f"({left}) {sign} {right}" if sign == "^" else f"({left} {sign} {right})"


def test_terms_and_their_order_are_formulaics():
    rng = np.random.default_rng(0)
    compared = 0
    for _ in range(400):
        text = rng.choice(["", "0 + ", "-1 + ", "2.5:f + "]) + random_terms(rng, 3)
        try:
            expected = [str(term) for term in formulaic.Formula(text)]
            found = terms(text)
        except TypeError:  # formulaic cannot nest in no terms, as in (a - a)/b
            continue
        except ValueError as error:
            assert "not arithmetic" in str(error)  # noqa: PT017
            continue
        assert found == expected, text
        compared += 1
    assert compared > 250


@pytest.mark.slow
def test_the_levels_that_terms_leave_out_are_formulaics():
    rng = np.random.default_rng(0)
    row = pd.DataFrame({name: ["u"] for name in "abcd"} | {"e": [1.0]})
    for _ in range(150):
        products = (":".join(rng.permutation([*"abcde"])[: rng.integers(1, 6)]) for _ in range(4))
        text = rng.choice(["", "0 + "]) + " + ".join(products)
        expected = [
            [tuple((f.factor.expr, f.reduced) for f in part.factors) for part in term.scoped_terms]
            for term in formulaic.model_matrix(text, row).model_spec.structure
        ]
        found = expand(text, lambda name: name.strip("`")).terms
        assert list(parts_of((term.factors for term in found), "abcd")) == expected, text


def test_terms_of_eight_categoricals_are_counted_and_refused():
    rng = np.random.default_rng(0)
    data = {name: rng.choice(["u", "v"], 600) for name in NAMES}
    data |= {"y": rng.normal(size=600), "group": np.arange(600) // 3}
    text = " + ".join(":".join(rng.permutation([*NAMES])[:8]) for _ in range(30))
    with pytest.raises(DataError, match="the limit for 600 members is 1,000"):
        peersim.fit(f"y ~ {text}", data, group="group")


def test_a_number_scales_a_term_once(fit, pupils):
    plain = fit(pupils, "y ~ 0 + kind").params["kind[a]"]
    assert fit(pupils, "y ~ 0 + 2:kind").params["kind[a]"] == pytest.approx(plain / 2)


@pytest.mark.parametrize(("names", "power"), [("abc", 20), ("abc", 10**30), ("abcdefgh", 8)])
def test_a_high_power_gives_every_interaction(names, power):
    subsets = (combinations(names, size) for size in range(1, len(names) + 1))
    expected = ["1", *(":".join(term) for terms in subsets for term in terms)]
    assert terms(f"({'+'.join(names)})^{power}") == expected


TOO_LARGE = {
    "14-way": ("*".join(NAMES), "8"),
    "long product": (":".join(NAMES), "8"),
    "long nesting": ("/".join(NAMES), "8"),
    "power": (f"{ALL}^14", "2,000"),
    "product of sums": (":".join([ALL] * 20), "2,000"),
    "long sum": ("+".join(f"I(a+{i})" for i in range(2001)), "2,000"),
    "many powers": ("+".join([f"{ALL}^4"] * 50), "200,000"),
    "long text": ("a+" * 10**6, "50,000"),
    "many signs": ("a^" * 5001 + "a", "5,000"),
    "brackets": ("(" * 5000 + "a" + ")" * 5000, "50"),
    "peers of peers": ("peer(" * 51 + "a" + ")" * 51, "50"),
    "chain of factors": ("a:" * 2000 + "a", "150"),
    "chain in a call": (f"I({'a+' * 150}a)", "150"),
    "longer chain": (f"I({'a+' * 5000}a)", "150"),
    "chain of signs": (f"I({'-' * 9000}a)", "150"),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", TOO_LARGE)
def test_a_formula_past_a_limit_is_refused_briefly(case):
    text, limit = TOO_LARGE[case]
    with pytest.raises(DataError, match=rf"The limit is {limit}\.") as refusal:
        Formula.parse(f"y ~ {text}", DATA)
    assert len(str(refusal.value)) < 500


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("+".join(f"I(a+{i})" for i in range(2000)), 2000),
        (f"{ALL}^4", 14 + 91 + 364 + 1001),
        (f"I({'a+' * 149}a)", 1),
        ("log(" * 50 + "a" + ")" * 50, 1),
    ],
    ids=["long sum", "power", "chain in a call", "brackets"],
)
def test_a_formula_within_the_limits_is_read(text, count):
    assert len(Formula.parse(f"y ~ 0 + {text}", DATA).algebra.terms) == count


@pytest.mark.parametrize(
    "term",
    [
        "I(3000000*[1])",
        "C(a, levels=['a']*3000000)",
        "np.maximum([[1], [1]], [[[1]], [[1]]])",
    ],
)
def test_a_config_does_no_arithmetic_on_lists(term):
    with pytest.raises(DataError, match="limited to levels and options"):
        Formula.parse(f"y ~ {term}", DATA, safe=True)


@pytest.mark.parametrize(
    "term",
    [
        "I('a'*3000000)",
        "I(I(data=b'a')*3000000)",
        "I('%3000000d' % 1)",
        "I(np.where(x1 > 0, kind, kind)*30000)",
        "I(np.where(x1 > 0, kind, '%30000d') % 1)",
        "I(30000*(np.where(True, 'a', None) + np.where(True, 'a', None)))",
    ],
)
def test_text_is_not_multiplied(pupils, term):
    keys = {"data": pupils, "formula": f"y ~ {term}", "group": "group", "lambda": 0.3}
    with pytest.raises(peersim.ConfigError, match="need numbers, not text"):
        peersim.Experiment(**keys)


def test_a_config_keeps_its_levels_and_options():
    text = (
        "y ~ C(a, levels=['u', 'v']) + bs(b, knots=[-1, 2*3]) + np.where(Q('c') == 'u', 'v', 'w')"
    )
    assert len(Formula.parse(text, DATA, safe=True).factors) == 3


@pytest.mark.parametrize("power", ["9**9**9**9", f"{10**20}**{10**20}", "(10**10*10**10)**10**20"])
def test_a_huge_power_overflows_at_once(pupils, power):
    with pytest.raises(DataError, match=re.escape("in I(x1 *")):
        peersim.fit(f"y ~ I(x1 * {power})", pupils, group="group")
