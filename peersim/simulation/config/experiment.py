"""An experiment as users give it, with its cases and its sweep expanded into checked designs."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from peersim.errors import ConfigError, PeersimError, PeersimWarning, suggest
from peersim.formula.terms import Term
from peersim.plugins import HOW_TO_NAME, FunctionsFile, offering
from peersim.settings import InvalidKeyError, key_spelling, listed, locating
from peersim.simulation.config.conditions import Condition, Conditions
from peersim.simulation.config.design import Design, standard_keys
from peersim.simulation.config.document import Document, from_file, from_python
from peersim.simulation.processes.formula import FormulaProcess
from peersim.simulation.processes.function import names_function
from peersim.wording import option

FilePath = str | os.PathLike[str]


class HasDocument:
    """The base of `peersim.Experiment`, which lies above this layer as it checks tables too."""

    _document: Document


Config = FilePath | Mapping[str, Any] | HasDocument


def documents_of(
    configs: Config | Sequence[Config], functions: FilePath | None, *, is_stored: bool = False
) -> list[Document]:
    """Read one or more experiments, which may name the functions of a Python file."""
    documents = list(map(_document, listed(configs)))
    if functions is None:
        return documents
    file = replace(FunctionsFile.load(functions), is_for_stored_run=is_stored)
    return [replace(document, functions=file) for document in documents]


def designs_of(configs: Config | Sequence[Config | Document], **options: Any) -> list[Design]:
    """The designs of one or more experiments, in one list. `options` go to `designs_of_each`."""
    return [design for own in designs_of_each(configs, **options) for design in own]


def designs_of_each(
    configs: Config | Sequence[Config | Document],
    *,
    check_estimators: bool = True,
    only_samples: bool = False,
    defaults: Mapping[str, Any] | None = None,
    **overrides: Any,
) -> list[list[Design]]:
    """Check one or more experiments, with the keys in `overrides` replaced unless they are None.

    `check_estimators` refuses a design in which an estimator cannot work. `defaults` stand in for
    the keys that an experiment lacks. With `only_samples`, the estimators are left out.
    """
    given = {key: value for key, value in overrides.items() if value is not None}
    overrides = from_python(given, "the arguments").data
    designs: dict[str, Design] = {}
    each = []
    for document in map(_document, listed(configs)):
        each.append(expand(document, overrides, defaults or {}, check_estimators, only_samples))
        for design in each[-1]:
            if designs.setdefault(design.name, design) is not design:
                raise ConfigError(
                    f"{document.name}: two designs are named '{design.name}'. Give each"
                    " experiment its own 'name'."
                )
    if not designs:
        raise ConfigError("There is no experiment to run.")
    for message in dict.fromkeys(text for one in designs.values() for text in one.warnings()):
        warnings.warn(message, PeersimWarning, stacklevel=3)
    return each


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


def _document(config: Config | Document) -> Document:
    if isinstance(config, Document):
        return config
    if isinstance(config, HasDocument):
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
            is_file = os.path.isfile(path)  # noqa: PTH113
            if is_file or not names_function(value):
                keys[key] = path
                if not is_file and isinstance(value, str) and value.isidentifier():
                    problem = f"cannot be '{value:.60}': there is no such file. {HOW_TO_NAME}"
                    raise InvalidKeyError(problem, key)
    return keys


def expand(
    document: Document,
    overrides: Mapping[str, Any],
    defaults: Mapping[str, Any],
    check_estimators: bool = True,
    only_samples: bool = False,
) -> list[Design]:
    """Check each design of one experiment."""
    designs = []
    with offering(document.functions):
        for condition in Conditions(document).each(overrides, defaults):
            try:
                designs.append(_design(condition, check_estimators, only_samples))
            except PeersimError as error:
                if not condition.in_case:
                    raise
                raise type(error)(f"{error}{condition.in_case}") from None
    return designs


def _terms(condition: Condition, keys: Mapping[str, Any]) -> list[Term]:
    """Those of the true model that these keys give."""
    keys = {key: keys[key] for key in keys if key != "beta"}
    process = Design.of(keys, condition.locate, only_samples=True).process
    return list(process.example.terms.values()) if isinstance(process, FormulaProcess) else []


def _design(condition: Condition, check_estimators: bool, only_samples: bool) -> Design:
    with locating(condition.locate):
        keys = _with_full_path(condition.keys, condition.document.folder)
        if pilot := condition.document.pilot:
            keys = pilot.completed(standard_keys(keys), partial(_terms, condition))
    design = Design.of(keys, condition.locate, only_samples=only_samples)
    swept = condition.swept
    name = design.name
    in_design = ""
    if swept:
        name += f"[{','.join(f'{key}={text}' for key, text in swept.items())}]"
        in_design = f"design {name}: "
    if check_estimators:
        with locating(condition.locate):
            design.require_feasible(lambda path: condition.locate(path) + in_design)
            design.require_reported_names()
    return design.model_copy(update={"name": name, "family": design.name, "swept": swept})
