"""The notes of a study's tables and plots: definitions, models, precision and irregular fits."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence

from peersim.output import numbers
from peersim.parameters import PEER_EFFECT
from peersim.simulation.statistics import Scale, Statistic, largest_share_error, statistics
from peersim.simulation.store.record import DesignRecord
from peersim.simulation.summary import Results, Series, estimator_label

# By a design's `peer_mean`, the model of the estimators that do not fit that design.
_OTHER_MODEL = {
    "leave_out": "Graham's full-mean model, whose peer mean includes oneself (peer_mean: full)",
    "full": "the leave-out model, whose peer mean excludes oneself (peer_mean: leave_out)",
}
_OF_ANOTHER_MODEL = "So bias, coverage and rejection rates also reflect that difference of model."


def definitions(chosen: Iterable[Statistic]) -> str:
    """Define those of these statistics whose labels do not speak for themselves."""
    return " ".join(statistic.definition for statistic in chosen if statistic.definition)


def other_models(results: Results, series: Iterable[Series]) -> list[str]:
    """Name the estimators whose model is not that of their samples."""
    fits = dict.fromkeys((one.design, one.estimator) for one in series)
    without_lambda = [fit for fit in fits if results.omits_lambda(*fit)]
    names = dict.fromkeys(
        estimator_label(estimator)
        for design, estimator in without_lambda
        if results.design(design).true_lambda != 0
    )
    remarks = _other_peer_means([(results.design(design), name) for design, name in fits])
    if names:
        remarks.append(
            f"The model of {', '.join(names)} has no λ, so its parameters have true values only"
            " where λ is 0."
        )
    for design, estimator in fits:
        record = results.design(design)
        label = estimator_label(estimator)
        if estimator in record.other_outcomes:
            remarks.append(
                f"The outcome of {label} is {record.other_outcomes[estimator]}, to which the"
                " design's true values do not apply."
            )
        for name, other in record.tested_through.get(estimator, {}).items():
            remarks.append(
                f"For {label}, the test and the interval of {name} are those of {other}, as in a"
                f" fit. So their rates also count the samples that have no estimate of {name}."
            )
    return list(dict.fromkeys(remarks))


def _other_peer_means(fits: Sequence[tuple[DesignRecord, str]]) -> list[str]:
    """Name the estimators that assume another peer mean than the one their samples have."""
    mixed = len({design.peer_mean for design, _ in fits}) > 1
    remarks = []
    for peer_mean, model in _OTHER_MODEL.items():
        names = dict.fromkeys(
            estimator_label(estimator)
            for design, estimator in fits
            if design.peer_mean == peer_mean and estimator in design.other_model
        )
        if names:
            remarks.append(
                f"The estimates of {', '.join(names)} are for {model}, but"
                f" {'some' if mixed else 'the'} samples are drawn with peer_mean: {peer_mean}."
                f" {_OF_ANOTHER_MODEL}"
            )
    return remarks


def precision(results: Results, series: Sequence[Series], untested: Collection[Series] = ()) -> str:
    """Give the number of replications, and the Monte Carlo error of the rejection rates shown."""
    figures = [(one, *item) for one in series for item in results.figures(one).items()]
    counts = {results.done[one.design, groups] for one, (groups, _), _ in figures}
    tests = statistics(Scale.REJECTION)
    rates = [
        (one, groups, tests[name], figure)
        for one, (groups, name), figure in figures
        if name in tests and one not in untested and math.isfinite(figure.mcse)
    ]
    errors = [figure.mcse for *_, figure in rates]
    largest = f"; the largest for a rejection rate here is {max(errors):.4f}" if errors else ""
    if 0 in errors:
        fewest = min(_tested_replications(results, *rate[:3]) for rate in rates)
        largest = f"; that of a rejection rate here is at most {largest_share_error(fewest):.4f}"
    basis = f"Based on {numbers.counted(counts, 'replication')}"
    remarks = results.unfinished()
    if remarks:
        sentences = [f"{basis} for each figure shown.", *remarks, *_not_begun(results, series)]
    else:
        sentences = [f"{basis} at each number of groups."]
    return " ".join([*sentences, f"Monte Carlo standard errors {in_summary(results)}{largest}."])


def _tested_replications(results: Results, series: Series, groups: int, rate: Statistic) -> int:
    """How many replications a rejection rate is a share of."""
    lost = sum(irregular_share(results, [series], groups, kind) for kind in rate.leaves_out)
    return max(round(results.done[series.design, groups] * (1 - lost)), 1)


def in_summary(results: Results) -> str:
    """End a sentence that says where to find figures that a table leaves out."""
    if not results.in_folder:
        return "are in the study's summary()"
    if results.unfinished():
        return "will be in summary.csv when the run ends"
    return "are in summary.csv"


def _not_begun(results: Results, series: Sequence[Series]) -> list[str]:
    """Name the planned numbers of groups for which a table has no panel yet."""
    designs = {one.design for one in series}
    begun = {groups for (name, groups), done in results.done.items() if done and name in designs}
    planned = {groups for name, groups in results.done if name in designs}
    missing = [f"{groups:,}" for groups in sorted(planned - begun)]
    if not missing:
        return []
    counts = " or ".join(filter(None, [", ".join(missing[:-1]), missing[-1]]))
    return [f"This table has no figures yet for {counts} groups."]


def irregular_share(results: Results, series: Iterable[Series], groups: int, kind: str) -> float:
    """Return the largest share of one kind of irregular fit among `series`."""
    figures = (results.figures(one).get((groups, kind)) for one in series)
    return max((figure.value for figure in figures if figure and figure.value > 0), default=0.0)


def irregular_fits(results: Results, fits: Mapping[str, Sequence[Series]]) -> list[str]:
    """List every share of irregular fits that is not zero. `fits` names each set of series."""
    lines = []
    for kind, statistic in statistics(Scale.IRREGULAR).items():
        entries = []
        for name, series in fits.items():
            counts = results.groups(series)
            if kind == "failed":
                shares = {n: _whole_failures(results, series[0], n) for n in counts}
            else:
                shares = {n: irregular_share(results, series, n, kind) for n in counts}
            if any(shares.values()):
                entries.append(f"{name}: {_by_groups(shares)}")
        if entries:
            lines.append(f"{statistic.label} ({statistic.definition}). {'; '.join(entries)}.")
    lead = "Shares of replications with an irregular fit (the largest over the parameters shown):"
    lines += _partial_failures(results, fits)
    return [lead, *lines] if lines else []


def _whole_failures(results: Results, series: Series, groups: int) -> float:
    """The share of an estimator's fits that lack even its most often estimated parameter."""
    parameters = results.parameters(series.design, series.estimator)
    own = (series._replace(parameter=parameter) for parameter in parameters)
    figures = (results.figures(one).get((groups, "failed")) for one in own)
    return min((figure.value for figure in figures if figure), default=0.0)


