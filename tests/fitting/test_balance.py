import io
import json
from itertools import permutations, product

import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from scipy import stats
from typer.testing import CliRunner

import peersim
from peersim.cli.commands import app
from peersim.inference.random_assignment import Assignment
from peersim.notes import Note


@pytest.fixture
def members():
    """Ragged and shuffled, with gaps, lone members, tiny pools and groups that span pools."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(90), rng.integers(1, 6, 90))
    pool = group // 3
    pool[::17] = rng.integers(28, 40, len(pool[::17]))
    frame = pd.DataFrame({"g": group, "pool": pool, "age": rng.normal(size=len(group))})
    frame["score"] = (frame.age + rng.normal(size=len(group))).mask(rng.random(len(group)) < 0.1)
    frame["race"] = rng.choice(np.array(["white", "black", "other", None]), len(group))
    return frame.sample(frac=1, random_state=0)


def balance(data, columns, **options):
    return peersim.balance(
        data, columns, **{"group": "g", "pool": "pool", "permutations": 20, **options}
    )


def dense(frame, name, controls=()):
    """The statistic, the slope, the members and the pools, from N × N matrices."""
    frame = frame.dropna(subset=[name, *controls])
    frame = frame[frame.groupby("g").g.transform("size") > 1]
    peers = np.equal.outer(frame.g.to_numpy(), frame.g.to_numpy()) - np.eye(len(frame))
    frame = frame.assign(p=peers @ frame[name].to_numpy() / peers.sum(axis=1))

    def residuals(rows):
        pools = pd.get_dummies(rows.pool).to_numpy(float)
        held = np.column_stack([pools, *(pd.get_dummies(rows[[c]]) for c in controls)]).astype(
            float
        )
        both = rows[[name, "p"]].to_numpy()
        return *(both - held @ np.linalg.pinv(held) @ both).T, pools

    x, p, _ = residuals(frame)
    slope = x @ p / (p @ p)
    x, p, pools = residuals(frame[frame.groupby("pool").g.transform("size") > 2])
    z = pools.T @ (x * (p + x / (pools @ pools.sum(axis=0) - 1)))
    return z.sum() / np.sqrt(z @ z), slope, *pools.shape


@pytest.mark.parametrize("controls", [(), ("age",), ("age", "race")])
def test_agrees_with_dense_matrices(members, controls):
    found = balance(members, "score", controls=controls).tidy().loc["score"]
    expected = dense(members, "score", controls)
    assert found[["statistic", "naive_slope", "nobs", "npools"]].tolist() == pytest.approx(expected)
    assert found.pvalue == pytest.approx(2 * stats.norm.sf(abs(expected[0])))


def test_each_column_and_level_has_its_own_rows(members):
    tests = balance(members, ["age", "score", "race"]).tidy()
    assert list(tests.index) == ["age", "score", "race[black]", "race[other]", "race[white]"]
    members["white"] = members.race.eq("white").astype(float).mask(members.race.isna())
    for name, alone in [("age", "age"), ("score", "score"), ("race[white]", "white")]:
        assert tests.loc[name].tolist() == balance(members, alone).tidy().loc[alone].tolist()
    assert tests.nobs.nunique() == 3
    assert list(balance(members, "C(white)").tidy().index) == ["white[0]", "white[1]"]


@pytest.mark.parametrize("x", [[0.1, 0.5, 2, 3, 1, 1.2, 4, 9], [0, 0, 1, 1, 0, 1, 0, 1]])
def test_the_permutation_pvalue_is_that_of_all_reshuffles(x):
    def slope(values):
        own = np.reshape(values, (2, 4)) - np.reshape(values, (2, 4)).mean(axis=1, keepdims=True)
        return round((own * own[:, [1, 0, 3, 2]]).sum() / (own**2).sum(), 10)

    slopes = np.array([slope(a + b) for a, b in product(permutations(x[:4]), permutations(x[4:]))])
    exact = min(1, 2 * min(np.mean(slopes <= slope(x)), np.mean(slopes >= slope(x))))
    data = {"x": x, "g": np.arange(8) // 2, "pool": np.arange(8) // 4}
    found = balance(data, "x", permutations=50_000).tidy().permutation_pvalue.item()
    assert found == pytest.approx(exact, abs=0.015)  # over three standard errors


def test_permutations_keep_their_size_beside_a_strong_control():
    rng = np.random.default_rng(0)
    control, member = rng.normal(size=(240, 1)), np.arange(240)
    assignment = Assignment(member // 3, member // 6, control)
    traits = 2 * control.T + rng.normal(size=(300, 240))
    rejected = sum(assignment.permutation_pvalue(x, 39, rng) <= 0.05 for x in traits)
    assert stats.binomtest(rejected, 300, 0.05).pvalue > 0.001


def test_units_and_the_spelling_of_ids_change_nothing(members):
    expected = balance(members, "score", controls="age").tidy()
    other = members.assign(score=1e9 - 1e3 * members.score, a=members.g // 7, b=members.g % 7)
    found = balance(other.assign(c=0.1), "score", group="a,b", controls="age,age,c,pool").tidy()
    pd.testing.assert_frame_equal(found, expected)


def test_without_pools_there_is_only_the_permutation_test(members):
    result = balance(members, "age", pool=None)
    found = json.loads(result.summary("json"))["age"]
    assert (found["statistic"], found["pvalue"], found["npools"]) == (None, None, 1)
    assert found["naive_slope"] == pytest.approx(dense(members.assign(pool=0), "age")[1])
    assert 0 < found["permutation_pvalue"] <= 1
    assert "Jochmans" not in result.summary()


def test_notes_say_what_was_left_out_or_cannot_be_tested(members):
    result = balance(members.assign(level=0.1 * members.pool), ["level", "score"])
    assert result.tidy().loc["level"].isna().sum() == 4
    remarks = [(note["remark"], note["columns"]) for note in noted(result, "balance_columns")]
    (left_out,) = [
        remark
        for remark, columns in remarks
        if columns == ["score"] and noted([remark], "rows_with_gaps")
    ]
    assert only([left_out], "rows_with_gaps") == {"rows": members.score.isna().sum()}
    assert ("nothing_varies", ["level"]) in [(remark.code, columns) for remark, columns in remarks]
    assert noted(result, "balance_some_span")
    assert noted(result, "few_pools")


def test_jochmans_test_is_withheld_where_most_groups_span_pools(members):
    result = balance(members.assign(g=members.g % 3), "age")
    assert result.tidy().loc["age"].isna().to_dict() == {
        name: name in ("statistic", "pvalue") for name in result.tidy()
    }
    note = Note.of("balance_most_span", spanning=3, groups=3)
    assert note in result.summary()._notes
    assert note.without_advice() in result.summary("latex")._notes


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ("agee", {}, "Did you mean 'age'"),
        ([], {}, "'columns' must list at least 1"),
        ("age", {"pool": "g"}, "no pool has members of two groups.*pool="),
        ("age", {"group": "id"}, "no pool has members of two groups.*group="),
        ("id", {}, "levels, and the limit is"),
        ("empty", {}, "missing in every row"),
        ("age", {"pool": "empty"}, "the pool column 'empty' is missing in every row"),
        ("age", {"group": ["g", "empty"]}, "the group column 'empty' is missing in every row"),
        ("age", {"pool": "rare"}, r"no pool has .* have missing values \(rare: \d+\)"),
        ("age", {"controls": "rare"}, r"no pool has .* have missing values \(rare: \d+\)"),
        ("age", {"permutations": -1}, "must be at least 0"),
        ("age", {"permutations": 10**12}, "'permutations' must be at most 10,000,000"),
    ],
)
def test_refusals(members, columns, options, message):
    members = members.assign(id=[f"p{i}" for i in members.index], empty=np.nan)
    members["rare"] = members.pool.where(members.g == 1)
    with pytest.raises(peersim.PeersimError, match=message):
        balance(members, columns, **options)


@pytest.mark.parametrize("format", ["text", "markdown", "latex", "html", "csv", "json"])
def test_the_command_prints_the_summary(members, tmp_path, format):
    members.to_csv(path := tmp_path / "data.csv", sep=":")
    options = f"age race --group g --pool pool --permutations 20 --seed 3 --sep : --format {format}"
    printed = CliRunner().invoke(app, ["balance", str(path), *options.split()])
    result = balance(members, ["age", "race"], seed=3)
    assert printed.exit_code == 0
    spanning = Note.of("balance_some_span", **only(result, "balance_some_span"))
    assert str(spanning.fact) in " ".join(printed.output.split())
    if format == "json":
        assert json.loads(printed.stdout) == result.tidy().to_dict("index")
    elif format == "csv":
        table = pd.read_csv(io.StringIO(printed.stdout), index_col="column")
        pd.testing.assert_frame_equal(table, result.tidy())
    else:
        assert all(f"{abs(t):.3f}" in printed.stdout for t in result.tidy().statistic)
