import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct
from crosstally import Status
from tests.helpers import assert_same_bits, assert_well_behaved, frozen

PROBLEMS = frozen(__file__, "two_raters")["problems"]
FUNCTIONS = [ct.kappa, ct.agreement_indices, ct.marginal_homogeneity]
TABLE = np.array([[20, 5, 1], [9, 30, 4], [3, 8, 25]])


@pytest.mark.parametrize("problem", PROBLEMS)
@pytest.mark.parametrize("weights", [None, "linear", "quadratic"])
def test_kappa_matches_vcd(problem, weights):
    fit = ct.kappa(problem["table"], weights=weights)
    assert_allclose([fit.estimate, fit.se], problem[weights or "plain"], rtol=1e-11)


@pytest.mark.parametrize("problem", PROBLEMS[:3])
def test_two_by_two_matches_r(problem):
    fit, test = ct.agreement_indices(problem["table"]), ct.marginal_homogeneity(problem["table"])
    assert_allclose([fit.yelton, fit.phi, test.pvalue], [problem[x] for x in ("yelton", "phi", "mcnemar")], rtol=1e-10)


def test_se0_is_the_se_of_the_chance_table():
    weights = [[1, 0.6, 0], [0.2, 1, 0.5], [0.1, 0.3, 1]]
    chance = np.outer(TABLE.sum(1), TABLE.sum(0)) / TABLE.sum()
    assert_allclose(ct.kappa(TABLE, weights=weights).se0, ct.kappa(chance, weights=weights).se, rtol=1e-12)


def test_quadratic_kappa_is_the_concordance_of_numeric_labels():
    rng = np.random.default_rng(0)
    first, second = rng.choice([1, 2, 7], 60), rng.choice([1, 3, 7], 60)
    concordance = 2 * np.cov(first, second, ddof=0)[0, 1]
    concordance /= first.var() + second.var() + (first.mean() - second.mean()) ** 2
    assert_allclose(ct.kappa(pd.crosstab(first, second), weights="quadratic").estimate, concordance, rtol=1e-11)


def test_ordinal_weights_warn_of_an_alphabetical_order():
    scale = ["low", "medium", "high"]
    with pytest.warns(ct.DataWarning, match="order"):
        ct.kappa(pd.DataFrame(TABLE, sorted(scale), sorted(scale)), weights="linear")
    assert_same_bits(ct.kappa(pd.DataFrame(TABLE, scale, scale), weights="linear"), ct.kappa(TABLE, weights="linear"))
    index = pd.CategoricalIndex(scale, scale, ordered=True)
    assert_same_bits(ct.kappa(pd.DataFrame(TABLE, index, index), weights="linear"), ct.kappa(TABLE, weights="linear"))


def test_a_frame_of_weights_is_matched_by_label():
    labels = list("abc")
    weights = pd.DataFrame([[1, 0.5, 0], [0.5, 1, 0.1], [0, 0.1, 1]], labels, labels)
    fit = ct.kappa(pd.DataFrame(TABLE, labels, labels), weights=weights.iloc[::-1, [1, 2, 0]])
    assert_same_bits(fit, ct.kappa(TABLE, weights=weights.to_numpy()))


def test_kappa_at_its_extremes():
    perfect, fixed = ct.kappa([[3, 0], [0, 8]]), ct.kappa([[0.1, 0.7, 0.3], [0, 0, 0], [0, 0, 0]], weights="linear")
    assert (perfect.estimate, perfect.se) == (1, 0)
    assert (fixed.estimate, fixed.se, fixed.se0, fixed.status) == (0, 0, 0, Status.OK)
    assert np.isnan(fixed.pvalue)
    assert ct.kappa([[9, 1], [0, 10]]).confint()[1] == 1
    assert_allclose(ct.kappa([[1e15, 1], [1, 1]]).estimate, 0.5, rtol=1e-12)


@pytest.mark.parametrize("labels", [[0, 1], [False, True]])
def test_the_occurrence_is_the_label_one(labels):
    fit = ct.agreement_indices(pd.DataFrame([[50, 2], [3, 5]], labels, labels))
    assert_same_bits(
        fit,
        ct.agreement_indices([[5, 3], [2, 50]]),
        skip=("levels", "conditional_kappa", "conditional_kappa_se", "pattern", "phi"),
    )
    assert fit.occurrence == 0.5


def test_indices_that_do_not_exist_are_nan():
    fit = ct.agreement_indices([[4, 1, 0], [2, 6, 0], [0, 0, 0]])
    assert (fit.status, fit.pattern.df) == (Status.OK, 2)
    assert np.isnan([fit.conditional_kappa[2], fit.phi, ct.agreement_indices([[4, 0.5], [1, 3]]).yelton]).all()
    assert fit.gwet_ac1 > ct.agreement_indices([[4, 1], [2, 6]]).gwet_ac1


