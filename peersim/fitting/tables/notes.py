"""The notes under a table: which a fit has, and how those of one fit or many are set out."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from peersim.fitting.estimating.estimation import LR, SCORE_SET
from peersim.fitting.postestimation.hypotheses import AnyTest, LambdaTest
from peersim.fitting.sensitivity.words import main_note, on_rows
from peersim.fitting.shown import Audience
from peersim.fitting.tables.diagnostics import fit_notes, shape_notes
from peersim.fitting.tables.report import Report
from peersim.inference.fit import holds
from peersim.wording import Caveat, either, option

_WIDE = 0.5


def on_fit(report: Report) -> list[str]:
    """What was done to the data, what λ rests on, and anything that calls for care."""
    notes = fit_notes(report.fitted, report.level)
    if SCORE_SET in report.intervals:
        notes += shape_notes("score set", report.intervals[SCORE_SET])
    return [*notes, *_on_coefficients(report)]


def _on_coefficients(report: Report) -> Iterator[str]:
    """A coefficient is on the scale 1 − λ, so it is as uncertain as that."""
    pieces = report.intervals.get(LR)
    if not pieces or report.shows_effects or not report.fitted.prepared.slopes:
        return
    low = pieces[0][0]
    high = pieces[-1][1]
    if high - low > _WIDE or 1 - low > 2 * (1 - high):
        how = either(python="effects()", command="--effects")
        advice = f"The effects that they imply hardly do: see {how}."
        if report.fitted.left_out:  # The spillover of such a term comes from λ alone.
            advice = f"For the effects that they imply, see {how}."
        yield f"The LR interval is wide, and the coefficients move with λ. {advice}"


def on_table(report: Report) -> list[str]:
    """Those, what the refits show, and why any of the table's tests has no value."""
    on_refits = [main_note(report.refits)] if report.refits else []
    if report.refits and report.audience is Audience.PROGRAM:
        on_refits += on_rows(report.refits)
    return [*on_refits, *on_fit(report), *(Caveat(str(error)) for error in report.failed_tests)]


def line_of(report: Report, test: AnyTest) -> Caveat:
    """A test's result, and whether it is at odds with an interval that the table gives."""
    remark = _contradiction(report, test)
    return Caveat(f"{test.line}. {remark.fact}".strip(), remark.advice)


def disagreements(report: Report) -> dict[AnyTest, Caveat]:
    """The lines of the tests that are at odds with an interval."""
    return {test: line_of(report, test) for test in report.tests if _contradiction(report, test)}


def _contradiction(report: Report, test: AnyTest) -> Caveat:
    if not isinstance(test, LambdaTest):
        return Caveat("")
    accepts = test.pvalue >= 1 - report.level
    facts = []
    advice = ""
    if report.is_at_odds(test.null, test.pvalue):
        verb = "excludes" if accepts else "holds"
        facts.append(f"The LR interval disagrees: it {verb} {test.null:g}.")
        if test.method == "score":  # Both hold their level, so neither overrules the other.
            facts.append("The evidence is mixed.")
        else:
            advice = "Report that interval, and the robust likelihood-ratio test."
    score_set = report.intervals.get(SCORE_SET)
    is_outside_set = score_set is not None and not holds(score_set, test.null)
    if test.method == "score" and accepts and is_outside_set:
        facts.append(
            f"The score set drops the piece that holds {test.null:g}, since the likelihood is far"
            " below its peak there."
        )
    return Caveat(" ".join(facts), advice)


class Footnotes(NamedTuple):
    printed: list[str]
    advice: list[str]  # the notes that are not printed in full, which a command gives apart

    @classmethod
    def of(
        cls, notes: Mapping[str, Sequence[str]], audience: Audience, *, is_folded: bool
    ) -> "Footnotes":
        """`notes` are each fit's, by the heading of its column."""
        printed = _once({heading: audience.reads(own) for heading, own in notes.items()})
        if is_folded:
            how = option("all_terms", True)
            printed += audience.reads([f"Long runs of dummies are folded; {how} lists them."])
        advice = _once({heading: audience.misses(own) for heading, own in notes.items()})
        return cls(printed, advice)


def _once(notes: Mapping[str, Sequence[str]]) -> list[str]:
    """Give each note once: those of every column first, and then the rest after their headings."""
    headings: dict[str, list[str]] = {}
    for heading, own in notes.items():
        for note in dict.fromkeys(own):
            headings.setdefault(note, []).append(heading)

    common = []
    particular: dict[str, list[str]] = {}
    for note, own in headings.items():
        if len(own) == len(notes):
            common.append(note)
        else:
            particular.setdefault(", ".join(own), []).append(note)
    return [*common, *(f"{columns}: {' '.join(own)}" for columns, own in particular.items())]
