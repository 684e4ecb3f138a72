"""The experiment that a fit gives: its own members, with outcomes drawn from its estimates."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from peersim.errors import ConfigError, PeersimError
from peersim.estimators import Estimator
from peersim.formula import Formula
from peersim.model.numerics.compiled import Floats
from peersim.parameters import ERROR_VARIANCE, GROUP_VARIANCE, PEER_EFFECT, stem_of
from peersim.readers import Dataset, load
from peersim.sample.roster import Grouping, Roster
from peersim.settings import InvalidKeyError, key_spelling, listed, spelling
from peersim.simulation.distributions import RESIDUALS
from peersim.simulation.processes.base import Viewer, stream_number
from peersim.simulation.processes.formula import draw_outcomes
from peersim.simulation.processes.population import Variances
from peersim.simulation.processes.roster import RosterProcess
from peersim.simulation.processes.streams import Streams

_STEMS = {"group_effect": GROUP_VARIANCE, "error": ERROR_VARIANCE}


@dataclass(frozen=True, eq=False)
class Pilot:
    """What an experiment keeps of a fit. It stands for the key `data`, and is never stored."""

    frame: pd.DataFrame  # a row for each member
    roster: Roster  # of that frame, with a plain column as its outcome
    method: str  # of the fit's estimator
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

    @property
    def has_unlisted(self) -> bool:
        """Whether its groups have members who are only counted."""
        return bool(self.roster.size.sum() > len(self.roster))

    def completed(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """One design's keys, with the fit's estimates for all that they leave out."""
        keys = dict(given)
        if isinstance(beta := keys.get("beta") or {}, Mapping):
            keys["beta"] = {term: self.values[term] for term in self._terms_in(keys)} | dict(beta)
        for key, shape in {"group_effect": "normal", "error": RESIDUALS}.items():
            own = _as_mapping(keys.get(key))
            keys[key] = {"distribution": shape} | self.variance_keys[key] | own
        if spelling(str(keys["error"]["distribution"])) == RESIDUALS:
            keys["error"][RESIDUALS] = self.residuals

        keys["group"] = listed(keys.get("group"))
        changed = [key for key, own in self.model_keys.items() if _differ(keys.get(key), own)]
        changed += ["variables"] if keys.get("variables") else []
        if not changed:
            return keys
        self._require_ordinary(changed[0], given)
        return keys | {"data": self.frame} if keys.get("data") is self else keys

    def _terms_in(self, keys: Mapping[str, Any]) -> list[str]:
        """The terms that have an estimate, less any that another formula leaves out."""
        terms = {name: term for name, term in self.roster.terms.items() if name in self.values}
        if keys.get("formula") != self.roster.formula.text:
            with suppress(PeersimError, TypeError):  # The process says what is wrong.
                drawn = dict.fromkeys(keys.get("variables") or (), np.zeros(len(self.frame)))
                data = load(self.frame).with_columns(drawn)
                other = Formula.parse(keys["formula"], data, safe=True)
                return [name for name, term in terms.items() if other.has(term.expressions)]
        return list(terms)

    def _require_ordinary(self, changed: str, given: Mapping[str, Any]) -> None:
        """Refuse to draw other members or terms from a model that only this roster can hold."""
        if self.full_mean or self.has_unlisted:
            model = "the full mean" if self.full_mean else "members who are only counted"
            problem = (
                f"cannot be replaced: the fit's model has {model}. Start from a fit of the QMLE"
            )
            raise InvalidKeyError(problem, changed)
        for key in self.by_group:
            if "variance" not in _as_mapping(given.get(key)):
                problem = f"needs a 'variance' to go with '{changed}': 'size_ratio' cannot say how"
                raise InvalidKeyError(f"{problem} the fit's variances move", key)


def _differ(given: Any, own: Any) -> bool:
    return type(given) is not type(own) or given != own


def _as_mapping(distribution: Any) -> dict[str, Any]:
    if isinstance(distribution, Mapping):
        return {key_spelling(key): value for key, value in distribution.items()}
    return {} if distribution is None else {"distribution": distribution}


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

    def viewer(self, estimator: Estimator) -> Viewer:
        if self.pilot.has_unlisted and estimator.method != self.pilot.method:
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
