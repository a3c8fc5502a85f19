"""Posterior limits for kappa and the probability of agreement. The tables are made up or simulated."""

import itertools
import pickle
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import crosstally as ct
from crosstally.agreement import _posterior
from tests.helpers import assert_same_bits, assert_well_behaved

kappa = partial(ct.kappa, inference="small-sample")
model = partial(ct.agreement_model, inference="small-sample")
each_function = pytest.mark.parametrize("function", [kappa, model])

TABLE = np.array([[14, 2, 0], [1, 7, 1], [0, 2, 3]])
BATCH = np.random.default_rng(0).multinomial(30, (TABLE + 0.3).ravel() / 32.7, (2, 5)).reshape(2, 5, 3, 3)


def in_tails(values, limits):
    return [np.mean(values < limits[0]), np.mean(values > limits[1])]


#: Three standard errors of a tail of 0.1, from 2,000 draws.
TAIL_ERROR = 0.02


@pytest.mark.parametrize("shape", [0.05, 0.5, 1, 3.2, 1e6])
def test_drawn_cells_are_gamma_variates(shape):
    seen = []

    def keep(drawn, fits):
        seen.append(drawn[0])
        return drawn[..., 0]

    _posterior.posterior_limits(
        np.full((1, 2, 2), shape), np.zeros((1, 4)), np.ones(1), keep, level=0.9, seed=1, cost=1
    )
    assert min(stats.kstest(cell, stats.gamma(shape).cdf).pvalue for cell in seen[0].T) > 1e-3
    assert np.abs(stats.spearmanr(seen[0]).statistic - np.eye(4)).max() < 0.08


@pytest.mark.parametrize("weights", [None, "quadratic"])
def test_kappa_limits_are_quantiles_of_the_posterior(weights):
    prior = np.where(np.eye(3), 1 / 3, 0.6 / 6)
    drawn = np.random.default_rng(0).dirichlet((TABLE + prior).ravel(), 50_000).reshape(-1, 3, 3)
    limits = kappa(TABLE, weights=weights).confint(0.8)
    assert_allclose(in_tails(ct.kappa(drawn, weights=weights).estimate, limits), 0.1, atol=TAIL_ERROR)


def test_the_probability_on_two_categories_has_a_beta_posterior():
    """Without the bound it is 1 less twice the share of disagreements."""
    limits = model([[22, 2], [1, 5]], constrain=False).confint(0.8)
    assert_allclose(stats.beta(3 + 0.4, 27 + 1).sf((1 - limits) / 2), [0.1, 0.9], atol=TAIL_ERROR)


@pytest.mark.parametrize(("rare", "true"), [(0.1, 0.6), (0.15, 0.8), (0.5, 0.9)])
def test_exact_coverage_of_thirty_subjects(rare, true):
    shares = np.array([1 - rare, rare])
    truth = true * np.diag(shares) + (1 - true) * np.outer(shares, shares)
    cells = np.array([(*cell, 30 - sum(cell)) for cell in itertools.product(range(31), repeat=3) if sum(cell) <= 30])
    chance = stats.multinomial(30, truth.ravel()).pmf(cells)
    tables, chance = cells[chance > 1e-4].reshape(-1, 2, 2), chance[chance > 1e-4]

    def measure(fit, value):
        low, high = fit.confint()[fit.ok].T
        return np.average([(low <= value) & (value <= high), high - low], axis=1, weights=chance[fit.ok])

    small, plain = (measure(f(tables, errors="ignore"), true) for f in (kappa, ct.kappa))
    assert small[0] >= 0.91 and plain[0] < 0.8 and small[1] <= 1.4 * plain[1]
    assert measure(model(tables), ct.agreement_model(truth).probability)[0] >= 0.89


