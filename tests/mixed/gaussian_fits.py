"""Gaussian fits straight from arrays, their definitions with n x n matrices, and random problems to try them on."""

from typing import NamedTuple

import numpy as np
from scipy import optimize

from crosstally._core.runner import Runner
from crosstally._input.observations import read_observations
from crosstally._mixed.gaussian import fit_gaussian
from crosstally._mixed.model import GaussianOptions, RandomTerm
from tests.variance.small_fits import kernel_options


class Problem(NamedTuple):
    y: np.ndarray
    X: np.ndarray
    #: A pair for each term: its labels, and its columns as a matrix. Terms on one factor hold the same labels.
    terms: list
    weights: np.ndarray | None = None
    known: bool = False
    method: str = "reml"

    def fit(self, threads=1, sparse=False, **kernel):
        """With `sparse` the terms are not known to share a factor, which keeps them off the blocks."""
        runner = Runner("ignore", threads)
        keys = [str(t if sparse else id(labels)) for t, (labels, _) in enumerate(self.terms)]
        labels = {key: term[0] for key, term in zip(keys, self.terms, strict=True)}
        if sparse:
            labels["single"] = np.zeros(len(self.X), int)
        numbers = {"variances": 1 / self.weights} if self.known else {"weights": self.weights}
        rows = read_observations(np.atleast_2d(self.y), self.X, numbers=numbers, labels=labels, runner=runner)
        terms = [
            RandomTerm(f"g{t}", rows.labels[key], tuple(None if np.all(z == 1) else z.copy() for z in term[1].T))
            for t, (key, term) in enumerate(zip(keys, self.terms, strict=True))
        ]
        terms += [RandomTerm("single", rows.labels["single"])] if sparse else []
        with kernel_options(**kernel):
            return fit_gaussian(rows, terms, None, GaussianOptions(self.method, satterthwaite=True), runner)

    def covariance(self, omega, scale):
        V = np.diag(scale / (np.ones(len(self.X)) if self.weights is None else self.weights))
        for (labels, Z), own in zip(self.terms, omega, strict=False):
            V += np.equal.outer(labels, labels) * (Z @ own @ Z.T)
        return V

    def solve(self, omega, scale):
        """The log-likelihood, the coefficients, their covariance, and V^-1 times the residuals."""
        V = self.covariance(omega, scale)
        inverse = np.linalg.inv(V)
        cov = np.linalg.inv(self.X.T @ inverse @ self.X)
        coef = cov @ self.X.T @ inverse @ self.y
        residual = self.y - self.X @ coef
        deviance = np.linalg.slogdet(2 * np.pi * V)[1] + residual @ inverse @ residual
        deviance -= np.linalg.slogdet(2 * np.pi * cov)[1] if self.method == "reml" else 0
        return -deviance / 2, coef, cov, inverse @ residual

    def accurate_loglik(self, omega, scale):
        """By a QR factorisation, since forming and inverting V loses digits where the variances are far apart."""
        n, p = self.X.shape
        precision, blocks = (np.ones(n) if self.weights is None else self.weights) / scale, []
        for (labels, Z), own in zip(self.terms, omega, strict=False):
            values, vectors = np.linalg.eigh(own)
            columns = Z @ vectors * np.sqrt(np.maximum(values, 0))
            blocks += [columns * (labels == level)[:, None] for level in np.unique(labels)]
        rows = np.column_stack([*blocks, self.X, self.y]) * np.sqrt(precision)[:, None]
        q = rows.shape[1] - p - 1
        squares = np.diag(np.linalg.qr(np.vstack([rows, np.eye(q, q + p + 1)]), "r")) ** 2
        deviance = np.log(2 * np.pi / precision).sum() + np.log(squares[:q]).sum() + squares[-1]
        return -(deviance + (np.log(squares[q:-1] / (2 * np.pi)).sum() if self.method == "reml" else 0)) / 2

    def at_roots(self, x, ranks):
        """At lower trapezoidal factors of these ranks, and then the residual's deviation."""
        omega, at = [], 0
        for (_, Z), rank in zip(self.terms, ranks, strict=True):
            root, places = np.zeros((Z.shape[1], rank)), np.tril_indices(Z.shape[1], m=rank)
            root[places], at = x[at : at + len(places[0])], at + len(places[0])
            omega.append(root @ root.T)
        return self.solve(omega, 1.0 if self.known else x[-1] ** 2)

    def roots(self, omega, scale):
        """The inverse of `at_roots`."""
        x, ranks = [], []
        for own in omega[: len(self.terms)]:
            values, vectors = np.linalg.eigh(own)
            kept = values > 1e-11 * values.max()
            root = np.linalg.qr((vectors[:, kept] * np.sqrt(values[kept])).T)[1].T if kept.any() else own[:, :0]
            ranks.append(kept.sum())
            x.extend(root[np.tril_indices(len(own), m=ranks[-1])])
        return np.array(x if self.known else [*x, np.sqrt(scale)]), ranks

    def climb(self, omega, scale):
        """The log-likelihood that a general optimiser reaches from just inside these covariances."""
        x, ranks = self.roots([own + 0.01 * scale * np.eye(len(own)) for own in omega], scale)
        return -optimize.minimize(lambda x: -self.at_roots(x, ranks)[0], x, method="BFGS").fun

    def satterthwaite_df(self, omega, scale, step=1e-3):
        """Of each coefficient, by differences over the covariances of the same ranks."""
        x, ranks = self.roots(omega, scale)
        if not len(x):
            return np.full(self.X.shape[1], np.inf)
        moves = step * np.eye(len(x))

        def at(move):
            return self.at_roots(x + move, ranks)

        gradient = np.array([np.diag(at(a)[2] - at(-a)[2]) for a in moves]) / 2
        hessian = np.array([[at(a + b)[0] - at(a - b)[0] - at(b - a)[0] + at(-a - b)[0] for a in moves] for b in moves])
        return 2 * np.diag(at(0)[2]) ** 2 / np.sum(gradient * np.linalg.solve(-hessian / 4, gradient), axis=0)


