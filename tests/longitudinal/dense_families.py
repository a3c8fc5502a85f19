"""The definitions of the exponential correlation and of negative binomial, ordinal and multinomial GEE.

They use all pairs of rows and a dense matrix for each subject.
"""

from itertools import combinations
from types import SimpleNamespace

import numpy as np
from scipy import optimize, special

from tests.longitudinal.dense_gee import COVARIANCES, DenseGEE, pseudo_power, random_panel


class DenseExponential(DenseGEE):
    def __init__(self, y, X, **options):
        super().__init__(y, X, **options)
        self.times = np.unique(options["time"])

    def moments(self, r):
        first, second = np.array([pair for rows in self.subjects for pair in combinations(rows, 2)]).T
        gaps = self.times[self.wave[second]] - self.times[self.wave[first]]
        products = r[first] * r[second] / np.mean(r * r)

        def criterion(rate):
            rho = np.exp(-rate * gaps)
            return rho @ (rho - 2 * products)

        def slope(rate):
            rho = np.exp(-rate * gaps)
            return (gaps * rho) @ (products - rho)

        grid = np.geomspace(1e-9 / gaps.max(), 30 / gaps.min(), 600)
        slopes = np.array([slope(rate) for rate in grid])
        dips = np.flatnonzero((slopes[:-1] < 0) & (slopes[1:] >= 0))
        rates = [optimize.brentq(slope, grid[i], grid[i + 1], xtol=1e-300, rtol=1e-14) for i in dips]
        rate = min([1e300, *rates], key=criterion)
        matrix = np.exp(-np.minimum(rate * np.abs(self.times - self.times[:, None]), 800))
        return r @ r / (len(r) - self.lost), np.exp([-rate]), matrix


class DenseNegativeBinomial(DenseGEE):
    def __init__(self, y, X, theta, **options):
        super().__init__(y, X, **options | {"family": "poisson"})
        self.theta = theta

    def standardise(self, coef):
        mu, r, Z = super().standardise(coef)
        root = np.sqrt(1 + mu / self.theta)
        return mu, r / root, Z / root[:, None]


def with_margins(first, second, ratio):
    """The table with these margins and one local odds ratio, by proportional fitting."""
    table = ratio ** np.outer(*2 * [np.arange(len(first)) - len(first) / 2])
    for _ in range(20_000):
        table *= (first / np.maximum(table.sum(axis=1), 1e-300))[:, None]
        table *= second / np.maximum(table.sum(axis=0), 1e-300)
        if np.abs(table.sum(axis=1) - first).max() < 1e-13 * first.sum():
            break
    return table


class DenseCategorical:
    """Complete rows; y is 0, 1, ..., and an ordinal X has no intercept."""

    def __init__(self, y, X, *, groups, time, family, weights=None, offset=None, covariance="robust", **_):
        self.y, self.X, self.family, self.covariance = y.astype(int), X, family, covariance
        self.size, self.wave = self.y.max() + 1, np.unique(time, return_inverse=True)[1]
        self.weights = np.ones(len(y)) if weights is None else weights
        self.offset = np.zeros(len(y)) if offset is None else offset
        subjects = (np.flatnonzero(groups == subject) for subject in np.unique(groups))
        self.subjects = [rows[np.argsort(self.wave[rows])] for rows in subjects]

    def probabilities(self, coef):
        m = self.size - 1
        if self.family == "ordinal":
            below = 1 / (1 + np.exp((self.X @ coef[m:] + self.offset)[:, None] - coef[:m]))
            return np.diff(below, axis=1, prepend=0, append=1)
        odds = np.exp(np.pad(self.X @ coef.reshape(m, -1).T, [(0, 0), (1, 0)]))
        return odds / odds.sum(axis=1, keepdims=True)

    def ratio_score(self, ratio):
        """Of the log-linear model for the tables of all pairs of waves, in standard errors or less."""
        tables = np.zeros((self.wave.max() + 1,) * 2 + (self.size,) * 2)
        for rows in self.subjects:
            for s, t in combinations(rows, 2):
                tables[self.wave[s], self.wave[t], self.y[s], self.y[t]] += 1
        scores = np.outer(np.arange(self.size), np.arange(self.size))
        tables = [table for table in tables.reshape(-1, self.size, self.size) if table.any()]
        return sum(((t - with_margins(t.sum(axis=1), t.sum(axis=0), ratio)) * scores).sum() for t in tables)

    def whitened(self, coef, ratio):
        m, chances = self.size - 1, self.probabilities(coef)
        slopes = np.stack([self.probabilities(coef + h).imag * 1e30 for h in 1e-30j * np.eye(len(coef))], axis=-1)
        residuals = np.eye(self.size)[self.y] - chances
        for rows in self.subjects:
            blocks = [
                [
                    (np.diag(chances[s]) if s == t else with_margins(chances[s], chances[t], ratio))[:m, :m]
                    - np.outer(chances[s, :m], chances[t, :m])
                    for t in rows
                ]
                for s in rows
            ]
            root = np.linalg.inv(np.linalg.cholesky(np.block(blocks))) * np.sqrt(self.weights[rows]).repeat(m)
            yield root @ residuals[rows, :m].ravel(), root @ slopes[rows, :m].reshape(-1, len(coef))

    def at(self, coef, ratio):
        parts = list(self.whitened(coef, ratio))
        bread, power = np.linalg.inv(sum(z.T @ z for _, z in parts)), COVARIANCES[self.covariance]
        influences, loadings = [], []
        for r, z in parts:
            spectrum = np.linalg.eigh(np.eye(len(z)) - z @ bread @ z.T)
            influences.append(bread @ z.T @ pseudo_power(*spectrum, power or 0) @ r)
            loadings.append(bread @ z.T @ pseudo_power(*spectrum, 0.5))
        own = np.array([np.einsum("jn,jn->j", a, a) for a in loadings])
        shared = np.array([a @ z for a, (_, z) in zip(loadings, parts, strict=True)])
        G = np.einsum("sj,st->jst", own, np.eye(len(own))) - np.einsum("sja,ab,tjb->jst", shared, bread, shared)
        return SimpleNamespace(
            step=bread @ sum(z.T @ r for r, z in parts),
            cov=bread if power is None else np.transpose(influences) @ influences,
            cov_naive=bread,
            df=np.einsum("jss->j", G) ** 2 / (G**2).sum(axis=(1, 2)),
        )


