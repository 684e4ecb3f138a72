"""Tell a user of Stata, R, fixest, felm or lme4 what to write here for their program's syntax."""

import ast
import re
from collections.abc import Callable
from itertools import pairwise

from peersim.data.formula.syntax import cut, tokens
from peersim.wording import option

PEER_SUMMARIES = (
    "For the others' mean, s.d., minimum or maximum, write peer({x}), peer_sd({x}), peer_min({x})"
    " or peer_max({x}). Compute any other summary first, and add it to the data as a column."
)

_ONE_OUTCOME = "a fit has one outcome. Fit each by itself, and compare them with side_by_side."
_NO_LAGS = (
    "a row is one member, and the data have no time axis. Compute the lag, lead or difference"
    " first, and add it to the data as a column."
)
# By the names of functions that do not exist here. {x} is the first argument.
_FUNCTIONS = {
    r"(as\.)?factor": "for R's {name}({x}), write C({x}).",
    "relevel": "for R's relevel(), write C(x, contr.treatment('level')).",
    "interaction": "for R's interaction(a, b), write C(a):C(b), or a:b after |.",
    "ifelse": "for R's ifelse(), write np.where().",
    "pmax|pmin": "for R's pmax() and pmin(), write np.maximum() and np.minimum().",
    r"is\.na": "for R's is.na({x}), write I({x}.isna()).",
    r"missing|mi|(pd\.)?is(na|null)": "for {name}({x}), write I({x}.isna()).",
    "fe|absorb|strata": "for {name}({x}), end the formula with | {x}.",
    r"as\.numeric": "for R's as.numeric(x), write I(x).",
    "ns|s": "for R's {name}({x}), write a B-spline such as bs({x}, df=4).",
    "offset": "there are no offsets. Subtract yours on the left, as in y - z ~ x.",
    "i": (
        "for fixest's i({x}), write C({x}); for i({x}, x), write C({x}):x; and for ref=, write"
        " C({x}, contr.treatment(level))."
    ),
    "c": "for R's c(1, 2), write [1, 2].",
    "c?sw0?|mvsw": (
        "fixest's {name}() stands for several models. Fit each by itself, and compare them with"
        " side_by_side."
    ),
    r"peers|peer_(mean|avg|average|std|var|median|sum)": "there is no {name}(). " + PEER_SUMMARIES,
    "l|f|d": _NO_LAGS,
    "sunab": "there is nothing like fixest's sunab(). Add its dummies to the data as columns.",
}
_NAME = r"(?<![\w.`])[\w.`]+"
_STATA_FACTOR = re.compile(r"(i|i?b(?:\d+|n)|c)\.([^\W\d]\w*)")
_STATA_LEVEL = re.compile(r"i?(\d+)\.([^\W\d]\w*)")
_STATA_LAG = re.compile(r"([LFDS]\d*)+\.(\w+)", re.IGNORECASE)
_STATA_WEIGHT = re.compile(r"\[\s*[afip]?w(eights?)?\s*=")
_SUMMARY = re.compile(
    r"(.*\.)?(nan)?(mean|average|max|min|sum|median|quantile|percentile|sd|std|var|count|len)"
)
_PEER = re.compile("peer")

_IsColumn = Callable[[str], bool]


def advice(text: str, is_column: _IsColumn) -> str | None:
    """Return what to write for the first idiom of another program in the formula, if it has any."""
    quoted: list[str] = []

    def hide(match: re.Match[str]) -> str:
        quoted.append(match[2])
        return f"{match[1]}_quoted_{len(quoted) - 1}_{match[1]}"

    # A name such as `Sex (1 = girl)` may hold any sign.
    sentence = _first_advice(re.sub(r"([`'\"])(.*?)\1", hide, text, flags=re.DOTALL), is_column)
    for number, original in enumerate(quoted):
        sentence = sentence and sentence.replace(f"_quoted_{number}_", original)
    return sentence


def _first_advice(text: str, is_column: _IsColumn) -> str | None:
    outcome, *rest = cut(text, "~")
    right = "~".join(rest)
    return (
        _on_outcomes(outcome)
        or _on_random_effects(right)
        or _on_stata_options(right, is_column)
        or _on_instruments(text, is_column)
        or _on_parts(right)
        or _on_stata_interactions(right, is_column)
        or _on_stata_operators(text, is_column)
        or _on_r_operators(text, is_column)
        or _on_functions(text)
    )


