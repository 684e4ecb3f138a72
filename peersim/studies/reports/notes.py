"""Which notes stand under a study's tables and plots. Each is about the figures that are shown."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from peersim.estimators.declarations import TERM_TESTS
from peersim.notes import Note
from peersim.output import Text
from peersim.output.numbers import percent
from peersim.output.table import join, plain
from peersim.simulation.config.conditions import CASE
from peersim.simulation.monte_carlo import largest_share_error
from peersim.simulation.statistics import Scale, Statistic, level_text, statistics
from peersim.simulation.store.summary import Series, StudyResults
from peersim.studies.reports.dimensions import Entry, number_in
from peersim.studies.reports.selection import Selection, determines, hypothesis_of
from peersim.studies.reports.specs import PlotSpec, TableSpec


def under_table(selection: Selection[TableSpec]) -> list[Text]:
    """An author's own notes, then how to read the table, and then what went wrong."""
    spec = selection.spec
    shares = [one for one in selection.statistics if one.is_share]
    legend: list[Text] = [
        *_without_place(selection),
        Note.of("range_cells", **range_of(selection)) if spec.range_over else "",
        *definitions(selection),
        *hypotheses(selection),
        *irregular_columns(selection),
        Note.of("in_percent") if shares and spec.percent else "",
        *replications(selection),
    ]
    error, is_bound = _largest_error(selection, shares)
    if spec.mcse:
        legend.append(Note.of("errors_below"))
    elif error:
        written = f"{100 * error:.2g} points" if spec.percent else f"{error:.2g}"
        legend.append(Note.of("rate_error", error=written, is_bound=is_bound))
    return [*spec.notes, join(" ", legend), *other_models(selection), *left_out(selection)]


def under_plot(selection: Selection[PlotSpec], legend: Sequence[Text]) -> list[Text]:
    """The same for a plot, which has its own `legend` of bands and lines."""
    return [
        *selection.spec.notes,
        *_without_place(selection),
        *definitions(selection),
        *hypotheses(selection),
        *legend,
        *caveats(selection),
    ]


def caveats(selection: Selection[Any]) -> list[Text]:
    return [*replications(selection), *other_models(selection), *left_out(selection)]


def _words(selection: Selection[Any], dimension: str, value: str) -> str:
    return plain(selection.dimensions.words(dimension, value))


# What the figures are of


def _without_place(selection: Selection[Any]) -> Iterator[Note]:
    """Give the values of the dimensions that no heading shows."""
    placed = selection.spec.placed
    if "design" in selection.spec.shown:
        placed += selection.dimensions.swept  # A design's name has them.
    unplaced = {
        dimension: [value for (value,) in selection.by([dimension]) if value]
        for dimension in selection.dimensions.values
        if dimension not in [*placed, "design"]
    }
    only = {name: values[0] for name, values in unplaced.items() if len(values) == 1}
    said = only.keys() & {"parameter", "estimator", "statistic"}  # A statistic heads its figures.
    if said - {"statistic"}:
        words = {name: _words(selection, name, value) for name, value in only.items()}
        truths = {hypothesis_of(selection.results, entry).truth for entry in selection.entries}
        truth = truths.pop() if len(truths) == 1 and "parameter" in only else None
        yield Note.of(
            "estimates_of",
            estimator=words.get("estimator"),
            parameter=words.get("parameter"),
            truth="" if truth is None else f"{truth:g}",
        )
        if truth is not None and truth == number_in(only.get(only["parameter"])):
            said.add(only["parameter"])  # It is also a swept key, as `lambda` is.
    for dimension, values in unplaced.items():
        if values and dimension not in said:
            name = plain(selection.dimensions.name(dimension))
            yield Note.of("values_of", name=name, values=_where_each_is(selection, dimension))


def _where_each_is(selection: Selection[Any], dimension: str) -> list[Note]:
    """A dimension's values, each with those of a placed dimension that it follows from."""
    found = selection.by([dimension])
    sources = (
        one for one in selection.spec.shown if determines([one], dimension, selection.entries)
    )
    source = next(sources, None) if len(found) > 1 else None
    described = []
    for (value,), entries in found.items():
        places = selection.by([source], entries) if source else {}
        at = [plain(selection.title([source or ""], place)) for place in places]
        if value:
            described.append(Note.of("value_at", value=_words(selection, dimension, value), at=at))
    return described


def range_of(selection: Selection[Any]) -> dict[str, Any]:
    """The figures of a note on `range_over`: its dimensions, and how many settings a place has."""
    spec = selection.spec
    places = selection.by(spec.shown)
    names = [plain(selection.dimensions.name(dimension)) for dimension in spec.range_over]
    return {"settings": list(map(len, places.values())), "keys": names}


def definitions(selection: Selection[Any]) -> list[Text]:
    """Define the statistics that are shown, unless their labels speak for themselves."""
    shown = [one for one in selection.statistics if one.scale is not Scale.IRREGULAR]
    found = [
        one.definition.replace(f"{one.label} is", f"{_words(selection, 'statistic', one.name)} is")
        for one in shown
    ]
    tests = [i for i, one in enumerate(shown) if one.scale is Scale.REJECTION]
    if tests:  # The Wald test's definition is that of every test.
        found.insert(tests[0], selection.known["rejection"].definition)
    return [*dict.fromkeys(filter(None, found)), *_levels(selection)]


