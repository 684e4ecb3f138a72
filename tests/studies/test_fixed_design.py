"""A design's levels, contrasts and names are fixed once, whatever a replication draws."""

import numpy as np
import pandas as pd
import pytest
from noted import noted, only
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import peersim
from peersim import PeersimWarning

ROOM = np.repeat(np.arange(60), 2 + np.arange(60) * 3 % 7)
ROW = np.arange(len(ROOM))
PUPILS = pd.DataFrame(
    {
        "room": ROOM,
        "school": ROOM // 4,
        "site": ROOM // 20,
        "year": np.array([2010, 2000, 2012, 2004])[ROOM % 4],
        "x": np.sin(ROW**2),
        "race": np.where(ROW == 0, "a", np.where(ROW % 3, "b", "c")),
    }
)
DESIGN = {"data": PUPILS, "group": "room", "groups": 40, "lambda": 0.3, "replications": 3}
QUIET = {"error": {"variance": 1e-4}, "group_effect": {"variance": 1e-4}}
RACE = {"x": 1, "race[T.b]": 3, "race[T.c]": 5}


def own(formula, **options):
    return [{"method": "qmle", "formula": formula, **options}]


def by_replication(study):
    return study.estimates().pivot(index="replication", columns="parameter", values="estimate")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("formula", "fitted", "group"),
    [
        ("y ~ x + year | school", None, ["school", "year"]),
        ("y ~ scale(x) + C(year) | school", None, ["school", "year"]),
        ("y ~ x | school + year", None, ["school", "year"]),
        ("y ~ x + year", None, ["school", "year"]),
        ("y ~ x", "y ~ x + year", ["school", "year"]),
        ("y ~ x | school", "y ~ x + C(year) | school", ["school", "year"]),
        ("y ~ x + year:x | year^site", None, ["room"]),
        ("y ~ x | year^site", "y ~ x | year", ["room"]),
    ],
)
def test_an_id_that_a_formula_reads_keeps_its_values(assert_refits, formula, fitted, group):
    config = DESIGN | {"formula": formula, "group": group}
    config |= {"estimators": own(fitted)} if fitted else {}
    sample = peersim.simulate(config)
    assert sample.year.equals(PUPILS.set_index("x").year[sample.x].reset_index(drop=True))
    assert sample.groupby(group).ngroups == 40
    assert_refits(config, formula, group=group)


def test_dummies_of_the_pools_have_the_numbers_of_the_frame(assert_refits):
    data = PUPILS.assign(z=PUPILS.x.mask(PUPILS.school % 3 == 1))  # Some pools are dropped.
    keys = {"data": data, "formula": "y ~ x | school", "estimators": own("y ~ z + C(school)")}
    assert_refits(DESIGN | keys, "", group="room")


def test_the_slope_of_a_part_of_the_groups_id_is_recovered(run_here):
    keys = {"formula": "y ~ x + year | school", "beta": {"x": 1, "year": 0.5}}
    config = DESIGN | QUIET | keys | {"group": ["school", "year"]}
    assert_allclose(by_replication(run_here(config)).year, 0.5, atol=0.02)


def test_a_pool_that_is_the_category_keeps_its_variance_and_its_name(run_here):
    keys = {"formula": "y ~ x | site", "category": "site", "error": {"variance": [1, 1e2, 1e4]}}
    config = DESIGN | keys | {"replications": 12}
    found = by_replication(run_here(config)).filter(like="sigma2_eps")
    assert list(found) == ["sigma2_eps[0]", "sigma2_eps[1]", "sigma2_eps[2]"]
    assert set(found.count(axis=1)) == {1, 2}
    assert not (np.log10(found) - [0, 2, 4]).abs().gt(0.5).any(axis=None)

    with pytest.warns(PeersimWarning, match="use the new column 'resampled_pool'"):
        sample = peersim.simulate(config)
    refit = peersim.fit("y ~ x | resampled_pool", sample, group="room", category="site")
    assert_allclose(refit.params.filter(like="sigma2_eps"), found.loc[0].dropna(), 1e-5)


