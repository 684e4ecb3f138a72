"""The dimensions of a study's figures: their values, how users write those, and their words."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from peersim.errors import suggest
from peersim.formula.stored_names import stored_label
from peersim.output import Text
from peersim.output.symbols import symbol_of
from peersim.output.table import plain
from peersim.plugins import is_function
from peersim.settings import InvalidKeyError, as_typed, key_spelling, listed, spelling
from peersim.simulation.config.conditions import CASE, value_text
from peersim.simulation.distributions import distribution_from, variable_from
from peersim.simulation.sizes import sizes_from
from peersim.simulation.statistics import Statistic
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import Series, estimator_label, swept_keys
from peersim.wording import counted

GROUPS = "Number of groups"

# A value of one of these speaks for itself. That of a swept key needs the key's name beside it.
_NAMED = ("design", CASE, "estimator", "parameter", "statistic")
# In a swept key, these parts only lead to a name of the user's.
_LEADING = ("variables.", "data.options.")
_IN_WORDS = {
    "groups": GROUPS,
    "null_lambda": "Tested λ",
    "beta": "Coefficients",
    "nulls": "Tested values",
}
_OF_A_TERM = {"beta": "Coefficient of", "nulls": "Tested value of"}


class Entry(NamedTuple):
    """One figure of a study. Before the run it has no value."""

    design: DesignRecord
    groups: int
    estimator: str
    parameter: str
    statistic: str
    value: float = math.nan
    mcse: float = math.nan

    @property
    def series(self) -> Series:
        return Series(self.design.name, self.estimator, self.parameter)

    def at(self, dimension: str) -> str:
        """Its value of a dimension, which is empty for a key that its design does not sweep."""
        if dimension == "design":
            return self.design.name
        if dimension in ("groups", "estimator", "parameter", "statistic"):
            return str(getattr(self, dimension))
        return self.design.swept.get(dimension, "")

    def along(self, dimensions: Sequence[str]) -> tuple[str, ...]:
        return tuple(map(self.at, dimensions))


class Dimensions:
    """The dimensions of some designs' figures, each with its values in the order of the run.

    With `has_other_parameters`, there may be more than are known, as a function's are at first.
    """

    def __init__(
        self,
        designs: Sequence[DesignRecord],
        parameters: Sequence[str],
        statistics: Mapping[str, Statistic],
        has_other_parameters: bool,
    ) -> None:
        self.designs = designs
        self.statistics = statistics
        self.swept = swept_keys(designs)
        values = {
            **{key: [one.swept.get(key, "") for one in designs] for key in self.swept},
            "groups": [str(n) for n in sorted({n for one in designs for n in one.groups})],
            "estimator": [name for one in designs for name in one.estimators],
            "parameter": parameters,
            "statistic": statistics,
            "design": [one.name for one in designs],
        }
        self.values = {name: list(dict.fromkeys(own)) for name, own in values.items()}
        self._has_other_parameters = has_other_parameters
        self.names: dict[str, str] = {}  # words for dimensions, in place of the usual ones ...
        self._words: dict[tuple[str, str], str] = {}  # ... and for their values
        self._settings = {key: _settings(designs, key) for key in self.swept}
        self._described = {key: _described(key, own) for key, own in self._settings.items()}

    # How users write them

    def find(self, typed: str, *path: str | int) -> str:
        """The dimension that a user means. `path` leads to the key that has it."""
        if found := self._dimension(typed):
            return found
        problem = f"has '{typed:.60}', which is no dimension here. {suggest(typed, self.values)}"
        raise InvalidKeyError(problem, *path)

    def _dimension(self, typed: str) -> str | None:
        return next((one for one in (typed, key_spelling(typed)) if one in self.values), None)

    def pick(self, dimension: str, typed: Any, *path: str | int) -> list[str]:
        """The values that a user means by one or a list of them, in that order."""
        items = listed(typed)
        found = [self.matching(dimension, item) for item in items]
        picked = [value for own in found for value in own]
        if picked and all(found) and len(set(picked)) == len(picked):
            return picked
        if isinstance(typed, list) and (whole := self.matching(dimension, typed)):
            return whole  # The list is itself a value, as of `error.variance`.
        if all(found):
            raise InvalidKeyError("must list one value or more, and each once", *path)
        index = found.index([])
        hint = suggest(value_text(items[index]), filter(None, self.values[dimension]))
        problem = f"has {as_typed(items[index])}, which is not a value of '{dimension}'. {hint}"
        raise InvalidKeyError(problem, *path, index)

    def matching(self, dimension: str, typed: Any) -> list[str]:
        """The values that `typed` names exactly, or else those that it describes."""
        text = value_text(typed)
        values = self.values[dimension]
        if text in values:
            return [text]
        if found := [value for value in values if _is_same(text, value)]:
            return found
        if dimension == "design":
            return [one.name for one in self.designs if one.family == text]
        settings = self._settings.get(dimension, {}) if dimension != CASE else {}
        if found := [value for value, own in settings.items() if _describes(typed, own)]:
            return found
        if found := [value for value in values if plain(self._own_words(dimension, value)) == text]:
            return found
        if dimension == "parameter":
            return [text] if self._has_other_parameters else []
        return [value for value in values if spelling(value) == spelling(text)]

    def label(self, labels: Mapping[str, Any]) -> None:
        """Take an author's words: for a dimension, for a value, or for one dimension's values."""
        for typed, words in sorted(labels.items(), key=lambda item: isinstance(item[1], Mapping)):
            if isinstance(words, Mapping):
                dimension = self.find(typed, "labels", typed)
                for value, own in words.items():
                    self._label([dimension], value, own, ("labels", typed, value))
            else:
                self._label(list(self.values), typed, words, ("labels", typed))

    def _label(self, among: Sequence[str], typed: str, words: Any, path: tuple[str, ...]) -> None:
        if isinstance(words, Mapping | list | bool) or words is None:
            raise InvalidKeyError(f"must be text (it is {as_typed(words)})", *path)
        named = self._dimension(typed) if len(among) > 1 else None
        if named:
            self.names[named] = str(words)
        found = {dimension: self.matching(dimension, typed) for dimension in among}
        if len(found.get("design", ())) > 1:  # A sweep's name is not that of each of its designs.
            del found["design"]
        for dimension, values in found.items():
            if len(values) > 1:
                problem = f"could be any of {', '.join(values[:3])}: write one in full, in quotes"
                raise InvalidKeyError(problem, *path)
            self._words |= {(dimension, value): str(words) for value in values}
        may_be_groups = "groups" in among and typed.isdecimal()  # Another run may have that many.
        if not (named or any(found.values()) or may_be_groups):
            known = [*among, *(value for one in among for value in self.values[one] if value)]
            raise InvalidKeyError(f"is no dimension or value here. {suggest(typed, known)}", *path)

    # How readers see them

    def name(self, dimension: str) -> Text:
        """A dimension in words, such as 'Variance of error' for `error.variance`."""
        if dimension in self.names:
            return self.names[dimension]
        if dimension in _IN_WORDS:
            return _IN_WORDS[dimension]
        top, _, term = dimension.partition(".")
        if top in _OF_A_TERM and term:
            return f"{_OF_A_TERM[top]} {term}"
        lead = next((lead for lead in _LEADING if dimension.startswith(lead)), "")
        parts = dimension.removeprefix(lead).split(".")
        words = " of ".join(reversed(parts)).replace("_", " ")
        keeps_case = len(parts[-1]) <= 2 or (lead and len(parts) == 1)
        return symbol_of(dimension) or (words if keeps_case else words[0].upper() + words[1:])

    def words(self, dimension: str, value: str) -> Text:
        """A value as it reads under its dimension's name."""
        if self.is_labelled(dimension, value):
            return self._words[dimension, value]
        return self._own_words(dimension, value)

    def is_labelled(self, dimension: str, value: str) -> bool:
        return (dimension, value) in self._words

    def _own_words(self, dimension: str, value: str) -> Text:
        match dimension:
            case "groups":
                return f"{int(value):,}"
            case "estimator":
                return estimator_label(value)
            case "parameter":
                terms = {name: own for (one, name), own in self._words.items() if one == dimension}
                return stored_label(value, terms)
            case "statistic":
                return self.statistics[value].label
        return self._described.get(dimension, {}).get(value, value)

    def phrase(self, dimension: str, value: str) -> Text:
        """A value as it reads alone, such as '200 groups' or 'λ = 0.3'."""
        words = self.words(dimension, value)
        is_number = number_in(plain(words)) is not None
        is_in_authors_words = self.is_labelled(dimension, value) and not is_number
        if dimension in _NAMED or not value or is_in_authors_words:
            return words
        if dimension == "groups" and dimension not in self.names:
            return counted([int(value)], "group")
        return self.name(dimension), " = " if is_number else ": ", words

    def needs_name(self, dimension: str) -> bool:
        return dimension not in _NAMED


