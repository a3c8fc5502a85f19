"""Random GEE and working-likelihood problems, against dense formulas, SciPy's SLSQP, and geepack.

Run as ``python -m bench.crosscheck.gee [--problems N] [--seed S]``.
"""

import sys
import warnings
from collections import Counter

import numpy as np
from scipy import optimize

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from bench.measure import HAVE_R, run_r
from tests.longitudinal import dense_gee as dense

GEEPACK = """
lapply(input$problems, function(d) tryCatch({
  X <- matrix(unlist(d$X), length(d$y)); colnames(X) <- seq_len(ncol(X))
  fit <- geepack::geese.fit(X, d$y, d$groups, family = get(d$family)(), corstr = d$correlation,
                            control = geepack::geese.control(epsilon = 1e-11, maxit = 200))
  if (fit$error == 0) list(coef = I(unname(fit$beta)), se = I(sqrt(diag(fit$vbeta)))) else list()
}, error = function(e) list()))
"""


def check_gee(rng):
    family = rng.choice(list(dense.FAMILY_LINKS))
    y, X, options = dense.random_problem(
        rng,
        family,
        rng.choice(dense.FAMILY_LINKS[family]),
        rng.choice(dense.CORRELATIONS),
        n_subjects=rng.choice([3, 7, 12, 25, 50]),
        n_waves=rng.choice([2, 3, 5, 9]),
        p=rng.choice([1, 2, 3, 4, 8]),
        absent=rng.choice([0, 0.1, 0.5]),
        extras=rng.random() < 0.4,
    )
    options |= {"order": rng.integers(1, 4), "df_correction": rng.random() < 0.7}
    options["covariance"] = rng.choice(list(dense.COVARIANCES))
    fit, model = ct.gee(y, X, **options, errors="ignore"), dense.DenseGEE(y, X, **options)
    try:
        coef, status = model.solve(), "OK"
    except dense.Unfit as failure:
        coef, status = None, str(failure)
    if fit.ok:
        try:
            dense.assert_meets_definitions(fit, model)
        except (AssertionError, dense.Unfit) as error:
            return f"FAULT: misses its definitions: {' '.join(str(error).split())[:80]}"
        if coef is None and options["df_correction"] and not fit.df_corrected:
            return f"fitted without the df correction, with which plain scoring is {status}"
        if coef is None:
            return f"meets its definitions, where plain scoring is {status}"
        return "same fit" if np.allclose(fit.coef, coef, rtol=1e-5, atol=1e-7) else "another root of the equations"
    if coef is None:
        counted = {"TOO_FEW", "SINGULAR"} & {status, fit.status.name}
        if status == fit.status.name:
            return f"both {status}"
        return f"FAULT: {fit.status.name} for {status}" if counted else "both fail, by different routes"
    mu = model.standardise(coef)[0]
    if family in ("binomial", "poisson") and (mu.min() < 1e-7 or (family == "binomial" and mu.max() > 1 - 1e-7)):
        return "plain scoring stops on the edge of the range"
    if fit.status == ct.Status.UNDEFINED and model.at(coef).pearson < 1e-20:
        return "plain scoring correlates rounding errors"
    return f"FAULT: {fit.status.name}, where plain scoring converges"


def check_separation(rng):
    """Small, sparse data with strong effects: a linear programme says whether the estimates are finite."""
    family, link = rng.choice(
        [("binomial", "logit"), ("binomial", "probit"), ("binomial", "cloglog"), ("poisson", "log")]
    )
    X, groups, time, noise = dense.random_panel(rng, rng.choice([6, 12, 40]), 4, rng.choice([2, 3, 5]), 0.1)
    X[:, 1] = rng.choice([X[:, 1], X[:, 1].round(), X[:, 1] ** 3, X[:, 1] > 1.5])
    y = (X @ rng.normal(0, 1, X.shape[1]) + noise > 0) * (rng.integers(1, 9, len(X)) if family == "poisson" else 1)
    options = {"groups": groups, "time": time, "family": family, "link": link, "errors": "ignore"}
    plain, correlated = (ct.gee(y, X, **options, correlation=name) for name in ("independence", "exchangeable"))
    if plain.status == ct.Status.SINGULAR:
        return "both SINGULAR" if np.linalg.matrix_rank(X) < X.shape[1] else "FAULT: SINGULAR at full rank"
    if dense.is_separated(y, X, family):
        caught = plain.status == correlated.status == ct.Status.NOT_CONVERGED
        return "separated, and NOT_CONVERGED" if caught else f"FAULT: separated, but {correlated.status.name}"
    if plain.ok:
        return "not separated, and OK"
    model = dense.DenseGEE(y, X, **options)
    found = optimize.minimize(
        lambda coef: dense.unit_deviance(family, model.y, dense.LINKS[link][1](X @ coef)).sum(),
        np.zeros(X.shape[1]),
        options={"gtol": 1e-12},
    )
    informative = np.abs(model.y - dense.LINKS[link][1](X @ found.x)) > 1e-7
    if np.linalg.matrix_rank(X[informative]) < X.shape[1]:
        return "finite only through rows fitted to within 1e-7, and NOT_CONVERGED"
    return "FAULT: not separated, but NOT_CONVERGED"


