import numpy as np
import pandas as pd
import pytest

from peersim import DataError


def leave_out(data, values):
    groups = values.astype(float).groupby(data["group"])
    return (groups.transform("sum") - values) / (groups.transform("size") - 1)


def by_hand(d):
    """Each formula's terms, by the names that they must get."""
    one, code = pd.Series(1.0, d.index), d["code"]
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
            "peer(kind)[T.b]:x3": peer(b) * d.x3,
            "peer(kind)[T.c]:x3": peer(c) * d.x3,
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
    assert "arithmetic" in result.notes[0]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y = x1", "A formula looks like"),
        (None, "A formula looks like"),
        ("~ x1", "needs an outcome"),
        ("y ~ x1 | x2", "needs an outcome"),
        ("y + x1 ~ x2", "must be one column of numbers"),
        ("kind ~ x1", "must be one column of numbers"),
        ("y ~ x1 + x1^2", r"I\(x\*\*2\)"),
        ("y ~ exp(x1)**2", r"I\(x\*\*2\)"),
        ("y ~ peer(x1, x2)", "takes one term"),
        ("y ~ peer()", "takes one term"),
        ("y ~ peer(1)", "not a constant"),
        ("y ~ .", "Name each one"),
        ("y ~ peer(test score)", "backticks"),
        ("y ~ foo(x1)", r"'foo' is not defined\. .* add it to the data as a column"),
        ("y ~ leave_out(x1)", "cannot see your own variables, functions"),
        ("y ~ I(x1 > cutoff)", "no column 'cutoff'.* add it to the data as a column"),
        ("y ~ math.exp(x1)", "no column 'math'.* add it to the data as a column"),
        ("y ~ factor(category)", r"R's factor\(category\), write C\(category\)"),
        ("y ~ peer(as.factor( kind ))", r"write C\(kind\)"),
        ("y ~ x1 + i.category", r"Stata's i\.category, write C\(category\)"),
        ("y ~ ib2.size#c.x1", r"write C\(size\)"),
        ("y ~ i.(size kind)", r"write C\(size\)"),
        ("y ~ c.x1", "write x1"),
        ("y ~ peer(knid)", "no column 'knid'. Did you mean 'kind'"),
        ("Y ~ peer(y)", "outcome 'y' is also among the covariates"),
        ("y ~ log(x1)", r"index \d+: 'log\(x1\)' is undefined"),
        ("y ~ I(1 / category)", "index 0: .* is infinite"),
        ("y ~ C(np.where(x1 > 0, 1, np.nan))", "undefined for some rows"),
        ("y ~ C(kind, levels=['a', 'b'])", "outside of the nominated levels"),
    ],
)
def test_refused_formulas(fit, pupils, formula, message):
    with pytest.raises(DataError, match=message):
        fit(pupils, formula)
