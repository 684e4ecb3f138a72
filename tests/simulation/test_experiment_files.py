import pytest

from peersim import ConfigError, Experiment, IdentificationError, PeersimWarning
from peersim.simulation import limits
from peersim.simulation.config.experiment import designs_of

BASE = "groups: 50\ngroup_size: {distribution: uniform, low: 2, high: 6}\n"
GOOD = BASE + "lambda: 0.001\nerror: {distribution: student_t, df: 6}\n"


@pytest.fixture
def read(tmp_path):
    def design(content):
        path = tmp_path / "study.yaml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return designs_of(path)[0]

    return design


def test_defaults_are_table_1(read):
    design = read(BASE + "lambda: 0.5")
    assert (design.name, design.replications, design.process.covariates) == (
        "study",
        5000,
        "distinct",
    )
    assert [estimator.name for estimator in design.estimators] == ["qmle"]
    assert design.process.truth() == {
        "lambda": 0.5,
        "gamma2": 4,
        **{f"sigma2_alpha{where}": 0.25 for where in ("", "[size 2]", "[size 6]")},
        **{f"sigma2_eps{where}": 1 for where in ("", "[size 2]", "[size 6]")},
        **{f"beta{k}": 1 for k in range(1, 5)},
    }


@pytest.mark.parametrize(
    "content",
    [
        GOOD.encode("utf-8-sig"),
        GOOD.encode("utf-16"),
        GOOD.encode("utf-16-be"),
        f"# Zoë\n{GOOD}".encode("cp1252"),
        GOOD.replace("\n", "\r\n"),
        GOOD.replace("\n", "\r"),
        GOOD.replace("\n", "\t\n\t# a note\n"),
        GOOD.replace(": ", ":\t"),
        GOOD.replace(": ", ":\u00a0"),
        GOOD.replace("0.001", "1e-3"),
        GOOD.replace("0.001", "'.001'"),
        GOOD.replace("50", "[5e1]"),
        GOOD.replace("50", "050"),
        GOOD.replace("student_t", "Student-t"),
        GOOD.replace("student_t", "“student t”"),
        GOOD.replace("group_size", "Group size"),
        GOOD.replace("{distribution: student_t,", "{<<: {distribution: student_t},"),
        GOOD.replace(
            "{distribution: student_t,",
            "{<<: [{distribution: student_t, df: 3}, {distribution: x}],",
        ),
    ],
)
def test_files_as_people_save_them(read, content):
    assert read(content) == read(GOOD)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("replicatons: 5", "'replicatons' is not a key here. Did you mean 'replications'?"),
        ("reps: 10", "'reps' is not a key here. Did you mean 'replications'?"),
        ("swep: {}", "'swep' is not a key here. Did you mean 'sweep'?"),
        ("sweep: {xyz: [1]}", "'xyz' is not a key that can be swept. Choose from: lambda,"),
        ("Groups: 60", "'Groups' is repeated from line 1. Keep one."),
        ("\tseed: 1", "YAML cannot be indented with a tab. Use spaces."),
        ("null_lambda: 1", "'null_lambda' must be at least -1 and below 1 (it is 1)."),
        ("null_lambda: -1", "'null_lambda' must be above -1 here: the likelihood is not defined"),
        ("null_lambda: .nan", "'null_lambda' must be a number, not '.nan'."),
        ("null_lambda: 0,5", "'null_lambda' must be a number, not '0,5': write 0.5"),
        ("replications: 2.5", "'replications' must be a whole number (it is 2.5)."),
        ("replications: true", "'replications' must be a number, not true."),
        ("replications: 1e8", "'replications' must be at most 10,000,000"),
        ("error: {variance: [1, -1]}", "'error.variance' must be at least 0 (it is -1)."),
        ("error: {variance: 0}", "'error.variance' must be above 0"),
        ("error: {variance: 1,5}", "'error.5' is not a key here. Write 0.5"),
        ("error: {variance:2}", "'error.variance:2' is not a key here. Put a space after"),
        ("error: {distribution: student_t, df: 2}", "'error.df' must be above 2 (it is 2)."),
        ("error: student_t", "'error.df' is required, but missing."),
        ("error: normall", "'error.distribution' cannot be 'normall'. Did you mean 'normal'?"),
        ("group_effect: {size_ratio: -1}", "'group_effect.size_ratio' must be at least 0"),
        ("group_effect: {variance: 1e30}", "'group_effect' must be at most 100,000 times"),
        ("beta: [1, 1]", "'beta' must be four numbers"),
        ("category_from_size: 9", "'category_from_size' must rise, and leave some size"),
        ("covariates: some", "'covariates' must be 'distinct', 'same' or 'none' (it is 'some')."),
        ("covariates:", "'covariates' must be 'distinct', 'same' or 'none' (it is empty)."),
        ("estimators: []", "'estimators' must list at least 1"),
        ("estimators: [qmle, QMLE]", "'estimators' has 'qmle' twice"),
        ("estimators: [{method: qmle, bound: free}]", "'estimators.bound' is not a key here."),
        ("seed: !!python/name:os.getcwd ''", "the tag tag:yaml.org,2002:python/name:os.getcwd is"),
        ("sweep: {lamda: [0, 1]}", "'lamda' is not a key that can be swept. Did you mean"),
        ("sweep: {lambda: [0, 1]}", "'lambda' must be above -1 and below 1 (it is 1)."),
        ("sweep: {lambda: [0.1, 0.10]}", "'lambda' must list each value once"),
        ("sweep: {groups: [50, 60]}", "'groups' cannot be swept"),
        ("sweep: {error.df: [5], error: [normal]}", "'error' would undo 'error.df'"),
    ],
)
def test_a_fault_is_named_with_its_line(read, line, message):
    with pytest.raises(ConfigError) as caught:
        read(f"{BASE}lambda: 0.5\n{line}\n")
    assert f"study.yaml, line 4: {message}" in str(caught.value)