def summarised_over_peers(node: ast.expr) -> ast.expr | None:
    """Return the x of `peer(max(x))`, `peer(x.std())`, `max(peer(x))` and the like."""
    summary_inside = _argument(_SUMMARY, _argument(_PEER, node))
    summary_outside = _argument(_PEER, _argument(_SUMMARY, node))
    return summary_inside or summary_outside


def _argument(function: re.Pattern[str], node: ast.expr | None) -> ast.expr | None:
    """Return the x of `f(x)`, `np.f(x)` or `x.f()`, if the node is a call of such a function."""
    if not isinstance(node, ast.Call) or not function.fullmatch(ast.unparse(node.func)):
        return None
    if isinstance(node.func, ast.Attribute) and ast.unparse(node.func.value) != "np":
        return node.func.value
    takes_a_share = ast.unparse(node.func).endswith(("quantile", "percentile"))
    return node.args[0] if len(node.args) == 1 + takes_a_share else None


def _on_outcomes(outcome: str) -> str | None:
    is_list = "," in _outside_brackets(outcome)
    is_vector = re.match(r"\s*(c\(|cbind\(|\[.*,)", outcome)
    return _ONE_OUTCOME if is_list or is_vector else None


def _on_instruments(text: str, is_column: _IsColumn) -> str | None:
    """fixest's `| x ~ z`, felm's `(x ~ z)`, linearmodels' `[x ~ z]` and Stata's `(x = z)`."""
    right = "~".join(cut(text, "~")[1:])
    has_part = any(len(cut(part, "~")) > 1 for part in cut(right, "|")[1:])
    bracketed = "".join(t.text for t in tokens(right) if t.brackets in (("(",), ("[",)))
    has_brackets = re.search(r"[\w`]\s*[~=](?!=)", bracketed)
    looks_like_calls = re.findall(rf"({_NAME})\s+\([\w. ]+=(?!=)", text)  # as in `w (x = z)`
    if not (has_part or has_brackets or any(map(is_column, looks_like_calls))):
        return None
    return (
        "it has an IV part, but peersim instruments no covariate. The outcome's peer mean needs no"
        f" such part: {option('estimator', '2sls')} instruments it with the covariates' peer means."
        " For the reduced form, put your instrument among the terms, in place of the covariate."
    )


def _on_random_effects(right: str) -> str | None:
    """lme4's `(1 | team)` and `(x || team)`, and the `|| team:` of Stata's mixed."""
    in_algebra = "".join(token.text for token in tokens(right) if not token.in_python)
    lme4 = re.search(r"\(([^()|]*)\|\|?([\w.`\s:/^]+)\)", in_algebra)
    stata = re.search(r"\|\|([^:|]*):?([^|]*)", in_algebra)
    if lme4:
        slopes, unit = lme4.groups()
    elif stata:
        unit, slopes = stata.groups()
    else:
        return None
    group = ",".join(re.findall(_NAME, unit)).replace("`", "")
    sentences = [
        "it has a random effect, as in lme4 or Stata's mixed. Every fit already has one for each"
        f" peer group: leave it out, and give {option('group', group)} if those are the groups.",
        "A coarser unit gets fixed effects, outside brackets: y ~ x | pool.",
    ]
    if slopes.strip() not in ("", "1"):
        sentences.append("There are no random slopes. For fixed ones, write C(pool):x.")
    return " ".join(sentences)


def _on_parts(right: str) -> str | None:
    """felm's `| pools | IV | clusters`, the `| 0` for no pools, and fixest's `| school[x]`."""
    parts = [part.strip() for part in cut(right, "|")[1:]]
    pools = parts[0] if parts else ""
    slope = re.search(rf"({_NAME})\[+([^\]]+)\]", pools)
    if slope:
        unit = slope[1]
        slopes = " + ".join(f"C({unit}):{name.strip()}" for name in slope[2].split(","))
        return f"for fixest's varying slopes, add {slopes} to the terms, and leave {unit} after |."
    if len(parts) < 3 and "0" not in parts:
        return None
    ours = "y ~ x, with no |" if pools == "0" else f"y ~ x | {pools}"
    clusters = re.findall(_NAME, parts[2]) if len(parts) > 2 and parts[2] != "0" else []
    if clusters:
        ours += f", and give {option('cluster_by', clusters[0].strip('`'))}"
    one_way = " Clustering is one-way only." if len(clusters) > 1 else ""
    return f"only the pools follow |, and not felm's other parts. Write {ours}.{one_way}"


