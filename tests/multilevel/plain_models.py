"""The two-level likelihoods by their textbook formulas, and random samples to try them on."""

from dataclasses import dataclass, field

import numpy as np
from scipy import linalg, special

import crosstally as ct

ARMS = np.array([[1.0, 0.0], [1.0, 1.0]])


@dataclass
class Problem:
    """One sample with its model. `counts` is None for the linear model."""

    design: np.ndarray  # (m, s, t)
    random: list
    covariance: object = "unstructured"
    method: str = "reml"
    y: np.ndarray = None
    variance: np.ndarray = None  # (m, s, s), or None if it is estimated
    counts: np.ndarray = None
    covariates: dict = field(default_factory=dict)
    constraints: tuple = None

    def fit(self, **options):
        names = ("random", "covariance", "method", "covariates", "constraints")
        options = {"errors": "ignore", **{name: getattr(self, name) for name in names}, **options}
        if self.counts is not None:
            return ct.multilevel_tables(self.counts, self.design, **options)
        level1 = "estimated" if self.variance is None else "known"
        return ct.multilevel_linear(self.y, self.variance, self.design, level1=level1, **options)

    @property
    def fixed(self):
        """The design of all coefficients, ``(m, s, p)``."""
        parts = []
        for j in range(self.design.shape[-1]):
            column = self.design[:, :, j : j + 1]
            parts += [column, *([column * self.covariates[j][:, None]] if j in self.covariates else [])]
        return np.concatenate(parts, axis=-1)

    @property
    def free(self):
        """The origin and an orthonormal basis of the coefficients that the constraints allow."""
        p = self.fixed.shape[-1]
        if self.constraints is None:
            return np.zeros(p), np.eye(p)
        return np.linalg.pinv(self.constraints[0]) @ self.constraints[1], linalg.null_space(self.constraints[0])

    @property
    def unstructured(self):
        return isinstance(self.covariance, str) and self.covariance == "unstructured"

    @property
    def matrices(self):
        """The slope of omega in each of its variances and covariances."""
        k = len(self.random)
        unit = np.eye(k)
        if self.unstructured:
            pairs = [np.outer(unit[i], unit[j]) for i, j in zip(*np.tril_indices(k), strict=True)]
            return np.array([np.maximum(pair, pair.T) for pair in pairs])
        if not isinstance(self.covariance, str):
            return np.array(self.covariance)
        named = {"diagonal": [np.diag(row) for row in unit], "scalar": [unit], "compound": [np.ones((k, k)), unit]}
        return np.array(named[self.covariance])

    def omega(self, roots):
        """From a packed Cholesky factor, or from the square roots of a structure's variances."""
        if not self.unstructured:
            return np.tensordot(np.square(roots), self.matrices, 1)
        factor = np.zeros((len(self.random),) * 2)
        factor[np.tril_indices(len(factor))] = roots
        return factor @ factor.T


class Normal:
    """A linear problem as one dense multivariate normal."""

    def __init__(self, problem):
        self.problem, (self.m, _) = problem, problem.y.shape
        rows = ~np.isnan(problem.y).ravel()
        fixed = problem.fixed.reshape(len(rows), -1)[rows]
        self.origin, self.basis = problem.free
        self.X, self.y = fixed @ self.basis, problem.y.ravel()[rows] - fixed @ self.origin
        self.Z = linalg.block_diag(*problem.design[:, :, problem.random])[rows]
        known = problem.variance is not None
        self.level1 = linalg.block_diag(*problem.variance)[np.ix_(rows, rows)] if known else np.eye(len(self.y))
        self.slopes = np.array([self.spread(matrix) for matrix in problem.matrices] + [self.level1] * (not known))

    def spread(self, omega):
        return self.Z @ np.kron(np.eye(self.m), omega) @ self.Z.T

    def at(self, omega, scale=None):
        """The log-likelihood, its score in the variances, and all that follows from omega."""
        reml, (n, p), k = self.problem.method == "reml", self.X.shape, len(omega)
        whole = self.spread(omega) + self.level1 * (1 if scale is None else scale)
        inverse = np.linalg.inv(whole)
        weighted = inverse @ self.X
        cov = np.linalg.inv(self.X.T @ weighted)
        projection = inverse - weighted @ cov @ weighted.T
        pulled, used = projection @ self.y, projection if reml else inverse
        residual = self.y - self.X @ (cov @ weighted.T @ self.y)
        square = residual @ np.linalg.solve(whole, residual)  # the inverse would lose digits
        deviance = (n - p * reml) * np.log(2 * np.pi) + np.linalg.slogdet(whole)[1] + square
        return {
            "loglik": -(deviance - reml * np.linalg.slogdet(cov)[1]) / 2,
            "score": np.tensordot(self.slopes, np.outer(pulled, pulled) - used) / 2,
            "coef": self.origin + self.basis @ cov @ weighted.T @ self.y,
            "cov": self.basis @ cov @ self.basis.T,
            "effects": (self.Z.T @ pulled).reshape(self.m, k) @ omega,
            "inverse": inverse,
            "used": used,
        }

    def in_full(self, omega, scale=None):
        found, k, matrices = self.at(omega, scale), len(omega), self.problem.matrices
        products = found["used"] @ self.slopes
        found["information"] = np.einsum("aij,bji->ab", products, products) / 2
        spread = np.linalg.inv(found["information"])[: len(matrices), : len(matrices)]
        found["omega_se"] = np.sqrt(np.abs(np.einsum("aij,ab,bij->ij", matrices, spread, matrices)))
        precision = np.einsum("iaib->iab", (self.Z.T @ found["inverse"] @ self.Z).reshape(self.m, k, self.m, k))
        found["effects_cov"] = omega - omega @ precision @ omega
        return found


