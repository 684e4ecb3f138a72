"""The experiment that a fit gives: its own members, with outcomes drawn from its estimates."""

import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from peersim.errors import ConfigError, PeersimWarning
from peersim.estimators import ESTIMATORS, Estimator
from peersim.formula import Formula, syntax
from peersim.formula.terms import Term
from peersim.model.numerics.compiled import Floats
from peersim.notes import Note
from peersim.parameters import ERROR_VARIANCE, GROUP_VARIANCE, PEER_EFFECT, stem_of
from peersim.readers import Dataset, load
from peersim.sample.roster import Grouping, Roster
from peersim.settings import InvalidKeyError, key_spelling, listed, spelling
from peersim.simulation.distributions import RESIDUALS
from peersim.simulation.processes.base import Viewer, stream_number
from peersim.simulation.processes.formula import draw_outcomes
from peersim.simulation.processes.population import TrueModel, Variances
from peersim.simulation.processes.roster import RosterProcess
from peersim.simulation.processes.streams import Streams

_STEMS = {"group_effect": GROUP_VARIANCE, "error": ERROR_VARIANCE}

Keys = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Pilot:
    """What an experiment keeps of a fit. It stands for the key `data`, and is never stored."""

    frame: pd.DataFrame  # a row for each member
    roster: Roster  # of that frame, with a plain column as its outcome
    left_side: str  # of the fit's formula
    method: str  # of the fit's estimator
    subset: str | None  # its condition
    splits_groups: bool  # whether that leaves some of the roster's members out
    cluster_by: list[str]
    needs_own_rows: bool  # whether a mask or true sizes tie the fit to its data
    values: dict[str, float]  # of the model's parameters, and of any dummies after |
    variance_keys: dict[str, dict[str, Any]]  # those of `group_effect` and of `error`
    by_group: dict[str, Floats]  # (R,) the variances of either, if its keys can only average them
    residuals: Floats  # (n,) with mean 0 and variance 1
    full_mean: bool

    @property
    def model_keys(self) -> dict[str, Any]:
        roles = self.roster.roles
        formula = self.roster.formula.text
        return {
            "data": self,
            "formula": formula,
            "group": [*roles.group],
            "category": roles.category,
        }

    def completed(self, given: Keys, terms_of: Callable[[Keys], Iterable[Term]]) -> Keys:
        """One design's keys, with the fit's for all that they leave out.

        `terms_of` gives the terms of a design that has other members or another model.
        """
        keys = self._with_outcome(given) | {"group": listed(given.get("group"))}
        has_other_data = keys.get("data") is not self
        keys["estimators"] = [
            self._estimator(one, has_other_data) for one in listed(keys.get("estimators"))
        ]
        for key, shape in {"group_effect": "normal", "error": RESIDUALS}.items():
            own = _as_mapping(keys.get(key), "distribution")
            keys[key] = {"distribution": shape} | self.variance_keys[key] | own
        if spelling(str(keys["error"]["distribution"])) == RESIDUALS:
            keys["error"].setdefault(RESIDUALS, self.residuals)

        terms: Iterable[Term] = self.roster.terms.values()
        changed = [key for key, own in self.model_keys.items() if _differ(keys.get(key), own)]
        changed += ["variables"] if keys.get("variables") else []
        if changed:
            self._require_ordinary(changed[0], given)
            keys["data"] = keys.get("data") if has_other_data else self.frame
            terms = terms_of(keys)
        beta = keys.get("beta") or {}
        return keys | {"beta": self._beta(list(terms), beta) if isinstance(beta, dict) else beta}

    def _with_outcome(self, keys: Keys) -> Keys:
        """The fit's own left side, such as log(y), stands for the column that is drawn."""
        left, rest = _sides(str(keys.get("formula")))
        if not rest or "".join(left.split()) != "".join(self.left_side.split()):
            return dict(keys)
        drawn, _ = _sides(self.roster.formula.text)
        return keys | {"formula": drawn + rest}

    def _estimator(self, given: Any, has_other_data: bool) -> Any:
        """A built-in one takes the fit's subset and clusters, unless it has its own."""
        keys = _as_mapping(given, "method")
        if spelling(str(keys.get("method"))) not in ESTIMATORS:
            return given
        inherited: Keys = {}
        if self.splits_groups or has_other_data:  # The fit's own rows have no other whole groups.
            inherited["subset"] = self.subset
        if spelling(keys.get("se", "cluster")) == "cluster":
            inherited["cluster_by"] = self.cluster_by
        return inherited | self._with_outcome(keys)

    def _beta(self, terms: list[Term], given: Keys) -> Keys:
        """The estimates of these terms, with the `given` values in their place."""
        fitted = (term for term in self.roster.terms.values() if term.name in self.values)
        by_key = {term.label.key: term for term in fitted}  # a:b is b:a, and race is C(race).
        kept = {term.name: by_key.pop(term.label.key) for term in terms if term.label.key in by_key}
        # A term that is only left out was meant to go, but one that is written anew may not be.
        at_zero = [term for term in terms if term.name not in kept.keys() | given.keys()]
        rewritten = set().union(*(term.columns for term in at_zero))
        if lost := [term.name for term in by_key.values() if term.columns & rewritten]:
            warnings.warn(
                str(Note.of("pilot_lost_terms", terms=lost)), PeersimWarning, stacklevel=2
            )
        return {name: self.values[term.name] for name, term in kept.items()} | given

    def _require_ordinary(self, changed: str, given: Keys) -> None:
        """Refuse to draw other members or terms from a model that only this roster can hold."""
        if self.full_mean or self.roster.has_unlisted:
            model = "the full mean" if self.full_mean else "members who are only counted"
            problem = f"cannot be replaced: the fit's model has {model}"
            raise InvalidKeyError(f"{problem}. Start from a fit of the QMLE", changed)
        if changed == "data" and self.needs_own_rows:
            problem = "cannot be replaced: the fit's subset or true sizes are those of its own rows"
            raise InvalidKeyError(problem, changed)
        if given.get("lambda") == self.values[PEER_EFFECT.name] and not abs(given["lambda"]) < 1:
            problem = f"must be given with '{changed}': the fit's is not within (−1, 1)"
            raise InvalidKeyError(problem, "lambda")
        for key in self.by_group:
            if "variance" not in _as_mapping(given.get(key), "distribution"):
                problem = f"needs a 'variance' to go with '{changed}': 'size_ratio' cannot say how"
                raise InvalidKeyError(f"{problem} the fit's variances move", key)


