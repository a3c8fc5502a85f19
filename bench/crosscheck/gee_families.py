"""Random ordinal, multinomial, negative binomial and exponential GEE problems, against dense formulas.

Run as ``python -m bench.crosscheck.gee_families [--problems N] [--seed S]``.
"""

import sys
import warnings

import numpy as np
from scipy import optimize

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.longitudinal import dense_families as families
from tests.longitudinal import dense_gee as dense


def is_separated(y, X, family):
    """Whether some direction lowers no row's likelihood and raises one, by a linear programme."""
    m = y.max()
    if family == "ordinal":
        cuts = np.concatenate([np.broadcast_to(np.eye(m), (len(y), m, m)), -X[:, None].repeat(m, 1)], axis=2)
        toward = np.vstack([cuts[y < m, y[y < m]], -cuts[y > 0, y[y > 0] - 1]])
    else:
        gaps = (np.eye(m + 1)[y][:, None] - np.eye(m + 1))[..., 1:]
        toward = np.einsum("ikj,ic->ikjc", gaps, X).reshape(-1, m * X.shape[1])
    return optimize.linprog(-toward.sum(axis=0), A_ub=-toward, b_ub=np.zeros(len(toward)), bounds=(-1, 1)).fun < -1e-7


def scoring_succeeds(step, coef):
    try:
        for _ in range(100):
            coef = coef + (change := step(coef))
            if np.abs(change).max() < 1e-9:
                return True
    except (np.linalg.LinAlgError, dense.Unfit, ValueError):
        pass
    return False


def check_categorical(rng):
    family, correlation = rng.choice(["ordinal", "multinomial"]), rng.choice(["independence", "exchangeable"])
    sizes = rng.choice([2, 3, 5]), rng.choice([5, 10, 20]), rng.choice([2, 3, 4]), rng.choice([1, 2, 4])
    y, X, options = families.random_categorical(rng, family, *sizes, absent=rng.choice([0, 0.3]))
    options["covariance"] = rng.choice(list(dense.COVARIANCES))
    fit, model = ct.gee(y, X, **options, correlation=correlation), families.DenseCategorical(y, X, **options)
    if fit.status in (ct.Status.OK, ct.Status.NOT_CONVERGED) and is_separated(y, X, family):
        return "FAULT: OK under separation" if fit.ok else "separated"
    if fit.ok:
        if model.probabilities(fit.coef).min() < 1e-6:
            return "OK, with probabilities too small for the dense formulas"
        families.assert_meets_categorical_definitions(fit, model, tol=1e-5)
        return "agrees"
    start = ct.gee(y, X, **options)
    if fit.status == ct.Status.NOT_CONVERGED and not start.ok:
        return "FAULT: NOT_CONVERGED without separation"
    if start.ok and model.ratio_score(1e-2) > 1e-3 > -1e-3 > model.ratio_score(1e2):
        ratio = np.exp(optimize.brentq(lambda u: model.ratio_score(np.exp(u)), np.log(1e-2), np.log(1e2)))
        if scoring_succeeds(lambda coef: model.at(coef, ratio).step, start.coef):
            return f"FAULT: {ct.Status(fit.status).name} where scoring finds a root"
    return ct.Status(fit.status).name


def check_exponential(rng):
    family = rng.choice(["gaussian", "binomial", "poisson"])
    y, X, options = families.random_times(rng, family, rng.choice([5, 10, 30]), rng.choice([3, 5, 9]))
    options["time"] = options["time"] ** rng.choice([1, 3])
    fit, model = ct.gee(y, X, **options), families.DenseExponential(y, X, **options)
    if fit.ok:
        dense.assert_meets_definitions(fit, model)
        return f"agrees, {ct.Status(fit.status).name}"
    start = ct.gee(y, X, **options | {"correlation": "independence"})
    if fit.status == ct.Status.NOT_CONVERGED and start.ok and scoring_succeeds(model.step, start.coef):
        return "FAULT: NOT_CONVERGED where scoring finds a root"
    return ct.Status(fit.status).name


def check_negative_binomial(rng):
    y, X, options = families.random_counts(rng, rng.choice([0.3, 2, 50]), rng.choice([5, 10, 30]))
    options["correlation"] = rng.choice(["independence", "exchangeable", "ar"])
    fit = ct.gee(y, X, **options)
    if not fit.ok:
        alone = options["correlation"] == "independence" and fit.status == ct.Status.NOT_CONVERGED
        if alone and not dense.is_separated(y, X, "poisson"):
            return "FAULT: NOT_CONVERGED without separation"
        return ct.Status(fit.status).name
    want = families.DenseNegativeBinomial(y, X, fit.theta, **options, df_correction=fit.df_corrected).at(fit.coef)
    np.testing.assert_allclose(want.step / fit.se, 0, atol=1e-5)
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(want.cov)), rtol=1e-5)
    excess = want.pearson / (len(y) - X.shape[1]) - 1
    assert excess <= 0 if fit.status == ct.Status.BOUNDARY else abs(excess) < 1e-6, "Pearson's statistic"
    return f"agrees, {ct.Status(fit.status).name}"


def main():
    options, tally = read_options(__doc__, problems=300), Tally()
    warnings.simplefilter("ignore")
    checks = {
        "ordinal and multinomial": check_categorical,
        "exponential": check_exponential,
        "negative binomial": check_negative_binomial,
    }
    for kind, check in checks.items():
        for number in range(options.problems):
            try:
                verdict = check(np.random.default_rng([options.seed, number]))
            except AssertionError as error:
                verdict = "FAULT: " + " ".join(str(error).split())[:100]
            tally.note(kind, number, verdict)
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
