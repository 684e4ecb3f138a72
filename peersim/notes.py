"""Every note that a result, a table or a plot may give, and the record of one note.

`CATALOGUE` holds the texts as templates, whose language `wording` describes. Other code makes a
note by `Note.of(code, **figures)`, and tells notes apart by their codes, never by their words.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from enum import Enum, IntEnum, auto
from functools import partial
from typing import Any, NamedTuple, Self

from peersim.wording import Phrase, figures_in, fill, joined


class Severity(IntEnum):
    LEGEND = auto()  # says how to read a table
    REMARK = auto()  # worth knowing
    CAVEAT = auto()  # qualifies the results
    ALERT = auto()  # puts the conclusion in doubt, so the analyst sees it before the others


class Readers(Enum):
    ANALYST = auto()
    ALL = auto()  # A paper's reader gets the fact, but not the advice.


@dataclass(frozen=True)
class Note(Phrase):
    """A fact, and then any advice. Figures that agree to the last printed digit count as equal."""

    code: str
    severity: Severity
    readers: Readers = field(compare=False)
    figures: Mapping[str, Any] = field(compare=False)
    fact: Phrase
    has_advice: bool

    @classmethod
    def of(cls, code: str, /, **figures: Any) -> Self:
        """Fill an entry of the catalogue, which takes exactly the figures that it names."""
        if code not in CATALOGUE:
            raise KeyError(f"The catalogue has no note '{code}'.")
        entry = CATALOGUE[code]
        if figures.keys() != entry.figures:
            raise TypeError(
                f"The note '{code}' takes the figures {sorted(entry.figures)}, not"
                f" {sorted(figures)}."
            )
        fact = fill(entry.fact, figures)
        advice = fill(entry.advice, figures)
        whole = joined(" ", [fact, advice]) if advice.parts else fact
        return cls(
            whole.parts, code, entry.severity, entry.readers, figures, fact, bool(advice.parts)
        )

    def without_advice(self) -> Self:
        return replace(self, parts=self.fact.parts, has_advice=False)

    def for_analyst(self) -> Self:
        """The same note, kept from a paper's reader, as when it is about rows that are folded."""
        return replace(self, readers=Readers.ANALYST)


class Entry(NamedTuple):
    severity: Severity
    readers: Readers
    fact: str
    advice: str = ""

    @property
    def figures(self) -> frozenset[str]:
        return figures_in(self.fact) | figures_in(self.advice)


_legend = partial(Entry, Severity.LEGEND, Readers.ALL)
_remark = partial(Entry, Severity.REMARK, Readers.ANALYST)
_caveat = partial(Entry, Severity.CAVEAT, Readers.ALL)
_alert = partial(Entry, Severity.ALERT, Readers.ALL)
# Words that stand within another note, or set it out. That note decides who reads them.
_clause = partial(Entry, Severity.REMARK, Readers.ALL)

# Words that several notes share.
_IF_IDS_REPEAT = "If the groups' ids repeat across pools, use {--group:{ids:join(,)}}."
_ADD_THE_POOL = "If the groups' ids repeat across pools, add the pool to {--group}."
_KEPT_SPANNING = "Kept {groups:count(group)} with members in different levels of '{pool}'."
_LEFT_SPANNING = (
    "Left out {groups:count(group)} ({members:count(row)}) with members in different pools of"
    " '{pool}'."
)
_LINKED = "The levels that they link count as one pool, with a dummy for each."
_BY_CATEGORY = "{by_category:if(There are {by_category}.)}"
_AR_CEILING = "the Anderson–Rubin statistic cannot exceed the number of {units}"
_TO_DROP = "To drop it, {terms:if(add {terms:join( + )} to the formula//use {options:and()})}."
_REJECTS_TOO_OFTEN = "The test may then reject a true λ far more than 5% of the time"

