"""What stands under a table: its legend, each fit's notes, and how those are set out."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import NamedTuple

from peersim.fitting.effects import shared_columns
from peersim.fitting.estimation import LR, SCORE_SET
from peersim.fitting.hypotheses import AnyTest, LambdaTest
from peersim.fitting.printing import Audience
from peersim.fitting.sensitivity import main_note, row_notes
from peersim.fitting.tables.comparability import by_column
from peersim.fitting.tables.diagnostics import diagnose, shape_notes
from peersim.fitting.tables.report import (
    LIKELIHOOD_RATIO,
    STAR_LEVELS,
    WALD,
    IntervalSource,
    Report,
)
from peersim.inference.fit import holds
from peersim.notes import Note
from peersim.parameters import PEER_EFFECT

_WIDE = 0.5  # the length of an interval for λ


def legend(report: Report) -> Iterator[Note]:
    """Where the intervals and p-values of one fit come from. Wald's go without saying."""
    lam = report.peer_effect
    if lam is not None and lam.source is not WALD:
        yield Note.of(
            "interval_legend",
            has_multiplier=report.multiplier is not None,
            interval=lam.source.interval,
            source=_test_behind(lam.source, [report], abbreviated=False),
            has_score_set=SCORE_SET in report.intervals,
        )
    yield from _choices_legend([report])


def columns_legend(reports: Mapping[str, Report], rows: Collection[str]) -> Iterator[Note]:
    """The legend of several fits, by their headings, in a table that lists these parameters."""
    tests = {
        heading: _test_behind(report.peer_effect.source, reports.values(), abbreviated=True)
        for heading, report in reports.items()
        if PEER_EFFECT.name in rows and report.peer_effect
    }
    distinct = list(dict.fromkeys(tests.values()))
    yield Note.of("columns_legend", sources=by_column(tests) if len(distinct) > 1 else distinct)
    yield from _choices_legend(reports.values())


def _test_behind(
    source: IntervalSource, reports: Collection[Report], *, abbreviated: bool
) -> Note | str:
    """The ratio is always restricted. That needs saying only beside a full likelihood."""
    if source is not LIKELIHOOD_RATIO:
        return source.test
    beside_full = any(report.fitted.likelihood_kind == "full" for report in reports)
    return Note.of("likelihood_ratio", beside_full=beside_full, abbreviated=abbreviated)


def _choices_legend(reports: Collection[Report]) -> Iterator[Note]:
    """What the cautious interval, the effects and the stars are, where a table has them."""
    if any(report.refits for report in reports):
        yield Note.of("cautious_legend")
    shared = [shared_columns(report.fitted) for report in reports if report.shows_effects]
    if shared:
        yield Note.of("effects_legend", shared=sorted(set().union(*shared)))
    if any(report.choices.stars for report in reports):
        one, two, three = STAR_LEVELS
        yield Note.of("stars_legend", one=one, two=two, three=three)


def fit_notes(report: Report) -> Iterator[Note]:
    """What was done to the data, what λ rests on, and anything that calls for care."""
    yield from diagnose(report.fitted, report.level)
    if SCORE_SET in report.intervals:
        yield from shape_notes("score set", report.intervals[SCORE_SET])
    pieces = report.intervals.get(LR)
    if pieces and report.fitted.prepared.slopes and not report.shows_effects:
        low = pieces[0][0]
        high = pieces[-1][1]
        # A coefficient is on the scale 1 − λ, so it is as uncertain as that.
        if high - low > _WIDE or 1 - low > 2 * (1 - high):
            # The spillover of a term that lacks its partner comes from λ alone.
            yield Note.of("wide_lr_interval", effects_move=bool(report.fitted.left_out))


def table_notes(report: Report) -> Iterator[Note]:
    """What the refits show, the fit's own notes, and why any of the table's tests has no value."""
    if report.refits:
        yield main_note(report.refits)
        if report.audience is Audience.PROGRAM:
            yield from row_notes(report.refits)
    yield from fit_notes(report)
    for error in report.failed_tests:
        yield Note.of("test_without_value", reason=str(error))


def notes_on_tests(report: Report) -> list[Note]:
    """Each test's result, and whether it is at odds with an interval that the table gives."""
    at_odds = disagreements(report)
    return [at_odds.get(test) or Note.of("test_result", test=test._line) for test in report.tests]


def disagreements(report: Report) -> dict[AnyTest, Note]:
    """The results of only those tests that are at odds with an interval."""
    notes = {
        test: _disagreement(report, test) for test in report.tests if isinstance(test, LambdaTest)
    }
    return {test: note for test, note in notes.items() if note}


def _disagreement(report: Report, test: LambdaTest) -> Note | None:
    accepts = test.pvalue >= 1 - report.level
    is_score = test.method == "score"  # It holds its level too, so neither overrules the other.
    is_at_odds = report.is_at_odds(test.null, test.pvalue)
    found = []
    if is_at_odds:
        found.append(
            Note.of("lr_interval_disagrees", excludes=accepts, null=test.null, is_mixed=is_score)
        )
    score_set = report.intervals.get(SCORE_SET)
    if is_score and accepts and score_set is not None and not holds(score_set, test.null):
        found.append(Note.of("score_set_drops_piece", null=test.null))
    if not found:
        return None
    return Note.of(
        "test_disagrees", test=test._line, disagreements=found, prefer_interval=not is_score
    )


class Footnotes(NamedTuple):
    printed: list[Note]
    advice: list[Note]  # the notes that are not printed in full, which a command gives apart

    @classmethod
    def of(
        cls, notes: Mapping[str, Sequence[Note]], audience: Audience, *, is_folded: bool
    ) -> "Footnotes":
        """`notes` are each fit's, by the heading of its column."""
        printed = _once({heading: audience.reads(own) for heading, own in notes.items()})
        if is_folded:
            printed += audience.reads([Note.of("folded_dummies")])
        advice = _once({heading: audience.misses(own) for heading, own in notes.items()})
        return cls(printed, advice)


def _once(notes: Mapping[str, Sequence[Note]]) -> list[Note]:
    """Give each note once: those of every column first, and then the rest after their headings."""
    headings: dict[Note, list[str]] = {}
    for heading, own in notes.items():
        for note in dict.fromkeys(own):
            headings.setdefault(note, []).append(heading)

    common = []
    particular: dict[tuple[str, ...], list[Note]] = {}
    for note, columns in headings.items():
        if len(columns) == len(notes):
            common.append(note)
        else:
            particular.setdefault(tuple(columns), []).append(note)
    rest = (Note.of("of_columns", columns=key, notes=own) for key, own in particular.items())
    return [*common, *rest]
