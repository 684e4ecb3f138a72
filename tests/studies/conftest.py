import pytest

import peersim
from peersim.simulation.execution import workers
from peersim.studies.reports import tables


@pytest.fixture
def small():
    """An experiment that takes a few milliseconds."""
    sizes = {"distribution": "uniform", "low": 2, "high": 6}
    return {"name": "small", "groups": 30, "replications": 12, "group_size": sizes, "lambda": 0.5}


@pytest.fixture
def run_here():
    """Run quietly, and in this process unless `jobs` says otherwise."""
    return lambda config, **options: peersim.run(config, **{"jobs": 1, "progress": False} | options)


@pytest.fixture
def notes_of():
    """The notes under all of a study's tables, as records."""
    return lambda study: [note for table in tables(study._results).values() for note in table.notes]


@pytest.fixture
def computed(monkeypatch):
    """The (groups, start, stop) of every chunk that this process computes."""
    seen, compute = [], workers.compute

    def recording(chunk):
        seen.append((chunk.groups, chunk.replications.start, chunk.replications.stop))
        return compute(chunk)

    monkeypatch.setattr(workers, "compute", recording)
    return seen


@pytest.fixture
def assert_refits(run_here):
    """Check that `fit`, on each sample of a run, gives every estimator's stored results."""
    paper_names = {"Intercept": "beta1", "x1": "beta2", "peer(x2)": "beta3", "x3": "beta4"}

    def check(config, formula, **roles):
        estimators = config.get("estimators", [{"method": "qmle"}])
        config = config | {"estimators": [e | {"label": str(i)} for i, e in enumerate(estimators)]}
        stored = run_here(config).estimates().dropna(subset="estimate")
        assert stored.estimator.nunique() == len(estimators)
        for (k, label), rows in stored.groupby(["replication", "estimator"]):
            options = dict(estimators[int(label)])
            own, method = options.pop("formula", formula), options.pop("method")
            sample = peersim.simulate(config, replication=k)
            fit = peersim.fit(own, sample, estimator=method, **roles, **options)
            rows = rows.set_index("parameter")
            for column, found in (("estimate", fit.params), ("std_error", fit.std_errors)):
                found = found if "formula" in config else found.rename(paper_names)
                expected = pytest.approx(rows[column].to_dict(), rel=1e-5, abs=1e-6, nan_ok=True)
                assert found.to_dict() == expected, (k, estimators[int(label)])

    return check
