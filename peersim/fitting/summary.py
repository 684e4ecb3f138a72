"""The layout of one fit for people: a row for each parameter, and the rest in sentences."""

import math
from collections.abc import Iterator

from peersim.estimators.restrictions import other_orders, with_names
from peersim.fitting.check import check_table
from peersim.fitting.effects import to_multiplier
from peersim.fitting.estimation import SCORE_SET, Estimation
from peersim.fitting.naming import DummyRun, Naming
from peersim.fitting.report import WALD, Estimate, Report, choices_legend, rows_in_brief
from peersim.fitting.sensitivity import CAUTIOUS, JOINT
from peersim.notes import Note, Severity
from peersim.output import Panel, Table, Text
from peersim.output.table import Row, join
from peersim.parameters import PEER_EFFECT
from peersim.printing import Audience, Page, labelled_pieces, level_text, probability
from peersim.wording import counted, joined


def summary_page(report: Report, naming: Naming) -> Page:
    entries = naming.listing([name for name in report.estimates if name != PEER_EFFECT.name])
    tests = [report.disagreement(t) or Note.of("test_result", test=t._line) for t in report.tests]
    own = [*rows_in_brief([report]), *report.table_notes]
    own.sort(key=lambda note: note.severity is not Severity.ALERT)
    folded = [Note.of("folded_dummies")] if any(isinstance(e, DummyRun) for e in entries) else []
    notes = [*_legend(report), *report.audience.reads(tests), *report.printed([*own, *folded])]

    def tables(audience: Audience) -> list[Table]:
        names = naming.for_audience(audience)
        found = [_table(report, entries, notes, names)]
        if report.refits and report.choices.sensitivity:
            found.append(report.refits.table(digits=report.choices.digits))
        if report.check:
            found.append(check_table(report.check, names.write))
        return found

    return Page(tables, notes, report.withheld([*tests, *own]))


def _legend(report: Report) -> Iterator[Note]:
    """Where the intervals and p-values come from. Wald's go without saying."""
    if report.lambda_inference and report.lambda_inference.name != WALD:
        yield Note.of(
            "interval_legend",
            has_multiplier=report.multiplier is not None,
            source=report.test_of_lambda([report]),
            has_score_set=SCORE_SET in report.intervals,
        )
    yield from choices_legend([report])


def _table(
    report: Report, entries: list[str | DummyRun], notes: list[Note], naming: Naming
) -> Table:
    fitted = report.fitted
    described = " ".join(_sentences(fitted, naming))
    if report.audience is Audience.READER:
        title = f"Peer effects on {naming.term(fitted.prepared.outcome)}: {fitted.estimator.title}"
        paragraphs = [join(" ", [described, naming.write(joined(" ", notes))])]
    else:
        title = fitted.title
        alerts = [note for note in notes if note.severity is Severity.ALERT]
        warnings = [naming.write(Note.of("warning", note=alert)) for alert in alerts]
        others = [naming.write(note) for note in notes if note not in alerts]
        gap = [""] if warnings else []
        paragraphs = [*warnings, *gap, described, *others]

    level = level_text(report.level)
    parts = [_peer_effect(report, naming), _other_parameters(report, entries, naming)]
    panels = map(list, [*parts, _combinations(report, naming)])
    return Table(
        title,
        ["", "Estimate", "Std. error", "p-value", f"{level} lower", f"{level} upper"],
        [Panel(None, rows) for rows in panels if rows],
        notes=paragraphs,
    )


def _sentences(fitted: Estimation, naming: Naming) -> Iterator[str]:
    """What was fitted, how well, and with which standard errors."""
    and_pools = f" and {counted([fitted.npools], 'pool')}" if fitted.npools else ""
    yield f"{fitted.nobs:,} observations in {fitted.sample.groups:,} groups{and_pools}."
    if fitted.subset:
        others = "; the others count as peers" if fitted.prepared.roster.splits_groups.any() else ""
        yield f"Subset: {fitted.subset}{others}."
    if fitted.pools:
        yield f"Fixed effects: {', '.join(map(naming.pool_factor, fitted.pools))}."
    if fitted.loglik is not None and math.isfinite(fitted.loglik):
        yield f"Log-likelihood ({fitted.likelihood_kind}) {fitted.loglik:,.3f}."
    if fitted.first_stage_f is not None and math.isfinite(fitted.first_stage_f):
        yield f"First-stage F {fitted.first_stage_f:.2f}."
    if fitted.r_squared is not None:
        yield f"{'R² within pools' if fitted.npools else 'R²'} {fitted.r_squared:.3f}."

    errors = fitted.estimator.error_kind.label
    if fitted.clustered_by:
        errors = f"clustered by {naming.combination(fitted.clustered_by)}"
        if fitted.sample.cluster_count is not None:
            errors += f" ({fitted.sample.cluster_count:,} clusters)"
    if fitted.estimator.error_kind.is_adjusted:
        errors += ", and adjusted"
        if fitted.npools:
            errors += " for each group's share of its pool"
    if fitted.has_fallback:
        errors += ", as a fallback"
    yield f"Standard errors: {errors}."


def _peer_effect(report: Report, naming: Naming) -> Iterator[Row]:
    """The rows of λ, and those of the multiplier, which takes over its sets but for Wald's."""
    lam = report.estimates.get(PEER_EFFECT.name)
    if lam is None:
        return
    yield from _rows(naming.parameter(PEER_EFFECT.name), lam)
    multiplier = report.multiplier
    if multiplier:
        sets = {
            kind: [multiplier.conf_int] if kind == WALD else to_multiplier(pieces)
            for kind, pieces in lam.sets.items()
            if kind not in (CAUTIOUS, JOINT)
        }
        value, error = multiplier.estimate, multiplier.std_error
        estimate = lam._replace(value=value, std_error=error, pvalue=math.nan, sets=sets, stars="")
        yield from _rows("Social multiplier", estimate)


def _other_parameters(
    report: Report, entries: list[str | DummyRun], naming: Naming
) -> Iterator[Row]:
    for entry in entries:
        if isinstance(entry, DummyRun):
            label = f"{naming.words(entry.stem)} ({len(entry.names):,} terms)"
            yield [label, "Yes", "", "", "", ""]
        else:
            yield from _rows(naming.parameter(entry), report.estimates[entry])


def _combinations(report: Report, naming: Naming) -> Iterator[Row]:
    names = report.fitted.estimates.names
    marked = other_orders(report.fitted.terms) | {name: name for name in names}
    for text, estimate in report.as_estimates(report.combinations).items():
        yield from _rows(naming.write(with_names(text, names, marked)), estimate)


def _rows(label: Text, estimate: Estimate) -> Iterator[Row]:
    """An estimate's row, and one for each piece of a confidence set that does not fit in it."""
    below = dict(estimate.sets)
    reported = next(iter(below))
    ends = below.pop(reported)[0] if len(below[reported]) == 1 else (math.nan, math.nan)
    value, error, lower, upper = estimate.written(*ends)
    yield [label, value, error, probability(estimate.pvalue), lower, upper]
    for which, piece in labelled_pieces(below):
        yield [(label, which), "", "", "", *estimate.written(*piece)[2:]]
