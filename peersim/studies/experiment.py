"""An experiment that is checked in full, with its tables and plots, and is yet to be run."""

from pathlib import Path
from typing import Any, Self

from peersim.simulation.config.document import Document, from_python
from peersim.simulation.config.experiment import FilePath, HasDocument, documents_of, expand
from peersim.studies.reports import asking


class Experiment(HasDocument):
    """A checked experiment: how samples are drawn, and which estimators are run on them.

    Parameters
    ----------
    **keys
        The keys of an experiment file, with `lambda_` for `lambda`. Besides `lambda_`, drawn
        groups need `groups` and `group_size`, and your own need `data`, `formula` and `group`.
        docs/experiment-file.md lists the rest.

    Raises
    ------
    ConfigError
        If a key is not valid, an estimator cannot work in the design, or a table or a plot could
        not be filled.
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
    def load(cls, path: FilePath, *, functions: FilePath | None = None) -> Self:
        """Read and check an experiment file.

        Parameters
        ----------
        path : path
            A YAML file. Its stem names the design, unless it has a `name`.
        functions : path, optional
            As for `run`.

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
        (document,) = documents_of(Path(path), functions)
        return cls._of(document)

    @classmethod
    def _of(cls, document: Document) -> Self:
        experiment = cls.__new__(cls)
        experiment._check(document)
        return experiment

    def _check(self, document: Document) -> None:
        self._document = document
        self._designs = tuple(expand(document, {}, {}))
        asking.of_experiment(document, self._designs)

    @property
    def designs(self) -> list[str]:
        """The names of its designs: one, or one for each case at each point of a sweep."""
        return [design.name for design in self._designs]

    def __repr__(self) -> str:
        return f"<Experiment {self._designs[0].family}: {len(self._designs)} design(s)>"
