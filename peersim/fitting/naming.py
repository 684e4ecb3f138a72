"""What a table calls the parameters and columns of some fits, and which dummies it folds."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from copy import copy
from typing import NamedTuple

from peersim.errors import ConfigError, suggest
from peersim.estimators import Estimator, FunctionEstimator
from peersim.fitting.effects import total_of
from peersim.fitting.estimation import Estimation
from peersim.formula.labels import Label
from peersim.formula.stored_names import term_named
from peersim.formula.terms import Term
from peersim.output import Text
from peersim.output.symbols import symbol_of
from peersim.parameters import Role, is_reserved, split_name, stem_of
from peersim.printing import Audience
from peersim.settings import as_typed
from peersim.wording import Name, Phrase

_LONGEST_RUN = 10  # of one factor's dummies that a table lists unasked


class DummyRun(NamedTuple):
    """Names that differ only in their levels, such as the dummies of one factor."""

    stem: Label
    names: list[str]
    is_fixed_effect: bool  # whether they are dummies, and not an interaction or peer means


class _Subject(NamedTuple):
    """What a name in a table stands for: a column, a term, or a term's total effect."""

    label: Label
    stem: Label  # the label without its levels
    reference: str = ""  # of a contrast
    is_dummy: bool = False


def _subjects(fit: Estimation, effects: bool) -> Iterator[_Subject]:
    """All that a table of this fit may name. One of `effects` has partners and totals too."""
    roster = fit.prepared.roster
    terms = list(roster.terms.values())
    if effects and fit.has_effects:
        terms += [term.partner(roster.varying_columns) for term in terms if term.factors]
        for term in terms:
            yield _Subject(total_of(term.label), total_of(term.stem), term.reference)
    terms += map(term_named, fit.names_of(Role.OTHER))  # A user's function gives only names.
    for term in [Term.of(fit.formula.outcome), *terms]:
        yield _Subject(term.label, term.stem, term.reference, term.is_dummy)


def _columns(fit: Estimation) -> set[str]:
    """The columns of the data that a table of this fit may name."""
    roles = fit.roles
    category = [roles.category] if roles.category else []
    return {*fit.formula.columns(), *roles.group, *roles.cluster_by, *category}


class Naming:
    """The names of `params`, or else the user's `labels`. In print they are words and symbols."""

    def __init__(
        self,
        fits: Sequence[Estimation],
        labels: Mapping[str, str] | None,
        *,
        fold: bool,
        effects: bool,
    ) -> None:
        self._symbols = False
        self._folds = fold
        self._subjects = {one.label.name: one for fit in fits for one in _subjects(fit, effects)}
        categories = {fit.roles.category for fit in fits} - {None}
        self._category = categories.pop() if len(categories) == 1 else None
        self._labels = {} if labels is None else self._checked(labels, fits)

    def for_audience(self, audience: Audience) -> "Naming":
        """A copy that has symbols for print, and no labels for a program."""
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
        usual = sorted(set().union(*map(_columns, fits)))  # to suggest in place of a wrong name
        for fit in fits:
            for name in (fit.prepared.outcome, *fit.estimates.names, *fit.prepared.roster.terms):
                usual += [*self._subject(name).label.names(), stem_of(name)]
        known = set(usual).union(*(one.label.names() for one in self._subjects.values()))
        for name in labels:
            if name not in known:
                raise ConfigError(f"There is no term '{name}' to label. {suggest(name, usual)}")
        return dict(labels)

    def _subject(self, name: str) -> _Subject:
        return self._subjects.get(name) or _Subject(Label.plain(name), Label.plain(name))

    def words(self, label: Label) -> str:
        is_labelled = self._labels.keys() & label.names()
        return label.words(self._labels) if self._symbols or is_labelled else label.name

    def term(self, name: str) -> str:
        """A term, the outcome, or a column."""
        return self.words(self._subject(name).label)

    def pool_factor(self, columns: Iterable[str]) -> str:
        return self.words(Label.product([self._subject(column).label for column in columns]))

    def combination(self, columns: Iterable[str]) -> str:
        """The unit that several columns identify together, such as 'school × year'."""
        return " × ".join(map(self.term, columns))

    def parameter(self, name: str) -> Text:
        if not is_reserved(name) or name in self._labels:
            return self.term(name)
        stem, where = split_name(name)
        if stem in self._labels:
            return f"{self._labels[stem]}: {where}"
        symbol = symbol_of(name, self._category and self.term(self._category))
        return symbol if symbol and self._symbols else name

    def estimator(self, estimator: Estimator | FunctionEstimator) -> str:
        """The estimator's name, short enough for a column."""
        if not self._symbols:
            return estimator.method
        is_brief = len(estimator.title.split()) <= 2
        return estimator.title if is_brief else estimator.method.capitalize()

    def write(self, phrase: Phrase) -> Text:
        """A note or a label, with the names in it written as in the table."""
        return tuple(self._name(part) if isinstance(part, Name) else part for part in phrase.parts)

    def _name(self, name: Name) -> Text:
        return self.parameter(name.text) if name.is_parameter else self.term(name.text)

    def listing(self, names: Sequence[str]) -> list[str | DummyRun]:
        """The names in order, with each long run as one entry. A labelled dummy is never folded."""
        foldable = [name for name in names if self._folds and name not in self._labels]
        long_runs = [run for run in self._runs(foldable) if len(run.names) > _LONGEST_RUN]
        run_of = {name: run for run in long_runs for name in run.names}
        entries: list[str | DummyRun] = []
        for name in names:
            if name not in run_of:
                entries.append(name)
            elif name == run_of[name].names[0]:
                entries.append(run_of[name])
        return entries

    def shared_rows(self, fits: Sequence[Sequence[str]]) -> dict[str, str]:
        """The name of the row for each name in these fits that shares one, as `a:b` and `b:a` do.

        A row takes the name that has a label, or else the first.
        """
        by_key: dict[tuple[str, str], list[str]] = {}
        names = dict.fromkeys(name for own in fits for name in own)
        for name in sorted(names, key=lambda name: name not in self._labels):
            subject = self._subject(name)
            by_key.setdefault((subject.label.key, subject.reference), []).append(name)
        row_of: dict[str, str] = {}
        for same in by_key.values():
            if len(same) > 1 and all(len(set(same).intersection(own)) < 2 for own in fits):
                row_of |= dict.fromkeys(same, same[0])
        return row_of

    def unlisted_effects(self, fit: Estimation, listed: set[str]) -> Iterator[str]:
        """The factors whose dummies are in a fit, but not among those that its table lists."""
        for run in self._runs(term.name for term in fit.terms):
            if run.is_fixed_effect and listed.isdisjoint(run.names):
                yield self.words(run.stem)

    def _runs(self, names: Iterable[str]) -> list[DummyRun]:
        runs: dict[str, DummyRun] = {}
        for label, stem, _, is_dummy in map(self._subject, names):
            if stem.name != label.name:
                runs.setdefault(stem.key, DummyRun(stem, [], is_dummy)).names.append(label.name)
        return list(runs.values())