def _partial_failures(results: Results, fits: Mapping[str, Sequence[Series]]) -> list[str]:
    """Name the parameters that have no estimate in fits that did not fail as a whole."""
    entries = []
    for name, series in fits.items():
        whole = {n: _whole_failures(results, series[0], n) for n in results.groups(series)}
        parameters: dict[str, list[str]] = {}  # by the text of their shares
        for one in series:
            shares = {n: irregular_share(results, [one], n, "failed") for n in whole}
            text = _by_groups({n: shares[n] for n in whole if shares[n] > whole[n]})
            if text:
                parameters.setdefault(text, []).append(one.parameter)
        entries += [f"{name}, for {', '.join(own)}: {text}" for text, own in parameters.items()]
    meaning = "left out of these parameters' figures only"
    return [f"No estimate of some parameters ({meaning}). {'; '.join(entries)}."] if entries else []


def _by_groups(shares: Mapping[int, float]) -> str:
    entries = [f"{numbers.percent(share)} at {n:,}" for n, share in shares.items() if share]
    return ", ".join([f"{entries[0]} groups", *entries[1:]]) if entries else ""


def under_plot(results: Results, designs: Sequence[DesignRecord]) -> str:
    """Say how many replications lie behind a plot of λ, and which estimators failed in some."""
    names = dict.fromkeys(design.name for design in designs)
    of_lambda = [one for one in results.series(*names) if one.parameter == PEER_EFFECT.name]
    counts = [done for (name, _), done in results.done.items() if done and name in names]
    sentences = [f"Based on {numbers.counted(counts, 'replication')}.", *results.unfinished()]
    sentences += other_models(results, of_lambda)
    failures = []
    for estimator in dict.fromkeys(one.estimator for one in of_lambda):
        series = [one for one in of_lambda if one.estimator == estimator]
        shares = [irregular_share(results, series, n, "failed") for n in results.groups(series)]
        if any(shares):
            amount = "all" if min(shares) == 1 else f"up to {numbers.percent(max(shares))}"
            failures.append(f"{amount} for {estimator_label(estimator)}")
    if failures:
        sentences.append(f"Failed fits are left out: {', '.join(failures)}.")
    return " ".join(sentences)
