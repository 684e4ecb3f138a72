"""What a table calls the parameters and columns of some fits, and which dummies it folds."""

import re
from collections.abc import Iterable, Mapping, Sequence

from peersim.errors import ConfigError, suggest
from peersim.estimators import Estimator, FunctionEstimator
from peersim.fitting.estimation import Estimation
from peersim.output import Text
from peersim.output.names import factors_of, parameter_label, term_label
from peersim.settings import as_typed

_LONGEST_RUN = 10  # of one factor's dummies that a table lists unasked
_OF_THE_MODEL = r"lambda|gamma2|sigma2_alpha|sigma2_eps(?:\[[^\]]*\])?"


class Naming:
    """With `symbols`, names are for print. Without, only the user's `labels` change any."""

    def __init__(
        self, fits: Sequence[Estimation], labels: Mapping[str, str] | None, *, symbols: bool
    ) -> None:
        self._symbols = symbols
        self._columns = {name for fit in fits for name in fit.columns}
        categories = {fit.roles.category for fit in fits} - {None}
        self._category = categories.pop() if len(categories) == 1 else None
        self._labels = {} if labels is None else self._checked(labels, fits)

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

    def parameter(self, name: str) -> Text:
        stem = name.partition("[")[0]
        is_symbol = re.fullmatch(_OF_THE_MODEL, stem)
        if self._symbols and is_symbol and not self._labels.keys() & {name, stem}:
            return parameter_label(name, self._category and self.term(self._category))
        return self.term(name)

    def estimator(self, estimator: Estimator | FunctionEstimator) -> str:
        """Briefly, for a column."""
        if not self._symbols:
            return estimator.method
        is_brief = len(estimator.title.split()) <= 2
        return estimator.title if is_brief else estimator.method.capitalize()

    def sentence(self, note: str) -> Text:
        """A note, with the model's own parameters written as in the table."""
        pieces = re.split(rf"(?<![\w'`(])({_OF_THE_MODEL})(?![\w'`])", note)
        return tuple(self.parameter(text) if i % 2 else text for i, text in enumerate(pieces))

    def runs(self, names: Iterable[str]) -> dict[str, list[str]]:
        """Group the names that differ only in their levels, under the name without them."""
        runs: dict[str, list[str]] = {}
        for name in names:
            stem = ":".join(factor for factor, _ in factors_of(name, self._columns))
            if stem not in (name, "sigma2_eps"):
                runs.setdefault(stem, []).append(name)
        return runs

    def long_runs(self, names: Iterable[str]) -> dict[str, list[str]]:
        """The runs to fold. A dummy with a label of its own is wanted, and is in none."""
        runs = self.runs(name for name in names if name not in self._labels)
        return {stem: run for stem, run in runs.items() if len(run) > _LONGEST_RUN}

    def is_fixed_effect(self, stem: str) -> bool:
        """Whether a run is the dummies of one column, not an interaction or peer means."""
        (first, _), *others = factors_of(stem, self._columns)
        return not others and (first in self._columns or first.startswith("C("))