def _levels(selection: Selection[Any]) -> Iterator[Note]:
    """Say which case or design has which level, where they differ and the sweep does not tell."""
    by_level = defaultdict(list)
    for entry in selection.entries:
        by_level[entry.design.level].append(entry)
    if len(by_level) > 1 and "level" not in selection.dimensions.swept:
        source = [CASE if CASE in selection.dimensions.swept else "design"]
        values = []
        for level, entries in by_level.items():
            at = [plain(selection.title(source, one)) for one in selection.by(source, entries)]
            values.append(Note.of("value_at", value=level_text(level), at=at))
        yield Note.of("values_of", name="Confidence level", values=values)


def irregular_columns(selection: Selection[Any]) -> list[Note]:
    return [
        Note.of(
            "irregular_column",
            label=_words(selection, "statistic", one.name),
            meaning=one.definition,
        )
        for one in selection.statistics
        if one.scale is Scale.IRREGULAR
    ]


def hypotheses(selection: Selection[Any]) -> Iterator[Note]:
    """Say what is tested, and so whether a rejection rate is size or power."""
    tests = {one.name: one for one in selection.statistics if one.scale is Scale.REJECTION}
    rates = [entry for entry in selection.entries if entry.statistic in tests]
    of_values = [entry for entry in rates if tests[entry.statistic].of_lambda]
    has_true = has_false = False
    for (parameter,), entries in selection.by(["parameter"], of_values).items():
        found = [hypothesis_of(selection.results, entry) for entry in entries]
        if all(one.is_true for one in found):
            has_true = True
            continue
        has_false = True
        nulls = sorted({one.tested for one in found if one.tested is not None})
        yield Note.of(
            "null_tested",
            parameter=_words(selection, "parameter", parameter),
            nulls=[f"{null:g}" for null in nulls],
            is_false=all(one.truth is not None and not one.is_true for one in found),
        )
    if has_true:
        yield Note.of("true_values_tested", are_others=has_false)
    for test, words in TERM_TESTS.items():
        own = (entry for entry in rates if tests[entry.statistic].test == test)
        if subjects := dict.fromkeys(one.design.subject_of(one.estimator, test) for one in own):
            yield Note.of("terms_tested", test=words, of=list(subjects))
    if any(one.of_specification for one in tests.values()):
        yield Note.of("specification_tested")


def other_models(selection: Selection[Any]) -> list[Note]:
    """Name the estimators whose model is not that of their samples."""
    results = selection.results
    other_mean: dict[str, list[str]] = {"leave_out": [], "full": []}  # by the samples' peer mean
    peer_means = set()
    without_lambda = []
    of_one = []
    of_wald_test = [one.name for one in selection.statistics if one.from_wald_test]
    for (name, estimator), entries in selection.by(["design", "estimator"]).items():
        design = results.design(name)
        label = _words(selection, "estimator", estimator)
        peer_means.add(design.peer_mean)
        if estimator in design.other_model and label not in other_mean[design.peer_mean]:
            other_mean[design.peer_mean].append(label)
        has_own_truth = estimator in design.own_truth
        if design.true_lambda != 0 and results.omits_lambda(name, estimator) and not has_own_truth:
            without_lambda.append(label)
        if outcome := design.other_outcomes.get(estimator):
            of_one.append(Note.of("other_outcome", estimator=label, outcome=outcome))
        for tested, other in design.tested_through.get(estimator, {}).items():
            if any(one.parameter == tested and one.statistic in of_wald_test for one in entries):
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


# How precise they are


def _counts(selection: Selection[Any]) -> list[int]:
    done = selection.results.done
    return sorted({done[entry.design.name, entry.groups] for entry in selection.entries})


def replications(selection: Selection[Any]) -> list[Note]:
    based_on = Note.of("replications", replications=_counts(selection))
    return [based_on, *selection.results.unfinished()]


def _largest_error(selection: Selection[Any], shares: Sequence[Statistic]) -> tuple[float, bool]:
    """The largest Monte Carlo error of these shares, and whether that is only a bound.

    A share of 0 or 1 says nothing of its own error.
    """
    results = selection.results
    leaves_out = {one.name: one.leaves_out for one in shares if one.scale is not Scale.IRREGULAR}
    errors = []
    counts = []  # of the replications that each is a share of
    for entry in selection.entries:
        if entry.statistic in leaves_out and math.isfinite(entry.mcse):
            kinds = leaves_out[entry.statistic]
            lost = sum(results.irregular_share(entry.series, entry.groups, kind) for kind in kinds)
            errors.append(entry.mcse)
            counts.append(max(round(results.done[entry.design.name, entry.groups] * (1 - lost)), 1))
    if 0 in errors:
        return max(largest_share_error(min(counts)), *errors), True
    return max(errors, default=0), False


