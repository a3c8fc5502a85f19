import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import crosstally as ct
from tests.helpers import assert_same_bits, assert_well_behaved, frozen

REFERENCE = frozen(__file__, "odds")
STRATA = np.reshape(REFERENCE["cells"], (-1, 2, 2))
LARGER = pd.DataFrame([[12, 5, 3], [4, 20, 0], [6, 2, 9]], list("abc"), list("xyz"))


@pytest.mark.parametrize("add_to", ["all", "zero-tables"])
def test_log_odds_ratios_match_metafor(add_to):
    fit, peer = ct.log_odds_ratio(STRATA, add_to=add_to), REFERENCE["each"][add_to]
    assert_allclose([fit.estimate, fit.variance], [peer["estimate"], peer["variance"]], rtol=1e-12, atol=1e-15)
    assert_allclose(fit.confint(0.9)[:, 1], fit.estimate + 1.6448536269514722 * np.sqrt(peer["variance"]))
    assert list(fit.to_frame()) == ["fit", "estimate", "variance", "se", "status", "ok"]
    assert_well_behaved(fit)


def test_the_constant_can_go_to_zero_cells_alone():
    fit = ct.log_odds_ratio([[4, 0], [2, 6]], add=0.25, add_to="zero-cells")
    assert_allclose([fit.estimate, fit.variance], [np.log(48), 1 / 4 + 4 + 1 / 2 + 1 / 6])


@pytest.mark.parametrize("cell", [(1, 2), (-2, -1), ("b", "z"), np.array([1, 2])])
def test_a_cell_is_set_against_the_rest_before_adding(cell):
    assert_same_bits(ct.log_odds_ratio(LARGER, cell=cell), ct.log_odds_ratio([[0, 24], [12, 25]]))


def test_excluded_cells_count_as_empty():
    tables = ct.Tables(counts=LARGER.to_numpy(), levels=(LARGER.index, LARGER.columns), exclude=np.eye(3, dtype=bool))
    assert_same_bits(ct.log_odds_ratio(tables, cell=(1, 2)), ct.log_odds_ratio([[0, 4], [3, 13]]))
    assert ct.log_odds_ratio(tables, cell=(1, 1), errors="ignore").status == ct.Status.UNDEFINED


@pytest.mark.parametrize("cell", [None, (0, 1)])
def test_log_odds_statuses(cell):
    tables = [[[3, 0], [2, 5]], [[3, 1], [2, 5]], [[0, 0], [0, 0]], [[3, -1], [2, 5]], [[3, 1], [np.inf, 5]]]
    with pytest.warns(ct.FitWarning, match="4 of 5"):
        fit = ct.log_odds_ratio(tables, cell=cell, add=0)
    assert [one.status.name for one in fit] == ["UNDEFINED", "OK", "TOO_FEW", "INVALID", "INVALID"]
    assert_allclose(fit.estimate, np.array([np.nan, 1, np.nan, np.nan, np.nan]) * np.log(7.5) * (-1 if cell else 1))
    assert ct.log_odds_ratio(tables[2], errors="ignore").status == ct.Status.TOO_FEW


def test_a_negative_count_is_not_hidden_by_collapsing():
    with pytest.raises(ValueError, match="tables"):
        ct.log_odds_ratio([[1, 2, 3], [4, 9, -1]], cell=(0, 0))


def test_mantel_haenszel_matches_r():
    fit, peer = ct.mantel_haenszel(STRATA), REFERENCE["common"]
    assert_allclose([fit.estimate, fit.se, *fit.confint()], [peer["estimate"], peer["se"], *peer["interval"]], 1e-12)
    for name in ("test", "homogeneity"):
        test = getattr(fit, name)
        assert_allclose([test.statistic, test.df, test.pvalue], peer[name], rtol=1e-10)
    assert_well_behaved(fit)


def test_strata_with_an_empty_margin_change_nothing():
    padded = np.concatenate([[[[0, 0], [0, 0]], [[3, 0], [4, 0]]], STRATA, [[[1, 0], [0, 0]], [[0, 0], [2, 7]]]])
    assert_same_bits(ct.mantel_haenszel(padded), ct.mantel_haenszel(STRATA))


def test_one_stratum_gives_woolfs_estimate():
    fit, own = ct.mantel_haenszel([[[9, 4], [3, 7]]]), ct.log_odds_ratio([[9, 4], [3, 7]], add=0)
    assert_allclose([fit.estimate, fit.se], [own.estimate, own.se])
    assert (fit.homogeneity.statistic, fit.homogeneity.df, fit.homogeneity.pvalue) == (0, 0, 1)


def test_homogeneity_at_an_odds_ratio_of_one_is_pearsons():
    fit = ct.mantel_haenszel([[[6, 2], [2, 6]], [[2, 6], [6, 2]]])
    assert_allclose([fit.estimate, fit.homogeneity.statistic], [0, 8])


def test_keyed_tables_are_strata():
    rows = ct.datasets.load("admissions")
    tables = ct.tabulate(rows, ["sex", "decision"], by="department", weights="count")
    assert_same_bits(ct.mantel_haenszel(tables), ct.mantel_haenszel(tables.counts))
    assert_array_equal(ct.log_odds_ratio(tables).keys, list("ABCDEF"))


def test_mantel_haenszel_statuses():
    strata = [[[[3, 0], [2, 4]]], [[[0, 3], [2, 4]]], [[[3, 1], [0, 0]]], [[[3, np.nan], [2, 4]]]]
    fit = ct.mantel_haenszel(strata, errors="ignore")
    assert [one.status.name for one in fit] == ["UNDEFINED", "UNDEFINED", "TOO_FEW", "INVALID"]
    assert np.isnan([fit.estimate, fit.homogeneity.df]).all()
    assert fit.test.ok.tolist() == [True, True, False, False]
    assert_allclose(fit.test.statistic, [3.2, 8 / 7, np.nan, np.nan])


@pytest.mark.parametrize("function", [ct.log_odds_ratio, ct.mantel_haenszel])
def test_a_batch_equals_its_fits_alone(function):
    tables = np.random.default_rng(0).poisson(1.5, (19, 3, 2, 2))
    batch = function(tables, errors="ignore", threads=2)
    for k, one in enumerate(tables):
        assert_same_bits(batch[k], function(one, errors="ignore"))
    assert len(function(tables[:0])) == 0


@pytest.mark.parametrize(
    ("word", "call"),
    [
        ("cell", lambda: ct.log_odds_ratio(LARGER)),
        ("cell", lambda: ct.log_odds_ratio(LARGER, cell=(3, 0))),
        ("cell", lambda: ct.log_odds_ratio(LARGER, cell=("x", "a"))),
        ("cell", lambda: ct.log_odds_ratio(LARGER, cell=1)),
        ("tables", lambda: ct.log_odds_ratio([[1, 2, 3]], cell=(0, 0))),
        ("add", lambda: ct.log_odds_ratio(STRATA, add=-1)),
        ("add_to", lambda: ct.log_odds_ratio(STRATA, add_to="zeros")),
        ("tables", lambda: ct.mantel_haenszel(np.ones((4, 2, 3)))),
        ("tables", lambda: ct.mantel_haenszel(np.ones((2, 2)))),
    ],
)
def test_mistakes_name_their_argument(word, call):
    with pytest.raises((ValueError, TypeError), match=word):
        call()