def test_a_function_gets_a_new_id_where_every_id_is_a_term(run_here):
    def refit(sample):
        return peersim.fit("y ~ x + year + school", sample, group="resampled_group")

    keys = {"formula": "y ~ x + year + school", "group": ["school", "year"]}
    with pytest.warns(PeersimWarning, match="use the new column 'resampled_group'"):
        found = run_here(DESIGN | keys | {"estimators": ["qmle", refit]}).estimates()
    both = found.pivot(index=["replication", "parameter"], columns="estimator", values="estimate")
    assert_allclose(both.qmle, both.refit, 1e-5, 1e-7)


def some_pupils(rng, groups):
    rooms = rng.permutation(60)[:groups]
    return PUPILS[PUPILS.room.isin(rooms)]


@pytest.mark.slow
@pytest.mark.parametrize("data", [PUPILS, some_pupils])
@pytest.mark.parametrize(
    "estimators",
    ["qmle", "cmle", own("y ~ center(x) + race | school"), own("I(y + 0) ~ x + race")],
)
def test_a_sample_without_the_reference_level_has_no_contrasts(
    run_here, notes_of, data, estimators
):
    keys = {"data": data, "formula": "y ~ x + race", "beta": RACE, "estimators": estimators}
    config = DESIGN | QUIET | keys | {"replications": 8}
    study = run_here(config)
    found = by_replication(study)
    has_a = np.array(["a" in set(peersim.simulate(config, replication=k).race) for k in range(8)])
    assert 0 < has_a.sum() < 8
    assert_allclose(found["lambda"], 0.3, atol=0.05)
    assert_allclose(found[["race[T.b]", "race[T.c]"]][has_a] - [3, 5], 0, atol=0.2)
    assert found.filter(regex="race|Intercept")[~has_a].isna().all(axis=None)
    assert found.filter(regex="x").notna().all(axis=None)

    assert study.failures().message.str.contains("race[T.b], race[T.c]:", regex=False).all()
    notes = notes_of(study)
    (fit,) = only(notes, "partial_failures")["fits"]
    assert fit.figures["only"][-2:] == ["race[T.b]", "race[T.c]"]
    assert only([fit], "share_at") == {
        "share": f"{(~has_a).mean():.1%}",
        "groups": 40,
        "is_first": True,
    }
    assert "Failed" not in [kind["label"] for kind in noted(notes, "irregular_kind")]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("terms", "lacking"),
    [
        ("x * race", "Intercept x race[T.b] race[T.c] x:race[T.b] x:race[T.c]"),
        ("x + peer(race)", "Intercept peer(race)[T.b] peer(race)[T.c]"),
        ("x + C(race, contr.treatment('b'))", "C(race,contr.treatment('b'))[T.a]"),
        ("x + C(race, contr.sum)", "Intercept C(race,contr.sum)[S.a] C(race,contr.sum)[S.b]"),
        ("scale(x) + C(race != 'a')", "Intercept C(race!='a')[T.True]"),
        ("x + I(1 + (race == 'a'))", "Intercept I(1+(race=='a'))"),
    ],
)
def test_only_the_names_that_would_change_their_meaning_go_without(run_here, terms, lacking):
    data = PUPILS.assign(race=PUPILS.race.mask(ROW == 1, "a"))  # two, for a slope of their own
    config = DESIGN | {"data": data, "formula": f"y ~ {terms}", "groups": 25, "replications": 8}
    found = by_replication(run_here(config))
    without = found.columns[found.isna().any()].str.replace(" ", "")
    assert set(without) == set(lacking.split())


def test_a_function_gives_no_other_contrast_under_the_same_name(run_here):
    def by_fit(sample):
        return peersim.fit("y ~ x + race", sample, group="room")

    keys = {"formula": "y ~ x + race", "beta": RACE, "estimators": [by_fit], "replications": 8}
    config = DESIGN | QUIET | keys
    found = by_replication(run_here(config))
    has_a = np.array(["a" in set(peersim.simulate(config, replication=k).race) for k in range(8)])
    assert 0 < has_a.sum() < 8
    assert_allclose(found["race[T.c]"][has_a], 5, atol=0.2)
    assert found.filter(regex="race|Intercept")[~has_a].isna().all(axis=None)
    assert found.x.notna().all()