def assert_meets_categorical_definitions(fit, dense, tol=1e-6):
    ratio = fit.alpha[0] if len(fit.alpha) and not np.isnan(fit.alpha[0]) else 1.0
    if ratio != 1:
        np.testing.assert_allclose(dense.ratio_score(ratio), 0, atol=tol, err_msg="alpha")
    want, chances = dense.at(fit.coef, ratio), dense.probabilities(fit.coef)
    se = np.sqrt(np.diag(want.cov_naive))
    np.testing.assert_allclose(want.step / se, 0, atol=tol, err_msg="step")
    for name in ("cov", "cov_naive"):
        got, expected = (getattr(side, name) / np.outer(se, se) for side in (fit, want))
        np.testing.assert_allclose(got, expected, atol=tol * max(1, np.abs(expected).max()), err_msg=name)
    if fit.inference == "small-sample":
        np.testing.assert_allclose(fit.df, want.df, rtol=10 * tol, err_msg="df")
    np.testing.assert_allclose(fit.predict(), chances, atol=tol)
    seen = chances[np.arange(len(chances)), dense.y]
    np.testing.assert_allclose(fit.deviance, -2 * dense.weights @ np.log(seen), rtol=tol)
    np.testing.assert_allclose([fit.pearson, (fit.residuals() ** 2).sum()], dense.weights @ (1 / seen - 1), rtol=tol)


def random_categorical(rng, family, size=3, n_subjects=30, n_waves=4, p=3, absent=0.2):
    """y, X and the other arguments of `ct.gee`."""
    X, groups, time, noise = random_panel(rng, n_subjects, n_waves, p, absent)
    latent = X[:, 1:] @ rng.normal(0, 0.4, p - 1) + noise + rng.normal(0, 0.7, 3 * n_subjects)[groups]
    y = np.searchsorted(np.quantile(latent, np.arange(1, size) / size), latent)
    y = np.unique(y, return_inverse=True)[1]
    return y, X[:, family == "ordinal" :], {"groups": groups, "time": time, "family": family}


def random_times(rng, family="gaussian", n_subjects=20, n_waves=5, absent=0.2):
    """A problem in which each subject has times of its own."""
    X, groups, time, noise = random_panel(rng, n_subjects, n_waves, 3, absent)
    y = noise + 0.3 * X[:, 1]
    y = {"gaussian": y, "binomial": 1.0 * (y > 0), "poisson": np.floor(2 * np.exp(0.5 * y))}[family]
    time = time + rng.uniform(0, 2.4, len(y))
    return y, X, {"groups": groups, "time": time, "family": family, "correlation": "exponential"}


def random_counts(rng, theta=2.0, n_subjects=30, n_waves=4):
    X, groups, time, noise = random_panel(rng, n_subjects, n_waves, 3, 0.2)
    frailty = special.gammaincinv(theta, special.ndtr(noise)) / theta
    y = rng.poisson(frailty * np.exp(1.2 + 0.3 * X[:, 1])).astype(float)
    return y, X, {"groups": groups, "time": time, "family": "negative-binomial"}
