import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from noted import noted, only

import peersim
from peersim import DataError
from peersim.formula import Formula
from peersim.readers import load

S = "y ~ x + peer(x) + w"


@pytest.fixture(scope="module")
def clean():
    return pd.read_csv(Path(__file__).parents[1] / "data" / "faults" / "clean.csv")


def leave_out(data, values):
    groups = values.astype(float).groupby(data["group"])
    return (groups.transform("sum") - values) / (groups.transform("size") - 1)


def by_hand(d):
    """Each formula's terms, by the names that they must get."""
    one, code, up = pd.Series(1.0, d.index), d["code"], d.x1.gt(0).astype(float)
    a, b, c = (d["kind"].eq(level).astype(float) for level in "abc")

    def peer(values):
        return leave_out(d, values)

    with_constant = {
        "1": {},
        "kind": {"kind[T.b]": b, "kind[T.c]": c},
        "x1 * x2": {"x1": d.x1, "x2": d.x2, "x1:x2": d.x1 * d.x2},
        "I(x1^2)": {"I(x1 ** 2)": d.x1**2},
        "(x1 + x2)**2": {"x1": d.x1, "x2": d.x2, "x1:x2": d.x1 * d.x2},
        "log(`Test Score`)": {"log(`Test Score`)": np.log(d["Test Score"])},
        "X1 + test_score": {"X1": d.x1, "test_score": d["Test Score"]},
        "code + C(code):x1": {
            "code": code,
            **{f"C(code)[{k}]:x1": code.eq(k) * d.x1 for k in (1, 2, 3)},
        },
        "x1*(x1 + x2)": {"x1": d.x1, "x2": d.x2, "x1:x2": d.x1 * d.x2},
        "x1*x2 - x2": {"x1": d.x1, "x1:x2": d.x1 * d.x2},
        "{x1 + x2}": {"x1 + x2": d.x1 + d.x2},
        "exp10(x1)": {"exp10(x1)": 10**d.x1},
        "Q('Test Score')": {"Q('Test Score')": d["Test Score"]},
        "C(x1 > 0)": {"C(x1 > 0)[T.True]": up},
        "C((x1 > 0) * (x2 > 0))": {"C((x1 > 0) * (x2 > 0))[T.True]": up * d.x2.gt(0)},
        "C(np.minimum(x1 > 0, x2 > 0))": {"C(np.minimum(x1 > 0, x2 > 0))[T.True]": up * d.x2.gt(0)},
        "I((x1 > 0).astype(int))": {"I((x1 > 0).astype(int))": up},
        "C(kind, Treatment)": {"C(kind, Treatment)[T.b]": b, "C(kind, Treatment)[T.c]": c},
        "kind * kind": {"kind[T.b]": b, "kind[T.c]": c},
        "(0 + kind):x1": {"kind[a]:x1": a * d.x1, "kind[b]:x1": b * d.x1, "kind[c]:x1": c * d.x1},
        "x1 - x2": {"x1": d.x1},
        "2:x1": {"x1": 2 * d.x1},
        "peer(kind == 'a')": {"peer(kind == 'a')": peer(a)},
        "peer(x1 >= 0)": {"peer(x1 >= 0)": peer(up)},
        "C(kind, Sum)": {"C(kind, Sum)[S.a]": a - c, "C(kind, Sum)[S.b]": b - c},
        "I(-(x1 > 0))": {"I(-(x1 > 0))": -up},
        "I((x1 > 0) - (x2 > 0))": {"I((x1 > 0) - (x2 > 0))": up - d.x2.gt(0)},
        "np.add(x1 > 0, x2 > 0)": {"np.add(x1 > 0, x2 > 0)": up + d.x2.gt(0)},
        "exp(x1 > 0)": {"exp(x1 > 0)": np.exp(up)},
        "I(code.isin([1]) + (x1 > 0))": {"I(code.isin([1]) + (x1 > 0))": code.eq(1) + up},
        "I(~free.lunch & (x1 > 0))": {"I(~free.lunch & (x1 > 0))": code.eq(1) * up},
        "peer((x1 > 0) + (x1 > 1))": {"peer((x1 > 0) + (x1 > 1))": peer(up + d.x1.gt(1))},
        "I(peer(x1)^2)": {"I(peer(x1) ** 2)": peer(d.x1) ** 2},
        "peer(x2)": {"peer(x2)": peer(d.x2)},
        "peer(kind)": {"peer(kind)[T.b]": peer(b), "peer(kind)[T.c]": peer(c)},
        "peer(C(code))": {f"peer(C(code))[T.{k}]": peer(code.eq(k)) for k in (2, 3)},
        "peer(C(kind, contr.sum))": {
            "peer(C(kind, contr.sum))[S.a]": peer(a - c),
            "peer(C(kind, contr.sum))[S.b]": peer(b - c),
        },
        "peer(x1:x2)": {"peer(x1:x2)": peer(d.x1 * d.x2)},
        "peer(kind:x1)": {
            f"peer(kind:x1)[{k}]": peer(dummy * d.x1)
            for k, dummy in zip("abc", (a, b, c), strict=True)
        },
        "peer(log(`Test Score`))": {"peer(log(`Test Score`))": peer(np.log(d["Test Score"]))},
        "peer(x1 > 0)": {"peer(x1 > 0)": peer(d.x1.gt(0))},
        "peer(peer(x1))": {"peer(peer(x1))": peer(peer(d.x1))},
        "peer(x2):x1": {"peer(x2):x1": peer(d.x2) * d.x1},
        "peer(kind):x3": {
            f"peer(kind)[{k}]:x3": peer(dummy) * d.x3
            for k, dummy in zip("abc", (a, b, c), strict=True)
        },
        "x1 * peer(kind)": {
            "x1": d.x1,
            **{f"peer(kind)[T.{k}]": peer(dummy) for k, dummy in (("b", b), ("c", c))},
            **{f"x1:peer(kind)[T.{k}]": d.x1 * peer(dummy) for k, dummy in (("b", b), ("c", c))},
        },
        "peer(class) + I(`class` ** 2)": {"peer(class)": peer(code), "I(`class` ** 2)": code**2},
        "peer(free.lunch)": {"peer(free.lunch)": peer(d["free.lunch"])},
    }
    return {
        **{formula: {"Intercept": one, **terms} for formula, terms in with_constant.items()},
        "0": {},
        "0 + x1": {"x1": d.x1},
        "0 + kind": {"kind[a]": a, "kind[b]": b, "kind[c]": c},
    }


