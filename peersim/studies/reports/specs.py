"""The keys of a table and of a plot, which are the same in YAML and in Python."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import BeforeValidator, Field, PrivateAttr, StrictBool, model_validator

from peersim.plugins import function_name, printable
from peersim.settings import (
    InvalidKeyError,
    KeyPath,
    Listed,
    Settings,
    Whole,
    key_spelling,
    listed,
    locating,
    parse,
)
from peersim.simulation import limits
from peersim.simulation.config.conditions import value_text
from peersim.simulation.config.design import standard_keys
from peersim.simulation.config.document import Document, from_python

MOST_DECIMALS = 9
SELECTORS = {  # the keys that pick values, each with its dimension
    "estimators": "estimator",
    "parameters": "parameter",
    "statistics": "statistic",
    "statistic": "statistic",
}


def _plain(value: Any) -> Any:
    """A value as JSON can hold it. A function goes by its name, as it does in a design's."""
    if isinstance(value, Mapping):
        return {value_text(_plain(key)): _plain(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_plain, value))
    if callable(value):
        return function_name(value)
    return value if isinstance(value, int | float | None) else printable(str(value))


def _pairs(value: Any) -> Any:
    if not isinstance(value, Mapping):
        raise ValueError("must be a set of 'key: value' pairs")
    return _plain(value)


def _by_statistic(digits: Any) -> Any:
    return digits if isinstance(digits, Mapping) else {"": digits}


_Words = Annotated[str, Field(max_length=1000)]
_Names = Annotated[tuple[str, ...], Listed]
_Choice = Annotated[_Names, Field(min_length=1)]
_Pairs = Annotated[dict[str, Any], BeforeValidator(_pairs)]
_Decimals = Annotated[Whole, Field(ge=0, le=MOST_DECIMALS)]


class Spec(Settings):
    """What tables and plots have in common. docs/study-tables.md says what each key means."""

    name: _Words = ""
    caption: _Words = ""
    panels: _Names = ()
    range_over: _Names = ()
    parameters: _Choice = ()
    statistics: _Choice = ()
    estimators: _Choice = ()
    where: _Pairs = Field(default_factory=dict)
    baseline: str | None = None
    labels: _Pairs = Field(default_factory=dict)
    notes: Annotated[tuple[Annotated[str, Field(max_length=10_000)], ...], Listed] = ()

    noun: ClassVar[str]
    place_keys: ClassVar[tuple[str, ...]] = ()  # the keys that give a dimension its place
    _document: Document | None = PrivateAttr(None)  # None for keywords
    _path: KeyPath = PrivateAttr(())

    @classmethod
    def of(cls, keys: Mapping[str, Any]) -> Self:
        """Check the keywords of a call."""
        return parse(cls, _given(from_python(keys, "the arguments").data))

    @classmethod
    def all_in(cls, document: Document, given: Any) -> Iterator[Self]:
        """Check what a document has under `tables` or `plots`."""
        key = f"{cls.noun}s"
        entries = [] if given is None else listed(given)
        with locating(document.locate):
            if len(entries) > limits.REPORTS:
                raise InvalidKeyError(f"must list at most {limits.REPORTS}", key)
            if not all(isinstance(entry, Mapping) for entry in entries):
                example = f"{{name: main, {cls.place_keys[1]}: estimator, ...}}"
                raise InvalidKeyError(f"must list sets of keys, such as {example}", key)
        for index, entry in enumerate(entries):
            place = cls.model_construct(name=str(entry.get("name") or ""))
            place._document = document
            place._path = (key, index) if isinstance(given, list) else (key,)
            spec = parse(cls, _given(entry), place._locate)
            spec._document, spec._path = document, place._path
            yield spec

    @property
    def places(self) -> dict[str, tuple[str, ...]]:
        """The dimensions under each key that places some."""
        return {key: getattr(self, key) for key in self.place_keys}

    @property
    def placed(self) -> list[str]:
        return [dimension for dimensions in self.places.values() for dimension in dimensions]

    @property
    def shown(self) -> list[str]:
        """The dimensions whose values have headings or ticks."""
        return [dimension for dimension in self.placed if dimension not in self.range_over]

    @property
    def picks(self) -> dict[str, Any]:
        """The values to show, in order, of each dimension that a selector or `where` narrows."""
        selected = ((name, getattr(self, key, ())) for key, name in SELECTORS.items())
        return {name: values for name, values in selected if values} | self.where

    def refusing(self) -> AbstractContextManager[None]:
        """Turn an InvalidKeyError in the block into a refusal with this spec's file and line."""
        return locating(self._locate)

    def _locate(self, path: KeyPath) -> str:
        if self._document is None:
            return ""
        which = f"the {self.noun} '{self.name:.60}'" if self.name else f"'{self.noun}s'"
        return f"{self._document.locate((*self._path, *path))}in {which}, "


def _given(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A key with no value is one that was left out."""
    return {key: value for key, value in keys.items() if value is not None}


class TableSpec(Spec):
    rows: _Names = ()
    columns: _Names = ()
    label: _Words = ""
    digits: Annotated[dict[str, _Decimals], BeforeValidator(_by_statistic)] = Field(
        default_factory=dict  # by statistic, or else for all of them under ""
    )
    percent: StrictBool = False
    mcse: StrictBool = False

    noun = "table"
    place_keys = ("panels", "rows", "columns", "range_over")

    @model_validator(mode="after")
    def _check_errors(self) -> Self:
        if self.mcse and self.range_over:
            raise InvalidKeyError("cannot go with 'range_over', whose cells are ranges", "mcse")
        return self


class PlotSpec(Spec):
    x: Annotated[_Choice, Field(max_length=1)]
    statistic: _Choice = ()  # `statistics` says the same.
    lines: _Names = ()
    mcse: StrictBool = True

    noun = "plot"
    place_keys = ("panels", "x", "lines", "range_over")

    @model_validator(mode="after")
    def _check_statistic(self) -> Self:
        if not (self.statistic or self.statistics or "statistic" in map(key_spelling, self.where)):
            raise InvalidKeyError("is required, but missing", "statistic")
        return self


class Reports(NamedTuple):
    """The tables and plots that one experiment asks for, and the names of its designs."""

    designs: Sequence[str]
    tables: Sequence[TableSpec]
    plots: Sequence[PlotSpec]

    @property
    def specs(self) -> list[Spec]:
        return [*self.tables, *self.plots]

    @classmethod
    def of(cls, document: Document, designs: Sequence[str]) -> Self:
        keys = standard_keys(document.data)
        tables = list(TableSpec.all_in(document, keys.get("tables")))
        plots = list(PlotSpec.all_in(document, keys.get("plots")))
        reports = cls(designs, tables, plots)
        require_distinct_names([reports])
        return reports

    @classmethod
    def of_one(cls, spec: Spec, designs: Sequence[str]) -> Self:
        tables = [spec] if isinstance(spec, TableSpec) else []
        plots = [spec] if isinstance(spec, PlotSpec) else []
        return cls(designs, tables, plots)


def require_distinct_names(asked: Sequence[Reports]) -> None:
    """Refuse two tables, or two plots, of one name. Some file systems ignore case."""
    taken = set()
    for reports in asked:
        for spec in reports.specs:
            name = spec.noun, spec.name.casefold()
            if spec.name and name in taken:
                with spec.refusing():
                    problem = f"is also that of another {spec.noun}: give each its own"
                    raise InvalidKeyError(problem, "name")
            taken.add(name)
