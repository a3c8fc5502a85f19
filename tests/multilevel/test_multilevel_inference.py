"""Small-sample inference, the quadrature's check of itself, and what `compare` refuses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, special, stats

import crosstally as ct
from tests.helpers import assert_same_bits
from tests.multilevel.plain_models import ARMS

BCG = ct.datasets.load("bcg")
TABLES = BCG[["control_ill", "control_well", "vaccinated_ill", "vaccinated_well"]].to_numpy().reshape(13, 2, 2)
LATITUDE = BCG[["latitude"]].to_numpy()


def pairs(events, times, n):
    events = np.repeat(events, times, axis=0)
    return np.stack([events, n - events], -1)


#: Simulated samples whose units mostly show one outcome.
MATCHED = pairs([[1, 1], [0, 1], [0, 0], [1, 0]], [19, 3, 7, 1], 1)
STEEP = pairs([[2, 2], [0, 0], [1, 0], [1, 2], [1, 1]], [14, 13, 1, 1, 1], 2)


@pytest.mark.parametrize("method", ["rigls", "likelihood"])
def test_a_random_column_has_the_units_less_its_coefficients(method):
    tables = np.stack([TABLES, TABLES * (np.arange(13) < 8)[:, None, None], 0 * TABLES])
    options = {"covariates": {1: LATITUDE}, "random": [1], "method": method, "errors": "ignore"}
    fits = ct.multilevel_tables(tables, ARMS, inference="small-sample", **options)
    plain = ct.multilevel_tables(tables, ARMS, **options)
    assert_array_equal(fits.df, [[np.inf, 11, 11], [np.inf, 6, 6], [np.nan] * 3])
    assert_array_equal(fits.cov, plain.cov)
    assert np.isinf(plain.df[:2]).all()
    assert_allclose(fits.pvalue[1], 2 * stats.t.sf(np.abs(plain.statistic[1]), fits.df[1]))
    assert_array_equal(fits[1].contrast("x0, x0 + x1").df, [np.inf, 6])
    assert fits[1].wald("x1 = 0, x2 = 0").df2 == 6
    assert "small-sample" in str(plain[0])


def test_a_constraint_gives_back_its_degree_of_freedom():
    y, v = np.log(TABLES[..., 0] / TABLES[..., 1]), (1 / TABLES).sum(-1)
    held = ct.multilevel_linear(y, v, ARMS, covariates={1: LATITUDE}, constraints="x2 = 0", inference="small-sample")
    without = ct.multilevel_linear(y, v, ARMS, inference="small-sample")
    assert_array_equal(without.df, [12, 12])
    assert_allclose(held.confint()[:2], without.confint(), rtol=1e-6)


def test_as_many_coefficients_as_units_leave_no_test():
    y = [[0.1, 0.4, 0.9], [1.0, 1.2, 1.9]]
    options = {"covariates": {0: [0, 1]}, "covariance": "scalar", "method": "ml", "inference": "small-sample"}
    fit = ct.multilevel_linear(y, np.ones((2, 3)), np.ones((3, 1)), **options)
    assert fit.ok
    assert np.isnan([fit.df, fit.pvalue]).all()


def loglik_by_scipy(tables, coef, deviation):
    """Of a random intercept."""

    def mass(table):
        def density(u):
            chance = special.expit(ARMS @ coef + u)
            return stats.binom.pmf(table[:, 0], table.sum(1), chance).prod() * stats.norm.pdf(u, 0, deviation)

        return integrate.quad(density, -9 * deviation, 9 * deviation, points=[-10, 0, 10], epsabs=1e-7)[0]

    distinct, times = np.unique(tables, axis=0, return_counts=True)
    return times @ np.log([mass(table) for table in distinct])


@pytest.mark.parametrize("tables", [MATCHED, STEEP])
def test_nodes_are_added_until_loglik_is_good(tables):
    fit, fixed = (ct.multilevel_tables(tables, ARMS, random=[0], nodes=nodes) for nodes in (None, 15))
    deviation = np.sqrt(fit.omega[0, 0])
    assert (fixed.nodes, fit.nodes > 15) == (15, True)
    assert abs(fixed.loglik - fit.loglik) > 0.04
    assert fit.loglik == pytest.approx(loglik_by_scipy(tables, fit.coef, deviation), abs=0.01)
    assert all(loglik_by_scipy(tables, fit.coef * c, deviation * c) < fit.loglik for c in (0.7, 1.5))


def test_nodes_are_added_along_every_random_column():
    rng = np.random.default_rng(3)
    events = rng.binomial(6, special.expit(rng.normal(0, 5, (25, 2))))
    tables = np.stack([events, 6 - events], -1)
    fit = ct.multilevel_tables(tables, covariance="diagonal")
    arms = [ct.multilevel_tables(tables[:, [arm]], nodes=100) for arm in (0, 1)]
    assert fit.nodes > 15
    assert fit.loglik == pytest.approx(sum(arm.loglik for arm in arms), abs=0.01)


def test_fifteen_nodes_stay_where_they_suffice():
    assert_same_bits(ct.multilevel_tables(TABLES, ARMS), ct.multilevel_tables(TABLES, ARMS, nodes=15))


def test_each_fit_of_a_batch_takes_its_own_nodes():
    batch = np.stack([STEEP, pairs([[1, 1], [0, 1], [1, 2]], [10, 10, 10], 2), MATCHED])
    fits = ct.multilevel_tables(batch, ARMS, random=[0])
    assert fits.nodes[1] == 15
    for tables, fit in zip(batch, fits, strict=True):
        assert_same_bits(fit, ct.multilevel_tables(tables, ARMS, random=[0]))


def test_a_likelihood_that_100_nodes_do_not_settle_is_not_converged():
    tables = pairs([[2], [0], [1]], [300, 3000, 60], 2)
    with pytest.warns(ct.FitWarning, match="100 nodes"):
        assert ct.multilevel_tables(tables).status == ct.Status.NOT_CONVERGED


@pytest.mark.parametrize("method", ["igls", "likelihood"])
def test_compare_takes_the_units_in_any_order_and_refuses_other_counts(method):
    general = ct.multilevel_tables(TABLES, ARMS, method=method)

    def against(tables):
        return ct.compare(ct.multilevel_tables(tables, ARMS, random=[0], method=method), general)

    assert against(TABLES[::-1]).statistic == pytest.approx(against(TABLES).statistic)
    for other in (TABLES[..., ::-1], TABLES + (np.arange(13) == 4)[:, None, None]):
        with pytest.raises(ValueError, match="responses differ"):
            against(other)


def test_compare_allows_for_the_error_of_the_quadrature():
    general = ct.multilevel_tables(STEEP, ARMS, random=[0])  # whose slope is 0
    restricted = ct.multilevel_tables(STEEP, ARMS, random=[0], constraints="x1 = 0", nodes=99)
    first, second = sorted([general.loglik, restricted.loglik])
    assert 1e-4 < second - first < 0.02
    assert ct.compare(restricted, general).pvalue > 0.8


def test_an_arm_with_no_events_is_not_converged_also_where_its_information_vanishes():
    tables = np.reshape([[0, 2, 0, 14], [0, 15, 0, 8], [0, 13, 0, 16], [0, 10, 3, 13], [0, 13, 5, 7]], (5, 2, 2))
    with pytest.warns(ct.FitWarning, match="grows without end"):
        assert ct.multilevel_tables(tables, ARMS).status == ct.Status.NOT_CONVERGED


def test_the_search_does_not_circle_where_the_hessian_of_15_nodes_is_off():
    assert ct.multilevel_tables(MATCHED, ARMS, random=[0], nodes=15).iterations < 20