def binomial(problem, coef, omega, nodes=40):
    """The log-likelihood and the posterior moments, by Gauss-Hermite quadrature about each table's mode."""
    values, vectors = np.linalg.eigh(omega)
    # The symmetric root moves smoothly with omega, also where eigenvalues tie.
    root, k = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, len(omega)
    loading, fixed = problem.design[:, :, problem.random] @ root, problem.fixed @ coef
    events, others = problem.counts[..., 0], problem.counts[..., 1]

    def log_joint(z):  # z is (m, points, k)
        logit = fixed[:, None] + z @ loading.swapaxes(1, 2)
        lost = events[:, None] * np.logaddexp(0, -logit) + others[:, None] * np.logaddexp(0, logit)
        return -lost.sum(-1) - (z * z).sum(-1) / 2

    mode, lengths = np.zeros((len(fixed), k)), 0.5 ** np.arange(12)[:, None]
    for _ in range(100):
        chance = special.expit(fixed + np.einsum("jik,jk->ji", loading, mode))
        slope = np.einsum("jik,ji->jk", loading, events - (events + others) * chance) - mode
        curvature = np.eye(k) + np.einsum(
            "jia,ji,jib->jab", loading, (events + others) * chance * (1 - chance), loading
        )
        step = np.linalg.solve(curvature, slope[..., None])[..., 0]
        if np.abs(step).max(initial=0) < 1e-6:
            mode = mode + step
            break
        tried = mode[:, None] + lengths * step[:, None]
        mode = tried[np.arange(len(mode)), log_joint(tried).argmax(1)]

    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.indices((nodes,) * k).reshape(k, nodes**k).T
    spread = np.linalg.cholesky(np.linalg.inv(curvature))
    z = mode[:, None] + x[grid] @ spread.swapaxes(1, 2)
    terms = log_joint(z) + (np.log(weights / weights.sum()) + x * x / 2)[grid].sum(1)
    constant = special.gammaln(events + others + 1) - special.gammaln(events + 1) - special.gammaln(others + 1)
    posterior, effects = special.softmax(terms, 1), z @ root.T
    mean = np.einsum("jn,jna->ja", posterior, effects)
    return {
        "loglik": special.logsumexp(terms, 1).sum() + np.linalg.slogdet(spread)[1].sum() + constant.sum(),
        "effects": mean,
        "effects_cov": np.einsum("jn,jna,jnb->jab", posterior, effects - mean[:, None], effects - mean[:, None]),
    }


def _random_model(rng, m, s, most_random):
    t = int(rng.integers(1, min(s, 3) + 1))
    design = np.tile(np.tril(np.ones((s, t))), (m, 1, 1))
    if t > 1 and rng.random() < 0.4:
        design[:, :, 1:] = rng.normal(size=(m, s, t - 1))
    k = int(rng.integers(1, min(t, most_random) + 1))
    covariance = str(rng.choice(["unstructured"] * 3 + ["diagonal", "scalar", "compound", "listed"] * (k > 1)))
    if covariance == "listed":
        covariance = [np.outer(row, row) for row in rng.normal(size=(2, k))]
    problem = Problem(design, rng.permutation(t)[:k].tolist(), covariance)
    if m > 5 and rng.random() < 0.3:
        problem.covariates = {int(rng.integers(t)): rng.normal(size=(m, 1))}
    p = problem.fixed.shape[-1]
    if p > 1 and rng.random() < 0.15:
        problem.constraints = rng.normal(size=(1, p)), rng.normal(0, 0.1, 1)
    effects = rng.normal(size=(m, k)) @ (rng.normal(size=(k, k)) * rng.choice([0, 0.2, 0.6], (k, 1)))
    mean = problem.fixed @ rng.normal(0, 0.5, p) + np.einsum("jik,jk->ji", design[:, :, problem.random], effects)
    return problem, mean


