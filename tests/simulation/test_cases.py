"""Cases, and the keys whose entries have the user's own names."""

import pytest
from pandas.testing import assert_frame_equal

import peersim
from peersim import ConfigError
from peersim.simulation.config.conditions import Conditions
from peersim.simulation.config.experiment import designs_of, documents_of

SIZES = {"distribution": "uniform", "low": 2, "high": 6}
BASE = {"name": "s", "groups": 30, "replications": 6, "group_size": SIZES, "lambda": 0.3}
TEXT = "groups: 50\ngroup_size: {distribution: uniform, low: 2, high: 6}\nlambda: 0.3\n"
CASES = [{"label": "few"}, {"label": "many", "groups": 60, "estimators": ["qmle", "cmle"]}]


def run(config, **options):
    return peersim.run(config, jobs=1, progress=False, **options)


def conditions(config):
    (document,) = documents_of(config, None)
    return list(Conditions(document).each({}, {}))


@pytest.fixture
def written(tmp_path):
    def write(text):
        path = tmp_path / "s.yaml"
        path.write_text(TEXT + text)
        return path

    return write


def test_a_case_at_a_point_of_the_sweep_is_the_experiment_with_those_keys():
    summary = run(BASE | {"cases": CASES, "sweep": {"lambda": [0, 0.5]}}).summary()
    assert list(summary.columns[-2:]) == ["case", "lambda"]
    assert summary.design.nunique() == 4
    alone = run(BASE | {"groups": 60, "estimators": ["qmle", "cmle"], "lambda": 0.5}).summary()
    alone = alone.drop(columns="design")
    found = summary.query("design == 's[case=many,lambda=0.5]'").reset_index(drop=True)
    assert_frame_equal(found[alone.columns], alone)


def test_a_value_replaces_a_dotted_key_reaches_inside_and_null_takes_away():
    base = {"error": {"distribution": "student_t", "df": 6}, "beta": {"x": 1, "X": 2}}
    cases = [
        {"label": "whole", "error": {"variance": 2}, "beta": {"x": 3}},
        {"label": "inside", "Error.Variance": 2, "beta.X": 3},
        {"label": "away", "error": None, "beta.x": None},
    ]
    assert [one.keys for one in conditions(base | {"cases": cases})] == [
        {"error": {"variance": 2}, "beta": {"x": 3}},
        {"error": base["error"] | {"variance": 2}, "beta": {"x": 1, "X": 3}},
        {"beta": {"X": 2}},
    ]


def test_a_case_adds_its_variables_in_its_own_order():
    base = {"variables": {"x": "a", "z": "b", "seen": "x"}}
    case = {"label": "noisy", "variables": {"noise": "c", "seen": "x + noise", "z": None}}
    (condition,) = conditions(base | {"cases": [case]})
    expected = [("x", "a"), ("noise", "c"), ("seen", "x + noise")]
    assert list(condition.keys["variables"].items()) == expected


def test_a_variable_is_swept_by_its_name_as_typed(written):
    model = "formula: y ~ x\nvariables: {x: {distribution: normal}, X: {distribution: normal}}\n"
    sweep = "sweep:\n  Variables.X.Variance:\n  - 2\n"
    (condition,) = conditions(written(model + sweep))
    assert condition.swept == {"variables.X.variance": "2"}
    assert [one.get("variance") for one in condition.keys["variables"].values()] == [None, 2]
    with pytest.raises(ConfigError, match=r"line 9: 'variables\.X\.variance' must be at least 0"):
        designs_of(written(f"{model}{sweep}  - -1"))


def test_labels_are_text_as_typed(written):
    path = written("cases: [{label: 0.50}, {label: 1}, {label: null}]\n")
    assert [one.swept["case"] for one in designs_of(path)] == ["0.50", "1", "null"]
    labels = run(BASE | {"cases": [{"label": 1}, {"label": 2}]}).summary()["case"]
    assert list(labels.unique()) == ["1", "2"]


