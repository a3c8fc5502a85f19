"""The definitions of variance components, written with n x n matrices, and random cells to try them on."""

import itertools
from typing import NamedTuple

import numpy as np
import pandas as pd


def rank_of(matrix):
    return np.linalg.matrix_rank(matrix) if matrix.size else 0  # NumPy 1 refuses an empty one


class DenseModel:
    """y, X, a label array per factor and weights. The weights are scaled to mean 1.

    `values` has, for each factor, the covariate of which it is a random slope, or None.
    """

    def __init__(self, y, X, labels, weights=None, values=None):
        self.y, self.X = np.asarray(y, float), np.asarray(X, float)
        self.w = np.ones(len(y)) if weights is None else np.asarray(weights, float) / np.mean(weights)
        self.Z = [(np.asarray(given)[:, None] == np.unique(given)).astype(float) for given in labels]
        if values is not None:
            self.Z = [z if own is None else z * own[:, None] for z, own in zip(self.Z, values, strict=True)]
        self.parts = np.array([*(z @ z.T for z in self.Z), np.diag(1 / self.w)])
        self.contrasts = np.linalg.qr(self.X, mode="complete")[0][:, self.X.shape[1] :]

    def covariance(self, variance):
        return np.tensordot(variance, self.parts, 1)

    def projection(self, variance):
        """P, which exists also where only the contrasts have a regular covariance."""
        k = self.contrasts
        return k @ np.linalg.solve(k.T @ self.covariance(variance) @ k, k.T)

    def loglik(self, variance, method="reml"):
        v, k = self.covariance(variance), self.contrasts
        size, log_det = len(v), np.linalg.slogdet(v)[1]
        if method == "reml":
            size, log_det = k.shape[1], np.linalg.slogdet(k.T @ v @ k)[1] + np.linalg.slogdet(self.X.T @ self.X)[1]
        return -(size * np.log(2 * np.pi) + log_det + self.y @ self.projection(variance) @ self.y) / 2

    def derivatives(self, variance, method="reml"):
        """The score, and the informations by name."""
        p = self.projection(variance)
        traced = (p if method == "reml" else np.linalg.inv(self.covariance(variance))) @ self.parts
        pushed = self.parts @ p @ self.y
        average, expected = pushed @ p @ pushed.T / 2, np.einsum("iab,jba->ij", traced, traced) / 2
        score = (pushed @ p @ self.y - np.trace(traced, axis1=1, axis2=2)) / 2
        return score, {"average": average, "expected": expected, "observed": 2 * average - expected}

    def slack(self, variance, method="reml"):
        """How far the variances are from meeting the conditions for a maximum, in standard errors."""
        score, information = self.derivatives(variance, method)
        return np.max(np.where(variance > 0, np.abs(score), score) / np.sqrt(np.diag(information["expected"])))

    def predictions(self, variance):
        """The coefficients, their covariance and each factor's effects."""
        v, p, inverse = self.covariance(variance), self.projection(variance), np.linalg.pinv(self.X)
        effects = [own * z.T @ p @ self.y for own, z in zip(variance, self.Z, strict=False)]
        return inverse @ (self.y - v @ p @ self.y), inverse @ (v - v @ p @ v) @ inverse.T, effects

    def satterthwaite_df(self, variance, method, contrasts):
        """With the variances at zero held there."""
        inverse = np.linalg.pinv(self.X)
        weights = contrasts @ inverse @ (np.eye(len(self.y)) - self.covariance(variance) @ self.projection(variance))
        gradient, free = np.einsum("qa,iab,qb->qi", weights, self.parts, weights), variance > 0
        cov = np.linalg.inv(self.derivatives(variance, method)[1]["observed"][np.ix_(free, free)])
        return 2 * (gradient @ variance) ** 2 / np.einsum("qi,ij,qj->q", gradient[:, free], cov, gradient[:, free])

    def is_identified(self):
        patterns = (self.contrasts.T @ self.parts @ self.contrasts).reshape(len(self.parts), -1)
        return np.linalg.matrix_rank(patterns, 1e-7) == len(patterns)

    def is_unbounded(self, method):
        """Whether some of the factors fit y exactly while their covariance is singular."""
        for size in range(len(self.Z) + 1):
            for chosen in itertools.combinations(self.Z, size):
                rank = rank_of(np.hstack([self.X, *chosen]))
                exact = rank_of(np.column_stack([self.X, *chosen, self.y])) == rank
                own = rank if method == "reml" else rank_of(np.hstack([0 * self.y[:, None], *chosen]))
                if exact and own < len(self.y):
                    return True
        return False

    def type_one_df(self):
        ranks = [rank_of(np.hstack([self.X, *self.Z[:m]])) for m in range(len(self.parts))]
        return np.diff([*ranks, len(self.y)])

    def moments(self, method):
        """The estimates of "anova" or "minque", and their covariance."""
        root = np.sqrt(self.w)
        parts, y = self.parts * np.outer(root, root), root * self.y
        residuals = []
        for m in range(len(parts)):
            design = root[:, None] * np.hstack([self.X, *self.Z[:m]])
            residuals.append(np.eye(len(y)) - design @ np.linalg.pinv(design, 1e-10))
        if method == "anova":
            forms = -np.diff([*residuals, 0 * residuals[0]], axis=0)
        else:
            forms = residuals[0] @ parts @ residuals[0]
        solution = np.linalg.inv(np.einsum("iab,jab->ij", forms, parts))
        variance = solution @ (forms @ y @ y)
        spread = forms @ np.tensordot(np.maximum(variance, 0), parts, 1)
        return variance, 2 * solution @ np.einsum("iab,jba->ij", spread, spread) @ solution.T


