"""An experiment as users give it, with its `sweep` expanded into checked designs."""

import math
import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NoReturn, Self

from peersim.errors import ConfigError, PeersimError, PeersimWarning, suggest
from peersim.plugins import function_name
from peersim.settings import KeyPath, key_spelling, listed
from peersim.simulation import limits
from peersim.simulation.config.design import NOT_OF_A_DESIGN, Design, offered_keys, standard_keys
from peersim.simulation.config.document import Document, from_file, from_python
from peersim.simulation.processes.function import names_function
from peersim.wording import named, option

_NOT_SWEPT = {
    "name": "the designs are named after their values",
    "groups": "give 'groups' a list instead",
    "estimators": "list them all under 'estimators' instead",
}
_SHORT_FOR = {"data": "process"}


class Experiment:
    """A checked experiment: how samples are drawn, and which estimators are run on them.

    Parameters
    ----------
    **keys
        The keys of an experiment file, with `lambda_` for `lambda`. The paper's design needs
        `groups`, `group_size` and `lambda_`; a design of your own needs `data`, `formula`,
        `group` and `lambda_`. docs/experiment-file.md lists the rest.

    Raises
    ------
    ConfigError
        If a key is not valid, or an estimator cannot work in the design.
    IdentificationError
        If the design's groups cannot tell λ from the other parameters.

    Examples
    --------
    >>> import peersim
    >>> experiment = peersim.Experiment(
    ...     name="teams",
    ...     data=peersim.example_data(),
    ...     formula="score ~ baseline + peer(baseline) | school",
    ...     group="team",
    ...     lambda_=0.3,
    ...     sweep={"beta.baseline": [0, 1]},
    ... )
    >>> experiment.designs
    ['teams[beta.baseline=0]', 'teams[beta.baseline=1]']
    """

    def __init__(self, **keys: Any) -> None:
        self._check(from_python(keys))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read and check an experiment file.

        Parameters
        ----------
        path : path
            A YAML file. Its stem names the design, unless it has a `name`.

        Returns
        -------
        Experiment

        Examples
        --------
        >>> import pathlib, peersim
        >>> keys = "{groups: 50, group_size: {distribution: fixed, size: 4}, lambda: 0.3}"
        >>> _ = pathlib.Path("fours.yaml").write_text(keys)
        >>> peersim.Experiment.load("fours.yaml").designs
        ['fours']
        """
        experiment = cls.__new__(cls)
        experiment._check(_document(Path(path)))
        return experiment

    def _check(self, document: Document) -> None:
        self._document = document
        self._designs = tuple(_expand(document, {}, check_estimators=True, only_samples=False))

    @property
    def designs(self) -> list[str]:
        """The names of its designs: one, or one for each combination of a sweep."""
        return [design.name for design in self._designs]

    def __repr__(self) -> str:
        return f"<Experiment {self._designs[0].family}: {len(self._designs)} design(s)>"


Config = str | os.PathLike[str] | Mapping[str, Any] | Experiment


def designs_of(
    configs: Config | Sequence[Config],
    *,
    check_estimators: bool = True,
    only_samples: bool = False,
    defaults: Mapping[str, Any] | None = None,
    **overrides: Any,
) -> list[Design]:
    """Check one or more experiments, with the keys in `overrides` replaced unless they are None.

    `check_estimators` refuses a design in which an estimator cannot work. `defaults` stand in for
    the keys that an experiment lacks. With `only_samples`, the estimators are left out.
    """
    given = {key: value for key, value in overrides.items() if value is not None}
    overrides = from_python(given, "the arguments").data
    designs: dict[str, Design] = {}
    for document in map(_document, listed(configs)):
        typed = standard_keys(document.data)
        keys = {key: value for key, value in (defaults or {}).items() if key not in typed}
        for design in _expand(document, keys | overrides, check_estimators, only_samples):
            if designs.setdefault(design.name, design) is not design:
                raise ConfigError(
                    f"{document.name}: two designs are named '{design.name}'. Give each"
                    " experiment its own 'name'."
                )
    if not designs:
        raise ConfigError("There is no experiment to run.")
    for message in dict.fromkeys(text for one in designs.values() for text in one.warnings()):
        warnings.warn(message, PeersimWarning, stacklevel=3)
    return list(designs.values())


def choose_name(names: Sequence[str], wanted: str | None) -> str:
    """Return the design's name that `--design` asks for; it may be left out if there is one."""
    if wanted is None and len(names) > 1:
        remedy = f"name one with {option('design')}. {suggest('', names)}"
        raise ConfigError(f"There are {len(names)} designs: {remedy}")
    if wanted is not None and wanted not in names:
        raise ConfigError(f"There is no design '{wanted}'. {suggest(wanted, names)}")
    return wanted or names[0]