def linear_problem(seed):
    """Few or many units, with uneven precision, correlated errors and absent rows."""
    rng = np.random.default_rng(seed)
    m, s = int(rng.choice([4, 6, 9, 14, 25])), int(rng.integers(1, 5))
    problem, mean = _random_model(rng, m, s, 3)
    problem.method = str(rng.choice(["reml", "ml"]))
    root = np.eye(s) + np.tril(rng.normal(size=(m, s, s)), -1) * rng.choice([0, 0.4])
    root = 0.4 * root * np.exp(rng.choice([0.2, 0.8]) * rng.normal(size=(m, s, 1)))
    if s > len(problem.random) and rng.random() < 0.4:
        root = 0.4 * np.eye(s)
    else:
        problem.variance = root @ root.swapaxes(1, 2)
    problem.y = mean + (root @ rng.standard_t(rng.choice([3, 100]), (m, s, 1)))[..., 0]
    problem.y[rng.random((m, s)) < rng.choice([0, 0.15])] = np.nan
    return problem


def binomial_problem(seed):
    """Small or large tables, with rare events and absent samples."""
    rng = np.random.default_rng(seed)
    m, s = int(rng.choice([5, 8, 13, 30])), int(rng.integers(1, 5))
    problem, mean = _random_model(rng, m, s, rng.choice([1, 2, 2, 3]))
    sizes = rng.integers(2, rng.choice([8, 40, 2000]), (m, s)) * (rng.random((m, s)) > rng.choice([0, 0.15]))
    events = rng.binomial(sizes, special.expit(mean - (problem.constraints is None) * rng.choice([0, 2])))
    problem.method, problem.counts = "likelihood", np.stack([events, sizes - events], -1).astype(float)
    return problem


def roots_of(problem, fit):
    """Parameters that `Problem.omega` turns into the fit's omega."""
    if not problem.unstructured:
        return np.sqrt(fit.variances)
    values, vectors = np.linalg.eigh(fit.omega)
    factor = np.linalg.qr((vectors * np.sqrt(np.maximum(values, 0))).T, mode="r").T
    return factor[np.tril_indices(len(factor))]


def assert_normal_maximum(problem, fit):
    """The fit's fields follow from its omega, and that omega meets the conditions for a maximum."""
    plain = Normal(problem).in_full(fit.omega, fit.scale)
    present = ~np.isnan(problem.y).all(1)
    np.testing.assert_allclose(fit.loglik, plain["loglik"], rtol=0, atol=1e-6)
    for name in ("coef", "cov", "omega_se", "effects", "effects_cov"):
        rows = present if name.startswith("effects") else ...
        size = np.abs(plain[name]).max() + 1e-6
        np.testing.assert_allclose(getattr(fit, name)[rows], plain[name][rows], rtol=1e-5, atol=1e-6 * size)

    errors = 1 / np.sqrt(np.diag(plain["information"]))
    if problem.unstructured:
        q, k = len(problem.matrices), len(problem.random)
        slope = np.tensordot(plain["score"][:q], problem.matrices, 1) * (1 + np.eye(k)) / 2
        size = np.sqrt(np.diag(np.tensordot(errors[:q], problem.matrices, 1)))
        assert np.linalg.eigvalsh(slope * size * size[:, None]).max() < 1e-4
        assert abs(np.sum(slope * fit.omega)) < 1e-4
    else:
        slope = (plain["score"] * errors)[: len(fit.variances)]
        assert (np.where(fit.variances > 0, np.abs(slope), slope) < 1e-4).all()
    if fit.scale is not None:
        slope = plain["score"][-1] * errors[-1]
        assert (abs(slope) if fit.scale > 0 else slope) < 1e-4


def binomial_differences(problem, fit, nodes, step=1e-3):
    """The gradient and Hessian of the plain log-likelihood, in the free coefficients and then the roots."""
    basis, roots = problem.free[1], roots_of(problem, fit)
    p = basis.shape[1]

    def loglik(shift):
        return binomial(problem, fit.coef + basis @ shift[:p], problem.omega(roots + shift[p:]), nodes)["loglik"]

    steps = step * np.eye(p + len(roots))
    centre, (up, down) = loglik(0 * steps[0]), (np.array([loglik(sign * h) for h in steps]) for sign in (1, -1))
    bends = up + down - 2 * centre
    hessian = np.diag(bends)
    for i, j in zip(*np.tril_indices(len(steps), -1), strict=True):
        both = loglik(steps[i] + steps[j]) + loglik(-steps[i] - steps[j]) - 2 * centre
        hessian[i, j] = hessian[j, i] = (both - bends[i] - bends[j]) / 2
    return (up - down) / (2 * step), hessian / step**2
