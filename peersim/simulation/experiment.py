"""An experiment as users give it, turned once into checked designs."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple, Self

from peersim.errors import ConfigError, PeersimError, suggest
from peersim.settings import KeyPath, listed, parse, spelling
from peersim.simulation import limits, yaml_file
from peersim.simulation.design import Design
from peersim.simulation.population import vet, warn_about_laws

_NOT_SWEPT = {
    "name": "the designs are named after their values",
    "groups": "give 'groups' a list instead",
    "estimators": "list them all under 'estimators' instead",
}


class Variant(NamedTuple):
    """A design, and its place in its experiment's sweep."""

    design: Design
    family: str  # the experiment's name
    swept: dict[str, str]  # each swept key's value, as text


class Experiment:
    """A checked experiment. The keywords are the experiment file's keys, with `lambda_`."""

    def __init__(self, **keys: Any) -> None:
        self._setup(yaml_file.Document("the experiment", keys), {})

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read and check an experiment file."""
        return cls._from(_read(Path(path)), {})

    @classmethod
    def _from(cls, document: yaml_file.Document, overrides: Mapping[str, Any]) -> Self:
        experiment = cls.__new__(cls)
        experiment._setup(document, overrides)
        return experiment

    def _setup(self, document: yaml_file.Document, overrides: Mapping[str, Any]) -> None:
        self._document = document
        self._variants = tuple(_expand(document, overrides))

    @property
    def designs(self) -> list[str]:
        """The names of its designs: one, or one for each combination of a sweep."""
        return [variant.design.name for variant in self._variants]

    def __repr__(self) -> str:
        return f"<Experiment {self._variants[0].family}: {len(self._variants)} design(s)>"


Config = str | os.PathLike[str] | Mapping[str, Any] | Experiment


def variants_of(configs: Config | Sequence[Config], **overrides: Any) -> list[Variant]:
    """Check one or more experiments, with the keys in `overrides` replaced unless they are None."""
    overrides = {key: value for key, value in overrides.items() if value is not None}
    variants: dict[str, Variant] = {}
    for config in listed(configs):
        if isinstance(config, Experiment):
            document = config._document
        elif isinstance(config, Mapping):
            document = yaml_file.Document("the experiment", config)
        elif isinstance(config, str | os.PathLike):
            document = _read(Path(config))
        else:
            raise ConfigError(
                f"An experiment is a path, a mapping or an Experiment, not {type(config).__name__}."
            )
        for variant in _expand(document, overrides):
            if variants.setdefault(variant.design.name, variant) is not variant:
                raise ConfigError(
                    f"{document.name}: two designs are named '{variant.design.name}'. Give each"
                    " experiment its own 'name', and each swept value once."
                )
    if not variants:
        raise ConfigError("There is no experiment to run.")
    return list(variants.values())


def choose_name(names: Sequence[str], wanted: str | None) -> str:
    """Return the design's name that `--design` asks for; it may be left out if there is one."""
    if wanted is None and len(names) > 1:
        raise ConfigError(
            f"There are {len(names)} designs: name one with --design. {suggest('', names)}"
        )
    if wanted is not None and wanted not in names:
        raise ConfigError(f"There is no design '{wanted}'. {suggest(wanted, names)}")
    return wanted or names[0]


def choose_design(variants: Sequence[Variant], wanted: str | None) -> Design:
    designs = {variant.design.name: variant.design for variant in variants}
    return designs[choose_name(list(designs), wanted)]


def _read(path: Path) -> yaml_file.Document:
    document = yaml_file.read(path)
    if "name" not in map(spelling, document.data):
        document.data["name"] = path.stem
    return document


def _expand(document: yaml_file.Document, overrides: Mapping[str, Any]) -> Iterator[Variant]:
    base = {key: value for key, value in document.data.items() if spelling(key) != "sweep"}
    sweep = _check_sweep(document)
    for key, value in overrides.items():
        if key in sweep:
            raise ConfigError(
                f"{document.locate(('sweep', key))}'{key}' is swept, so cannot be set."
            )
        base = _with(base, [key], value)

    def locate(path: KeyPath) -> str:
        if path and path[0] in overrides:
            return ""
        dotted = ".".join(spelling(part) for part in path if isinstance(part, str))
        swept = [key for key in sweep if f"{dotted}.".startswith(f"{key}.")]
        return document.locate(("sweep", swept[0]) if swept else path)

    for values in product(*sweep.values()):
        data = base
        for key, value in zip(sweep, values, strict=True):
            data = _with(data, key.split("."), value)
        design = parse(Design, data, locate)
        family = design.name
        swept = {key: _text(value) for key, value in zip(sweep, values, strict=True)}
        if swept:
            name = f"{family}[{','.join(f'{key}={text}' for key, text in swept.items())}]"
            design = design.model_copy(update={"name": name})
        try:
            vet(design)
        except PeersimError as error:
            which = f", design {design.name}" if swept else ""
            raise type(error)(f"{document.name}{which}: {error}") from None
        warn_about_laws(design)
        yield Variant(design, family, swept)


def _check_sweep(document: yaml_file.Document) -> dict[str, list[Any]]:
    given = next((value for key, value in document.data.items() if spelling(key) == "sweep"), None)
    if not isinstance(given or {}, Mapping):
        raise ConfigError(
            f"{document.locate(('sweep',))}'sweep' must give each key a list of values, such as"
            " {lambda: [0, 0.5]}."
        )
    sweep = {}
    for typed, values in (given or {}).items():
        key, where = spelling(str(typed)).rstrip("_"), document.locate(("sweep", typed))
        top = key.split(".")[0]
        if top not in Design.key_types():
            raise ConfigError(f"{where}'{typed}' is not a key. {suggest(top, Design.key_types())}")
        if top in _NOT_SWEPT:
            raise ConfigError(f"{where}'{top}' cannot be swept: {_NOT_SWEPT[top]}.")
        if key.count(".") >= limits.CONFIG_DEPTH or not listed(values):
            raise ConfigError(
                f"{where}'{typed:.60}' must be a design's key, with a list of values."
            )
        sweep[key] = listed(values)
    if (count := math.prod(map(len, sweep.values()))) > limits.DESIGNS:
        size = f"{count:,}" if count < 1e15 else "over 10^15"
        raise ConfigError(
            f"{document.locate(('sweep',))}'sweep' makes {size} designs; the limit is"
            f" {limits.DESIGNS:,}."
        )
    for key in sweep:
        if inner := [
            other for other in list(sweep)[: list(sweep).index(key)] if other.startswith(f"{key}.")
        ]:
            raise ConfigError(
                f"{document.locate(('sweep', key))}'{key}' would undo '{inner[0]}': put it first."
            )
    return sweep


def _with(data: Any, path: Sequence[str], value: Any) -> Any:
    """Return a copy of nested mappings with `value` at `path`."""
    if not path:
        return value
    if not isinstance(data, Mapping):
        data = {} if data is None else {"distribution": data}  # the short form, `error: normal`
    key = next((key for key in data if spelling(str(key)).rstrip("_") == path[0]), path[0])
    return {**data, key: _with(data.get(key), path[1:], value)}


def _text(value: Any) -> str:
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{key}: {_text(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_text, value)) + "]"
    return getattr(value, "__name__", str(value))