@pytest.mark.parametrize("function", [kappa, model, partial(model, model="auto"), partial(kappa, weights="linear")])
def test_a_batch_equals_its_fits_alone(function, monkeypatch):
    tables = BATCH.astype(float)
    tables[0, 1], tables[1, 2, 0, 0] = 0, -1
    fit = function(tables, seed=3, errors="ignore")
    limits = fit.confint()
    assert_array_equal(np.isnan(limits).any(axis=-1), ~fit.ok)
    for index in map(tuple, np.argwhere(fit.ok)):
        assert_array_equal(function(tables[index], seed=3).confint(), limits[index])
    assert_array_equal(fit[1, 3].confint(), limits[1, 3])
    assert_array_equal(pickle.loads(pickle.dumps(fit)).confint(), limits)
    monkeypatch.setattr(_posterior, "_HELD", 1000)
    monkeypatch.setenv("CROSSTALLY_THREADS", "1")
    assert_array_equal(fit.confint(), limits)
    assert function(tables[:0]).confint().shape == (0, 5, 2)
    assert_well_behaved(fit)


@each_function
def test_only_the_limits_change(function):
    table = TABLE.astype(float)
    fit = function(table)
    limits = fit.confint()
    assert_same_bits(fit, function.func(table), skip=["inference"])
    table[:] = 1
    assert_array_equal(fit.confint(), limits)
    assert 0 < np.abs(function(TABLE, seed=1).confint() - limits).max() < 0.06


@each_function
def test_perfect_agreement_leaves_doubt(function):
    low, high = function([[15, 0], [0, 15]]).confint()
    assert 0.75 < low < 0.9 and high == 1


@each_function
def test_large_samples_give_the_asymptotic_limits(function):
    fit = function(10_000 * (TABLE + 1))
    assert_allclose(fit.confint(), function.func(10_000 * (TABLE + 1)).confint(), rtol=0, atol=0.2 * fit.se)


def test_the_order_of_categories_and_unused_ones_change_no_limit():
    turned = TABLE[np.ix_([2, 0, 1], [2, 0, 1])]
    assert_allclose(kappa(np.pad(turned, (1, 2))).confint(), kappa(TABLE).confint(), rtol=1e-12)
    assert_allclose(model(turned).confint(), model(TABLE).confint(), atol=1e-5)


def test_masks_for_each_table_and_three_raters():
    masks = np.array([np.eye(3), np.eye(3) + np.eye(3, k=1)])
    limits = model(BATCH[0, :2], "quasi-equiprobability", agree=masks).confint()
    assert_array_equal(limits[1], model(BATCH[0, 1], "quasi-equiprobability", agree=masks[1]).confint())
    fit = model([[[12, 1], [2, 1]], [[1, 2], [1, 10]]], ndim=3)
    assert 0.1 < fit.confint()[0] < fit.probability < fit.confint()[1] < 0.9


@each_function
def test_summaries_name_the_keyword_for_small_samples(function):
    assert 'fewer than 40 subjects; consider inference="small-sample"' in str(function.func(TABLE))
    assert "most expected counts are below 5" in str(function.func([[80, 2, 1], [1, 9, 1], [1, 1, 4]]))
    assert "in some tables" in str(function.func([TABLE, 100 * (TABLE + 1)]))
    assert "consider" not in str(function.func(100 * (TABLE + 1))) + str(function(TABLE))
    assert "small-sample" in str(function(TABLE))


@each_function
def test_bad_options(function):
    with pytest.raises(ValueError, match="inference"):
        function(TABLE, inference="exact")
    with pytest.raises(ValueError, match="seed"):
        function(TABLE, seed=-1)
    with pytest.raises(ValueError, match="level"):
        function(TABLE).confint(95)


def test_compare_refuses_other_tables_and_takes_another_order():
    simple = ct.agreement_model(TABLE + 1, "quasi-equiprobability")
    test = ct.compare(simple, ct.agreement_model(TABLE + 1))
    assert_allclose(ct.compare(simple, ct.agreement_model(TABLE[::-1, ::-1] + 1)).statistic, test.statistic)
    with pytest.raises(ValueError, match="responses differ"):
        ct.compare(simple, ct.agreement_model(TABLE[::-1] + 1))