def _on_stata_options(right: str, is_column: _IsColumn) -> str | None:
    """Stata's `if`, weights, and options after a comma."""
    outside = _outside_brackets(right)
    if "if" in outside and not is_column("if"):
        return "for Stata's if, select the rows of the data first."
    if _STATA_WEIGHT.search(right):
        return "it has weights, but peersim has none: every member counts once."
    if "," in outside:
        return (
            "it has a comma. Join terms with +. For Stata's absorb(school), write | school; for"
            f" vce(cluster school), give {option('cluster_by', 'school')}."
        )
    return None


def _on_stata_interactions(right: str, is_column: _IsColumn) -> str | None:
    """Stata's `a#b` and `a##b`, in which a name is categorical unless it has the prefix `c.`."""
    terms, *pools = cut(right, "|")
    if "#" in "".join(pools):
        return "for Stata's a#b after |, write a:b."
    if "#" not in terms:
        return None
    match = re.search(rf"{_NAME}(?:\s*##?\s*{_NAME}(?![\w.`(]))+", terms)
    if match is None or is_column(match[0]):
        return (
            "for Stata's a#b, write C(a):C(b), and for a##b, C(a)*C(b). If # is part of a name,"
            " put that in `backticks`."
        )
    factors = [_stata_factor(name) or f"C({name})" for name in re.findall(_NAME, match[0])]
    has_main_effects = "##" in match[0]
    if len(set(factors)) == 1:
        lowest = 1 if has_main_effects else len(factors)
        powers = range(lowest, len(factors) + 1)
        ours = " + ".join(f"I({factors[0]}**{n})" if n > 1 else factors[0] for n in powers)
    else:
        ours = ("*" if has_main_effects else ":").join(factors)
    return f"for Stata's {match[0]}, write {ours}.{_on_base_level(match[0])}"


def _on_stata_operators(text: str, is_column: _IsColumn) -> str | None:
    """Stata's `i.race`, `i.(a b)`, `c.age`, `2.race` and `L.score`."""
    for word, following in _pairs(text):
        if word.endswith(".("):
            word = word[:-1] + following
        if "." not in word or is_column(word):
            continue
        factor = _stata_factor(word)
        level = _STATA_LEVEL.fullmatch(word)
        lag = _STATA_LAG.fullmatch(word)
        if factor:
            return f"for Stata's {word}, write {factor}.{_on_base_level(word)}"
        if level and is_column(level[2]):
            return f"for Stata's {word}, write I({level[2]} == {level[1]})."
        if lag and is_column(lag[2]):
            return f"it has Stata's {word}, but {_NO_LAGS}"
    return None


def _stata_factor(word: str) -> str | None:
    match = _STATA_FACTOR.fullmatch(word)
    if match is None:
        return None
    return match[2] if match[1] == "c" else f"C({match[2]})"


def _on_base_level(text: str) -> str:
    match = re.search(r"\bi?b(\d+)\.(\w+)", text)
    return f" For that base level, C({match[2]}, contr.treatment({match[1]}))." if match else ""


def _on_r_operators(text: str, is_column: _IsColumn) -> str | None:
    words = [token.text for token in tokens(text) if token.in_python]
    for word in ("TRUE", "FALSE"):
        if word in words and not is_column(word):
            return f"for R's {word}, write {word.title()}."
    code = "".join(words)
    if "%in%" in code:
        return "for R's x %in% c(1, 2), write x.isin([1, 2])."
    if re.search(r"&&|\|\||!(?!=)", code):
        return "and, or and not are &, | and ~ here, as in I((a > 1) & ~(b > 2))."
    return None


def _on_functions(text: str) -> str | None:
    for word, following in _pairs(text):
        if not word.endswith("("):
            continue
        name = word[:-1].strip()
        for pattern, sentence in _FUNCTIONS.items():
            if re.fullmatch(pattern, name):
                return sentence.format(name=name, x=following)
    return None


def _pairs(text: str) -> list[tuple[str, str]]:
    """Each token other than a space, with the one that follows it."""
    words = [token.text for token in tokens(text) if not token.text.isspace()]
    return list(pairwise([*words, ""]))


def _outside_brackets(text: str) -> list[str]:
    return [token.text.strip() for token in tokens(text) if not token.brackets]
