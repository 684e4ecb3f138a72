"""A roster that is evaluated once gives, for each outcome, what a fit of the same data gives."""

import pickle

import numpy as np
import pytest

from peersim.estimators import ESTIMATORS
from peersim.formula import Formula
from peersim.readers import load
from peersim.sample.groups import Roles
from peersim.sample.listing import read_roster
from peersim.sample.template import Template

ROLES = Roles(group=("group",), category="category")
PLAIN = "y ~ x1 + peer(x2) + x3"
POOLED = f"{PLAIN} | school"
CASES = [
    (PLAIN, PLAIN, "qmle"),
    (PLAIN, "y ~ x1 + kind", "gmm"),
    (POOLED, POOLED, "qmle"),
    (POOLED, "y ~ x1", "qmle"),
    (POOLED, POOLED, "cmle"),
    (POOLED, POOLED, "graham"),
    (POOLED, POOLED, "2sls"),
]


@pytest.fixture(scope="module")
def data(shared_pupils):
    shuffled = shared_pupils.sample(frac=1, random_state=0).reset_index(drop=True)
    unseen = np.random.default_rng(0).random(len(shuffled)) < 0.15
    return shuffled.assign(y=shuffled.y.mask(unseen), school=shuffled.group // 7)


def roster_of(frame, formula):
    data = load(frame)
    return read_roster(data, Formula.parse(formula, data), ROLES, missing="model")


def template_of(frame, roster, formula, estimator):
    data = load(frame)
    template = Template(estimator.prepare(data, Formula.parse(formula, data), ROLES), roster)
    return pickle.loads(pickle.dumps(template))


def outcome_of(roster, rng):
    effects = rng.standard_normal(len(roster.size))[roster.group]
    noise = (1 + roster.category[roster.group]) * rng.standard_normal(len(roster))
    return 50 + 7 * (roster.values["x1"] + effects + noise)


def assert_as_fit(estimates, replication, result):
    assert list(estimates.names) == list(result.params.index)
    np.testing.assert_allclose(estimates.params[replication], result.params, 1e-6, 1e-8)
    np.testing.assert_allclose(estimates.std_errors[replication], result.std_errors, 1e-5)


def test_a_roster_needs_no_outcome(data):
    with_gaps, without = roster_of(data, POOLED), roster_of(data.drop(columns="y"), POOLED)
    assert without.seen.all()
    np.testing.assert_array_equal(with_gaps.seen, data.y.notna())
    others = (data.groupby("group").x2.transform("sum") - data.x2) / (data["size"] - 1)
    for roster in (with_gaps, without):
        np.testing.assert_allclose(roster.values["peer(x2)"], others[roster.positions], atol=1e-12)


@pytest.mark.parametrize(("truth", "formula", "name"), CASES)
def test_a_batch_gives_the_estimates_of_fits(fit, data, truth, formula, name):
    roster, estimator = roster_of(data, truth), ESTIMATORS[name]()
    template, rng = template_of(data, roster, formula, estimator), np.random.default_rng(1)
    outcomes = np.array([outcome_of(roster, rng) for _ in range(3)])
    batch, alone = (
        estimator.estimate(template.sample(part)).in_users_units(template.prepared)
        for part in (outcomes, outcomes[2:])
    )
    np.testing.assert_array_equal(batch.params[2:], alone.params)
    np.testing.assert_array_equal(batch.cov[2:], alone.cov)
    frame = data.assign(y=np.where(roster.seen, outcomes[1], np.nan))
    assert_as_fit(batch, 1, fit(frame, formula, estimator=name, category="category"))


@pytest.mark.slow
@pytest.mark.parametrize(("truth", "formula", "name"), CASES)
def test_resamples_give_the_estimates_of_fits(fit, data, truth, formula, name):
    source, estimator = roster_of(data, truth), ESTIMATORS[name]()
    template, rng = template_of(data, source, formula, estimator), np.random.default_rng(2)
    resamples = [source.resample(rng, 300) for _ in range(3)]
    rosters = [source.regrouped(resample) for resample in resamples]
    outcomes = [outcome_of(roster, rng) for roster in rosters]
    done = []
    for indices, sample in template.resampled(resamples, outcomes):
        estimates = estimator.estimate(sample).in_users_units(template.prepared)
        for place, i in enumerate(indices):
            roster = rosters[i]
            frame = data.iloc[roster.positions].assign(
                y=np.where(roster.seen, outcomes[i], np.nan),
                group=roster.group,
                school=0 if roster.pool is None else roster.pool[roster.group],
            )
            assert_as_fit(
                estimates, place, fit(frame, formula, estimator=name, category="category")
            )
            done.append(i)
    assert sorted(done) == [0, 1, 2]


@pytest.mark.parametrize("groups", [1, 10, 333])
def test_a_resample_has_whole_pools_but_for_the_last(data, groups):
    source = roster_of(data, POOLED)
    resample = source.resample(np.random.default_rng(groups), groups)
    roster = source.regrouped(resample)
    assert len(roster.size) == groups
    assert roster.outcomes_seen.all()
    np.testing.assert_array_equal(np.bincount(roster.group), roster.size)
    for pool in range(roster.pool.max()):
        copied = resample.origin[roster.pool == pool]
        whole = (source.pool == source.pool[copied[0]]) & (source.outcomes_seen > 0)
        np.testing.assert_array_equal(copied, np.flatnonzero(whole))


def test_reshuffled_members_get_the_terms_of_their_new_groups(data):
    formula = "y ~ scale(x1) + peer(x2) + peer(kind):x1 | school"
    data = data.assign(x2=data.x2.mask(data.index % 11 == 0))
    roster, rng = roster_of(data, formula), np.random.default_rng(3)
    members = np.arange(len(roster))
    for pool in range(roster.pool.max() + 1):
        places = np.flatnonzero(roster.pool[roster.group] == pool)
        members[places] = rng.permutation(places)
    moved = roster.regrouped(roster.grouping._replace(members=members))
    ids = {name: data[name].to_numpy() for name in ("group", "category")}
    expected = roster_of(data.iloc[members].assign(**ids), formula)
    assert list(moved.terms) == list(expected.terms)
    np.testing.assert_allclose(
        list(moved.values.values()), list(expected.values.values()), atol=1e-12
    )
    np.testing.assert_array_equal(moved.seen, expected.seen)