def choose_design(designs: Sequence[Design], wanted: str | None) -> Design:
    by_name = {design.name: design for design in designs}
    return by_name[choose_name(list(by_name), wanted)]


def _document(config: Config) -> Document:
    if isinstance(config, Experiment):
        return config._document
    if isinstance(config, Mapping):
        return from_python(config)
    if not isinstance(config, str | os.PathLike):
        raise ConfigError(
            f"An experiment is a path, a mapping or an Experiment, not {type(config).__name__}."
        )
    document = from_file(Path(config))
    if "name" not in standard_keys(document.data):
        document.data["name"] = Path(config).stem
    return document


def _with_full_path(keys: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """A data file is looked for from `folder`, and wins over a registered function of its name."""
    keys = dict(keys)
    for key, value in keys.items():
        if key_spelling(key) == "data" and isinstance(value, str | os.PathLike):
            path = folder / os.path.expanduser(value)  # noqa: PTH111  (Path's own can raise.)
            if os.path.isfile(path) or not names_function(value):  # noqa: PTH113
                keys[key] = path
    return keys


def _expand(
    document: Document, overrides: Mapping[str, Any], check_estimators: bool, only_samples: bool
) -> Iterator[Design]:
    sweep = _Sweep(document)

    def locate(path: KeyPath) -> str:
        return "" if path and path[0] in overrides else sweep.locate(path)

    for data, swept in sweep.combinations(overrides):
        keys = _with_full_path(data, document.folder)
        design = Design.of(keys, locate, only_samples=only_samples)
        where = document.name
        name = design.name
        if swept:
            name += f"[{','.join(f'{key}={text}' for key, text in swept.items())}]"
            where += f", design {name}"
        try:
            if check_estimators:
                design.require_feasible()
        except PeersimError as error:
            raise type(error)(f"{where}: {error}") from None
        yield design.model_copy(update={"name": name, "family": design.name, "swept": swept})


class _Sweep:
    """The checked sweep of a document. Without one, there is a single, empty combination."""

    def __init__(self, document: Document) -> None:
        self._document = document
        self.base = {k: v for k, v in document.data.items() if key_spelling(k) != "sweep"}
        self.values: dict[str, dict[str, Any]] = {}  # by dotted key, and then by their text
        given = next((v for k, v in document.data.items() if k not in self.base), None) or {}
        if not isinstance(given, Mapping):
            self.refuse("'sweep' must give each key a list of values, such as {lambda: [0, 0.5]}.")
        offered = offered_keys({**dict.fromkeys(given), **self.base})
        self._keys = [key for key in offered if key not in NOT_OF_A_DESIGN]
        for typed, values in given.items():
            self._add(".".join(_path(str(typed))), listed(values))
        count = math.prod(map(len, self.values.values()))
        if count > limits.DESIGNS:
            size = f"{count:,}" if count < 1e15 else "over 10^15"
            self.refuse(f"'sweep' makes {size} designs; the limit is {limits.DESIGNS:,}.")

    def _add(self, key: str, values: list[Any]) -> None:
        top = key.split(".")[0]
        if top not in self._keys:
            hint = suggest(top, (name for name in self._keys if name not in _NOT_SWEPT))
            self.refuse(f"'{key:.60}' is not a key that can be swept. {hint}", key)
        if top in _NOT_SWEPT:
            self.refuse(f"'{top}' cannot be swept: {_NOT_SWEPT[top]}.", key)
        if key.count(".") >= limits.CONFIG_DEPTH or not values:
            self.refuse(f"'{key:.60}' must be a design's key, with a list of values.", key)
        by_text = dict(zip(_texts(key, values), values, strict=True))
        if len(by_text) < len(values):
            self.refuse(f"'{key}' must list each value once, and functions by distinct names.", key)
        for earlier in self.values:
            if _is_within(earlier, key):
                self.refuse(f"'{key}' would undo '{earlier}': put it first.", key)
        self.values[key] = by_text

    def refuse(self, message: str, *key: str) -> NoReturn:
        raise ConfigError(f"{self._document.locate(('sweep', *key))}{message}")

    def combinations(self, overrides: Mapping[str, Any]) -> Iterator[tuple[Any, dict[str, str]]]:
        """Yield each design's keys, and its swept values as text."""
        for key in overrides.keys() & self.values.keys():
            self.refuse(f"{named(key)} is swept, so cannot be set as well.", key)
        for texts in product(*self.values.values()):
            swept = dict(zip(self.values, texts, strict=True))
            chosen = {key: self.values[key][text] for key, text in swept.items()}
            data = self.base
            for key, value in {**overrides, **chosen}.items():
                data = _with(data, _path(key), value)
            yield data, swept

    def locate(self, path: KeyPath) -> str:
        """Say where a design's key got its value: in the sweep, or outside it."""
        dotted = ".".join(key_spelling(part) for part in path if isinstance(part, str))
        swept = [key for key in self.values if _is_within(dotted, key_spelling(key))]
        return self._document.locate(("sweep", swept[-1]) if swept else path)


def _path(key: str) -> list[str]:
    """The parts of a dotted key. What follows `beta.` is a term's name, and is kept as typed."""
    top, _, term = key.partition(".")
    if key_spelling(top) in ("beta", "nulls") and term:
        return [key_spelling(top), term.strip()]
    return key_spelling(key).split(".")


def _is_within(inner: str, outer: str) -> bool:
    return f"{inner}.".startswith(f"{outer}.")


def _with(data: Any, path: Sequence[str], value: Any, within: str = "") -> Any:
    """Return a copy of nested mappings with `value` at `path`."""
    if not path:
        return value
    if not isinstance(data, Mapping):  # the short form, as in `error: normal`
        data = {} if data is None else {_SHORT_FOR.get(within, "distribution"): data}
    key = path[0]
    if within not in ("beta", "nulls"):
        key = next((typed for typed in data if key_spelling(typed) == key), key)
    return {**data, key: _with(data.get(key), path[1:], value, path[0])}


def _texts(key: str, values: list[Any]) -> list[str]:
    """How the designs' names give a key's values. Rows of data go by their kind and place."""
    top, *inner = _path(key)
    is_column = len(inner) == 1 and inner[0] not in ("process", "options")
    texts = []
    for place, value in enumerate(values, start=1):
        is_table = isinstance(value, Mapping) or hasattr(value, "columns")
        is_rows = top == "data" and (is_column or (not inner and is_table))
        kind = function_name(value) if place == 1 else f"{function_name(value)} {place}"
        texts.append(kind if is_rows and not names_function(value) else _text(value))
    return texts


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(_text, value)) + "]"
    if isinstance(value, float):
        return str(float(f"{value:.12g}"))  # 3 × 0.1 is named 0.3.
    if callable(value) or hasattr(value, "columns"):  # A name must hold no rows of a frame.
        return function_name(value)
    return str(value)
