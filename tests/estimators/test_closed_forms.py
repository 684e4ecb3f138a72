"""Graham's estimator and the two Wald forms, against the paper's equations."""

import numpy as np
import pytest
from samples import batch, fixed, uniform, with_frame
from scipy import optimize

from peersim.estimators import Graham, Wald

TWO_SIZES = {"distribution": "table", "sizes": [2, 5]}
BETWEEN = {"group_size": fixed(3), "error": {"variance": [0.5, 2]}}


def by_group(frame, outcome):
    grouped = outcome.groupby(frame["group"])
    table = grouped.agg(["size", "mean"]).rename(columns={"size": "m", "mean": "centre"})
    table["squares"] = grouped.var() * (table["m"] - 1)
    table["category"] = frame.groupby("group")["category"].first()
    return table


def test_graham_is_eq_wald():
    sample, frame = with_frame(
        300, covariates="none", peer_mean="full", group_size=uniform(3, 12), category_from_size=[7]
    )
    g = by_group(frame, frame["y"] - frame.groupby("category")["y"].transform("mean"))
    top = (g["centre"] ** 2).groupby(g["category"]).mean().diff()[2]
    bottom = (g["squares"] / (g["m"] * (g["m"] - 1))).groupby(g["category"]).mean().diff()[2]
    lam, gamma2 = Graham().estimate(sample).params[0]
    assert gamma2 == pytest.approx(top / bottom, rel=1e-10)
    assert 1 / (1 - lam) ** 2 == pytest.approx(gamma2)


def test_graham_has_no_lambda_where_gamma2_is_not_positive():
    found = Graham().estimate(batch(200, 20, covariates="none", peer_mean="full", **BETWEEN))
    negative = found.params[:, 1] <= 0
    assert negative.any()
    assert (np.isnan(found.params[:, 0]) == negative).all()
    assert sorted(found.messages) == np.flatnonzero(negative).tolist()


def test_within_form_solves_eq_wald_within():
    sample, frame = with_frame(400, covariates="none", group_size=TWO_SIZES)
    g = by_group(frame, frame["y"])
    squares = g.groupby("m")["squares"].mean()
    right = (2 - 1) ** 3 / (5 - 1) ** 3 * squares[5] / squares[2]
    root = optimize.brentq(lambda lam: ((1 + lam) / (4 + lam)) ** 2 - right, -1, 1)
    assert Wald(form="within").estimate(sample).params[0, 0] == pytest.approx(root, abs=1e-9)


def test_between_form_solves_eq_wald_lom():
    sample, frame = with_frame(400, covariates="none", **BETWEEN)
    g = by_group(frame, frame["y"] - frame["y"].mean())
    top = (g["centre"] ** 2).groupby(g["category"]).mean().diff()[2]
    bottom = (g["squares"] / (3 * 2**3)).groupby(g["category"]).mean().diff()[2]
    root = optimize.brentq(lambda lam: ((2 + lam) / (1 - lam)) ** 2 - top / bottom, -1, 0.999)
    assert Wald().estimate(sample).params[0, 0] == pytest.approx(root, abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "design"),
    [
        (Wald(), {"group_size": TWO_SIZES}),
        (Wald(), BETWEEN),
        (Graham(), BETWEEN | {"peer_mean": "full"}),
    ],
)
def test_standard_errors_match_the_spread(estimator, design):
    found = estimator.estimate(batch(1000, 2000, covariates="none", **design))
    z = (found.params[:, 0] - 0.4) / found.std_errors[:, 0]
    assert abs(z.mean()) < 0.15
    assert 0.92 < z.std() < 1.08


def test_the_most_populous_cells_are_compared():
    sizes = {"distribution": "table", "sizes": [2, 3, 4, 5], "weights": [1, 10, 1, 8]}
    sample = batch(5, 500, covariates="none", group_size=sizes)
    assert (sample.cells.size[Wald().chosen_pair(sample)] == [3, 5]).all()
    assert (sample.cells.size[Wald(cells=[2, 4]).chosen_pair(sample)] == [2, 4]).all()


def test_no_root_in_the_bounds_is_a_failure():
    sample = batch(300, 30, covariates="none", group_size=TWO_SIZES)
    bounded, free = (Wald(bounds=bounds).estimate(sample).params for bounds in ("model", "free"))
    assert (free > 1).any()
    assert (np.isnan(bounded) == ~(np.abs(free) < 1)).all()
