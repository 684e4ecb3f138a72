"""The note on a group-level term whose standard error rests on a few groups."""

import numpy as np
import pandas as pd
import pytest


def notes_on_rare_terms(result):
    return [note for note in result.notes if "in effect on" in note]


def effective_clusters(data, term, others, cluster):
    """From each row's weight in the least-squares coefficient, with dummies for the schools."""
    regressors = pd.concat([data[[term, *others]], pd.get_dummies(data["school"])], axis=1)
    weights = pd.Series(np.linalg.pinv(regressors.to_numpy(float))[0])
    variances = (weights**2).groupby(data[cluster]).sum()
    return variances.sum() ** 2 / (variances**2).sum()


@pytest.mark.parametrize("estimator", ["qmle", "reduced_form", "2sls"])
@pytest.mark.parametrize("cluster", ["group", "school"])
@pytest.mark.parametrize("treated", [[7], [7, 50], [7, 50, 101, 160]])
def test_a_rare_treatment_is_named_with_its_count(fit, pupils, estimator, cluster, treated):
    pupils["treated"] = pupils["group"].isin(treated).astype(int)
    options = {"cluster_by": cluster} if cluster == "school" else {}
    result = fit(pupils, "y ~ x1 + x3 + treated | school", estimator=estimator, **options)
    count = round(effective_clusters(pupils, "treated", ["x1", "x3"], cluster))
    (note,) = notes_on_rare_terms(result)
    unit = "cluster" if options else "group"
    assert f"The coefficient of treated rests in effect on {count} {unit}" in note


def test_a_rare_reference_level_puts_every_dummy_in_doubt(fit, pupils):
    pupils["track"] = np.where(pupils["group"] < 2, "a", np.where(pupils["category"], "b", "c"))
    (note,) = notes_on_rare_terms(fit(pupils, "y ~ x1 + track", estimator="reduced_form"))
    assert "track[T.b], track[T.c] rest in effect on 2 groups" in note


@pytest.mark.parametrize(
    ("formula", "estimator"),
    [
        ("y ~ x1 + x3 + category | school", "qmle"),  # No term is rare.
        ("y ~ x1 + treated", "qmle"),  # These errors come from the model.
        ("y ~ x1 + x3 + C(school) - 1", "reduced_form"),  # A table folds these dummies.
    ],
)
def test_the_note_is_left_out_where_nobody_needs_it(fit, pupils, formula, estimator):
    pupils["treated"] = (pupils["group"] < 2).astype(int)
    assert not notes_on_rare_terms(fit(pupils, formula, estimator=estimator))
