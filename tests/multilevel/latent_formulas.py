"""The likelihood of `latent_regression` as it is defined, and simulated samples."""

import numpy as np


def simulate(rng, m=60, p=2, tau=0.8, noise=1.0):
    """The outcome, estimates, variances and X."""
    X = np.column_stack([np.ones(m), rng.normal(size=(m, p - 1))])
    true, v = X @ rng.normal(size=p) + tau * rng.normal(size=m), rng.lognormal(-1.2, 0.7, m)
    return X @ rng.normal(size=p) - true + noise * rng.normal(size=m), rng.normal(true, np.sqrt(v)), v, X


def loglik(theta, outcome, y, v, X):
    """Of the estimates, and of the outcomes given them. `theta` is c, b, g, tau2 and scale."""
    p = X.shape[1]
    c, b, g, (tau2, scale) = theta[:p], theta[p], theta[p + 1 : -2], theta[-2:]
    weight = tau2 / (tau2 + v)
    residuals = np.array([y - X @ g, outcome - X @ c - b * (X @ g + weight * (y - X @ g))])
    variances = np.array([tau2 + v, scale + b * b * weight * v])
    return -0.5 * np.sum(np.log(2 * np.pi * variances) + residuals**2 / variances)


def parameters(fit, outcome, y, v, X):
    """A fit's `theta`, with the g that is best beside the rest."""
    b, weight = fit.coef[-1], fit.tau2 / (fit.tau2 + v)
    roots = np.concatenate([fit.tau2 + v, fit.scale + b * b * weight * v]) ** -0.5
    design = np.vstack([X, b * (1 - weight)[:, None] * X]) * roots[:, None]
    g = np.linalg.lstsq(design, np.concatenate([y, outcome - X @ fit.coef[:-1] - b * weight * y]) * roots)[0]
    return np.r_[fit.coef, g, fit.tau2, fit.scale]


def gradient(theta, *sample):
    """By a complex step."""
    return np.array([loglik(theta + 1e-30j * unit, *sample).imag * 1e30 for unit in np.eye(len(theta))])


def information(theta, *sample, step=1e-6):
    steps = step * np.eye(len(theta))
    return np.array([gradient(theta - move, *sample) - gradient(theta + move, *sample) for move in steps]) / (2 * step)
