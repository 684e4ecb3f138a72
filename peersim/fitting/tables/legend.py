"""Where the intervals and p-values of a table come from."""

from collections.abc import Collection, Mapping

from peersim.fitting.estimating.estimation import SCORE_SET
from peersim.fitting.tables.comparability import by_column
from peersim.fitting.tables.report import STAR_LEVELS, WALD, Basis, Report
from peersim.parameters import PEER_EFFECT


def of_one(report: Report) -> list[str]:
    """The legend of one fit's table. It needs none if everything is Wald's."""
    lam = report.peer_effect
    if lam is None or lam.basis is WALD:
        return []
    subject = "λ and the multiplier" if report.multiplier else "λ"
    legend = (
        f"For {subject}, the {lam.basis.interval} and the p-value come from"
        f" {_origin(lam.basis, [report])}; the others are Wald's."
    )
    if SCORE_SET in report.intervals:
        legend += " A score set inverts the robust score test."
    return [legend]


def of_columns(reports: Mapping[str, Report], rows: Collection[str]) -> str:
    """The legend of several fits, by their headings, in a table that lists these parameters."""
    origins = {}
    for heading, report in reports.items():
        if PEER_EFFECT.name in rows and report.peer_effect:
            basis = report.peer_effect.basis
            origins[heading] = _origin(basis, reports.values())
            if basis.abbreviation:
                origins[heading] += f" ({basis.abbreviation})"

    legend = "Standard errors are in parentheses."
    if not origins:
        return legend
    first, *others = dict.fromkeys(origins.values())
    source = by_column(origins) if others else first
    return f"{legend} The interval and p-value of λ come from {source}."


def of_choices(reports: Collection[Report]) -> list[str]:
    """What the cautious interval, the effects and the stars are, where a table has them."""
    sentences = []
    if any(report.refits for report in reports):
        sentences.append("The cautious interval spans the refits that each drop one assumption.")
    sentences += of_effects(reports)
    if any(report.choices.stars for report in reports):
        keys = (f"{'*' * count} p < {level}" for count, level in enumerate(STAR_LEVELS, 1))
        sentences.append(f"{', '.join(keys)}.")
    return sentences


def of_effects(reports: Collection[Report]) -> list[str]:
    if not any(report.shows_effects for report in reports):
        return []
    return [
        "Where there is a λ, the terms show the effects that the fit implies: of a member's own"
        " value, of all the peers' values, and in total."
    ]


def _origin(basis: Basis, reports: Collection[Report]) -> str:
    """The ratio is always restricted. That needs saying only beside a full likelihood."""
    has_full = any(report.fitted.likelihood_kind == "full" for report in reports)
    return basis.source.format(restricted=", restricted" if has_full else "")
