"""Take data that are already in memory: pandas and polars frames, and mappings of columns."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from peersim.data.readers.raw import RawData, refusing
from peersim.errors import DataError
from peersim.settings import as_typed

_NOT_IN_ARROW = {"Object", "Int128", "UInt128"}  # polars types; objects would arrive as addresses


def from_memory(source: Any) -> RawData:
    """Return the table in a frame or a mapping, sharing its memory where possible."""
    if isinstance(source, pd.DataFrame):
        return _from_pandas(source)
    if isinstance(source, Mapping):
        return _from_mapping(source)
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("polars", "DataFrame") in kinds:
        return _from_polars(source)
    if ("polars", "LazyFrame") in kinds:
        with refusing("the lazy frame cannot be collected"):
            return _from_polars(source.collect())
    raise DataError(
        "give a path, a pandas or polars frame, or a mapping of columns, "
        f"not an object of type {type(source).__name__}."
    )


def _from_pandas(frame: pd.DataFrame) -> RawData:
    """Return a frame's columns, followed by the named levels of its index."""
    headers = [_header(label) for label in frame.columns]
    levels = {
        _header(name): level
        for level, name in enumerate(frame.index.names)
        if name is not None and _header(name) not in headers
    }

    def column(position: int) -> pd.Series:
        if position < len(headers):
            return frame.iloc[:, position]
        level = list(levels.values())[position - len(headers)]
        index = frame.index.set_names([None] * frame.index.nlevels)  # a name may be a number too
        return pd.Series(index.get_level_values(level), copy=False)

    def where(position: int) -> str:
        return f"index {as_typed(frame.index[position])}"

    return RawData([*headers, *levels], len(frame), column, where)


def arrow_column(array: Any) -> pd.Series:
    """Return an Arrow array as a series in which integers keep every digit beside missing ones."""
    import pyarrow as pa

    if pa.types.is_integer(array.type) and array.null_count:
        nullable = pd.Int64Dtype() if pa.types.is_signed_integer(array.type) else pd.UInt64Dtype()
        return array.to_pandas(types_mapper=lambda _: nullable)
    return array.to_pandas()


def _header(label: object) -> str:
    """Return a column's name; the levels of a hierarchical one are joined by underscores."""
    parts = label if isinstance(label, tuple) else (label,)
    return "_".join(filter(None, map(str, parts)))


def _from_polars(frame: Any) -> RawData:
    def column(position: int) -> pd.Series:
        series = frame.to_series(position)
        if str(series.dtype) in _NOT_IN_ARROW:
            return pd.Series(series.to_list(), dtype=object)
        return arrow_column(series.to_arrow())

    return RawData(frame.columns, frame.height, column, lambda position: f"index {position}")


def _from_mapping(columns: Mapping[Any, Any]) -> RawData:
    with refusing("the mapping must hold columns of one length"):
        exact = {name: _keep_digits(cells) for name, cells in columns.items()}
        return _from_pandas(pd.DataFrame(exact, copy=False))


def _keep_digits(cells: Any) -> Any:
    """Stop pandas from turning a list of integers with gaps into floats, which rounds long ids."""
    if isinstance(cells, list | tuple) and pd.api.types.infer_dtype(cells) == "integer":
        return pd.array(cells)
    return cells
