"""Other programs' syntax is refused with what to write here, and that advice works."""

import re

import numpy as np
import pytest
from noted import noted

from peersim import DataError


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("i(size)", "C(size)"),
        ("i(size, x1)", "C(size):x"),
        ("i.size", "C(size)"),
        ("factor(size)", "C(size)"),
        ("is.na(x1)", "I(x1.isna())"),
        ("missing(x1)", "I(x1.isna())"),
        ("pd.isna(x1)", "I(x1.isna())"),
        ("ns(x1, 3)", "bs(x1, df=4)"),
        ("peer(mean(x1))", "peer(x1)"),
        ("x2 | school[x1]", "C(school):x"),
    ],
)
def test_the_advice_is_a_formula_that_fits(fit, pupils, theirs, ours):
    data = pupils.assign(x=pupils.x1)
    with pytest.raises(DataError, match=re.escape(ours)):
        fit(data, f"y ~ {theirs}")
    assert np.isfinite(fit(data, f"y ~ x2 + {ours}").params["lambda"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("c(y, x2) ~ x1", "one outcome"),
        ("cbind(y, x2) ~ x1", "one outcome"),
        ("[y, x2] ~ x1", "one outcome"),
        ("y ~ x1 + fe(school)", r"end the formula with \| school"),
        ("y, x2 ~ x1", "one outcome"),
        ("y ~ x1 + (1 | group)", "random effect.* group="),
        ("y ~ x1 + (1|school/group) | school", "random effect"),
        ("y ~ x1 + (1 | `class id`)", "random effect"),
        ("y ~ x1 + (1 + x1 || group)", "random effect.* fixed slopes"),
        ("y ~ x1 || group:, mle", "random effect"),
        ("y ~ size##category", r"for a##b, C\(a\)\*C\(b\)"),
        ("y ~ i.size # c.x1", r"for Stata's a#b, write C\(a\):C\(b\)"),
        ("y ~ c.x1#c.x1", r"I\(x\*\*2\)"),
        ("y ~ c.x1", "write x1"),
        ("y ~ ib3.size", r"C\(size, contr.treatment\(level\)\)"),
        ("y ~ 3.size", r"I\(size == level\)"),
        ("y ~ x1 + (x2 | x3 > 0)", "only inside a call"),
        ("y ~ x1 | x2 ~ x3", "instruments no covariate"),
        ("y ~ x1 | school | x2 ~ x3", "instruments no covariate"),
        ("y ~ x1 | school | (x2|size ~ x3) | school", "instruments no covariate"),
        ("y ~ x1 + [x2 ~ x3]", "instruments no covariate"),
        ("y ~ x1 + (x2 = x3 size)", "instruments no covariate"),
        ("y ~ x1 (x2 = x3)", "instruments no covariate"),
        ("y ~ x1 + (x2 >= 0)", "only inside a call"),
        ("y ~ x1 | school | 0 | kind", "felm.* cluster_by="),
        ("y ~ x1 | 0 | 0 | school + kind", "felm.* one-way"),
        ("y ~ x1 | 0", r"leave the \| out"),
        ("y ~ x1 + csw0(x2, x3)", "several models"),
        ("y ~ x1 | sw(school, kind)", "several models"),
        ("y ~ 1 | school[[x1, x2]]", "varying slopes"),
        ("y ~ l(x1, 1)", "no time axis"),
        ("y ~ L2.x1", "no time axis"),
        ("y ~ x1 | school#kind", r"a:b after \|"),
        ("y ~ c.(x1 x2)##i.kind", r"for a##b, C\(a\)\*C\(b\)"),
        ("y ~ x1 if size > 2", "select the rows"),
        ("y ~ x1 [pw=size]", "it has weights"),
        ("y ~ x1, absorb(school)", r"write \| school"),
        ("y ~ poly(x1, 2, raw=TRUE)", "write True"),
        ("y ~ I(size %in% c(2, 3))", "isin"),
        ("y ~ I(!category)", r"&, \| and ~"),
        ("y ~ ifelse(x1 > 0, 1, 0)", r"np\.where"),
    ],
)
def test_a_refusal_names_the_idiom(fit, pupils, formula, message):
    with pytest.raises(DataError, match=message):
        fit(pupils, formula)


@pytest.mark.parametrize(
    "term",
    [
        "peer(max(x1))",
        "peer(sd(x1))",
        "peer(x1.std())",
        "peer(np.nanmin(x1))",
        "peer(np.quantile(x1, 0.9))",
        "max(peer(x1))",
        "log(peer(max(x1)))",
    ],
)
def test_a_summary_of_the_column_is_no_summary_of_the_peers(fit, pupils, term):
    with pytest.raises(DataError, match=r"one number for the whole column.* as a column"):
        fit(pupils, f"y ~ {term}")


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ peer(x1 - x1.mean()) + I(peer(x2) / max(peer(x2)))",
        "y ~ i + c + d + l + sw + L.x1 + TRUE + I(TRUE**2)",
        "y ~ `a#b` + (`a = b` + `(1 | g)`):x1",
        "y ~ I((x1 > 0) | ~(x2 != 0)) + I(kind != '#, !') + poly (x3, degree=2)",
        "(y > 0) | (x2 > 0) ~ x1",
    ],
)
def test_what_only_resembles_an_idiom_is_fitted(fit, pupils, formula):
    names = ["i", "c", "d", "l", "sw", "L.x1", "TRUE", "a#b", "a = b", "(1 | g)"]
    rng = np.random.default_rng(0)
    data = pupils.assign(**{name: rng.normal(size=len(pupils)) for name in names})
    assert np.isfinite(fit(data, formula).params["lambda"])


@pytest.mark.parametrize(
    ("left", "is_noted"),
    [
        ("y + x2", True),
        ("y + x2 + x3", True),
        ("exp(y / 9) + exp(x2)", True),
        ("I(y + x2)", False),
        ("(y + x2) / 2", False),
        ("y - x2", False),
        ("y + 1", False),
    ],
)
def test_a_sum_of_outcomes_is_pointed_out(fit, pupils, left, is_noted):
    assert bool(noted(fit(pupils, f"{left} ~ x1"), "outcome_is_sum")) == is_noted
