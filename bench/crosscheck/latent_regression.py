"""`latent_regression` against its likelihood as defined, climbed by SciPy from several starts."""

import sys

import numpy as np
from scipy.optimize import minimize

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.multilevel.latent_formulas import gradient, information, loglik, parameters, simulate


def draw(rng):
    """Simulated; often small, with little variance in the true values or little noise in the outcome."""
    p = rng.integers(1, 4)
    return simulate(rng, p + rng.choice([3, 8, 30, 120]), p, tau=rng.choice([0, 0.3, 1]), noise=rng.choice([0.1, 1, 3]))


def highest(rng, sample, n_starts=3, held=None):
    n_free = 2 * sample[3].shape[1] + 1
    options = {"jac": lambda theta: -gradient(theta, *sample), "bounds": [(None, None)] * n_free + [(1e-9, None)] * 2}
    for j, value in (held or {}).items():
        options["bounds"][j] = value, value
    starts = np.c_[rng.normal(size=(n_starts, n_free)), rng.lognormal(size=(n_starts, 2))]
    return -min(minimize(lambda theta: -loglik(theta, *sample), start, **options).fun for start in starts)


def verdict(rng, sample):
    fit = ct.latent_regression(*sample, errors="ignore")
    if not fit.ok:
        no_tau2 = fit.status == ct.Status.SINGULAR and ct.empirical_bayes(*sample[1:], method="ml").tau2 == 0
        return "tau2 is 0" if no_tau2 else f"FAULT: {fit.status.name}"
    theta, best = parameters(fit, *sample), highest(rng, sample)
    if not np.isclose(fit.loglik, loglik(theta, *sample), rtol=1e-9) or best > fit.loglik + 1e-6:
        return "FAULT: not the highest maximum"
    if fit.tau2 > 0.01:  # below that, differences cannot give the information
        free, q = slice(None if fit.scale else -1), len(fit.coef)
        se = np.sqrt(np.diag(np.linalg.inv(information(theta, *sample, step=1e-7)[free, free]))[:q])
        if not np.allclose(fit.se, se, rtol=1e-3):
            return "FAULT: se"
    return "higher than SciPy" if best < fit.loglik - 1e-3 else "same"


def constrained_verdict(rng, sample):
    """Hold one coefficient: first at its estimate, where the answer is known, and then a standard error away."""
    free = ct.latent_regression(*sample, errors="ignore")
    if not free.ok:
        return "no free fit"
    j = rng.integers(len(free.coef))
    rows, values = np.eye(len(free.coef))[[j]], free.coef[j] + np.array([0, rng.choice([-1, 1]) * free.se[j]])
    same, moved = (ct.latent_regression(*sample, constraints=(rows, [value]), errors="ignore") for value in values)
    if same.ok and abs(same.loglik - free.loglik) > 1e-6:
        return "FAULT: not the free maximum"
    if moved.ok and highest(rng, sample, held={j: values[1]}) > moved.loglik + 1e-5:
        return "FAULT: not the highest maximum"
    return next((fit.status.name for fit in (same, moved) if not fit.ok), "as high as SciPy")


def main():
    args, tally = read_options(__doc__, problems=300), Tally()
    for kind, judge in {"free": verdict, "constrained": constrained_verdict}.items():
        generators = (np.random.default_rng([args.seed, i]) for i in range(args.problems))
        tally.note_all(kind, (judge(rng, draw(rng)) for rng in generators))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
