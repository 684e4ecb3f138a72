"""What to write here for the syntax of Stata, R, fixest, felm or lme4.

The parser refuses all of it anyway. This only gives a refusal a better reason.
"""

import re
from collections.abc import Callable

from peersim.wording import option

_NAME = r"[^\W\d]\w*"
_CALLED = rf"\s*\(\s*(?P<x>{_NAME})?"
# The first pattern that is found gives the advice. {found} is its text, and {x} its group.
_ADVICE = {
    r"^\s*(c\(|cbind\(|\[?[\w.]+\s*,)": (
        "a fit has one outcome. Fit each by itself, and compare them with side_by_side."
    ),
    r"[~+]\s*\([\w\s+]*\|\|?[\w\s`:/]+\)|\|\|\s*\w+:": (
        "it has a random effect, as in lme4 or Stata's mixed. Every fit already has one for each"
        " peer group: leave it out, and name the groups with {group}. A coarser unit gets fixed"
        " effects, as in y ~ x | pool, and fixed slopes, as in C(pool):x."
    ),
    r"~.*[|\[(].*~|[\s+]\([\w. ]+=(?!=)": (
        "it has an IV part, but peersim instruments no covariate. The outcome's peer mean needs no"
        " such part: {two_sls} instruments it with the covariates' peer means. For the reduced"
        " form, put your instrument among the terms, in place of the covariate."
    ),
    r"\|\s*0\s*(\||$)|\|[^()|]+\|[^()|]+\|": (
        "only the pools follow |, and not felm's other parts. Without pools, leave the | out."
        " Clusters are one-way, and are named with {cluster_by}."
    ),
    rf"\|[^()]*?(?P<x>{_NAME})\[": (
        "for fixest's varying slopes, add C({x}):x to the terms, and leave {x} after |."
    ),
    r"\[\s*[afip]?w(eights?)?\s*=": "it has weights, but peersim has none.",
    r"\sif\s(?!.*\belse\b)": "for Stata's if, select the rows of the data first.",
    r",\s*(absorb|vce|cluster|robust|fe)\b": (
        "for Stata's absorb(school), write | school. Name any clusters with {cluster_by}."
    ),
    "#": (
        "for Stata's a#b, write C(a):C(b), or a:b after |; for a##b, C(a)*C(b); and for c.x#c.x,"
        " I(x**2). If # is part of a name, put that in `backticks`."
    ),
    rf"\bi\.\(?(?P<x>{_NAME})": "for Stata's i.{x}, write C({x}).",
    rf"\bi?b\d+\.(?P<x>{_NAME})": "for Stata's {found}, write C({x}, contr.treatment(level)).",
    rf"\bc\.(?P<x>{_NAME})": "for Stata's {found}, write {x}.",
    rf"\bi?\d+\.(?!e\d)(?P<x>{_NAME})": "for Stata's {found}, write I({x} == level).",
    rf"\b[LFDS]\d*\.{_NAME}\b(?!\()|(?<![\w.])[lfd]\(": (
        "a row is one member, and the data have no time axis. Compute the lag, lead or difference"
        " first, and add it to the data as a column."
    ),
    r"\b(TRUE|FALSE)\b": "for R's TRUE and FALSE, write True and False.",
    r"%in%\s*c\(": "for R's x %in% c(1, 2), write x.isin([1, 2]).",
    r"&&|\|\||!(?!=)": "and, or and not are &, | and ~ here, as in I((a > 1) & ~(b > 2)).",
    rf"\b(factor|i){_CALLED}": "for dummies, write C({x}), and for a slope for each, C({x}):x.",
    rf"\brelevel{_CALLED}": "for R's relevel(), write C({x}, contr.treatment('level')).",
    rf"\b(is\.na|missing|mi|pd\.is(na|null)){_CALLED}": "to mark gaps, write I({x}.isna()).",
    rf"\b(fe|absorb|strata){_CALLED}": "for fixed effects, end the formula with | {x}.",
    rf"(?<![\w.])(ns|s){_CALLED}": "for a spline, write bs({x}, df=4).",
    r"\b(ifelse|pmax|pmin)\(": "write np.where(), np.maximum() or np.minimum().",
    r"\b(c?sw0?|mvsw)\(": (
        "fixest's stepwise terms stand for several models. Fit each by itself, and compare them"
        " with side_by_side."
    ),
}


def advice(text: str, is_column: Callable[[str], bool]) -> str | None:
    """Return what to write for the first idiom of another program in a refused formula."""
    unquoted = re.sub(r"([`'\"]).*?\1", "x", text, flags=re.DOTALL)  # A name may hold any sign.
    for pattern, sentence in _ADVICE.items():
        for match in re.finditer(pattern, unquoted):
            if not is_column(match[0]):
                return sentence.format(
                    found=match[0],
                    x=match.groupdict().get("x") or "x",
                    group=option("group"),
                    cluster_by=option("cluster_by"),
                    two_sls=option("estimator", "2sls"),
                )
    return None