SHAPES = ["slope", "two slopes", "uncorrelated", "two terms", "crossed", "crossed slopes", "nested"]


def random_problem(rng, shape, levels=None, fits=None):
    """Simulated and unbalanced. Many covariances are singular or zero."""
    levels = levels or int(rng.choice([5, 6, 8, 12, 20]))
    a = np.repeat(np.arange(levels), rng.integers(1, rng.choice([6, 9, 13]), levels) + (shape != "slope"))
    n = len(a)
    b, inner = rng.integers(0, rng.integers(4, 9), n), 2 * a + rng.integers(0, 2, n)
    X = np.column_stack([np.ones(n), rng.normal(size=n) + rng.choice([0, 1]) * rng.normal(size=levels)[a]])
    Z = np.column_stack([X, rng.normal(size=n)])
    terms = {
        "intercept": [(a, Z[:, :1])],
        "slope": [(a, X)],
        "two slopes": [(a, Z)],
        "uncorrelated": [(a, Z[:, :1]), (a, Z[:, 1:2])],
        "two terms": [(a, Z[:, 2:]), (a, X)],
        "crossed": [(b, Z[:, :1]), (a, X)],
        "crossed slopes": [(a, X), (b, X)],
        "nested": [(a, X), (inner, Z[:, :1])],
    }[shape]
    weights = rng.lognormal(0, 0.6, n) if rng.random() < 0.5 else np.ones(n)
    y = X @ [1, 0.5] + rng.normal(size=(fits or 1, n)) / np.sqrt(weights)
    for labels, columns in terms:
        k = columns.shape[1]
        root = rng.normal(size=(len(y), k, k)) * rng.choice([0, 0.3, 1, 1, 3], (len(y), k, 1))
        y += ((rng.normal(size=(len(y), labels.max() + 1, k)) @ root)[:, labels] * columns).sum(axis=-1)
    return Problem(y if fits else y[0], X, terms, weights, rng.random() < 0.2, "ml" if rng.random() < 0.4 else "reml")