CATALOGUE = {
    # Reading a file
    "windows_encoding": _remark("Read as Windows-1252."),
    "sheet_read": _remark("Read the sheet '{title}'."),
    "label_rows": _remark("Passed over {places:first(8)}, taken for the columns' labels."),
    "total_rows": _remark(
        "Passed over {places:join( to )}, taken for totals or other summaries of the rows above."
    ),
    "subtotal_rows": _remark("Passed over {rows:count(subtotal)}: {places:first(3)}."),
    "empty_last_field": _remark(
        "The rows have one field more than the header. Took the first as '{column}' and the last"
        " as empty; if the first holds row names, add a name for it to the header."
    ),
    "row_names": _remark(
        "The rows have one field more than the header. Took the first as row names, as R writes"
        " them, and the second as '{column}'."
    ),
    "commas_as_decimals": _remark(
        "Took cells such as '{cell}' (column '{column}') for numbers. If they list several"
        " answers, make a dummy for each answer, or write C({term}) for one for each combination."
    ),
    "thousands_mark": _remark(
        "Took the mark in '{cell}' (column '{column}') to set off thousands; give"
        " {--decimal:{mark}} if it is the decimal mark."
    ),
    "near_twins": _remark(
        "Column '{column}' has both '{first}' and '{second}', which count as different."
    ),
    "non_answers": _remark(
        "Column '{column}' has {values}, which counts as data. If that stands for no answer, make"
        " it missing."
    ),
    "word_in_rows": _clause("'{word}' in {rows:count(row)}"),
    "code_in_rows": _clause("the code {code}, labelled '{label}', in {rows:count(row)}"),
    "rounded_ids": _remark(
        "The ids in column '{column}' may have been rounded, which would merge different ones:"
        " {cause}. Export them from their source again, as text."
    ),
    "ids_with_exponents": _clause("they are written like {example}"),
    "ids_in_floats": _clause(
        "they were stored as floats of about {digits} digits, and reach {largest}"
    ),
    "ids_ending_in_zeros": _clause("they have only zeros after {digits} digits, like {example}"),
    # The formula
    "arithmetic_in_call": _remark(
        "Inside {function}(), + and * are arithmetic, and give one term. For separate terms, write"
        " {function}(a) + {function}(b) + {function}(a:b)."
    ),
    "scaled_term": _remark("The term {term} is multiplied by {number}, but its name omits that."),
    "slash_is_nesting": _remark(
        "Among the terms, a/b stands for a + a:b. For a ratio, write I(a / b)."
    ),
    "minus_is_removal": _remark(
        "Among the terms, {term} is not a difference: {removed} is left out of it. To compute it,"
        " write I({arithmetic})."
    ),
    "outcome_is_sum": _remark(
        "The outcome is the sum {outcome}. For several outcomes, fit each by itself. If the sum is"
        " meant, write I({outcome})."
    ),
    "peers_part_of_outcome": _remark(
        "A {summary} of {columns}, which is part of the outcome {outcome}, is among the"
        " covariates. Unless that part was fixed before the groups formed, it holds the peers'"
        " errors, and λ is biased."
    ),
    # Members, groups and pools
    "dropped_rows": _caveat(
        "Dropped {rows:count(row)} with missing values ({causes}).",
        "{changes_sizes:if(That changes sizes and peer means.{can_keep:if( The QMLE, CMLE and"
        " reduced form keep them with {--missing:model}.)})}",
    ),
    "dropped_loners": _caveat(
        "Dropped {groups:count(group)} of one member, who has no peers in the data."
    ),
    "dropped_for_few_peers": _caveat(
        "Dropped {groups:count(group)} ({members:count(member)}) with too few peers."
        " {needs:join( )}"
    ),
    "too_few_peers": _caveat("{needs:join( )}"),
    "needs_peers": _clause(
        "{call} needs {needs_two:if(two peers//a peer)} whose value is known{needs_two:if(, so a"
        " pair has none)}."
    ),
    "groups_without_data": _caveat(
        "Left out {groups:count(group)} in which nobody has complete data"
        " ({members:count(member)}){pools:if(, and with them {pools:count(pool)})}, for missing"
        " values ({causes})."
    ),
    "members_without_outcome": _caveat(
        "Peers include {members:join(, and )}.",
        "Missing at random is assumed.",
    ),
    "outcome_missing": _clause("{members:count(member)} whose outcome is missing"),
    "outcome_set_aside": _clause(
        "{members:count(member)} whose outcome is set aside for a missing covariate"
    ),
    "filled_covariates": _caveat(
        "Filled in the missing covariates of {members:count(member)} ({causes}).",
        "They take the {by_pool:if(pool//sample)}'s mean, or their group's own value. That leans"
        " on random assignment.",
    ),
    "subset": _legend("Subset: {subset}."),
    "subset_on_outcome": _alert(
        "The subset is chosen by the outcome, which biases the estimates.",
        "A check keeps the same members, and so cannot show that.",
    ),
    "subset_multiplier": _caveat(
        "The multiplier and any effects assume that the other members respond as the subset does."
    ),
    "subset_undecided": _caveat(
        "The subset leaves out {members:count(member)} for a missing value in its condition."
    ),
    "rows_in_brief": _caveat(
        "{dropped:if(Dropped {dropped:count(member)}{kept:if( and kept)}//Kept)}{kept:if("
        " {kept:count(member)} as peers only{is_filled:if( (imputing some covariates))})}, owing to"
        " {reasons:or()}."
    ),
    "repeated_members": _alert(
        "Members seem to repeat within groups: rows of a group agree in {columns:first(8)} far"
        " more often than by chance. If so, they count as their own peers, which biases the"
        " results: duplicates must be dropped, and each wave of a panel needs its own groups.",
        "For that, add the wave's column to the group, as in {cli:if(--group"
        ' {group:join(,)},wave//group=["{group:join(", ")}", "wave"])}, and to any pool.',
    ),
    "few_spanning_left_out": _caveat(
        _LEFT_SPANNING,
        "A coarser pool would keep them.{ids:if( " + _IF_IDS_REPEAT + ")}",
    ),
    "many_spanning_left_out": _alert(
        _LEFT_SPANNING + " That is {share:.0%} of the groups.",
        "{ids:if(" + _IF_IDS_REPEAT + " )}{remedy}",
    ),
    "spanning_kept": _remark(f"{_KEPT_SPANNING} {_LINKED}"),
    "spanning_kept_many_dummies": _caveat(
        f"{_KEPT_SPANNING} {_LINKED} So many can make the standard errors too small."
    ),
    "spanning_kept_ids_may_repeat": _alert(_KEPT_SPANNING, _IF_IDS_REPEAT),
    "one_row_each": _clause(
        "Every row has a level of '{factor}' to itself, whose effect fits it exactly. Leave it out."
    ),
    "too_many_for_dummies": _clause(
        "A factor that varies within groups needs a dummy for each level, and '{factor}' has"
        " {levels:,}, where the limit is {most:,}. Leave it out, or use a coarser one."
    ),
    "write_as_dummies": _clause(
        "If '{factor}' describes members, write the term {term} in its place, before any |."
    ),
    "ids_may_repeat": _clause(_IF_IDS_REPEAT),
    "lone_groups": _remark(
        "{alone:,} of {groups:,} groups are alone in their pool, whose effect absorbs their mean."
        " Use a coarser pool, or the CMLE ({--estimator:cmle}), which needs only the variation"
        " within groups."
    ),
    "one_category": _remark(
        "The category column '{column}' has one value, so there is one variance."
    ),
    "warning_of_process": _clause(
        "For {draws_outcome:if(the samples//any estimator but a regression)}: {note}"
    ),
    # Terms
    "labelled_term": _remark(
        "'{column}' has value labels, but the formula takes its {codes:,} codes as numbers. If"
        " they stand for categories, write C({term})."
    ),
    "labelled_instrument": _remark(
        "'{column}' has value labels, but the instrument takes its {codes:,} codes as numbers. If"
        " they stand for categories, give it as {--category} in place of {--instrument}."
    ),
    "dropped_one_level": _caveat("Dropped for a factor that has only one level: {terms:first(8)}."),
    "dropped_terms": _caveat("Dropped as {reason}: {terms}."),
    "dropped_zero": _clause("zero for every member"),
    "dropped_absorbed": _clause("absorbed by the pools"),
    "dropped_without_outcomes": _clause("set apart only by members whose outcome is missing"),
    "dropped_in_subset": _clause("collinear with the other terms within the subset"),
    "dropped_collinear": _clause("collinear with the other terms"),
    "dropped_instruments": _caveat(
        "Dropped from the instruments, as collinear with the terms, the pools or the other"
        " instruments: {terms}."
    ),
    "levels_of_term": _clause("{levels:,} levels of {term}"),
    "nearly_collinear": _remark(
        "Nearly collinear with the other terms, but kept: {terms:first(8)}. Drop a term that only"
        " rounding sets apart, and centre a covariate that is far from zero."
    ),
    "id_as_slope": _remark(
        "'{column}' enters as one slope, but its {values:,} whole numbers are each shared by whole"
        " groups. If it is an id, {is_term:if(give it fixed effects: | {term}, or C({term})//write"
        " C({term}) in its place, for a slope for each of its values)}."
    ),
    "hand_made_mean": _remark(
        "Took {name!t} for the peer mean of {of!t}, though it was made from other rows or values"
        " than the fit has."
    ),
    "absorbed_pools": _remark(
        "Absorbed {pools:count(pool)} of '{name}', with {groups:count(group)} each."
    ),
    "not_estimated_within": _remark(
        "This estimator uses only variation within groups, so it cannot estimate {variance!p} or"
        " these terms, which have none of their own: {terms:first(8)}."
    ),
    # What λ rests on
    "rests_on_exclusion": _caveat(
        "λ rests on excluding {left_out:and()}.",
        "{left_out:plural(It//They)} must have no effect.",
    ),
    "identified_by_size": _caveat(
        "λ is identified by group size ({sizes}){by_variances:if( and the categories' variances)}.",
        _BY_CATEGORY,
    ),
    "identified_by_categories_sizes": _caveat(
        "λ is identified by the categories' sizes ({sizes}){by_variances:if( and variances)}.",
        _BY_CATEGORY,
    ),
    "identified_by_variances": _caveat(
        "Every group has {size} members, so λ is identified by differences between the variances of"
        " the categories ({categories})."
    ),
    "identified_by_exclusion": _caveat(
        "Every group has {size} members, so only an exclusion identifies λ."
    ),
    "identified_within": _caveat(
        "λ is identified by group size ({sizes}), with which the error variance must not move.",
        _BY_CATEGORY,
    ),
    "identified_by_moments": _caveat("λ rests on the variances differing only as modelled."),
    "no_group_effect": _caveat(
        "There is no group effect in the model, so every shock that a group shares counts as a"
        " peer effect."
    ),
    "compared_cells": _caveat(
        "The {is_within:if(within//between)} form compares the cells {cells:and()}, named by"
        " {has_categories:if(size:category//group size)}. λ rests on their having the same"
        " {is_within:if(error variance//variance of the group effect)}."
    ),
    "cell": _clause("{name} ({groups:,} groups)"),
    "rests_on_instrument": _caveat(
        "λ rests on the instrument being unrelated to the variance of the group effects, given the"
        " controls."
    ),
    "rests_on_instruments": _caveat(
        "λ rests on {count:count(instrument)}, which must have no effect of"
        " {names:plural(its//their)} own on the outcome: {names:first(8)}.{uses_sizes:if( The"
        " terms' effects must then be the same in groups of every size.)}",
        "{can_choose:if(To choose among them, use {--instrument}.)}",
    ),
    # The estimators' own
    "peak_within_bounds": _caveat(
        "The estimate is outside the model's bounds, but λ's tests, likelihood-based intervals and"
        " profile keep to them, and peak at λ = {peak:.3f}."
    ),
    "idle_group_variance": _remark(
        "{--group_variance:category} changes nothing, since there is only one category. Name their"
        " column with {--category}."
    ),
    "many_controls": _caveat(
        "There are {terms:,} group-level terms for {groups:,} groups. That many bias λ, often"
        " downwards, and can distort its intervals.",
        "Allow for them by {can_absorb:if(absorbing the dummies, as in 'y ~ x | school', or by"
        " )}the QMLE with {--likelihood:restricted}.",
    ),
    "gmm_options": _caveat("Moments: {moments}. Instruments: {instruments}. Weights: {weights}."),
    "hansen_in_small_pools": _alert(
        "The pools hold few groups, so Hansen's test rejects too often.",
        "{--se:adjusted} allows for that, and gives {pvalue}.",
    ),
    "hansen_not_clustered": _remark(
        "Hansen's test is not clustered: it treats the groups as independent."
    ),
    "full_mean_model": _caveat(
        "Graham's estimator fits the full-mean model, in which a member's own outcome is part of"
        " the peer mean. Its λ = 1 − 1/γ is not the leave-out λ of the other estimators."
    ),
    "graham_is_biased": _caveat(
        "There are {controls:,} pools and group-level terms for {groups:,} groups. With"
        " {mostly_pools:if(small pools//many controls)}, γ² and λ are biased, either way, and the"
        " intervals do not allow for that.",
        "The QMLE's restricted likelihood does.",
    ),
    "group_sizes": _remark("The sample has {sizes}."),
    "no_first_stage_f": _remark(
        "The first-stage F has no value: there are too few clusters for the instruments."
    ),
    "weak_instrument": _caveat(
        "The instrument is weak (first-stage F {strength:.1f}): do not trust the errors."
    ),
    "weak_first_stage": _alert(
        "The first stage is weak (F = {strength:.2f}, below {least}), so the estimates and their"
        " standard errors are unreliable. The Anderson–Rubin test allows for it."
    ),
    "instrument_not_peer_mean": _caveat(
        "The instrument {name} is not the peer mean of a term.",
        "If it comes from the peers' values of a trait, add the member's own value to the terms."
        " Without that, λ is biased.",
    ),
    "naive_ols": _caveat(
        "Naive OLS is inconsistent, and is here only for comparison: the peers' mean outcome"
        " depends on the member's own, and on all that the group shares. Its λ rests on neither"
        " being so."
    ),
    "reduced_form": _caveat(
        "Peer coefficients assume random assignment{has_pools:if( within pools)}.",
        "They include every channel.",
    ),
    "own_function": _caveat(
        "The estimates are those of the function '{name}'.",
        "It was given every row. The observations and groups that are counted here are those with"
        " complete data for the formula.",
    ),
    "own_interval": _caveat("The function's interval for {name!p} is [{low:.4g}, {high:.4g}]."),
    "own_interval_undefined": _caveat(
        "The function's interval for {name!p} is undefined: it needs two numbers, the lower first."
    ),
    "function_without_lambda": _remark(
        "The function calls no parameter 'lambda', so there is no multiplier."
    ),
    # The estimates
    "no_estimate": _caveat("{reason}."),
    "undetermined": _clause("The data cannot determine {names!p}"),
    "gamma2_not_positive": _clause("γ² is not positive, so λ = 1 − 1/γ has no value"),
    "function_gave_no_estimate": _clause("The function gave no finite estimate of {names!p}"),
    "not_converged": _alert(
        "The search failed to converge: these are the best values found, not a maximum."
    ),
    "no_interior_maximum": _alert(
        "The likelihood has no interior maximum: it rises to the limit of its domain, where these"
        " values were taken. Their standard errors are infinite."
    ),
    "on_bound": _caveat(
        "{names!p:join( and )} {names:plural(is on its//are on their)} bound{is_ratio:if(, a"
        " factor of {bound} between the two sizes// of {bound:g})}, so the standard errors are"
        " only a guide.",
        "{names:plural(It has//They have)} no Wald p-value.",
    ),
    "negative_variance": _caveat(
        "{name!p} is a negative variance, outside the model.",
        "{can_bound:if({--bounds:model} keeps it at 0.)}",
    ),
    "out_of_range": _caveat(
        "{name!p} is outside the model's range of {bounds}{no_multiplier:if(, so there is no"
        " social multiplier)}."
    ),
    "second_peak": _caveat(
        "The likelihood has a second peak of similar height at λ = {peak:.3f}.",
        "It is only {gap:.2f} lower in logs. The standard errors ignore it.",
    ),
    # Standard errors
    "se_fallback": _remark(
        "The covariance that was asked for has a negative variance or is not definite here. The"
        " standard errors fall back to a sandwich of the groups' own scores."
    ),
    "function_gave_no_se": _caveat("The function gave no standard error for {names!p}."),
    "no_se": _caveat(
        "No standard error for {names!p}: the estimated covariance has a negative or undefined"
        " variance there.",
        "{can_cluster:if(Try {--se:cluster}.)}",
    ),
    "thin_category": _caveat(
        "Category '{level}' has only {groups:.0f} groups, few for its variance."
    ),
    "few_groups": _remark("There are only {groups} groups, and the standard errors assume many."),
    "one_way_clustering": _caveat(
        "The clustering is one-way: a cluster is one combination of {columns:and()}. That is finer"
        " than either, unless one lies within the other.",
        "There is no two-way clustering. To allow for more, cluster by one column alone.",
    ),
    "too_few_for_wald": _caveat(
        "There is no Wald p-value or interval for what rests in effect on two {units} or fewer,"
        " and its standard error says little: {names!p:first(5)}."
    ),
    "rests_on_few": _caveat(
        "{all_are_few:if(There are only {total} {units}, and estimates rest in effect on that many"
        " or fewer://Effective {units} are few for)} {counts:first(5)}.{conventional_df:if( Their"
        " tests keep the conventional t({conventional_df:.0f}), which rejects too often where the"
        " count is far lower.)}",
        "{conventional_df:if(//Their Wald tests use t, with one degree of freedom fewer.)}",
    ),
    "effective_groups": _clause("{name!p} ({groups:.0f})"),
    "few_groups_for_tests": _remark(
        "With {groups} groups, these tests can reject too often.{term:if( For the peers' terms,"
        " report a permutation test: {cli:if(--permute"
        ' "{term}"//permutation_test({quoted_term}))}.)}'
    ),
    "adjustment_matters": _caveat(
        "Adjusted for small pools, the standard error of {name!p} would be {change:.0%}"
        " {is_larger:if(larger//smaller)}.",
        "Use {--se:adjusted}, unless you are matching a published table.",
    ),
    "many_dummies": _caveat(
        "There are {terms:,} group-level terms for {groups:,} groups, which can make the standard"
        " errors too small.",
        "The adjustment allows only for pools, so absorb any dummies, as in 'y ~ x | school'.",
    ),
    # Intervals for λ
    "no_lr_interval": _caveat("There is no LR interval: the restricted likelihood has no maximum."),
    "lr_from_restricted": _caveat(
        "The LR interval comes from the restricted likelihood, and the estimate from the full. The"
        " restricted one peaks at λ = {peak:.3f}.",
        "With {--likelihood:restricted}, they come from the same one.",
    ),
    "empty_set": _caveat(
        "The {name} is empty: the test rejects every λ in (−1, 1).", "The model fits badly."
    ),
    "set_reaches_bound": _caveat(
        "The {name} reaches the model's bound at {bounds:and()}.",
        "The data allow such a λ.{reaches_one:if( They set no upper limit to the social"
        " multiplier.)}",
    ),
    "open_end": _caveat(
        "The data {is_bounded:if(bound λ only from {from_above:if(above//below)}//do not bound λ)}."
    ),
    "set_in_pieces": _remark("The {name} comes in {pieces} pieces."),
    "wide_lr_interval": _remark(
        "The LR interval is wide, and the coefficients move with λ. {effects_move:if(For the"
        " effects that they imply,//The effects that they imply hardly do:)} see"
        " {cli:if(--effects//effects())}."
    ),
    "no_ar_interval": _caveat(
        "{reason} λ's interval is Wald's, which fails if the instruments are weak."
    ),
    "empty_ar_interval": _alert(
        "The AR interval is empty: the instruments disagree about λ, so some have an effect of"
        " their own, or the model is wrong.",
        "Do not report the estimate.",
    ),
    "short_ar_interval": _caveat(
        "The AR interval is short partly because the instruments disagree about λ.",
        "Some may have an effect of their own, so try them one at a time.",
    ),
    "odd_ar_interval": _caveat(
        "The AR interval {is_unbounded:if(is unbounded{pieces:if( and )})}{pieces:if(comes in"
        " {pieces} pieces)}: {cause}."
    ),
    "weak_instruments": _clause("these instruments cannot pin λ down"),
    "too_few_for_ar": _clause(
        _AR_CEILING + ", {count:,}, so it never reaches its critical value of {critical:.2f}"
    ),
    "too_few_in_first_stage": _clause(
        _AR_CEILING
        + " that carry the first stage, and those are too few beside its critical value of"
        " {critical:.2f}"
    ),
    # Tests
    "chi_square_test": _clause(
        "{title}: χ²({df}) = {statistic:.3f}, {pvalue}{denominator_df:if(, from Hotelling's"
        " F({df}, {denominator_df:g}))}"
    ),
    "permutation_test": _clause(
        "{title}: t = {statistic:.3f}, {pvalue} ({permutations:count(reshuffle)}{failed:if(, of"
        " which {failed:,} had no t and count as large)})"
    ),
    "test_result": _caveat("{test}."),
    "test_disagrees": _caveat(
        "{test}. {disagreements:join( )}",
        "{prefer_interval:if(Report that interval, and the robust likelihood-ratio test.)}",
    ),
    "mixed_evidence": _caveat("The evidence on λ = 0 is mixed: the score test has {pvalue}."),
    "lr_interval_disagrees": _clause(
        "The LR interval disagrees: it {excludes:if(excludes//holds)} {null:g}.{is_mixed:if( The"
        " evidence is mixed.)}"
    ),
    "score_set_drops_piece": _clause(
        "The score set drops the piece that holds {null:g}, since the likelihood is far below its"
        " peak there."
    ),
    "test_without_value": _caveat("{reason}"),
    # The refits behind the cautious and joint intervals
    "cautious_whole_range": _caveat(
        "The cautious and joint intervals are the whole range, since there is no LR interval."
    ),
    "no_assumption_left": _remark(
        "The fit already drops each assumption that the cautious interval allows for."
    ),
    "no_assumption_matters": _remark(
        "No assumption matters much by itself: dropping one {percent:if(adds at most {percent}% to"
        " the interval//never widens the interval)}."
    ),
    "rests_most_on": _remark(
        "λ rests most on the assumption that {assumption}.",
        "Without it, λ is {is_outside:if(outside the LR interval: )}{estimate} in {interval}. "
        + _TO_DROP,
    ),
    "rests_wholly_on": _alert(
        "λ rests wholly on the assumption that {assumption}: without it, λ is not identified.",
        _TO_DROP,
    ),
    "refit_failed": _alert(
        "The fit without the assumption that {assumption} could not be computed, so it allows"
        " every λ. {reason}",
        _TO_DROP,
    ),
    "sign_rests_on": _alert(
        "The sign of λ rests on the assumption that {assumption}{among_others:if(, among others)}.",
        "Without it, λ is {estimate} in {interval}. " + _TO_DROP,
    ),
    "joint_not_identified": _caveat("The joint interval's refit cannot identify λ."),
    "joint_failed": _caveat(
        "The joint interval's refit could not be computed, so it allows every λ.", "{reason}"
    ),
    "row_not_identified": _caveat("{label}: λ is not identified, so any value is allowed."),
    "row_failed": _caveat("{label}: this fit could not be computed. {reason}"),
    "refits_legend": _legend(
        "Each row gives a fit's robust likelihood-ratio interval. The cautious interval spans the"
        " first, and those that drop one assumption. The joint interval {has_all_at_once:if(also"
        " spans the row that drops them together//is the same, as dropping them together gives no"
        " other fit)}."
    ),
    # A check's verdict
    "check_failures": _caveat("The fit failed in {share} of the samples, which are left out."),
    "check_lambda_without_se": _caveat("λ had no Wald interval in {share} of the samples."),
    "check_without_se": _caveat("A Wald interval was lacking in up to {share} of them."),
    "check_lambda_bias": _caveat(
        "The estimate of λ has {is_marked:if(a//no)} marked bias: it is off by {bias:+z.3f} on"
        " average (give or take {margin:.3f}), against a standard deviation of {sd:.3f}."
    ),
    "check_bias": _caveat(
        "{names:if(The bias is marked for {names!p:first(8)}//No bias is marked)}."
    ),
    "check_coverage": _caveat(
        "{lowest:if(Coverage is lowest for {lowest!p}. )}The {level} {interval} held the true"
        " {lowest:if(value//λ)} {coverage} of the time (give or take {margin:.1f} points):"
        " {is_narrow:if(it is too narrow to trust here//{is_wide:if(it is wider than it needs to"
        " be//that is about as promised)})}."
    ),
    "check_legend": _legend(
        "{simulation} It shows how the method does if the model is right, not whether the model is"
        " right."
    ),
    "check_simulation": _clause(
        "{without_truth:if(The model gives {without_truth!p:first(8)} no true value. )}The"
        " simulation keeps your groups and covariates, and draws {errors} errors."
    ),
    # Tests of random assignment
    "balance_legend": _legend(
        "The null is random assignment to groups ({group}) within {pool:if(pools ({pool})//the"
        " whole sample)}. The naive slope, of a column on its peer mean, tends to be negative even"
        " then.{controls:if( Controls: {controls}.)}{permutations:if( Based on"
        " {permutations:count(permutation)}.)}"
    ),
    "balance_most_span": _caveat(
        "Jochmans' test does not hold, as {spanning:,} of {groups:,} groups have members in"
        " several pools.",
        _ADD_THE_POOL,
    ),
    "balance_some_span": _caveat(
        "Kept the {spanning:,} of {groups:,} groups that have members in several pools.",
        _ADD_THE_POOL,
    ),
    "balance_columns": _caveat("{columns:first(8)}: {remark}."),
    "labelled_codes": _clause("labelled codes are taken as numbers; C(name) gives each level"),
    "nothing_varies": _clause("no test, as nothing varies given the pools and any controls"),
    "few_pools": _clause("few pools inform Jochmans' test, so rely on the permutation test"),
    "rows_left_out": _clause("left out {causes}"),
    "rows_with_gaps": _clause("{rows:count(row)} with missing values"),
    "rows_without_peer": _clause("{rows:count(row)} with no peer"),
    "rows_in_small_pools": _clause(
        "{rows:count(row)} in pools of one or two (from Jochmans' test only)"
    ),
    # Why fits that stand side by side cannot be compared
    "different_peers": _caveat(
        "The columns have different peers: some members with missing values are no peers in"
        " {columns}, but are elsewhere.",
        "To align them, {remedy}.",
    ),
    "give_same_rows": _clause("give all the same rows, and the same {--size}"),
    "keep_missing": _clause("fit {columns} with {--missing:model}"),
    "drop_missing": _clause("drop the same incomplete rows for all, as {--missing:drop} does"),
    "different_groups": _caveat("The groups of peers differ: {groups:join(; )}."),
    "different_categories": _caveat(
        "The variances are for different categories: {categories:join(; )}."
    ),
    "different_references": _caveat(
        "The reference level differs, and so do the contrasts: {levels:join(; )}."
    ),
    "different_scales": _caveat(
        "These are scaled to each fit's own sample, so their units differ: {terms!t}."
    ),
    "structural_beside_reduced": _caveat(
        "Coefficients are not comparable: {structural} {structural:plural(holds//hold)} peers'"
        " outcomes fixed.",
        "Those in {reduced} include the feedback through λ.",
    ),
    "different_likelihoods": _caveat(
        "Log-likelihoods are not comparable{alike:if(, except {alike:join( and )})}:"
        " {reasons:join(, or )}."
    ),
    "alike_columns": _clause("{columns:join( with )}"),
    "other_outcomes": _clause("the outcomes differ"),
    "other_samples": _clause("the samples differ"),
    "other_kinds": _clause("they are of different kinds"),
    "other_restrictions": _clause("they are restricted for different pools or group-level terms"),
    "other_conditions": _clause("they are conditional on different groups"),
    "in_columns": _clause("{value} in {columns}"),
    # A fit's legend, and the setting out of its notes
    "interval_legend": _legend(
        "λ's p-value and interval{has_multiplier:if(, and the multiplier's,)} come from {source}."
        "{has_score_set:if( A score set inverts the robust score test.)}"
    ),
    "columns_legend": _legend(
        "Standard errors in parentheses.{sources:if( λ's p-value and interval use"
        " {sources:join(; )}.)}"
    ),
    "likelihood_ratio": _clause("the robust{beside_full:if(, restricted)} likelihood ratio (LR)"),
    "cautious_legend": _legend(
        "The cautious interval lets one assumption fail; the joint, several."
    ),
    "effects_legend": _legend(
        "Terms show their effects, including λ's feedback.{shared:if( Each holds"
        " fixed the other terms that are made from {shared!t:and()}.)}"
    ),
    "stars_legend": _legend("* p<{one}, ** p<{two}, *** p<{three}."),
    "folded_dummies": _remark("Long runs of dummies are folded; {--all_terms:True} lists them."),
    "warning": _clause("Warning: {note}"),
    "of_columns": _clause("{columns}: {notes:join( )}"),
    # In CSV and JSON
    "kind_of_errors": _legend("Standard errors: {kind}."),
    "kind_of_likelihood": _legend("The log-likelihood is the {kind} one."),
    "null_for_estimator": _legend("null, because {estimator} has none: {keys}."),
    "null_undefined": _legend("null, because they are undefined or infinite: {keys}."),
    # A study's designs and estimators
    "estimates_of": _legend(
        "Estimates{parameter:if( of {parameter})}{truth:if( (true value {truth}))}{estimator:if( by"
        " {estimator})}."
    ),
    "values_of": _legend("{name}: {values:first(8)}."),
    "value_at": _clause("{value}{at:if( ({at:first(4)}))}"),
    "range_cells": _legend(
        "Each cell has the lowest and the highest figure over {settings:count(setting)} of"
        " {keys:and()}."
    ),
    "in_percent": _legend("Rates are in percent."),
    "true_values_tested": _legend(
        "Tests of {are_others:if(any other//a)} parameter are of its true value, so their rates"
        " measure size."
    ),
    "null_tested": _legend(
        "Tests of {parameter} are of the {nulls:plural(value//values)} {nulls:first(8)}, {is_false"
        ":if(which {nulls:plural(is//are)} false, so their rates measure power//so their rates"
        " measure size where that is true, and power elsewhere)}."
    ),
    "terms_tested": _legend(
        "The {test} is of {of:join(; or of )}. It shows its size where its null holds, and its"
        " power elsewhere."
    ),
    "specification_tested": _legend(
        "A test of the specification shows its size where its null holds, and its power elsewhere."
    ),
    "sweep_legend": _legend(
        "The designs differ in the swept keys. The first is {first}. {description}"
    ),
    "case_legend": _legend("In {cases:first(8)}: {description}"),
    "swept_in_cases": _legend("Each case is described at the first value of each swept key."),
    "other_peer_mean": _caveat(
        "The estimates of {estimators} are for {is_full:if(the leave-out model, whose peer mean"
        " excludes oneself (peer_mean: leave_out)//Graham's full-mean model, whose peer mean"
        " includes oneself (peer_mean: full))}, but {is_mixed:if(some//the)} samples are drawn"
        " with peer_mean: {is_full:if(full//leave_out)}. So bias, coverage and rejection rates"
        " also reflect that difference of model."
    ),
    "no_lambda": _caveat(
        "The model of {estimators} has no λ, so its parameters have true values only where λ is 0."
    ),
    "other_outcome": _caveat(
        "The outcome of {estimator} is {outcome}, to which the design's true values do not apply."
    ),
    "tested_through": _caveat(
        "For {estimator}, the test and the interval of {name} are those of {other}, as in a fit. So"
        " their rates also count the samples that have no estimate of {name}."
    ),
    # A study's replications
    "unfinished": _caveat(
        "The run is unfinished: {done:,} of its {planned:,} replications are done."
    ),
    "replications": _legend("Based on {replications:count(replication)}."),
    "errors_below": _legend("Monte Carlo standard errors are under the figures."),
    "rate_error": _legend(
        "{is_bound:if(The Monte Carlo standard error of a rate is at most//The largest Monte Carlo"
        " standard error of a rate is)} {error}."
    ),
    "precision": _legend(
        "Based on {replications:count(replication)} {unfinished:if(for each figure shown."
        " {unfinished:join( )}{not_begun:if( This table has no figures yet for {not_begun:or()}"
        " groups.)}//at each number of groups.)} Monte Carlo standard errors {where}{rate_error:if("
        "; {is_bound:if(that of a rejection rate here is at most//the largest for a rejection rate"
        " here is)} {rate_error:.4f})}.{omits_parameters:if( Any other parameters {where}.)}"
    ),
    "in_summary": _clause(
        "{in_folder:if({is_finished:if(are in summary.csv//will be in summary.csv when the run"
        " ends)}//are in the study's summary())}"
    ),
    "irregular_legend": _legend(
        "Shares of replications with an irregular fit (the largest over the parameters shown):"
    ),
    "irregular_column": _legend("{label}: {meaning}."),
    "irregular_kind": _caveat("{label} ({meaning}). {fits:join(; )}."),
    "partial_failures": _caveat(
        "No estimate of some parameters (left out of these parameters' figures only)."
        " {fits:join(; )}."
    ),
    "irregular_fit": _clause("{fit}{only:if(, for {only})}: {shares}"),
    "share_at": _clause("{share} at {groups:,}{is_first:if( groups)}"),
    "failures_left_out": _caveat("Failed fits are left out: {estimators}."),
    "failed_share": _clause("{most:if(up to {most}//all)} for {name}"),
    "worst_at": _clause("{name} (at {condition})"),
    "irregular_share": _caveat("{label} ({meaning}): {fits}."),
    # A study's plots
    "nominal_level": _legend("The thin solid line is the nominal level of {levels:or()}."),
    "not_drawn": _caveat("Not drawn: {count:count(undefined or infinite figure)}."),
    "monte_carlo_bands": _legend("Bands and bars are pointwise 95% Monte Carlo intervals."),
    "range_bands": _legend(
        "Each point is the median over {settings:count(setting)} of {keys:and()}. Bands and"
        " bars show the range over those settings, and are not Monte Carlo intervals."
    ),
    "numbered_ticks": _legend(
        "{values:if(Values of {key}: {values:join(; )}//The values of {key} are numbered in the"
        " order of the sweep)}."
    ),
    "scales_differ": _legend("The panels' scales differ."),
    "piles": _caveat(
        "Piles, left out of the density and marked on the axis if in range: {estimators:join(; )}."
    ),
    "off_axis": _caveat(
        "{has_piles:if(Other estimates off//Off)} the axis: {estimators:join(; )}."
    ),
    "shares_of": _clause("{name} {shares}"),
    "share_left_out": _clause("{share}{at:if( at {at})} with {groups:count(group)}"),
    # A run beside the paper's figures
    "agreement_rule": _legend(
        "A figure agrees when it is within {rounding} + {errors} × mcse × √(1 + n/{published}) of"
        " the published one, where mcse is its Monte Carlo standard error and n the number of"
        " replications. This allows for rounding and for the noise of both runs. The run has"
        " {replications:count(replication)} {is_unfinished:if(for each figure compared//at each"
        " number of groups)}.{has_fewer:if( That is fewer than the paper's, so the tolerances are"
        " wider.)}"
    ),
    "miss_no_maximum": _legend(
        "No interior maximum: With every group of size 4 and at most 400 groups, some samples have"
        " no interior maximum and λ runs to −3. The plain standard deviation of λ and β₃ then"
        " depends on where an optimiser gives up."
    ),
    "miss_unstable": _legend(
        "Unstable s.d.: A plain standard deviation and its Monte Carlo error rest on the most"
        " extreme estimates, so the tolerance can be too narrow when the replications are few or"
        " the tails are heavy, as the CMLE's can be. Its robust s.d. is the better guide."
    ),
    "published_legend": _legend(
        "Each point is one parameter, estimator, design and number of groups. The diagonal marks"
        " equality. A figure agrees when it is within rounding and {errors} Monte Carlo standard"
        " errors of the published one. Based on {replications:count(replication)}."
        "{unfinished:if( {unfinished:join( )})}"
        "{hidden:if( Not shown: {hidden:count(undefined or extreme figure)}.)}"
    ),
    # A plan for power
    "groups_needed": _legend(
        "{groups:,} groups are needed for a power of {target:g}: simulated, {power}."
    ),
    "fewest_groups_suffice": _legend(
        "{groups} groups, the fewest that are tried, already give a power of {power}."
    ),
    "power_not_reached": _caveat(
        "No practical number of groups is enough for a power of {target:g}: with {groups:,} it is"
        " {power}.",
        "{of_lambda:if(Smaller or more varied groups would help, and )}{--max_groups} looks"
        " further.",
    ),
    "simulated_power": _clause(
        "{power:.3f} (Monte Carlo error {is_bound:if(at most )}{error:.3f})"
    ),
    "power_legend": _legend(
        "{estimator:if(The estimator is {estimator}. The normal approximation//The information"
        " matrix)} alone suggests {groups:,}. Each point has {replications:,} replications."
        " {samples}"
    ),
    "pilot_has_clusters": _alert(
        "Clustering by {columns} makes the standard error of {name!p} {ratio:.1f} times as large."
        " The experiment's groups share no shocks, so it is more precise than such data.",
        "Absorb the clusters after |, or allow for a larger sample.",
    ),
    "pilot_on_bound": _alert(
        "The fit's λ is {value:.3g}, which is not within (−1, 1), and its other estimates go with"
        " that.",
        "Start from a fit of the reduced form, or give your own values.",
    ),
    "pilot_lost_terms": _caveat(
        "The new formula has no {terms:first(8)}, and the terms in their place have no estimate.",
        "Give those a value in 'beta', or they are 0.",
    ),
    "pilot_is_binary": _caveat("The outcome has two values, but the experiment's is continuous."),
    "power_without_truth": _legend(
        "The design gives this estimator's {name!p} no true value. Its estimates centre on"
        " {centre:.3g}."
    ),
    "power_with_bias": _alert(
        "The estimates of {name!p} centre on {centre:.3g}, and not on the true {truth:.3g}. That"
        " bias is part of the power shown here, and the test may not keep its level."
    ),
    "power_of_wrong_model": _alert(
        "Do not plan on this: with '{key}' the QMLE's model is wrong."
        f" {_REJECTS_TOO_OFTEN}, and its bias is counted here as power."
    ),
    "power_of_full_likelihood": _alert(
        "Do not plan on this: with pools, 'likelihood: full' biases λ, up or down, and most where"
        f" pools are small. {_REJECTS_TOO_OFTEN}.",
        "Leave that option out.",
    ),
    "power_of_default_qmle": _caveat(
        "This is the power of the default QMLE's test of λ, and not that of {estimators}.",
        "For that, give {--estimator} or {--parameter}.",
    ),
    "power_of_own_formula": _caveat(
        "The QMLE fits {formula}. If that is wrong, bias counts as power."
    ),
    "power_failures": _caveat(
        "Up to {most:.2%} of fits failed ({share:.2%} with {groups:,} groups), and are left out of"
        " the power. The commonest cause: {cause}."
    ),
}