def best_by_slsqp(model, start):
    best = -np.inf
    for rho in (-0.5, -0.05, 0.05, 0.5):
        found = optimize.minimize(
            lambda theta: -np.nan_to_num(model.by_row(theta), nan=-50, neginf=-50).sum(),
            np.append(start, rho),
            method="SLSQP",
            constraints={"type": "ineq", "fun": model.room},
            options={"ftol": 1e-12},
        )
        if model.room(found.x).min() > -1e-9:
            best = max(best, -found.fun)
    return best


def check_chain(rng):
    sizes = rng.choice([4, 10, 30]), rng.choice([2, 4, 10]), rng.choice([1, 2, 4])
    y, X, groups, time = dense.random_chain(rng, *sizes, rng.choice([0, 0, 0.3]), rng.choice([-0.7, 0, 0.3, 0.6, 0.95]))
    first, fit = (ct.working_likelihood(y, X, groups=groups, time=time, order=k, errors="ignore") for k in (0, 1))
    if not first.ok or fit.status == ct.Status.TOO_FEW:
        return "FAULT: order 1 fits where order 0 does not" if fit.ok else f"chain: {fit.status.name}"
    if not fit.ok:
        return f"FAULT: chain {fit.status.name}"
    model, theta = dense.DenseChain(y, X, groups, time), np.append(fit.coef, fit.rho)
    room = model.room(theta).min()
    if room < -1e-9 or abs(model.by_row(theta).sum() - fit.loglik) > 1e-7:
        return "FAULT: chain is out of bounds, or its likelihood is wrong"
    if fit.status == ct.Status.BOUNDARY and room > 1e-9:
        return "FAULT: chain is not on its bound"
    if best_by_slsqp(model, first.coef) > fit.loglik + 1e-5:
        return "FAULT: SLSQP finds a higher likelihood"
    if fit.status == ct.Status.OK:
        naive, robust = model.covariances(theta)
        same = np.allclose(naive[:-1, :-1], fit.cov_naive, 1e-4, 1e-6)
        if not (same and np.allclose(np.diag(robust), np.append(fit.se, fit.rho_se) ** 2, 1e-4, 1e-6)):
            return "FAULT: chain's covariance"
    return f"chain: {fit.status.name}, and no higher likelihood"


def check_geepack(rng, count):
    problems, fits = [], []
    for _ in range(count):
        family, correlation = (
            rng.choice(["gaussian", "binomial", "poisson"]),
            rng.choice(["independence", "exchangeable"]),
        )
        sizes = rng.integers(10, 40), rng.integers(2, 7), rng.integers(1, 5)
        y, X, options = dense.random_problem(rng, family, None, correlation, *sizes)
        fit = ct.gee(y, X, **options, df_correction=False, errors="ignore")
        if fit.ok:
            order = np.argsort(options["groups"])
            rows = {"y": y[order], "X": X[order].T.ravel(), "groups": options["groups"][order]}
            problems.append(rows | {"family": family, "correlation": correlation})
            fits.append(fit)
    for fit, answer in zip(fits, run_r(GEEPACK, problems=problems), strict=True):
        if not answer:
            yield "geepack fails"
        elif np.allclose([fit.coef, fit.se], [answer["coef"], answer["se"]], rtol=1e-5, atol=1e-7):
            yield "same as geepack"
        else:
            yield "FAULT: differs from geepack"


def main():
    args, tally = read_options(__doc__), Tally()
    fewer = 3 * args.problems // 10  # the chains and geepack are slow
    warnings.filterwarnings("ignore", ".*single cluster")
    with np.errstate(all="ignore"):
        for check, count in ((check_gee, args.problems), (check_separation, args.problems), (check_chain, fewer)):
            verdicts = (check(np.random.default_rng([args.seed, k])) for k in range(count))
            tally.note_all(check.__name__.removeprefix("check_"), verdicts)
    if HAVE_R:
        tally.note_all("geepack", Counter(check_geepack(np.random.default_rng(args.seed), fewer)).elements())
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
