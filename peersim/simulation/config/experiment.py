"""An experiment as users give it, turned once into checked designs."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

from peersim.errors import ConfigError, PeersimError, PeersimWarning, suggest
from peersim.settings import KeyPath, key_spelling, listed
from peersim.simulation.config import yaml_file
from peersim.simulation.config.design import Design
from peersim.simulation.config.document import Document, from_python
from peersim.simulation.config.sweep import Sweep
from peersim.simulation.processes.function import names_function
from peersim.wording import option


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
        self._designs = tuple(_expand(document, {}, vet=True))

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
    vet: bool = True,
    only_samples: bool = False,
    defaults: Mapping[str, Any] | None = None,
    **overrides: Any,
) -> list[Design]:
    """Check one or more experiments, with the keys in `overrides` replaced unless they are None.

    `vet` refuses a design in which one of its estimators cannot work. `defaults` stand in for the
    keys that an experiment lacks. With `only_samples`, the estimators are left out.
    """
    given = {key: value for key, value in overrides.items() if value is not None}
    overrides = from_python(given, "the arguments").data
    designs: dict[str, Design] = {}
    for document in map(_document, listed(configs)):
        typed = set(map(key_spelling, document.data))
        lacking = {key: value for key, value in (defaults or {}).items() if key not in typed}
        for design in _expand(document, lacking | overrides, vet=vet, only_samples=only_samples):
            if designs.setdefault(design.name, design) is not design:
                raise ConfigError(
                    f"{document.name}: two designs are named '{design.name}'. Give each"
                    " experiment its own 'name'."
                )
    if not designs:
        raise ConfigError("There is no experiment to run.")
    for doubt in dict.fromkeys(doubt for one in designs.values() for doubt in one.doubts()):
        warnings.warn(doubt, PeersimWarning, stacklevel=3)
    return list(designs.values())


def choose_name(names: Sequence[str], wanted: str | None) -> str:
    """Return the design's name that `--design` asks for; it may be left out if there is one."""
    if wanted is None and len(names) > 1:
        raise ConfigError(
            f"There are {len(names)} designs: name one with {option('design')}."
            f" {suggest('', names)}"
        )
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
    document = yaml_file.read(Path(config))
    if "name" not in map(key_spelling, document.data):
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
    document: Document, overrides: Mapping[str, Any], *, vet: bool, only_samples: bool = False
) -> Iterator[Design]:
    sweep = Sweep(document)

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
            if vet:
                design.vet()
        except PeersimError as error:
            raise type(error)(f"{where}: {error}") from None
        yield design.model_copy(update={"name": name, "family": design.name, "swept": swept})
