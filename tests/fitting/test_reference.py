"""The paper's authors' code, dense implementations and Graham's published figures."""

import json
import sys
from pathlib import Path

import pandas as pd
import pytest

import peersim

SCRIPT = Path(__file__).parents[2] / "experiments" / "project_star.py"
FIELD = json.loads((Path(__file__).parents[1] / "data" / "field.json").read_text())
SAMPLES = ["skewed.csv", "three_categories.csv", "negative_variance.csv", "star.csv"]


@pytest.mark.parametrize("name", SAMPLES)
def test_every_stored_value(name, expected, reference, request):
    case = dict(expected[name])
    data = request.getfixturevalue("star") if name == "star.csv" else reference(name)
    formula, sizes = case.pop("formula"), (case.pop("nobs"), case.pop("ngroups"))
    roles = {role: case.pop(role) for role in ("group", "category")}
    for key, stored in case.items():
        options = {"estimator": key.removesuffix("_bounded"), "bounds": stored.get("bounds")}
        tolerance = 1e-5 if key == "qmle" else 1e-4
        for se, errors in stored.get("se", {None: None}).items():
            result = peersim.fit(formula, data, se=se, **roles, **options)
            assert (result.nobs, result.ngroups) == sizes
            assert result.params.to_dict() == pytest.approx(stored["params"], rel=tolerance)
            if errors:
                close = pytest.approx(errors, rel=2e-3 if se == "cluster" else tolerance)
                assert result.std_errors.to_dict() == close
            if "loglik" in stored:
                assert result.loglik == pytest.approx(stored["loglik"], abs=1e-5)


@pytest.mark.parametrize("name", FIELD)
def test_every_stored_value_for_field_data(name, reference):
    for case in FIELD[name]:
        options = {"group": "group", "se": "normal", **case["options"]}
        result = peersim.fit(case["formula"], reference(name), **options)
        for found, key in ((result.params, "params"), (result.std_errors, "se_normal")):
            stored = case.get(key, {})
            assert found[list(stored)].to_dict() == pytest.approx(stored, abs=1e-5)
        assert result.lr_test(0).statistic == pytest.approx(case["lr_of_lambda_0"], abs=1e-4)


@pytest.mark.parametrize(
    ("score", "gamma2", "error", "strength", "pupils"),
    [("math", 3.4692, 1.0331, 46.80, 5724), ("read", 5.2825, 2.4806, 11.34, 5646)],
)
def test_grahams_table(star, score, gamma2, error, strength, pupils):
    as_graham = {"estimator": "graham", "instrument": "small", "size": "class_size"}
    formula = f"{score} ~ small + regular | school"
    result = peersim.fit(formula, star, group="classroom", **as_graham)
    assert result.params["gamma2"] == pytest.approx(gamma2, abs=5e-5)
    assert result.std_errors["gamma2"] == pytest.approx(error, abs=5e-5)
    assert result.first_stage_f == pytest.approx(strength, abs=5e-3)
    assert (result.nobs, result.ngroups) == (pupils, 317)
    assert result.social_multiplier().estimate == pytest.approx(gamma2**0.5, abs=5e-5)


@pytest.mark.slow
def test_the_star_script_writes_its_results(script, tmp_path, monkeypatch, capsys):
    saved = tmp_path / "pupils.csv"
    monkeypatch.setattr(sys, "argv", ["", "--out", str(tmp_path), "--save", str(saved)])
    script["main"]()
    assert "20.82" in capsys.readouterr().out
    assert "(1.46)" in (tmp_path / "table.tex").read_text(encoding="utf-8")
    assert (tmp_path / "profile.png").read_bytes().startswith(b"\x89PNG")
    pupils = pd.read_csv(saved)
    assert (len(pupils), pupils["classroom"].nunique()) == (6172, 317)


@pytest.mark.parametrize(
    ("score", "term", "expected"),
    [
        ("math", "peer(girl)", [20.82, 9.54]),
        ("math", "small", [8.48, 2.30]),
        ("read", "small", [5.37, 1.44]),
    ],
)
def test_the_reduced_forms_of_project_star(star, score, term, expected):
    """The figures are those of an independent implementation."""
    formula = f"{score} ~ girl + peer(girl) + small | school"
    result = peersim.fit(formula, star, group="classroom", estimator="reduced_form")
    assert [result.params[term], result.std_errors[term]] == pytest.approx(expected, abs=0.005)
