"""The responses "log" and "gamma", in `wls` and `multilevel_tables`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import crosstally as ct
from crosstally import Status
from tests.agreement.plain_observers import delta_cov, gammas
from tests.helpers import assert_same_bits

TABLES = np.random.default_rng(0).poisson(np.random.default_rng(1).uniform(4, 30, (11, 3, 4))).astype(float)


def test_logs_equal_their_steps():
    named, steps = ct.wls(TABLES, "log"), ct.wls(TABLES, [np.kron(np.eye(3), np.eye(3, 4)), "log"])
    assert_allclose(named.functions, steps.functions)
    assert_allclose(named.functions_cov, steps.functions_cov, atol=1e-14)


def test_the_log_risk_ratio_of_an_event():
    table = pd.DataFrame([[90, 10], [60, 20]], ["placebo", "drug"], ["well", "ill"])
    fit = ct.wls(table, "log", [[1, 0], [1, 1]], event="ill")
    assert_allclose([fit.coef[1], fit.se[1] ** 2], [np.log(2.5), 1 / 10 - 1 / 100 + 1 / 20 - 1 / 80])
    assert "log of event 'ill'" in fit.summary()
    edges = ct.wls([[[0, 5]], [[5, 0]], [[0, 0]]], "log", errors="ignore")
    assert edges.status.tolist() == [Status.UNDEFINED, Status.SINGULAR, Status.TOO_FEW]


def test_gamma_and_its_variance_with_fixed_rows():
    fits = ct.wls(TABLES, "gamma")
    assert_allclose(fits.functions[:, 0], gammas(TABLES))
    assert_allclose(fits.cov, [delta_cov(gammas, table, rows_fixed=True) for table in TABLES], rtol=1e-6)
    assert_same_bits(fits[9], ct.wls(TABLES[9], "gamma"))


def test_gamma_of_two_by_two_is_yules_q():
    fit, odds = ct.wls([[30, 27], [16, 42]], "gamma"), ct.log_odds_ratio([[30, 27], [16, 42]], add=0)
    q = np.tanh(odds.estimate / 2)
    assert_allclose([fit.coef[0], fit.se[0]], [q, (1 - q * q) / 2 * odds.se])


def test_gamma_statuses():
    tables = [[[3, 0], [4, 0]], [[3, 1], [0, 4]], [[3, 1], [0, 0]], [[3, -1], [2, 2]], [[3, 1], [2, 2]]]
    want = [Status.UNDEFINED, Status.SINGULAR, Status.TOO_FEW, Status.INVALID, Status.OK]
    assert ct.wls(tables, "gamma", errors="ignore").status.tolist() == want
    one_category_each = [[0, 3, 0], [1, 0, 0], [0, 0, 7], [0, 2, 0]] * np.arange(1, 40)[:, None, None] + 0.0
    one_category_each[:, 0, 1] += 1
    assert (ct.wls(one_category_each, "gamma", errors="ignore").status == Status.SINGULAR).all()
    assert ct.wls([[1, 0], [1, 0], [1, 2], [1, 0]], "gamma", errors="ignore").status == Status.SINGULAR  # slopes of 0
    with pytest.raises(ValueError, match="at least 2 samples"):
        ct.wls([[1, 2, 3]], "gamma")


def test_gamma_needs_an_order_on_both_axes():
    table = pd.DataFrame(TABLES[0], ["high", "low", "medium"], [1, 2, 3, 4])
    for given in (table, table.T):
        with pytest.warns(ct.DataWarning, match="matters for gamma"):
            ct.wls(given, "gamma")
    assert_allclose(ct.wls(table.iloc[[1, 2, 0]], "gamma").coef, gammas(TABLES[:1, [1, 2, 0]]))
    with pytest.raises(ValueError, match="samples in one order"):
        ct.wls(ct.tabulate(ct.datasets.load("vision"), ["sex", "right", "left"], weights="count"), "gamma")


def test_multilevel_gammas_are_pooled_as_estimates_are():
    tables = TABLES.copy()
    tables[0, 1], tables[1, 1:] = 0, 0  # one lacks a sample, and one has nothing to compare
    own = [ct.wls(table[table.any(1)], "gamma") for table in np.delete(tables, 1, 0)]
    pooled = ct.empirical_bayes([fit.coef[0] for fit in own], [fit.cov[0, 0] for fit in own], method="reml")
    fit = ct.multilevel_tables(tables, response="gamma", add=0)
    assert_allclose([*fit.coef, *fit.se, fit.omega[0, 0]], [*pooled.coef, *pooled.se, pooled.tau2], rtol=1e-5)


def test_multilevel_gamma_from_a_frame_with_a_covariate():
    site, dose, grade = np.indices(TABLES.shape).reshape(3, -1) + 1
    long = pd.DataFrame({"site": site, "dose": dose, "grade": grade, "n": TABLES.ravel()})
    tables, size = ct.tabulate(long, ["dose", "grade"], by="site", weights="n"), np.arange(11.0) ** 2
    sites = pd.DataFrame({"size": size}, pd.Index(range(1, 12), name="site")).iloc[::-1]
    fit = ct.multilevel_tables(tables, response="gamma", covariates={0: sites})
    assert_allclose(fit.coef, ct.multilevel_tables(TABLES, response="gamma", covariates={0: size[:, None]}).coef)


def test_multilevel_logs_equal_their_steps():
    tables = TABLES[:, :2, :2]
    named, steps = (
        ct.multilevel_tables(tables, [[1, 0], [1, 1]], response=response, random=[0])
        for response in ("log", [np.eye(4)[::2], "log"])
    )
    assert_allclose([*named.coef, *named.omega[0]], [*steps.coef, *steps.omega[0]], rtol=1e-6)