def test_a_nested_key_has_its_own_line(read):
    with pytest.raises(ConfigError, match=r"line 5: 'group_size.size' must be at least 2"):
        read("groups: 50\nlambda: 0\ngroup_size:\n  distribution: fixed\n  size: 1\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "expected lines of 'key: value'"),
        (BASE, "'lambda' is required"),
        (b"PK\x03\x04\x81", "not text"),
        ("#" * (limits.CONFIG_BYTES + 1), "1,000,000 bytes"),
        ("beta: " + "[" * 5000, "20 levels"),
        ("beta: &a [*a]", "20 levels"),
        (
            "a0: &a0 [1]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i},' * 9}]\n" for i in range(9)),
            "aliases expanded: the limit is 50,000 values",
        ),
    ],
    ids=["empty", "incomplete", "binary", "long", "deep", "endless", "aliases"],
)
def test_files_that_are_no_experiment(read, content, message):
    with pytest.raises(ConfigError, match=message):
        read(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(ConfigError, match=r"absent\.yaml: cannot be read"):
        Experiment.load(tmp_path / "absent.yaml")


FIXED = "groups: 50\nlambda: 0.5\ngroup_size: {distribution: fixed, size: 4}\n"


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ("covariates: same", "every group has 4 members and the same error variance"),
        ("covariates: none", "every group has 4 members"),
        ("beta: [1, 0, 0, 1]", "every group has 4 members"),
        ("covariates: same\nerror: {variance: [1, 1]}", "every group has 4 members"),
        ("estimators: cmle", "estimator 'cmle': .* needs two group sizes"),
        ("sweep: {covariates: [distinct, same]}", r"design study\[covariates=same\]: .* λ is not"),
    ],
)
def test_unidentified_designs_are_refused(read, keys, reason):
    with pytest.raises(IdentificationError, match=reason):
        read(FIXED + keys)


@pytest.mark.parametrize("keys", ["", "covariates: none\nerror: {variance: [1, 2]}"])
def test_an_exclusion_or_two_variances_identify_at_one_size(read, keys):
    assert read(FIXED + keys).process.shape.mean_size == 4


def test_t_without_a_fourth_moment_warns_once(read):
    with pytest.warns(PeersimWarning, match="'error' is t with df = 4") as caught:
        read(GOOD.replace("df: 6", "df: 4") + "sweep: {seed: [1, 2, 3]}")
    assert len(caught) == 1