def number_in(text: Any) -> float | None:
    """The finite number that some text is, if it is one."""
    with suppress(ValueError, OverflowError):
        number = float(str(text).replace("−", "-"))
        if math.isfinite(number):
            return number
    return None


def _is_same(typed: str, value: str) -> bool:
    """Whether two texts differ only in their spaces, or in how they write a number."""
    number = number_in(typed)
    if number is not None:
        return value_text(number) == value_text(number_in(value))
    return typed.replace(" ", "") == value.replace(" ", "")


def _describes(typed: Any, setting: Any) -> bool:
    """Whether all that a user wrote is true of a setting, which also has its defaults."""
    if isinstance(setting, Mapping):
        keys = typed if isinstance(typed, Mapping) else {"distribution": typed}
        own = {key: setting.get(key, setting.get(key_spelling(key))) for key in keys}
        return bool(keys) and all(_describes(keys[key], own[key]) for key in keys)
    if isinstance(setting, list):
        items = listed(typed)
        return len(items) == len(setting) and all(map(_describes, items, setting))
    text, own_text = value_text(typed), value_text(setting)
    return _is_same(text, own_text) or spelling(text) == spelling(own_text)


def _settings(designs: Sequence[DesignRecord], key: str) -> dict[str, Any]:
    """A swept key's values as the designs resolved them, by their text.

    A key inside one is left out if it differs among that value's designs, as where it is swept too.
    """

    def inside(config: Any, key: str) -> Any:
        if not isinstance(config, Mapping):
            return None
        top, _, rest = key.partition(".")
        return config[key] if key in config else inside(config.get(top), rest)

    settings: dict[str, Any] = {}
    for design in designs:
        if key in design.swept:
            own = inside(design.config, key)
            shared = settings.setdefault(design.swept[key], own)
            if isinstance(own, Mapping) and isinstance(shared, Mapping):
                same = {name: value for name, value in shared.items() if own.get(name) == value}
                settings[design.swept[key]] = same
    return settings


def _described(key: str, settings: Mapping[str, Any]) -> dict[str, str]:
    """Words for a swept key's values, by their text. There are none unless they all differ."""
    described = {text: _description(key, text, own) for text, own in settings.items()}
    return described if len(set(described.values())) == len(described) else {}


def _description(key: str, text: str, setting: Any) -> str:
    if not isinstance(setting, Mapping):
        return "none" if text == value_text(None) else text
    if "distribution" not in setting:
        return text.removeprefix("{").removesuffix("}").replace(": ", " = ")
    if _has_function(setting):  # Never look for a user's function.
        return text
    with suppress(ValueError):  # It may be of a later release.
        if key == "group_size":
            return sizes_from(setting).describe()
        if key not in ("error", "group_effect"):
            return variable_from(setting).describe_variable()
        distribution = distribution_from(setting, variance=1)
        is_scaled = "variance" in text or distribution.moves_with_size
        return distribution.describe_with_variance() if is_scaled else distribution.describe()
    return text


def _has_function(setting: Mapping[str, Any]) -> bool:
    return is_function(setting) or any(map(_has_function, setting.get("parts", ())))
