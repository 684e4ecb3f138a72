"""What to write here in place of the arguments of Stata, fixest, lme4 and statsmodels."""

from peersim.wording import fill

_ADVICE = {
    "weights weight wt sample_weight freq_weights var_weights aweight fweight iweight pweight"
    " aweights fweights pweights": (
        "peersim takes no sampling or frequency weights: each row is one member. Leave it out."
    ),
    "cluster clusters cluster_var cov_kwds": "To cluster, write {--cluster_by:school}.",
    "vcov vce cov_type robust": (
        "The default standard errors allow for shocks that a group shares. To cluster them, write"
        " {--cluster_by:school}; {--se} chooses another kind."
    ),
    "absorb fe fixef fixed_effects entity_effects pool pools strata": (
        "Fixed effects follow | in the formula, as in 'y ~ x | school'."
    ),
    "subset if where query": (
        "{cli:if(Save the rows that you want as a file of their own//Select the rows first, as in"
        " data[data.year == 2020])}. Keep whole groups."
    ),
    "by split fsplit": "Fit each subsample by itself.",
    "groups group_id random re re_formula vc_formula": (
        "Name the group's id, as in {--group:team}. The QMLE gives each group a random intercept,"
        " and has no other random effects."
    ),
    "panel_id time time_effects": (
        "For a panel, add the wave's column to {--group} and to the pool, as in"
        " 'y ~ x | school^wave'."
    ),
    "reml": "For REML, write {--likelihood:restricted}.",
    "family link": "The model is linear. A binary outcome gives linear probabilities.",
    "na.action na_action dropna": "{--missing} says what becomes of members with missing values.",
    "alpha conf_level": "Give the confidence level, as in {cli:if(--level 0.95//level=0.95)}.",
}


def advice_on(argument: str) -> str:
    """What to write instead of another package's argument, or nothing if it is not known."""
    known = (text for names, text in _ADVICE.items() if argument in names.split())
    return str(fill(next(known, ""), {}))