def simulate(rng, labels, variances, weighted=True):
    """A simulated cell with these labels by name, the covariate x, the weights w and the response y."""
    cell = pd.DataFrame(labels)
    n = len(cell)
    cell["x"], cell["w"] = rng.normal(size=n), rng.lognormal(0, 0.7, n) if weighted else 1.0
    cell["y"] = 1 + 0.5 * cell["x"] + rng.normal(size=n) / np.sqrt(cell["w"])
    for name, variance in zip(labels, variances, strict=True):
        cell["y"] += rng.normal(0, variance**0.5, cell[name].max() + 1)[cell[name]]
    return cell


def layouts(name):
    """Labels that take each route through the equations: sparse columns, a dense tail, LAPACK."""
    rng = np.random.default_rng(5)
    n = 380 if name == "crossed" else 260
    unit = rng.integers(0, 170, n)
    return {
        "nested": {"a": unit // 12, "b": unit // 3, "c": unit},
        "deep": {"a": unit // 3, "b": unit // 2, "c": unit, "d": unit // 40},
        "nested and crossed": {"a": rng.integers(0, 5, n), "b": unit // 3, "c": unit},
        "crossed in blocks": {"a": unit // 10, "b": unit // 10 * 4 + rng.integers(0, 4, n), "c": unit // 2},
        "crossed": {"a": rng.integers(0, 150, n), "b": unit, "c": rng.integers(0, 4, n)},
    }[name]


def random_cell(rng):
    """A small unbalanced cell with the factors a, b and c, crossed or nested; many are thin or have a zero variance."""
    n = int(rng.choice([12, 16, 20, 30, 50, 80, 120]))
    counts = rng.integers(2, [8, max(4, n // 3), n])
    labels = {name: rng.choice(m, n, p=rng.dirichlet(np.full(m, 2.0))) for name, m in zip("abc", counts, strict=True)}
    if rng.random() < 0.4:
        labels["b"] = labels["a"] * 3 + labels["b"] % 3
    return simulate(rng, labels, rng.choice([0, 0.05, 0.5, 2, 10], 3), rng.random() < 0.7)


def dense_model(cell, factors, covariates=()):
    design = np.column_stack([np.ones(len(cell)), *(cell[name] for name in covariates)])
    return DenseModel(cell["y"], design, [cell[name] for name in factors], cell["w"])


class Problem(NamedTuple):
    cell: pd.DataFrame
    factors: str
    covariates: str
    method: str

    @property
    def formula(self):
        return " + ".join(["y ~ 1", *self.covariates, *(f"(1 | {name})" for name in self.factors)])

    @property
    def factors_in_use(self):
        return [name for name in self.factors if self.cell[name].nunique() > 1]


def random_problem(seed, i):
    rng = np.random.default_rng([seed, i])
    cell = random_cell(rng)
    factors = str(rng.choice(["abc", "abc", "bc", "ab", "ca", "b"]))
    return Problem(cell, factors, "x" * (rng.random() < 0.3), "ml" if rng.random() < 0.3 else "reml")
