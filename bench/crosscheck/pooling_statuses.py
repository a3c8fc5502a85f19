"""A search of many small simulated samples for a false OK or a false failure of `empirical_bayes`.

python -m bench.crosscheck.pooling_statuses [--problems N] [--seed S]

Every sample can be fitted. Likelihoods are set against a grid, and moment equations against bisection.
"""

import itertools
import sys

import numpy as np
from scipy.stats import chi2

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.multilevel.pooling_formulas import loglik

#: Units, coefficients, and the standard deviation of the log variances.
SHAPES = list(itertools.product((4, 6, 12), (1, 2), (1, 3)))
SLACK = 1e-6


def draw(rng, n_fits, m, p, spread):
    v = rng.lognormal(0, spread, (n_fits, m))
    tau2 = rng.lognormal(0, spread, (n_fits, 1)) * (rng.random((n_fits, 1)) < 0.6)
    X = np.column_stack([np.ones(m), rng.normal(size=(m, p - 1))])
    return rng.standard_t(2, (n_fits, m)) * np.sqrt(v + tau2), v, X


def residual_squares(y, variances, X):
    root = variances**-0.5
    q = np.linalg.qr(X * root[..., None])[0]
    return ((y * root - np.einsum("...ij,...kj,...k->...i", q, q, y * root)) ** 2).sum(axis=-1)


def bisect(y, v, X, target):
    """The least tau2 at which the residual sum of squares is at most `target`."""
    low, high = np.log(v.min(axis=1) * 1e-12), np.log((y**2).sum(axis=1) / target + 1)
    for _ in range(32):
        middle = (low + high) / 2
        above = residual_squares(y, v + np.exp(middle)[:, None], X) > target
        low, high = np.where(above, middle, low), np.where(above, high, middle)
    return np.exp(low)


def verdicts(fits, wrong):
    return np.select([~fits.ok, wrong], ["FAULT: failed", "FAULT: wrong"], "right").tolist()


def judge_moments(y, v, X):
    fits, df = ct.empirical_bayes(y, v, X, method="pm", errors="ignore"), len(X) - X.shape[1]
    ours = np.column_stack([fits.tau2, fits.tau2_confint()])
    theirs = np.column_stack([bisect(y, v, X, target) for target in (df, *chi2.ppf([0.975, 0.025], df))])
    return verdicts(fits, ~(np.abs(ours - theirs) <= SLACK * (theirs + v.min(axis=1, keepdims=True))).all(axis=1))


def judge_likelihood(y, v, X, method, n_groups):
    groups = np.arange(len(X)) % n_groups
    fits = ct.empirical_bayes(y, v, X, method=method, tau2_by=groups if n_groups > 1 else None, errors="ignore")
    low, high = v.min(axis=1) / 10, 10 * (y**2).max(axis=1) + v.max(axis=1)
    axis = np.vstack([np.zeros(len(y)), np.geomspace(low, high, 60 if n_groups == 1 else 12)])
    highest = np.full(len(y), -np.inf)
    for point in itertools.product(axis, repeat=n_groups):
        highest = np.maximum(highest, loglik(y, v + np.transpose(point)[:, groups], X, method))
    own = loglik(y, v + np.nan_to_num(fits.tau2).reshape(len(y), -1)[:, groups], X, method)
    return verdicts(fits, (highest > own + SLACK) | (np.abs(own - fits.loglik) > SLACK))


def main():
    args, tally = read_options(__doc__, problems=24_000), Tally()
    rng = np.random.default_rng(args.seed)
    for shape in SHAPES:
        y, v, X = draw(rng, args.problems // len(SHAPES), *shape)
        tally.note_all("Paule-Mandel and Q-profile", judge_moments(y, v, X))
        for method, n_groups in itertools.product(("reml", "ml"), (1, 2)):
            tally.note_all(f"{method}, {n_groups} variances", judge_likelihood(y, v, X, method, n_groups))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