@pytest.mark.slow
def test_terms_are_the_columns_made_by_hand(fit, pupils):
    code = np.random.default_rng(0).integers(1, 4, len(pupils))
    more = {"Test Score": np.exp(pupils.x1), "code": code, "class": code, "free.lunch": code > 1}
    data = pupils.assign(**more)
    for formula, terms in by_hand(data).items():
        columns = {f"z{i}": column for i, column in enumerate(terms.values())}
        plain = fit(data.assign(**columns), " + ".join(["y ~ 0", *columns]))
        result = fit(data, f"y ~ {formula}")
        assert list(result.params.index[3:]) == list(terms), formula
        np.testing.assert_allclose(result.params, plain.params, 1e-6, 1e-8, err_msg=formula)


def test_a_column_may_be_named_like_another_programs_syntax(fit, pupils):
    data = pupils.assign(**{"i.q": pupils.x1, "factor": pupils.x2})
    result = fit(data, "y ~ i.q + peer(i.q) + factor")
    assert list(result.params.index[-3:]) == ["i.q", "peer(i.q)", "factor"]


def test_the_outcome_may_be_a_transform(fit, pupils):
    result = fit(pupils.assign(wage=np.exp(pupils.y)), "log(wage) ~ x1")
    np.testing.assert_allclose(result.params, fit(pupils, "y ~ x1").params, 1e-7)
    assert result.outcome == "log(wage)"