def test_yelton_far_into_both_tails():
    tables = [[[9000, 1], [1, 9000]], [[1, 9000], [9000, 1]], [[10**9, 10**9], [10**9, 10**9]]]
    assert_allclose(ct.agreement_indices(tables).yelton, [0, 1, 0.5 + 1 / np.sqrt(2e9 * np.pi)], rtol=1e-9)


def test_homogeneity_rank_needs_no_tolerance():
    table = np.zeros((5, 5))
    table[0, 1], table[1, 0], table[1, 2], table[3, 4] = 1e12, 1e12, 1, 2
    test = ct.marginal_homogeneity(table)
    assert test.df == 3
    assert_allclose(test.statistic, 3, rtol=1e-12)


@pytest.mark.parametrize("k", [4, 70])
def test_dense_formulas_also_for_tables_read_by_rows(k):
    x = np.random.default_rng(k).poisson(1 + 30 * np.eye(k))
    n, gaps, mean = x.sum(), (x.sum(1) - x.sum(0))[1:], (x.sum(1) + x.sum(0)) / (2 * x.sum())
    cov = (np.diag(x.sum(1) + x.sum(0)) - x - x.T)[1:, 1:]
    assert_allclose(ct.marginal_homogeneity(x).statistic, gaps @ np.linalg.solve(cov, gaps), rtol=1e-10)
    bhapkar = gaps @ np.linalg.solve(cov - np.outer(gaps, gaps) / n, gaps)
    assert_allclose(ct.marginal_homogeneity(x, method="bhapkar").statistic, bhapkar, rtol=1e-10)
    chance = x.sum(1) @ x.sum(0) / n
    assert_allclose(ct.kappa(x).estimate, (np.trace(x) - chance) / (n - chance), rtol=1e-12)
    assert_allclose(ct.agreement_indices(x).scott_pi, (np.trace(x) / n - mean @ mean) / (1 - mean @ mean), rtol=1e-12)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("k", [2, 5])
def test_a_batch_equals_its_fits_alone(function, k):
    tables = np.random.default_rng(1).poisson(1.5, (21, k, k)).astype(float)
    tables[3], tables[4, 0, 1], tables[9, 1, 1], tables[10, 0, 0] = 0, -1, np.nan, np.inf
    fit = function(tables, errors="ignore")
    assert fit.status[[3, 4, 9, 10]].tolist() == [Status.TOO_FEW, *[Status.INVALID] * 3]
    for i in set(range(21)) - {4, 9, 10}:
        assert_same_bits(fit[i], function(tables[i], errors="ignore"))
    assert_well_behaved(fit)
    assert function(tables[:0]).to_frame().columns.equals(fit.to_frame().columns)


def test_undefined():
    assert ct.kappa([[7, 0], [0, 0]], errors="ignore").status == Status.UNDEFINED
    assert ct.marginal_homogeneity([[0, 7], [0, 0]], method="bhapkar", errors="ignore").status == Status.UNDEFINED


@pytest.mark.parametrize("weights", ["cubic", np.eye(2), 1 - np.eye(3), np.eye(3) + 2 * np.eye(3, k=1)])
def test_bad_weights(weights):
    with pytest.raises(ValueError, match="weights"):
        ct.kappa(TABLE, weights=weights)


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("tables", [np.ones((2, 3)), [1, 2], [[1, -1], [0, 2]]])
def test_bad_tables(function, tables):
    with pytest.raises(ValueError, match="tables"):
        function(tables)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("first", ["LMHHLML", "LMMMLML"])
def test_ordered_categories_keep_their_order_where_a_rater_skips_one(first):
    scale = list("LMH")
    rows = pd.DataFrame({"a": list(first), "b": list("LHHHLLL")})
    expected = ct.kappa(ct.tabulate(rows, ["a", "b"], levels=scale).counts, weights="linear").estimate
    coded = rows.astype(pd.CategoricalDtype(scale, ordered=True))
    listed = ct.tabulate(rows, ["a", "b"], levels={"a": scale, "b": ["L", "H"]})
    for table in (pd.crosstab(coded.a, coded.b), listed):
        assert ct.kappa(table, weights="linear").estimate == expected
        assert ct.agreement_indices(table).levels.tolist() == scale


def test_a_crosstab_with_its_totals_is_refused():
    first, second = pd.Series(["x", "y", "y", "All"]), pd.Series(["x", "y", "All", "All"])
    with pytest.raises(ValueError, match="tables holds its own totals"):
        ct.kappa(pd.crosstab(first[:2], second[:2], margins=True))
    assert ct.kappa(pd.crosstab(first, second).iloc[::-1, ::-1]).observed == 0.75
