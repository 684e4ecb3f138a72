from contextlib import suppress

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from peersim.errors import DataError

quick = settings(
    derandomize=True,
    database=None,
    max_examples=50,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.mark.slow
@quick
@given(st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1), st.booleans())
def test_floats_come_back_exactly(read, numbers, european):
    text = "g,y\n" + "".join(f"1,{number!r}\n" for number in [0.5, *numbers])
    data = read(text.replace(",", ";").replace(".", ",") if european else text)
    assert data.values("y").tolist() == [0.5, *numbers]


@pytest.mark.slow
@quick
@given(st.lists(st.integers(-(10**12), 10**12), min_size=1), st.sampled_from(".' \u00a0"))
def test_thousands_separators_change_nothing(read, numbers, separator):
    rows = (f"0,5;{format(number, ',').replace(',', separator)}\n" for number in numbers)
    assert read("x;y\n" + "".join(rows)).values("y").tolist() == numbers


@pytest.mark.slow
@quick
@given(st.lists(st.from_regex(r"[01][01.e]{0,3}", fullmatch=True), min_size=1))
def test_ids_group_rows_as_their_text_does(read, ids):
    labels = read("g,y\n" + "".join(f"{text},1\n" for text in ids)).labels("g")
    assert pd.factorize(labels)[0].tolist() == pd.factorize(pd.Series(ids))[0].tolist()


@quick
@given(st.binary() | st.text('gy01.,;"\t\n\r é').map(lambda text: f"g,y\n{text}".encode()))
def test_any_bytes_load_or_raise_a_data_error(read, raw):
    with suppress(DataError):
        data = read(raw)
        for name in data.columns:
            assert len(data.labels(name)) == len(data.values(name)) == len(data)
