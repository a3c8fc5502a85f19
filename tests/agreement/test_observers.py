"""Tests of several observers, and the figures of single categories."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from crosstally import Status
from tests.agreement import plain_observers as plain
from tests.helpers import assert_same_bits, assert_well_behaved, degenerate_counts, frozen

R = frozen(__file__, "observers")
SCORES = np.array(R["scores"])


def test_manova_matches_r_in_any_units():
    for scores in (SCORES, SCORES * [1e-150, 1, 1e150], SCORES + 1e4 * np.arange(9)[:, None, None]):
        test = ct.observer_manova(scores)
        assert_allclose([test.value, test.statistic, test.df1, test.df2, test.pvalue], R["wilks"], rtol=1e-8)
    assert isinstance(test, ct.ManovaTest)
    assert_well_behaved(test)


def test_manova_of_one_behaviour_is_the_f_test():
    test, anova = (
        ct.observer_manova(pd.DataFrame(SCORES[..., 0], columns=list("abcd"))),
        ct.repeated_anova(SCORES[..., 0]),
    )
    assert_allclose([test.statistic, test.pvalue], [anova.within.statistic, anova.within.pvalue])


def test_manova_from_a_long_frame_drops_incomplete_subjects():
    subject, rater = np.indices((9, 4)).reshape(2, -1)
    long = pd.DataFrame(SCORES.reshape(36, 3), columns=list("xyz")).assign(who=subject, judge=rater)
    both = pd.concat([long.assign(site="a"), long.iloc[1:].assign(site="b")]).sample(frac=1, random_state=0)
    tests = ct.observer_manova(both, subject="who", rater="judge", value=list("xyz"), by="site")
    assert_allclose(tests.value, [plain.wilks(SCORES), plain.wilks(SCORES[1:])])
    assert tests.n_dropped.tolist() == [0, 1]


def test_manova_statuses():
    batch = np.tile(SCORES, (6, 1, 1, 1))
    batch[1, 0, 0, 0], batch[2, 1:] = np.inf, np.nan
    batch[3, ..., 2] = batch[3, ..., 0] + batch[3, ..., 1]
    batch[4, ..., 1] = np.add.outer(np.arange(9) / 7, np.arange(4) / 3)
    with pytest.warns(ct.FitWarning, match="follows from the others"):
        tests = ct.observer_manova(batch)
    assert tests.status.tolist() == [Status.OK, Status.INVALID, Status.TOO_FEW, *[Status.SINGULAR] * 2, Status.OK]
    assert np.isnan(tests.pvalue[1:5]).all()
    assert_same_bits(tests[5], ct.observer_manova(SCORES))
    with pytest.warns(ct.FitWarning, match="leave 2 df for 3 behaviours"):
        assert ct.observer_manova(SCORES[:3, :2]).status == Status.TOO_FEW


def test_homogeneity_of_four_visits_matches_r():
    visits = pd.DataFrame(np.array(["", "low", "mid", "top"])[R["visits"]], columns=list("abcd"))
    tables = ct.tabulate(visits, list("abcd"))
    q, df = R["homogeneity"]
    for test in (ct.marginal_homogeneity(tables), ct.marginal_homogeneity(tables.counts, ndim=4)):
        assert_allclose([test.statistic, test.df], [q, df])
    assert_allclose(ct.marginal_homogeneity(tables, method="bhapkar").statistic, q / (1 - q / 40))
    with pytest.raises(ValueError, match="second makes two raters"):
        ct.marginal_homogeneity(visits["a"], visits["b"], ndim=3)


@settings(max_examples=60)
@given(degenerate_counts((3, 3, 3)))
def test_homogeneity_of_degenerate_tables(table):
    test = ct.marginal_homogeneity([np.ones((3, 3, 3)), table], ndim=3, errors="ignore")[1]
    valid = np.isfinite(table).all() and (table >= 0).all()
    assert test.status == (Status.INVALID if not valid else Status.OK if table.any() else Status.TOO_FEW)
    if test.ok and table.max() < 1e9:
        assert_allclose([test.statistic, test.df], plain.homogeneity(table), rtol=1e-6, atol=1e-8)


def test_bhapkar_is_undefined_where_every_subject_differs_alike():
    table = np.zeros((3, 3, 3))
    table[0, 1, 2], table[0, 2, 2] = 7, 3
    assert ct.marginal_homogeneity(table, ndim=3, method="bhapkar", errors="ignore").status == Status.UNDEFINED


def test_chance_class():
    assert_allclose(ct.agreement_model(R["table"], constrain=False).chance, R["chance"], rtol=1e-8)
    shares = np.array([[0.2, 0.8], [0.5, 0.5], [0.7, 0.3]])
    table = 100 * np.einsum("i,j,k->ijk", *shares)
    table[0, 0, 0] += 30
    table[1, 1, 1] += 10
    assert_allclose(ct.agreement_model([table, table], ndim=3).chance, [shares, shares], rtol=1e-7)
    assert np.isnan(ct.agreement_model(np.diag([3, 4, 7])).chance).all()
    even = ct.agreement_model([np.diag([3, 4]), np.zeros((2, 2))], errors="ignore")
    assert_array_equal(even.chance, [np.full((2, 2), 0.5), np.full((2, 2), np.nan)])


def test_conditional_kappa_se_is_the_delta_method():
    tables = np.random.default_rng(0).poisson(3, (9, 4, 4)) + 4.0 * np.eye(4)
    tables[0, 1] = [0, 6, 0, 0]
    found = ct.agreement_indices(tables).conditional_kappa_se
    assert_allclose(found**2, [np.diag(plain.delta_cov(plain.conditional_kappas, x)) for x in tables], atol=1e-9)
    assert found[0, 1] == 0
    assert np.isnan(ct.agreement_indices([[3, 1], [0, 0]]).conditional_kappa_se).tolist() == [False, True]


def test_a_categorys_null_se_is_that_of_its_own_kappa():
    ratings = np.random.default_rng(1).integers(0, 3, (3, 20, 4)).astype(float)
    ratings[1][ratings[1] == 2], ratings[2, 0, 0] = 0, np.nan
    fits, se0 = ct.fleiss_kappa(ratings), ct.fleiss_kappa(ratings[0] == 1).se0
    assert_allclose(fits.by_category_se0, [[se0] * 3, [se0, se0, np.nan], [np.nan] * 3])
    assert_array_equal(fits[1].by_category_se0, fits.by_category_se0[1])


@pytest.mark.parametrize(("subjects", "categories"), [(30, 3), (6, 9), (4, 2)])
def test_light_by_category(subjects, categories):
    rng = np.random.default_rng(subjects)
    ratings = np.where(rng.random((8, subjects, 4)) < 0.2, np.nan, rng.integers(0, categories, (8, subjects, 4)))
    fits = ct.light_kappa(ratings, errors="ignore")
    for fit, own in zip(fits[fits.ok], ratings[fits.ok], strict=True):
        assert_allclose(fit.by_category, plain.light_by_category(own, fits.levels), atol=1e-12)


def test_light_by_category_is_computed_when_read_if_it_is_large():
    one = np.array([[0, 0], [0, 1], [1, 1], [1, 1]])
    fits = ct.light_kappa(one + 2 * np.arange(300)[:, None, None])
    assert fits._by_category is None
    assert_array_equal(fits[7].by_category[14:16], ct.light_kappa(one).by_category)
    assert np.isfinite(fits.by_category).sum() == 600
    assert_array_equal(fits[7].pairs, ct.light_kappa(one).pairs)


def test_light_levels_are_those_in_use():
    grades = pd.CategoricalDtype(["low", "mid", "high"], ordered=True)
    frame = pd.DataFrame({"a": ["low", "high", "high"], "b": ["low", "high", "low"]}, dtype=grades)
    assert list(ct.light_kappa(frame).levels) == list(ct.fleiss_kappa(frame).levels) == ["low", "high"]