def _sides(formula: str) -> tuple[str, str]:
    """What is left of ~, and the rest, exactly as they are written."""
    tilde = syntax.first_outside_brackets(formula, "~")
    return formula[:tilde], formula[tilde:]


def _differ(given: Any, own: Any) -> bool:
    return type(given) is not type(own) or given != own


def _as_mapping(given: Any, main_key: str) -> Keys:
    """A name or a function by itself is short for the `main_key`."""
    if isinstance(given, Mapping):
        return {key_spelling(key): value for key, value in given.items()}
    return {} if given is None else {main_key: given}


class PilotProcess(RosterProcess):
    """It draws for the fit's own roster, which no keys could describe in full."""

    @classmethod
    def takes(cls, keys: Mapping[str, Any]) -> bool:
        return isinstance(keys.get("data"), Pilot)

    @property
    def pilot(self) -> Pilot:
        return self.data

    def allows(self, lam: float) -> bool:
        """The fit's own estimate may be outside the model's bounds, as the CMLE's can be."""
        return super().allows(lam) or lam == self.pilot.values[PEER_EFFECT.name]

    def load(self) -> Dataset:
        return load(self.pilot.frame)

    def whole_frame(self, source: object, data: Dataset) -> pd.DataFrame:
        return self.pilot.frame

    def parse(self, text: str, data: Dataset) -> Formula:
        """The fit's formula came from Python or from the command line, and so may run code."""
        return Formula.parse(text, data, safe=text != self.formula)

    @cached_property
    def example(self) -> Roster:
        return self.pilot.roster

    @property
    def true_model(self) -> TrueModel:
        violations = ("peer_mean: full",) if self.pilot.full_mean else ()
        return replace(super().true_model, violations=violations)

    def resolved(self, *, defaults: bool = True) -> Keys:
        model = {"peer_mean": "full"} if self.pilot.full_mean else {}
        return super().resolved(defaults=defaults) | model

    def viewer(self, estimator: Estimator) -> Viewer:
        if self.example.has_unlisted and estimator.method != self.pilot.method:
            raise ConfigError(
                f"the fit's groups have members whom only '{self.pilot.method}' can count. For"
                " other estimators, start from a fit of the QMLE."
            )
        return super().viewer(estimator)

    def stream_key(self) -> int:
        """The draws must not turn on the last digit of an estimate."""
        keys: dict[str, Any] = {"full_mean": self.pilot.full_mean}
        if not self.error.is_normal:
            shape = self.error.model_copy(update={"variance": (1.0,), "size_ratio": 1.0})
            keys["error"] = shape.resolved()
        return stream_number(keys)

    @property
    def _by_group(self) -> dict[str, Floats]:
        """The fit's own variances, where the keys only average them and have not been replaced."""
        return {
            key: variances
            for key, variances in self.pilot.by_group.items()
            if list(self.distributions[key].variance) == self.pilot.variance_keys[key]["variance"]
            if not self.distributions[key].moves_with_size
        }

    def variances_of(self, roster: Roster) -> Variances:
        return super().variances_of(roster)._replace(**self._by_group)

    def truth(self) -> dict[str, float]:
        stems = [_STEMS[key] for key in self._by_group]
        truth = {name: one for name, one in super().truth().items() if stem_of(name) not in stems}
        return truth | {n: one for n, one in self.pilot.values.items() if stem_of(n) in stems}

    def describe_model(self) -> str:
        parts = [super().describe_model()]
        if self._by_group:
            parts.append("those variances are averages of the fit's, which differ between groups")
        if self.pilot.full_mean:
            parts.append("λ is the effect of the whole group's mean")
        return "; ".join(parts)

    def outcomes(
        self, streams: Streams, roster: Roster, resample: Grouping | None = None
    ) -> Floats:
        beta = {name: self.pilot.values.get(name, 0.0) for name in roster.controls} | self.beta
        variances = self.variances_of(roster)
        full_mean = self.pilot.full_mean
        return draw_outcomes(
            self, streams, roster, beta, variances, full_mean=full_mean, resample=resample
        )
