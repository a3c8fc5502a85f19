"""The highest of several maxima, and likelihoods that have none."""

import numpy as np
import pytest

import crosstally as ct
from tests.variance.dense import DenseModel
from tests.variance.small_fits import highest_on_grid, small_fits


@pytest.mark.parametrize(
    ("seed", "batch", "i"),
    [
        pytest.param(1, 9, 135, id="all large together"),
        pytest.param(1, 86, 147, id="two of three large"),
        pytest.param(1, 158, 376, id="a residual 1e-5 of the rest"),
        pytest.param(1, 423, 478, id="one alone, with no residual df"),
        pytest.param(1, 429, 368, id="an outlier that either factor may claim"),
        pytest.param(1, 732, 143, id="two faint variances both at zero"),
        pytest.param(1, 226, 121, id="a faint variance raised"),
        pytest.param(2, 474, 241, id="a variance next to zero raised, with many df"),
        pytest.param(2, 360, 141, id="all moderately large"),
    ],
)
def test_no_point_of_a_grid_is_higher(seed, batch, i):
    fits = small_fits(seed, batch)
    fit, model = fits.fit()[i], fits.dense(i)
    assert fit.loglik > highest_on_grid(model, fits.method) - 1e-6
    assert fit.loglik == pytest.approx(model.loglik(fit.variance[np.append(fit.n_levels > 1, True)], fits.method))


@pytest.mark.parametrize("batch", [8, 36, 114, 142])
def test_more_starts_find_nothing_higher(batch):
    fits = small_fits(1, batch)
    usual, thorough = fits.fit(), fits.fit(extra_starts=20)
    assert usual.ok.mean() > 0.5
    assert not (thorough.loglik > usual.loglik + 1e-4).any()


def many_factors(seed, k):
    rng = np.random.default_rng(seed)
    return rng, rng.integers(0, 6, (k, 40)), rng.normal(size=(k, 6))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize(("k", "n_exact"), [(8, 4), (13, 1), (13, 3), (24, 2), (32, 3)])
def test_a_few_of_many_factors_that_fit_exactly_are_found(k, n_exact, seed):
    rng, labels, effects = many_factors(seed, k)
    y = np.take_along_axis(effects, labels, 1)[rng.choice(k, n_exact, replace=False)].sum(axis=0)
    assert ct.variance_components(y, random=list(labels), errors="ignore").status == ct.Status.UNDEFINED


@pytest.mark.parametrize("k", [13, 20])
def test_many_factors_that_leave_no_df_are_fitted(k):
    """There are a million sets of the second's factors."""
    rng, labels, effects = many_factors(0, k)
    y = np.take_along_axis(effects, labels, 1).sum(axis=0) + rng.normal(size=40)
    fit = ct.variance_components(y, random=list(labels))
    assert DenseModel(y, np.ones((40, 1)), labels).slack(fit.variance) < 1e-4
