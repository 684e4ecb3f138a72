import pandas as pd
import pytest

from peersim.paper.comparison import published_figures
from peersim.paper.designs import configs
from peersim.simulation.config.experiment import designs_of
from peersim.simulation.store.records import DesignRecord
from peersim.simulation.store.summary import KEYS, StudyResults

TRUTH = {"lambda": 0.5, "sigma2_alpha": 0.25, "sigma2_eps": 1.0}
TRUTH |= {f"beta{k}": 1.0 for k in range(1, 5)}


@pytest.fixture
def design():
    """Build a DesignRecord from its name and the fields that differ from the usual."""

    def build(name, null_lambda=None, **changes):
        usual = {"name": name, "family": name, "swept": {}, "description": "Groups of 2 to 6."}
        usual |= {"truth": TRUTH, "mean_size": 4.0, "groups": [], "replications": 100}
        config = {"estimators": [], "null_lambda": null_lambda}
        fields = usual | {"config": config, "estimators": []} | changes
        tested = fields["truth"]["lambda"] if null_lambda is None else null_lambda
        return DesignRecord.model_construct(**fields, tested_lambda=tested)

    return build


@pytest.fixture
def made_up():
    """Build StudyResults from designs and rows of (design, groups, estimator, ..., value)."""

    def build(designs, rows, done=None):
        summary = pd.DataFrame(rows, columns=[*KEYS, "value"]).assign(mcse=0.01)
        return StudyResults(summary, designs, done or {(row[0], row[1]): 100 for row in rows})

    return build


@pytest.fixture(scope="session")
def records():
    return {design.name: DesignRecord.of(design) for design in designs_of(configs())}


@pytest.fixture
def paper_run(records):
    """Build results that equal the published figures, but for `changes`: keys -> (value, mcse)."""

    def build(query="table > 0", changes=None, done=5000):
        summary = published_figures().query(query).drop(columns="table").assign(mcse=0.001)
        figures = {tuple(row[:5]): row[5:] for row in summary.itertuples(index=False)}
        rows = [(*keys, *figure) for keys, figure in (figures | (changes or {})).items()]
        extent = {"replications": done}
        designs = [records[name].model_copy(update=extent) for name in summary.design.unique()]
        pairs = {(row[0], row[1]): done for row in rows}
        return StudyResults(pd.DataFrame(rows, columns=summary.columns), designs, pairs)

    return build
