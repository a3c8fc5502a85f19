"""What regression results share, on made-up coefficients, against the defining equations."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import crosstally as ct
from crosstally._core.batch import Batch
from crosstally._inference.estimable import Aliased
from crosstally._inference.likelihood import response_fingerprint
from crosstally._inference.small_samples import ColumnDf, Satterthwaite, SingleClusters, denominator_df
from tests.helpers import assert_same_bits, assert_well_behaved

NAMES = ("a", "b", "c")
L = np.array([[1, -1, 0], [0, 0, 2.0]])
STATUS = np.array([0, 1, 3, 0], np.uint8)


def fits(rule=None):
    rng, batch = np.random.default_rng(0), Batch((4,), pd.Index(list("pqrs"), name="site"))
    roots = rng.normal(size=(4, 2, 3, 4))
    parts = roots @ roots.swapaxes(2, 3)
    fields = {"names": NAMES, "coef": rng.normal(size=(4, 3)), "cov": parts.sum(axis=1)}
    if rule == "satterthwaite":
        # cov is the sum of two parts, scaled by independent mean squares on 4 and 9 df.
        spread = np.tile(np.diag([2 / 4, 2 / 9]), (4, 1, 1))
        fields["_df_rule"] = batch.build(Satterthwaite, STATUS, cov_gradient=parts, parameter_cov=spread)
    elif rule:
        fields["_df_rule"] = batch.build(ColumnDf, STATUS, df=np.tile(rule, (4, 1)).astype(float))
    return batch.build(ct.RegressionResult, STATUS, inference="small-sample" if rule else "asymptotic", **fields)


def welch_df(fit, rows):
    parts = np.einsum("qi,mij,qj->qm", rows, fit._df_rule.cov_gradient, rows)
    return parts.sum(axis=1) ** 2 / (parts**2 / [4, 9]).sum(axis=1)


def test_coefficients_and_contrasts_take_t_on_their_own_df():
    fit = fits("satterthwaite")[1]
    for found, rows, values in ((fit, np.eye(3), 0), (fit.contrast((L, [1, 2])), L, [1, 2])):
        estimate, se, df = rows @ fit.coef - values, np.sqrt(np.diag(rows @ fit.cov @ rows.T)), welch_df(fit, rows)
        assert_allclose([found.se, found.df, found.statistic], [se, df, estimate / se])
        assert_allclose(found.pvalue, 2 * stats.t.sf(np.abs(estimate / se), df))
        assert_allclose(found.confint(0.9).T, stats.t.interval(0.9, df, estimate, se))


def test_wald_is_f_on_the_df_of_its_uncorrelated_contrasts():
    fit = fits("satterthwaite")[0]
    spread, gap = L @ fit.cov @ L.T, L @ fit.coef
    df = welch_df(fit, np.linalg.eigh(spread)[1].T @ L)
    mean, statistic = np.sum(df / (df - 2)), gap @ np.linalg.solve(spread, gap) / 2
    df2, test = 2 * mean / (mean - 2), fit.wald(L)
    assert_allclose(
        [test.statistic, test.df, test.df2, test.pvalue], [statistic, 2, df2, stats.f.sf(statistic, 2, df2)]
    )
    assert fit.wald("a = 0").pvalue == pytest.approx(fit.pvalue[0])
    assert "df2" in test.to_frame() and "df2" not in fits().wald(L).to_frame()


def test_denominator_df_at_its_edges():
    df = np.array([[1, 1], [1.5, 30], [np.inf, np.inf], [4, np.inf], [7, 1], [5, 5]])
    assert_allclose(denominator_df(df, np.array([2, 2, 2, 2, 1, np.nan])), [1, 2, np.inf, 6, 7, np.nan])


def test_a_contrast_takes_the_least_df_of_its_columns():
    fit = fits([np.inf, 8, 5])[0]
    found = fit.contrast("a, a - b, b + 1e-6 * c")
    assert found.df.tolist() == [np.inf, 8, 5]
    assert found.pvalue[0] == fits()[0].pvalue[0]
    assert fits([1, 1, 1])[0].wald(np.eye(3)).df2 == 1


@pytest.mark.parametrize("rule", [None, "satterthwaite", [np.inf, 8, 5]])
def test_a_batch_equals_its_fits_alone(rule):
    batch = fits(rule)
    for method in ("contrast", "wald"):
        whole = getattr(batch, method)(L)
        assert_well_behaved(whole)
        assert np.isnan([whole.pvalue[2], whole.df[2]]).all()
        for i in range(4):
            assert_same_bits(whole[i], getattr(pickle.loads(pickle.dumps(batch[i])), method)(L))
        assert getattr(batch[:0], method)(L).to_frame().empty
    assert np.isnan(batch.df[2]).all()


def test_coef_frame():
    batch = fits("satterthwaite")
    plain, ratios = batch.coef_frame(0.8), batch.coef_frame(0.8, exponentiate=True)
    assert list(plain) == ["site", "term", "coef", "se", "df", "statistic", "pvalue", "lower", "upper", "status"]
    assert_allclose(plain[["lower", "upper"]], batch.confint(0.8).reshape(-1, 2))
    assert_allclose(ratios[["coef", "lower", "upper"]], np.exp(plain[["coef", "lower", "upper"]]))
    assert_allclose(ratios[["se", "pvalue"]], plain[["se", "pvalue"]])
    assert f"{batch[0].confint()[1, 0]:.6g}" in repr(batch[0])


def test_contrasts_keep_every_row_and_write_it_out():
    found = fits()[0].contrast("a = b, b = c, a - c, -2 * a = 1")
    assert found.names == ("a - b", "b - c", "a - c", "- 2 * a - 1")
    assert found.estimate[2] == pytest.approx(found.estimate[:2].sum())


def test_the_labels_of_a_hypothesis_decide():
    fit, columns = fits()[0], {"c": [0, 2], "a": [1, 0], "b": [-1, 0]}
    frame = pd.DataFrame(columns, index=["first", "second"])
    rows = [{"b": -1, "a": 1}, {"c": 2}]
    for form in (frame, pl.DataFrame(columns), columns, rows, list(map(pd.Series, rows)), "x0 = x1, 2 * x2 = 0"):
        assert_allclose(fit.contrast(form).estimate, L @ fit.coef)
    found = fit.contrast((frame, pd.Series({"second": 5, "first": 1})))
    assert_allclose(found.estimate, L @ fit.coef - [1, 5])
    assert found.names == ("first", "second")
    assert_allclose(fit.contrast(({"b": 1}, 2)).estimate, [fit.coef[1] - 2])
    with pytest.raises(ValueError, match="names 'd'"):
        fit.wald({"a": 1, "d": 1})
    with pytest.warns(ct.DataWarning, match="positions decide"):
        assert_allclose(fit.contrast(pd.DataFrame(L, columns=list("uvw"))).estimate, L @ fit.coef)


def test_what_rests_on_single_clusters_has_no_standard_error():
    # a is the mean of many clusters, and b and c are the differences from it of two clusters alone.
    many = np.outer([1, -1, -1], [1, -1, -1]) / 10
    single = SingleClusters(lone=np.diag([0.0, 1, 1]), rest=many)
    fit = ct.RegressionResult(status=0, names=NAMES, coef=np.array([1.0, 2, 4]), cov=many, _single_clusters=single)
    with pytest.warns(ct.DataWarning, match="b - c has no standard error.*; b rests in part"):
        found = fit.contrast("b - c, a + b, b, a")
    assert np.isnan(found.confint()).all(axis=1).tolist() == [True, True, False, False]
    assert found.estimate.tolist() == [-2, 3, 2, 1]
    with pytest.warns(ct.FitWarning, match="single clusters"):
        assert fit.wald("b = 0, c = 0").status == ct.Status.SINGULAR
    with pytest.warns(ct.DataWarning, match="in part"):
        assert fit.wald("b = 0").ok
    assert fit.wald("a = 0").statistic == pytest.approx(10)
    alone = dataclasses.replace(
        fit, _single_clusters=SingleClusters(lone=np.diag([0.0, 0, 1]), rest=np.diag([1.0, 1, 0]))
    )
    assert np.isnan(alone.pvalue).tolist() == [False, False, True]


def test_a_contrast_can_be_estimable_where_its_coefficients_are_not():
    # The reference level is absent: b and c are the other levels, and the fit left c out.
    cov = np.array([[1.0, -1, 0], [-1, 3, 0], [0, 0, 0]])
    aliased = Aliased(coef=np.array([5.0, -2, 0]), cov=cov, null_space=np.array([[1.0, -1, -1]]))
    fit = ct.RegressionResult(status=0, names=NAMES, coef=np.full(3, np.nan), cov=cov * np.nan, _aliased=aliased)
    found = fit.contrast("b - c, a + b, b")
    assert_allclose([found.estimate, found.se**2], [[-2, 3, np.nan], [3, 2, np.nan]])
    assert fit.wald("b = c").statistic == pytest.approx(4 / 3)
    with pytest.warns(ct.FitWarning, match="level that has no rows"):
        assert not fit.wald("b = 0").ok


def test_a_fingerprint_ignores_order_and_rows_not_in_use():
    y = 1e6 + np.random.default_rng(0).normal(size=50)
    want = [50, y.mean(), y.std(), y.min(), y.max()]
    assert_allclose(response_fingerprint(np.append(y[::-1], np.nan)), want, rtol=1e-10)
    padded, keep = np.concatenate([[3.0], y, [7.0]]), np.arange(52) != 51
    assert_allclose(response_fingerprint(padded, np.array([1]), np.array([51]), keep), [want], rtol=1e-10)


def test_compare_matches_batches_by_key():
    tables = ct.tabulate(ct.datasets.load("sclerosis"), ["new_orleans", "winnipeg"], by="patients", weights="count")
    small, large = ct.loglinear(tables), ct.loglinear(tables, "quasi-independence")
    assert_same_bits(ct.compare(small[::-1], large), ct.compare(small, large))
    with pytest.raises(ValueError, match="'New Orleans'"):
        ct.compare(small[1:], large)
