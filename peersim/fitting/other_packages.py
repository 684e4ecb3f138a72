"""What to write here in place of the arguments of Stata, fixest, lme4 and statsmodels."""

from peersim.wording import either, option

_WEIGHTS = ("weights", "weight", "wt", "sample_weight", "freq_weights", "var_weights")
_STATAS_WEIGHTS = ("aweight", "fweight", "iweight", "pweight", "aweights", "fweights", "pweights")


def advice_on(argument: str) -> str:
    """What to write instead of another package's argument, or nothing if it is not known."""
    cluster_by = option("cluster_by", "school")
    advice = {
        (*_WEIGHTS, *_STATAS_WEIGHTS): (
            "peersim takes no sampling or frequency weights: each row is one member. Leave it out."
        ),
        ("cluster", "clusters", "cluster_var", "cov_kwds"): f"To cluster, write {cluster_by}.",
        ("vcov", "vce", "cov_type", "robust"): (
            "The default standard errors allow for shocks that a group shares. To cluster them,"
            f" write {cluster_by}; {option('se')} chooses another kind."
        ),
        ("absorb", "fe", "fixef", "fixed_effects", "entity_effects", "pool", "pools", "strata"): (
            "Fixed effects follow | in the formula, as in 'y ~ x | school'."
        ),
        ("subset", "if", "where", "query"): either(
            python="Select the rows first, as in data[data.year == 2020]. Keep whole groups.",
            command="Save the rows that you want as a file of their own. Keep whole groups.",
        ),
        ("by", "split", "fsplit"): "Fit each subsample by itself.",
        ("groups", "group_id", "random", "re", "re_formula", "vc_formula"): (
            f"Name the group's id, as in {option('group', 'team')}. The QMLE gives each group a"
            " random intercept, and has no other random effects."
        ),
        ("panel_id", "time", "time_effects"): (
            f"For a panel, add the wave's column to {option('group')} and to the pool, as in"
            " 'y ~ x | school^wave'."
        ),
        ("reml",): f"For REML, write {option('likelihood', 'restricted')}.",
        ("family", "link"): "The model is linear. A binary outcome gives linear probabilities.",
        ("na.action", "na_action", "dropna"): (
            f"{option('missing')} says what becomes of members with missing values."
        ),
        ("alpha", "conf_level"): f"Give the confidence level, as in {option('level', 0.95)}.",
    }
    return next((text for names, text in advice.items() if argument in names), "")