def precision(selection: Selection[Any], omits_parameters: bool = False) -> Note:
    """Give the number of replications, and the Monte Carlo error of the rejection rates shown."""
    results = selection.results
    tests = [one for one in selection.statistics if one.scale is Scale.REJECTION]
    error, is_bound = _largest_error(selection, tests)
    designs = {entry.design.name for entry in selection.entries}
    planned = {groups for name, groups in results.done if name in designs}
    begun = {groups for (name, groups), done in results.done.items() if done and name in designs}
    unfinished = results.unfinished()
    return Note.of(
        "precision",
        replications=_counts(selection),
        unfinished=unfinished,
        not_begun=[f"{groups:,}" for groups in sorted(planned - begun)],
        where=Note.of("in_summary", in_folder=results.in_folder, is_finished=not unfinished),
        rate_error=error,
        is_bound=is_bound,
        omits_parameters=omits_parameters,
    )


# What went wrong, in brief


def left_out(selection: Selection[Any]) -> Iterator[Note]:
    """Give each estimator's largest share of each kind of irregular fit that bears on a figure."""
    shown = {one.name for one in selection.statistics} - {"failed"}  # Their own figures tell.
    for kind in selection.known.values():
        if kind.scale is not Scale.IRREGULAR or kind.name in shown:
            continue
        names = [one.name for one in selection.statistics if _bears_on(kind, one, selection)]
        affected = [entry for entry in selection.entries if entry.statistic in names]
        if kind.name == "failed":
            affected += [*selection.behind(affected), *selection.lost]
        shares = list(_largest_shares(selection, affected, kind.name))
        if shares and kind.name == "failed":
            yield Note.of("failures_left_out", estimators=shares)
        elif shares:
            yield Note.of("irregular_share", label=kind.label, meaning=kind.definition, fits=shares)


def _bears_on(kind: Statistic, statistic: Statistic, selection: Selection[Any]) -> bool:
    """A fit that only some statistics leave out is a matter for those. Others bear on all."""
    if kind.name == "se_fallback":
        return "no_se" in statistic.leaves_out or statistic.interval == "wald"
    is_particular = any(kind.name in one.leaves_out for one in selection.known.values())
    return kind.name in ("failed", *statistic.leaves_out) or not is_particular


def _largest_shares(
    selection: Selection[Any], entries: Sequence[Entry], kind: str
) -> Iterator[Note]:
    def share_of(entry: Entry) -> float:
        return selection.results.irregular_share(entry.series, entry.groups, kind)

    if not any(map(share_of, entries)):
        return
    for (estimator,), own in selection.by(["estimator"], entries).items():
        shares = list(map(share_of, own))
        name: Text = _words(selection, "estimator", estimator)
        if min(shares) == 1:
            yield Note.of("failed_share", most=None, name=name)
        elif any(shares):
            if kind == "failed" and min(shares) < max(shares):
                worst = own[shares.index(max(shares))]
                name = Note.of("worst_at", name=name, condition=_condition(selection, worst, own))
            yield Note.of("failed_share", most=percent(max(shares)), name=name)


def _condition(selection: Selection[Any], entry: Entry, among: Sequence[Entry]) -> str:
    """Tell a figure from the others, in as few dimensions as will do."""
    telling: list[str] = []
    for dimension in [*selection.spec.placed, *selection.dimensions.values]:
        if dimension != "statistic" and not determines(telling, dimension, among):
            telling.append(dimension)
    return plain(selection.title(telling, entry.along(telling)))


# What went wrong, in full


def irregular_fits(results: StudyResults, fits: Mapping[str, Sequence[Series]]) -> list[Note]:
    """List every share of irregular fits that is not zero. `fits` names each set of series."""
    notes = []
    for kind, statistic in statistics(Scale.IRREGULAR).items():
        entries = []
        for name, series in fits.items():
            shares = _shares_of_fit(results, series, kind)
            if any(shares.values()):
                entries.append(Note.of("irregular_fit", fit=name, only=[], shares=_listed(shares)))
        if entries:
            label, meaning = statistic.label, statistic.definition
            notes.append(Note.of("irregular_kind", label=label, meaning=meaning, fits=entries))
    if partial := list(_partial_failures(results, fits)):
        notes.append(Note.of("partial_failures", fits=partial))
    return [Note.of("irregular_legend"), *notes] if notes else []


def _shares_of_fit(results: StudyResults, series: Sequence[Series], kind: str) -> dict[int, float]:
    """By number of groups: the share of whole failures, or else the largest among the series."""
    design, estimator, _ = series[0]
    counts = results.groups(series)
    if kind == "failed":
        return {n: results.whole_failures(design, n, estimator) for n in counts}
    return {n: max(results.irregular_share(one, n, kind) for one in series) for n in counts}


def _partial_failures(
    results: StudyResults, fits: Mapping[str, Sequence[Series]]
) -> Iterator[Note]:
    """Name the parameters that have no estimate in fits that did not fail as a whole."""
    for name, series in fits.items():
        whole = _shares_of_fit(results, series, "failed")
        parameters = defaultdict(list)  # by their shares, as they are written
        for one in series:
            shares = {n: results.irregular_share(one, n, "failed") for n in whole}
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
