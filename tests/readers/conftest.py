from pathlib import Path

import pandas as pd
import pytest

from peersim.readers import load

SAMPLE = Path(__file__).parents[1] / "data" / "three_categories.csv"


@pytest.fixture
def sample():
    return pd.read_csv(SAMPLE).head(60)


@pytest.fixture
def check_sample(sample):
    """Assert that a data set holds exactly the sample."""

    def check(data):
        assert len(data) == len(sample)
        for name in sample:
            assert data.values(name).tolist() == sample[name].tolist()
        assert data.values("group").dtype == "int64"
        assert data.labels("group").tolist() == sample["group"].tolist()

    return check


@pytest.fixture
def read(tmp_path):
    """Write text or bytes to a file and load it."""

    def write_and_load(content, name="data.csv", **options):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load(path, **options)

    return write_and_load
