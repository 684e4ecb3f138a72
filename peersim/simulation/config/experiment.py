"""An experiment as users give it, turned once into checked designs."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self

from peersim.errors import ConfigError, PeersimError, PeersimWarning, suggest
from peersim.settings import KeyPath, key_spelling, listed, parse
from peersim.simulation.config import yaml_file
from peersim.simulation.config.design import Design
from peersim.simulation.config.document import Document, from_python
from peersim.simulation.config.sweep import Sweep
from peersim.simulation.processes.population import doubts_about_laws, vet


class Variant(NamedTuple):
    """A design, and its place in its experiment's sweep."""

    design: Design
    family: str  # the experiment's name
    swept: dict[str, str]  # each swept key's value, as text


class Experiment:
    """A checked experiment. The keywords are the experiment file's keys, with `lambda_`."""

    def __init__(self, **keys: Any) -> None:
        self._check(from_python(keys))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read and check an experiment file."""
        experiment = cls.__new__(cls)
        experiment._check(_document(Path(path)))
        return experiment

    def _check(self, document: Document) -> None:
        self._document = document
        self._variants = tuple(_expand(document, {}))

    @property
    def designs(self) -> list[str]:
        """The names of its designs: one, or one for each combination of a sweep."""
        return [variant.design.name for variant in self._variants]

    def __repr__(self) -> str:
        return f"<Experiment {self._variants[0].family}: {len(self._variants)} design(s)>"


Config = str | os.PathLike[str] | Mapping[str, Any] | Experiment


def variants_of(configs: Config | Sequence[Config], **overrides: Any) -> list[Variant]:
    """Check one or more experiments, with the keys in `overrides` replaced unless they are None."""
    given = {key: value for key, value in overrides.items() if value is not None}
    overrides = from_python(given, "the arguments").data
    variants: dict[str, Variant] = {}
    for document in map(_document, listed(configs)):
        for variant in _expand(document, overrides):
            if variants.setdefault(variant.design.name, variant) is not variant:
                raise ConfigError(
                    f"{document.name}: two designs are named '{variant.design.name}'. Give each"
                    " experiment its own 'name'."
                )
    if not variants:
        raise ConfigError("There is no experiment to run.")
    doubts = (doubt for one in variants.values() for doubt in doubts_about_laws(one.design))
    for doubt in dict.fromkeys(doubts):
        warnings.warn(doubt, PeersimWarning, stacklevel=3)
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


def _document(config: Config) -> Document:
    if isinstance(config, Experiment):
        return config._document
    if isinstance(config, Mapping):
        return from_python(config)
    if not isinstance(config, str | os.PathLike):
        raise ConfigError(
            f"An experiment is a path, a mapping or an Experiment, not {type(config).__name__}."
        )
    document = yaml_file.read(Path(config))
    if "name" not in map(key_spelling, document.data):
        document.data["name"] = Path(config).stem
    return document


def _expand(document: Document, overrides: Mapping[str, Any]) -> Iterator[Variant]:
    sweep = Sweep(document)

    def locate(path: KeyPath) -> str:
        return "" if path and path[0] in overrides else sweep.locate(path)

    for data, swept in sweep.combinations(overrides):
        design = parse(Design, data, locate)
        family, where = design.name, document.name
        if swept:
            name = f"{family}[{','.join(f'{key}={text}' for key, text in swept.items())}]"
            design, where = design.model_copy(update={"name": name}), f"{where}, design {name}"
        try:
            vet(design)
        except PeersimError as error:
            raise type(error)(f"{where}: {error}") from None
        yield Variant(design, family, swept)