def test_arguments_win_over_cases_and_defaults_do_not():
    config = BASE | {"cases": [{"label": "a", "groups": None, "seed": 1}, CASES[1]]}
    assert [(d.groups, d.seed) for d in designs_of(config, groups=9, seed=2)] == [((9,), 2)] * 2
    assert [d.groups for d in designs_of(config, defaults={"groups": 200})] == [(200,), (60,)]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("cases:\n- label: a\n- groups: 9", "line 6: Each of 'cases' needs a 'label'"),
        ("cases:\n- label: a\n- label: a", "line 6: Two cases have the label 'a'"),
        ("cases: []", "line 4: 'cases' lists 0"),
        ("cases: [a, b]", "line 4: Each of 'cases' needs a 'label'"),
        ("cases:\n- label: a\n  grups: 9", "line 6: 'grups' is not a key here. Did you mean 'gr"),
        ("cases:\n- {label: a, groups:9}", "line 5: .* Put a space after the colon"),
        ("cases:\n- label: a\n  name: b", "line 6: 'name' is for the whole experiment"),
        ("cases:\n- label: a\n- label: b\n  lambda: 2", "line 7: 'lambda' must be above"),
        ("cases:\n- label: a\n  error:\n    variance: -1", "line 7: 'error.variance' must"),
        ("cases:\n- label: a\n  error.variance: -1", "line 6: 'error.variance' must"),
        ("cases:\n- label: a\n  estimators.se: normal", "line 6: .* 'estimators' whole"),
        ("beta: 1\ncases:\n- label: a", r"line 4: 'beta' must .* case 'a', on line 6"),
        ("sweep: {seed: [1]}\ncases:\n- label: a\n  seed: 2", "line 7: 'seed' is swept"),
        ("sweep: {error: [normal]}\ncases:\n- {label: a, error.df: 5}", "line 6: 'error' is swept"),
        (
            "sweep: {error.variance: [1]}\ncases:\n- {label: a, error: {variance: 2}}",
            "line 6: 'error.variance' is swept",
        ),
        ("sweep:\n  nulls.beta2:\n  - 0\n  - none", "line 7: 'nulls.beta2' must be a number"),
        (
            "variables: {noise: normal}\nsweep: {variables.nosie.variance: [1]}",
            "line 5: .* 'nosie', which is no variable. Did you mean 'noise'",
        ),
        ("cases:\n- {label: a, variables.x.variance: 1}", "line 5: .* 'x', which is no variable"),
        ("nulls:\n  beta2: 0\n  BETA2: 0", "line 6: 'nulls.BETA2' is not a parameter"),
    ],
)
def test_a_fault_is_named_with_its_line(written, text, message):
    with pytest.raises(ConfigError, match=message):
        designs_of(written(text))


def test_a_sweep_may_reach_inside_what_a_case_sets():
    cases = [{"label": "t", "error": {"distribution": "student_t", "df": 6}}]
    designs = designs_of(BASE | {"cases": cases, "sweep": {"error.variance": [1, 2]}})
    errors = [one.process.error for one in designs]
    assert [(error.df, error.variance) for error in errors] == [(6, (1,)), (6, (2,))]


def test_limits():
    cases = [{"label": k} for k in range(1001)]
    with pytest.raises(ConfigError, match="it must list 1 to 1,000"):
        designs_of(BASE | {"cases": cases})
    with pytest.raises(ConfigError, match="'cases' and 'sweep' make 6,000 designs"):
        designs_of(BASE | {"cases": cases[:100], "sweep": {"seed": range(60)}})


def test_another_case_extends_a_run_even_if_it_is_the_same_design(tmp_path):
    run(BASE | {"cases": CASES}, out=tmp_path)
    more = BASE | {"cases": [{"label": "twin"}, *CASES], "replications": 8}
    extended = run(more, out=tmp_path).estimates()
    assert_frame_equal(extended, run(more).estimates())
    by_case = extended.groupby("case")["estimate"].apply(list)
    assert by_case["twin"] == by_case["few"]
    assert len(list((tmp_path / "chunks").iterdir())) == 3

    sample = peersim.simulate(tmp_path, design="s[case=many]", replication=7)
    assert_frame_equal(sample, peersim.simulate(BASE, groups=60, replication=7))


def test_tables_and_plots_are_kept_with_their_lines_but_are_no_part_of_a_design(written):
    plain = designs_of(written(""))[0].resolved()
    (document,) = documents_of(written("plots: []\ntables:\n- name: a\n  rows: [b]"), None)
    assert designs_of([document])[0].resolved() == plain
    assert document.get("tables") == [{"name": "a", "rows": ["b"]}]
    assert document.locate(("tables", 0, "rows")).endswith("line 7: ")
