"""The kernel's stages beyond random intercepts fitted one by one: wider terms, reweighting, and shared designs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import crosstally as ct
from tests.helpers import assert_same_bits
from tests.variance.dense import DenseModel, layouts
from tests.variance.small_fits import kernel_options


def fit_with_slopes(y, X, labels, values, **options):
    with kernel_options(values=values):
        return ct.variance_components(y, X, random=labels, **options)


@pytest.mark.parametrize("method", ["reml", "ml"])
@pytest.mark.parametrize("name", ["small", "nested", "nested and crossed", "crossed"])
def test_terms_of_two_columns(name, method):
    rng = np.random.default_rng(0)
    factors = {"a": np.arange(90) // 6, "b": np.arange(90) % 4} if name == "small" else layouts(name)
    factors = sorted(factors.values(), key=lambda levels: -len(set(levels)))
    n = len(factors[0])
    # Some levels of the absorbed slope have only zeros.
    x, w = 300 * rng.normal(size=n) * (factors[0] % 5 > 0), rng.lognormal(0, 0.5, n)
    labels, values = [factors[0], factors[-1], *factors], [x, x, *[None] * len(factors)]
    X = np.column_stack([np.ones(n), x])
    effects = DenseModel(x, X, labels, values=values).Z
    y = rng.normal(size=n) + sum(z @ rng.normal(size=z.shape[1]) / np.abs(z).max() * 2 for z in effects)
    fit = fit_with_slopes(y, X, labels, values, weights=w, method=method, inference="small-sample")
    model = DenseModel(y, X, labels, w, values)
    assert model.slack(fit.variance, method) < 1e-6
    assert fit.loglik == pytest.approx(model.loglik(fit.variance, method), abs=1e-7)
    coef, cov, predicted = model.predictions(fit.variance)
    assert_allclose([fit.coef, fit.se], [coef, np.sqrt(np.diag(cov))], 1e-4)
    assert_allclose(fit.effects("z0"), predicted[0], atol=1e-4 / 300)
    assert_allclose(fit.df, model.satterthwaite_df(fit.variance, method, np.eye(2)), 1e-4)


def test_a_component_for_the_sum_of_two_columns_gives_their_covariance():
    rng = np.random.default_rng(1)
    subject, x = np.arange(120) // 6, rng.normal(size=120)
    X = np.column_stack([np.ones(120), x])
    y = (X * rng.multivariate_normal([0, 0], [[2, 0.8], [0.8, 2]], 20)[subject]).sum(axis=1) + rng.normal(size=120)
    fit = fit_with_slopes(y, X, [subject] * 3, [None, x, 1 + x])

    def deviance(root):
        factor = np.array([[root[0], 0], [root[1], root[2]]])
        V = np.equal.outer(subject, subject) * (X @ factor @ factor.T @ X.T) + root[3] ** 2 * np.eye(120)
        inverse = np.linalg.inv(V)
        residual = y - X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse @ y)
        return np.linalg.slogdet(V)[1] + np.linalg.slogdet(X.T @ inverse @ X)[1] + residual @ inverse @ residual

    a, b, c, residual = optimize.minimize(deviance, [1, 0, 1, 1]).x
    intercept, slope, both, _ = fit.variance
    assert_allclose([intercept + both, both, slope + both], [a * a, a * b, b * b + c * c], 1e-4)
    assert fit.variance[3] == pytest.approx(residual**2, 1e-4)


@pytest.mark.parametrize("method", ["reml", "ml", "anova", "minque"])
@pytest.mark.parametrize("name", ["small", "nested and crossed"])
@pytest.mark.parametrize("varying", ["y", "weights", "X"])
def test_what_fits_share_changes_no_bit(varying, name, method):
    rng = np.random.default_rng(2)
    labels = [np.arange(40) // 4, np.arange(40) % 3] if name == "small" else list(layouts(name).values())
    n = len(labels[0])
    given = {
        "y": rng.normal(size=(12, n)) + sum(rng.normal(size=(12, own.max() + 1))[:, own] for own in labels),
        "weights": rng.lognormal(size=(12, n) if varying == "weights" else n),
        "X": rng.normal(size=(12, n, 2) if varying == "X" else (n, 2)),
    }
    given["y"][2, 5], given["y"][4, 0], given["y"][6] = np.nan, np.inf, 0
    given[varying][8, 1], given[varying][10] = np.nan, 0

    def fit(y, weights, X):
        return ct.variance_components(y, X, random=labels, weights=weights, method=method, errors="ignore", threads=1)

    batch = fit(**given)
    assert batch.ok.tolist() == [i not in (4, 6, 10) for i in range(12)]
    for i in range(12):
        alone = fit(**{key: array[i : i + 1] if key in ("y", varying) else array for key, array in given.items()})
        assert_same_bits(batch[i], alone[0])
        assert_array_equal(batch[i].effects("z1"), alone[0].effects("z1"))
