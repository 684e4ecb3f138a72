"""What a table calls the parameters and columns of some fits, and which dummies it folds."""

from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from typing import NamedTuple

from peersim.errors import ConfigError, suggest
from peersim.estimators import Estimator, FunctionEstimator
from peersim.fitting.estimation import Estimation
from peersim.fitting.printing import Audience
from peersim.output import Text
from peersim.output.names import factors_of, parameter_label, term_label
from peersim.parameters import is_reserved, stem_of
from peersim.settings import as_typed
from peersim.wording import Name, Phrase

_LONGEST_RUN = 10  # of one factor's dummies that a table lists unasked


class Run(NamedTuple):
    """Names that differ only in their levels, such as the dummies of one factor."""

    stem: str  # the name without its levels
    names: list[str]


class Listing(NamedTuple):
    """A table's parameters in order. A long run may be folded into one entry."""

    entries: list[str | Run]

    @property
    def listed(self) -> list[str]:
        """The parameters that have a row of their own."""
        return [entry for entry in self.entries if not isinstance(entry, Run)]

    @property
    def is_folded(self) -> bool:
        return any(isinstance(entry, Run) for entry in self.entries)


class Naming:
    """The names of `params`, or else the user's `labels`. In print they are words and symbols."""

    def __init__(self, fits: Sequence[Estimation], labels: Mapping[str, str] | None) -> None:
        self._symbols = False
        self._columns = {name for fit in fits for name in fit.columns}
        categories = {fit.roles.category for fit in fits} - {None}
        self._category = categories.pop() if len(categories) == 1 else None
        self._labels = {} if labels is None else self._checked(labels, fits)

    def for_audience(self, audience: Audience) -> "Naming":
        """With symbols for print, and without the labels for a program."""
        naming = copy(self)
        naming._symbols = audience is Audience.READER
        if audience is Audience.PROGRAM:
            naming._labels = {}
        return naming

    def _checked(self, labels: Mapping[str, str], fits: Sequence[Estimation]) -> dict[str, str]:
        pairs = labels.items() if isinstance(labels, Mapping) else [(None, None)]
        if not all(isinstance(text, str) for pair in pairs for text in pair):
            raise ConfigError(
                "'labels' must map names to text, as in {'x': 'Baseline score'}, not"
                f" {as_typed(labels)}."
            )
        known = dict.fromkeys(sorted(self._columns))
        for fit in fits:
            for name in (fit.prepared.outcome, *fit.estimates.names, *fit.prepared.roster.terms):
                known |= dict.fromkeys(self._parts(name))
        for name in labels:
            if name not in known:
                raise ConfigError(f"There is no term '{name}' to label. {suggest(name, known)}")
        return dict(labels)

    def _parts(self, name: str) -> list[str]:
        """The names whose label would show in that of `name`."""
        parts: list[str] = []
        term_label(name, parts.append, self._columns)
        return parts

    def term(self, name: str) -> str:
        """A term, the outcome, or a column."""
        if self._symbols or self._labels.keys() & self._parts(name):
            return term_label(name, self._labels.get, self._columns)
        return name

    def combination(self, columns: Iterable[str]) -> str:
        """The unit that several columns identify together, such as 'school × year'."""
        return " × ".join(map(self.term, columns))

    def parameter(self, name: str) -> Text:
        has_label = self._labels.keys() & {name, stem_of(name)}
        if self._symbols and is_reserved(name) and not has_label:
            return parameter_label(name, self._category and self.term(self._category))
        return self.term(name)

    def estimator(self, estimator: Estimator | FunctionEstimator) -> str:
        """Briefly, for a column."""
        if not self._symbols:
            return estimator.method
        is_brief = len(estimator.title.split()) <= 2
        return estimator.title if is_brief else estimator.method.capitalize()

    def write(self, phrase: Phrase) -> Text:
        """A note or a label, with the names in it written as in the table."""
        return tuple(self._name(part) if isinstance(part, Name) else part for part in phrase.parts)

    def _name(self, name: Name) -> Text:
        return self.parameter(name.text) if name.is_parameter else self.term(name.text)

    def listing(self, names: Sequence[str], *, fold: bool) -> Listing:
        """A dummy with a label of its own is wanted, and is never folded."""
        foldable = [name for name in names if fold and name not in self._labels]
        long_runs = [run for run in self._runs(foldable) if len(run.names) > _LONGEST_RUN]
        run_of = {name: run for run in long_runs for name in run.names}
        entries: list[str | Run] = []
        for name in names:
            if name not in run_of:
                entries.append(name)
            elif name == run_of[name].names[0]:
                entries.append(run_of[name])
        return Listing(entries)

    def unlisted_effects(self, fit: Estimation, listing: Listing) -> list[str]:
        """The factors whose dummies are in a fit, but have no row in its table."""
        listed = set(listing.listed)
        unlisted = [run for run in self._runs(fit.terms or ()) if listed.isdisjoint(run.names)]
        return [run.stem for run in unlisted if self.is_fixed_effect(run.stem)]

    def _runs(self, names: Iterable[str]) -> list[Run]:
        by_stem: dict[str, list[str]] = {}
        for name in names:
            stem = self._without_levels(name)
            if stem != name and not is_reserved(name):
                by_stem.setdefault(stem, []).append(name)
        return [Run(stem, run) for stem, run in by_stem.items()]

    def _without_levels(self, name: str) -> str:
        if name.startswith("total(") and name not in self._columns:
            return f"total({self._without_levels(name.removeprefix('total(')[:-1])})"
        return ":".join(factor for factor, _ in factors_of(name, self._columns))

    def is_fixed_effect(self, stem: str) -> bool:
        """Whether a run is the dummies of one column, not an interaction or peer means."""
        (first, _), *others = factors_of(stem, self._columns)
        return not others and (first in self._columns or first.startswith("C("))