def test_arithmetic_inside_peer_is_pointed_out(fit, pupils):
    result = fit(pupils, "y ~ peer(x1 + x2)")
    assert "peer(x1 + x2)" in result.params
    assert only(result, "arithmetic_in_call") == {"function": "peer"}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y = x1", "A formula looks like"),
        (None, "A formula looks like"),
        ("~ x1", "needs an outcome"),
        ("y ~ x1 ~ x2", "needs an outcome"),
        ("y ~ x1 | school | kind", "may have one"),
        ("y ~ x1 | log(school)", "name the pools' columns"),
        ("y ~ x1 |", "name the pools' columns"),
        ("y ~ x1 + (1 | school)", "random effect"),
        ("y ~ x1 x2", "between `x1` and `x2`"),
        ("z ~ x1", "no column 'z'"),
        ("y ~ C(Treatment)", "no column 'Treatment'"),
        ("kind ~ x1", "must be one column of numbers"),
        ("y ~ x1 + x1^2", r"I\(x1\*\*2\)"),
        ("y ~ x1 > 0", "only inside a call"),
        ("y ~ I(x1 > 0 & category)", "each comparison in brackets"),
        ("y ~ I(x1 & category)", "need true and false"),
        ("y ~ log(size, x1)", "takes one term"),
        ("y ~ I(x1[x1 > 0])", "one value for each row"),
        ("y ~ peer(x1, x2)", "takes one term"),
        ("y ~ peer(x=x1)", "takes one term"),
        ("y ~ peer()", "takes one term"),
        ("y ~ peer(1)", "not a constant"),
        ("y ~ .", "Name each one"),
        ("y ~ peer(test score)", "backticks"),
        ("y ~ foo(x1)", r"there is no function 'foo'\. .* add it to the data as a column"),
        ("y ~ leave_out(x1)", "cannot see Python's variables, functions"),
        ("y ~ I(x1 > cutoff)", "no column 'cutoff'.* add it to the data as a column"),
        ("y ~ math.exp(x1)", "no column 'math'.* add it to the data as a column"),
        ("y ~ factor(category)", r"write C\(category\)"),
        ("y ~ peer(as.factor( kind ))", r"write C\(kind\)"),
        ("y ~ x1 + i.category", r"Stata's i\.category, write C\(category\)"),
        ("y ~ ib2.size#c.x1", "a#b"),
        ("y ~ i.(size kind)", r"write C\(size\)"),
        ("y ~ c.x1", "write x1"),
        ("y ~ peer(knid)", "no column 'knid'. Did you mean 'kind'"),
        ("Y ~ peer(y)", "outcome 'y' is also among the covariates"),
        ("y ~ log(x1)", r"index \d+: 'log\(x1\)' is undefined"),
        ("y ~ I(1 / category)", "index 0: .* is infinite"),
        ("y ~ C(np.where(x1 > 0, 1, np.nan))", "undefined for some rows"),
        ("y ~ C(kind, levels=['a', 'b'])", "'levels' lacks c"),
    ],
)
def test_refused_formulas(fit, pupils, formula, message):
    with pytest.raises(DataError, match=message):
        fit(pupils, formula)


@pytest.mark.parametrize(
    ("formula", "lam"),
    [
        (S, 0.3034),
        (f"{S} + C(Treatment)", 0.2151),
        (f"{S} + peer(Treatment)", 0.2995),
        (f"{S} + exp + exp(x)", 0.2798),
        (f"{S} + C + C(race)", 0.2862),
        ("post - pre ~ x + peer(x) + w", 0.3034),
        ("log(exp(post)) - log(exp(pre)) ~ x + peer(x) + w", 0.3034),
        (f"{S} + I((age-12)^2)", 0.2603),
        (f"{S} + I((age>9) + (age>12))", 0.2593),
        (f"{S} + peer(race):arm", 0.2137),
        (f"{S} + peer(C(race, contr.treatment('white'))):arm", 0.2137),
    ],
)
def test_lambda_is_that_of_an_independent_likelihood(clean, formula, lam):
    assert peersim.fit(formula, clean, group="g").params["lambda"] == pytest.approx(lam, abs=6e-5)


@pytest.mark.parametrize("name", ["Sum", "Poly", "np", "contr", "log", "peer", "I", "f0", "µ"])
def test_a_column_may_be_named_like_a_function(clean, name):
    data = clean.rename(columns={"Treatment": name})
    result = peersim.fit(f"y ~ I(x) + peer(x) + np.abs(w - 9) + C({name})", data, group="g")
    assert result.params[f"C({name})[T.1]"] == pytest.approx(1.5579, abs=1e-4)


def test_peer_shares_stand_in_for_the_constant(clean):
    full, beside = (peersim.fit(f"y ~ {k} + x + peer(race)", clean, group="g") for k in (0, 1))
    assert sum(name.startswith("peer(race)") for name in full.params.index) == 3
    assert full.loglik == pytest.approx(beside.loglik)


@pytest.mark.parametrize("left", ["y + x2", "y/size", "-y", "y*size", "y:size", "y^2", "(y - 1)"])
def test_the_left_side_is_arithmetic(fit, pupils, left):
    values = pupils.eval(left.replace("^", "**").replace(":", "*"))
    by_hand = fit(pupils.assign(v=values), "v ~ x1")
    np.testing.assert_allclose(fit(pupils, f"{left} ~ x1").params, by_hand.params, 1e-9)


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("exp(x1)**2", "I(exp(x1)**2)"),
        ("x2 + (x1-12)^2", "I((x1 - 12)**2)"),
        ("(x1 + 1)^2", "I((x1 + 1)**2)"),
        ("(x1 - x2)^2", "I((x1 - x2)**2)"),
        ("(x1*x2)^2", "I((x1*x2)**2)"),
        ("(x1 + x2)^0.5", "I((x1 + x2)**0.5)"),
        ("x1*x1", "I(x1*x1)"),
        ("x1:x2:x1", "I(x1*x2*x1)"),
        ("peer(x1):peer(x1)", "I(peer(x1)*peer(x1))"),
        ("x2:(x1 - 12)", "I(x1 - 12)"),
        ("peer(kind)*peer(kind)", "I(peer(kind)*peer(kind))"),
        ("x1 - 12", "I(x1 - 12)"),
        ("x1/100", "I(x1/100)"),
        ("2*x1", "I(2*x1)"),
    ],
)
def test_arithmetic_among_the_terms_is_refused(fit, pupils, terms, remedy):
    with pytest.raises(DataError, match=re.escape(remedy)):
        fit(pupils, f"y ~ {terms}")


