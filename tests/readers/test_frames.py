from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_array_equal

from peersim.errors import DataError
from peersim.readers import load

SOURCES = {
    "pandas": lambda frame: frame,
    "indexed": lambda frame: frame.set_index(["group", "category"]),
    "index and column": lambda frame: frame.set_index("group", drop=False),
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda frame: frame.astype(object),
    "text": lambda frame: frame.astype(str),
    "polars": pl.from_pandas,
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "mapping": lambda frame: frame.to_dict("list"),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_sources_give_the_clean_result(kind, sample, check_sample):
    data = load(SOURCES[kind](sample))
    check_sample(data)
    assert data.name == "the data"


def test_numeric_columns_are_shared_and_the_frame_is_unchanged():
    frame = pd.DataFrame({"g": [1, 2], "y": [0.5, 1.5], "w": [" a", "b"]}, index=["p", "q"])
    before = frame.copy()
    data = load(frame)
    for read in (data.values, data.labels):
        assert read("w").tolist() == ["a", "b"]
        for name in "gy":
            assert np.shares_memory(read(name).to_numpy(), frame[name].to_numpy())
            assert isinstance(read(name).index, pd.RangeIndex)
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ([True, False], np.array([1, 0])),
        ([1.0, 2.0], np.array([1, 2])),
        ([1e30, 2.0], np.array([1e30, 2])),
        ([True, None], np.array([1, np.nan])),
        (pd.array([True, None]), np.array([1, np.nan])),
        (pd.array([1, None]), np.array([1, np.nan])),
        (np.array([0.5, 1], dtype="float32"), np.array([0.5, 1])),
        (np.array([2**63, 1], dtype="uint64"), np.array([2.0**63, 1])),
        ([Decimal("0.1"), "2"], np.array([0.1, 2])),
        ([None, None], np.array([np.nan, np.nan])),
    ],
)
def test_numbers_are_int64_or_float64(cells, expected):
    assert_array_equal(load({"y": cells}).values("y").to_numpy(), expected, strict=True)


@pytest.mark.parametrize("dtype", [pl.Object, pl.Int128])
def test_polars_types_that_arrow_lacks(dtype):
    data = load(pl.DataFrame({"y": pl.Series([1000, 2000], dtype=dtype)}))
    assert data.values("y").tolist() == data.labels("y").tolist() == [1000, 2000]


def test_categoricals_keep_their_order():
    cells = pd.Categorical(["low ", "low", "high", None], ["low", "low ", "high"], ordered=True)
    values = load({"y": cells}).values("y")
    assert values.cat.categories.tolist() == ["low", "high"]
    assert values.cat.codes.tolist() == [0, 0, 1, -1]
    assert values.cat.ordered


@pytest.mark.parametrize("source", [dict, pl.DataFrame])
def test_long_ids_survive_missing_ones(source):
    labels = load(source({"g": [2**53 + 1, 2**53, None]})).labels("g")
    assert labels.dropna().tolist() == [2**53 + 1, 2**53]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([1.0, np.inf], "infinite value at index 'q'"),
        ([1.0, "oops"], "'oops' at index 'q'"),
        (pd.to_datetime(["2020-01-31", "2020-02-01"]), r"2020-01-31.*C\(y\)"),
        ([1j, 2j], "complex"),
        ([[1], [2]], "cannot be read"),
    ],
)
def test_bad_columns_block_only_themselves(cells, message):
    data = load(pd.DataFrame({"y": cells, "x": ["1.234", "2.345"]}, index=["p", "q"]))
    assert data.values("x").tolist() == [1.234, 2.345]
    with pytest.raises(DataError, match=message):
        data.values("y")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "give a path"),
        (pd.DataFrame({"y": []}), "no rows"),
        ({"g": [1], "y": [1, 2]}, "one length"),
        (pl.LazyFrame({"y": [1]}).select("x"), "cannot be collected"),
    ],
)
def test_bad_sources(source, message):
    with pytest.raises(DataError, match=message):
        load(source)