def test_a_reference_level_that_an_estimator_drops_leaves_no_other_contrast(run_here):
    data = PUPILS.assign(y=np.where(PUPILS.race == "a", np.nan, 0))
    keys = {"data": data, "formula": "y ~ x + race", "beta": RACE, "groups": None}
    found = by_replication(run_here(DESIGN | keys | {"estimators": own("y ~ x + race")}))
    assert found.filter(like="race").isna().all(axis=None)
    assert found.x.notna().all()


def test_an_effect_that_the_cmle_cannot_estimate_does_not_pass_for_another(run_here):
    data = PUPILS.assign(race=PUPILS.race.mask(ROOM == 0, "a"))  # Nobody's peers differ in a.
    keys = {"data": data, "formula": "y ~ x + race", "beta": RACE, "groups": None}
    found = by_replication(run_here(DESIGN | keys | {"estimators": "cmle"}))
    assert found["race[T.b]"].isna().all()
    assert found.x.notna().all()


@pytest.mark.slow
def test_a_level_that_no_trial_had_does_not_become_the_reference(run_here):
    def pupils(rng, groups):
        rows = PUPILS[PUPILS.room < groups]
        return rows if groups == 60 else rows.replace({"race": {"a": "b"}})

    keys = {"data": pupils, "formula": "y ~ x + race", "beta": {"x": 1, "race[T.c]": 5}}
    means = run_here(DESIGN | QUIET | keys | {"groups": [40, 60]}).summary()
    means = means.query("groups == 60 and statistic == 'mean'").set_index("parameter").value
    assert means.filter(like="race").to_dict() == pytest.approx(
        {"race[T.c]": 5, "race[T.a]": 0}, abs=0.1
    )


def test_the_papers_design_keeps_the_levels_of_an_estimators_formula(run_here, small):
    term = "C(np.where(x3 < -1.9, 0, np.where(x3 < 0, 1, 2)))"
    config = small | {"estimators": own(f"y ~ x1 + peer(x2) + {term}")}
    has_first = [peersim.simulate(config, replication=k).x3.min() < -1.9 for k in range(12)]
    assert 0 < sum(has_first) < 12
    assert by_replication(run_here(config))[f"{term}[T.2]"].notna().tolist() == has_first


@pytest.mark.slow
def test_a_file_is_read_as_fit_reads_it(run_here, tmp_path):
    path = tmp_path / "pupils.csv"
    codes = np.array(["1.1", "1.10", "2.1"])[PUPILS.site]
    PUPILS.assign(code=codes, dose=1.125 + ROOM % 2).to_csv(path, sep=";", decimal=",", index=False)
    keys = {"data": path, "decimal": ",", "formula": "y ~ x + dose", "category": "dose"}
    config = DESIGN | keys | {"estimators": own("y ~ center(x) + dose + C(code)")}
    study = run_here(config, jobs=2, groups=[40, 50])
    stored = study.estimates().query("groups == 40 and replication == 0").set_index("parameter")
    assert {"C(code)[T.1.10]", "sigma2_eps[1,125]"} <= set(stored.index)
    sample = peersim.simulate(config)
    refit = peersim.fit("y ~ center(x) + dose + C(code)", sample, group="room", category="dose")
    assert_allclose(stored.estimate, refit.params, 1e-5, 1e-7)


@pytest.mark.parametrize("estimators", ["qmle", lambda sample: len(sample)])
def test_columns_that_play_no_part_are_ignored(run_here, estimators):
    config = DESIGN | {"formula": "y ~ x", "estimators": estimators}
    odd = pd.concat([PUPILS, PUPILS.race], axis=1).assign(tags=[[1, 2]] * len(ROW))
    assert_frame_equal(run_here(config | {"data": odd}).estimates(), run_here(config).estimates())


@pytest.mark.parametrize(
    ("formula", "fitted", "expected"),
    [
        ("y ~ scale(x) | school", None, 0.1888964),
        ("y ~ x | school + year", None, -0.0071578),
        ("y ~ x | school", "y ~ x + C(school)", 0.4010237),
        ("y ~ x | school", "y ~ x | site", 0.3072952),
        ("y ~ x", "I(y - x) ~ 1 | school", 0.0604251),
    ],
)
def test_a_resample_gives_the_estimate_of_release_0_2(run_here, formula, fitted, expected):
    config = DESIGN | {"formula": formula, "estimators": own(fitted), "replications": 1}
    assert by_replication(run_here(config))["lambda"][0] == pytest.approx(expected, abs=1e-6)