def test_a_column_cannot_replace_the_constant(fit, pupils):
    with pytest.raises(DataError, match="'Intercept' is the name of a parameter"):
        fit(pupils.assign(Intercept=pupils.x1), "y ~ Intercept")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "code", "figures"),
    [
        ("I(y - pre) ~ x + peer(y)", "peers_part_of_outcome", {"columns": ["y"]}),
        ("post - pre ~ x + pre", "peers_part_of_outcome", None),
        ("y ~ x + one", "dropped_one_level", {"terms": ["one"]}),
        (
            "y ~ x * C(one) + peer(one)",
            "dropped_one_level",
            {"terms": ["C(one)", "peer(one)", "x:C(one)"]},
        ),
        ("y ~ w + x - pre", "minus_is_removal", {"removed": "pre", "arithmetic": "x - pre"}),
        ("y ~ w:(x - 1)", "minus_is_removal", {"arithmetic": "x - 1"}),
        ("y ~ x*w - x:w - 1 + (0 + race):age", "minus_is_removal", None),
        ("y ~ 2:x", "scaled_term", {"term": "2:x", "number": "2"}),
        ("y ~ x/w", "slash_is_nesting", {}),
        (f"{S} + school", "id_as_slope", {"term": "school", "is_term": True}),
        (f"{S} + age + arm + members + C(school)", "id_as_slope", None),
        (f"{S} + site", "id_as_slope", {"column": "site", "values": 7}),
        (f"{S} + tch_exper + on_roll", "id_as_slope", None),
        (f"{S} + site + I(site**2)", "id_as_slope", None),
    ],
)
def test_notes_on_terms(clean, formula, code, figures):
    data = clean.assign(one="all", members=clean.groupby("g").y.transform("size"))
    data = data.assign(site=100 + data.g % 7, tch_exper=data.g % 11)
    data = data.assign(on_roll=data.members + data.g % 2)
    result = peersim.fit(formula, data, group="g")
    if figures is None:
        assert not noted(result, code)
    else:
        assert only(result, code).items() >= figures.items()


def test_a_safe_formula_has_the_documented_functions(pupils):
    text = (
        "log(abs(y)) - 1 ~ C(kind, contr.treatment('b')) + peer(x1:x2) + np.maximum(x1, 0)"
        " + I((kind == 'a') & ~(x1^2 > 1)) + poly(x2, degree=2) + {`x3` % 2} | school"
    )
    safe, free = (Formula.parse(text, load(pupils), safe=safe) for safe in (True, False))
    assert [f.code for f in safe.factors.values()] == [f.code for f in free.factors.values()]


@pytest.mark.parametrize("place", ["{} ~ x1", "y ~ {{{}}}", "y ~ peer({})", "y ~ C(kind, {})"])
@pytest.mark.parametrize(
    "code",
    [
        "open(r'FILE', 'w')",
        "x1.to_csv(r'FILE')",
        "np.save(r'FILE', x1)",
        "np.log.__class__",
        "x1[0]",
        "(lambda: x1)()",
        "[v for v in x1]",
        "I(*[x1])",
        "center(x1, _state=x1)",
        "I(x1)(x1)",
        "(v := x1)",
        "I(f'{x1}')",
        "`eval`('1')",
        "Q(kind)",
    ],
)
def test_a_safe_formula_runs_no_code(pupils, tmp_path, place, code):
    text = place.format(code.replace("FILE", str(tmp_path / "written")))
    with pytest.raises(DataError, match=r"runs no code|cannot be read"):
        Formula.parse(text, load(pupils), safe=True)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("term", ["I(0 < x1 < 1)", "I(x1 > 0 and x2 > 0)", "max(x1, 0)"])
def test_pythons_logic_is_refused_with_the_form_for_columns(fit, pupils, term):
    with pytest.raises(DataError, match=r"do not work on columns\. Use &"):
        fit(pupils, f"y ~ {term}")


def test_a_mistyped_level_is_not_called_collinear(fit, pupils):
    result = fit(pupils, "y ~ x1 + I(kind == 'A')")
    dropped = only(result, "dropped_terms")
    assert (dropped["reason"].code, dropped["terms"]) == ("dropped_zero", ["I(kind == 'A')"])
