"""Which notes stand under a study's tables and plots: on models, precision and irregular fits."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from peersim.notes import Note
from peersim.output import Text
from peersim.output.numbers import percent
from peersim.parameters import PEER_EFFECT
from peersim.simulation.statistics import Scale, largest_share_error, statistics
from peersim.simulation.store.manifest import DesignRecord
from peersim.simulation.store.summary import Series, StudyResults, estimator_label


def other_models(results: StudyResults, series: Iterable[Series]) -> list[Note]:
    """Name the estimators whose model is not that of their samples."""
    other_mean: dict[str, list[str]] = {"leave_out": [], "full": []}  # by the samples' peer mean
    peer_means = set()
    without_lambda = []
    of_one = []
    for name, estimator in dict.fromkeys((one.design, one.estimator) for one in series):
        design = results.design(name)
        label = estimator_label(estimator)
        peer_means.add(design.peer_mean)
        if estimator in design.other_model and label not in other_mean[design.peer_mean]:
            other_mean[design.peer_mean].append(label)
        if design.true_lambda != 0 and results.omits_lambda(name, estimator):
            without_lambda.append(label)
        if outcome := design.other_outcomes.get(estimator):
            of_one.append(Note.of("other_outcome", estimator=label, outcome=outcome))
        for tested, other in design.tested_through.get(estimator, {}).items():
            of_one.append(Note.of("tested_through", estimator=label, name=tested, other=other))
    is_mixed = len(peer_means) > 1
    notes = [
        Note.of("other_peer_mean", estimators=labels, is_full=mean == "full", is_mixed=is_mixed)
        for mean, labels in other_mean.items()
        if labels
    ]
    if without_lambda:
        notes.append(Note.of("no_lambda", estimators=list(dict.fromkeys(without_lambda))))
    return [*notes, *dict.fromkeys(of_one)]


def precision(
    results: StudyResults,
    series: Sequence[Series],
    untested: Collection[Series] = (),
    omits_parameters: bool = False,
) -> Note:
    """Give the number of replications, and the Monte Carlo error of the rejection rates shown."""
    tests = statistics(Scale.REJECTION)
    errors = []
    counts = []  # of the replications that each rejection rate is a share of
    for one in series:
        for (groups, name), figure in results.figures(one).items():
            if name in tests and one not in untested and math.isfinite(figure.mcse):
                kinds = tests[name].leaves_out
                lost = sum(irregular_share(results, [one], groups, kind) for kind in kinds)
                errors.append(figure.mcse)
                counts.append(max(round(results.done[one.design, groups] * (1 - lost)), 1))
    designs = {one.design for one in series}
    planned = {groups for name, groups in results.done if name in designs}
    begun = {groups for (name, groups), done in results.done.items() if done and name in designs}
    unfinished = results.unfinished()
    return Note.of(
        "precision",
        replications=[results.done[one.design, n] for one in series for n in results.groups([one])],
        unfinished=unfinished,
        not_begun=[f"{groups:,}" for groups in sorted(planned - begun)],
        where=Note.of("in_summary", in_folder=results.in_folder, is_finished=not unfinished),
        rate_error=largest_share_error(min(counts)) if 0 in errors else max(errors, default=0),
        is_bound=0 in errors,
        omits_parameters=omits_parameters,
    )


def irregular_share(
    results: StudyResults, series: Iterable[Series], groups: int, kind: str
) -> float:
    """Return the largest share of one kind of irregular fit among `series`."""
    figures = (results.figures(one).get((groups, kind)) for one in series)
    return max((figure.value for figure in figures if figure and figure.value > 0), default=0.0)


def irregular_fits(results: StudyResults, fits: Mapping[str, Sequence[Series]]) -> list[Note]:
    """List every share of irregular fits that is not zero. `fits` names each set of series."""
    notes = []
    for kind, statistic in statistics(Scale.IRREGULAR).items():
        entries = []
        for name, series in fits.items():
            shares = {n: irregular_share(results, series, n, kind) for n in results.groups(series)}
            if kind == "failed":
                shares = {n: _whole_failures(results, series[0], n) for n in shares}
            if any(shares.values()):
                entries.append(Note.of("irregular_fit", fit=name, only=[], shares=_listed(shares)))
        if entries:
            label, meaning = statistic.label, statistic.definition
            notes.append(Note.of("irregular_kind", label=label, meaning=meaning, fits=entries))
    if partial := list(_partial_failures(results, fits)):
        notes.append(Note.of("partial_failures", fits=partial))
    return [Note.of("irregular_legend"), *notes] if notes else []


def _whole_failures(results: StudyResults, series: Series, groups: int) -> float:
    """The share of an estimator's fits that lack even its most often estimated parameter."""
    own = (one for one in results.series(series.design) if one.estimator == series.estimator)
    figures = (results.figures(one).get((groups, "failed")) for one in own)
    return min((figure.value for figure in figures if figure), default=0.0)


def _partial_failures(
    results: StudyResults, fits: Mapping[str, Sequence[Series]]
) -> Iterator[Note]:
    """Name the parameters that have no estimate in fits that did not fail as a whole."""
    for name, series in fits.items():
        whole = {n: _whole_failures(results, series[0], n) for n in results.groups(series)}
        parameters = defaultdict(list)  # by their shares, as they are written
        for one in series:
            shares = {n: irregular_share(results, [one], n, "failed") for n in whole}
            if written := _listed({n: shares[n] for n in whole if shares[n] > whole[n]}):
                parameters[written].append(one.parameter)
        for written, own in parameters.items():
            yield Note.of("irregular_fit", fit=name, only=own, shares=written)


def _listed(shares: Mapping[int, float]) -> tuple[Note, ...]:
    counts = [groups for groups in shares if shares[groups]]
    return tuple(
        Note.of("share_at", share=percent(shares[n]), groups=n, is_first=n == counts[0])
        for n in counts
    )


def lambda_series(results: StudyResults, designs: Sequence[DesignRecord]) -> list[Series]:
    series = results.series(*(design.name for design in designs))
    return [one for one in series if one.parameter == PEER_EFFECT.name]


def under_plot(results: StudyResults, designs: Sequence[DesignRecord]) -> list[Text]:
    """Say how many replications lie behind a plot of λ, and which estimators failed in some."""
    names = {design.name for design in designs}
    counts = [done for (name, _), done in results.done.items() if done and name in names]
    of_lambda = lambda_series(results, designs)
    notes: list[Text] = [Note.of("replications", replications=counts), *results.unfinished()]
    notes += other_models(results, of_lambda)
    failures = []
    for estimator in dict.fromkeys(one.estimator for one in of_lambda):
        series = [one for one in of_lambda if one.estimator == estimator]
        shares = [irregular_share(results, series, n, "failed") for n in results.groups(series)]
        if any(shares):
            most = None if min(shares) == 1 else percent(max(shares))
            failures.append(Note.of("failed_share", most=most, name=estimator_label(estimator)))
    if failures:
        notes.append(Note.of("failures_left_out", estimators=failures))
    return notes
