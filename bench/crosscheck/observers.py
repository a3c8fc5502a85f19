"""Repeated agreement with masks, the tests of observers and categories, and gamma, against plain dense formulas."""

import sys
from functools import partial

import numpy as np

import crosstally as ct
from bench.crosscheck.agreement import MODELS, same
from bench.crosscheck.harness import Tally, read_options
from tests.agreement import plain_observers as plain


def verdict(agrees):
    return "same" if agrees else "FAULT"


def draw(rng, shape):
    """A simulated table, from nearly empty to dense."""
    shares = rng.dirichlet(np.full(np.prod(shape), rng.choice([0.2, 1, 10])))
    return rng.multinomial(rng.choice([6, 25, 100, 2000]), shares).reshape(shape).astype(float)


def check_masks(rng):
    k, raters = [(2, 2), (3, 2), (4, 2), (2, 3), (3, 3), (2, 4)][rng.integers(6)]
    agree = np.zeros([k] * raters, bool)
    agree[(rng.permutation(k)[: rng.integers(1, k + 1)],) * raters] = True
    systematic = (rng.random(agree.shape) < 0.1) & ~agree
    model, weight = MODELS[rng.integers(3)], 1 + 3 * (agree | systematic).ravel()
    x = rng.poisson(rng.choice([0.1, 1, 8]) * np.outer(weight, weight)) + np.eye(len(weight))
    call = partial(ct.repeated_agreement, model=model, raters=raters, agree=agree, systematic=systematic)
    fit, alone = call(x, errors="ignore"), call(x, method="latent", errors="ignore")
    if not alone.ok:
        return "a margin has no fit" if fit.status == alone.status else "FAULT"
    if not fit.ok:
        return "FAULT: no joint fit"
    fit, smoothed = call(x, add=0.5), (x + 0.5) * x.sum() / (x.sum() + x.size / 2)
    g2, df = plain.joint_fit(smoothed, ~(agree | systematic), model)
    if x.size <= 81:
        method = rng.choice(["ml", "latent", "wls"])
        cov = plain.delta_cov(lambda tables: call(tables, method=method).probability, fit.fitted)
        if not np.allclose(call(fit.fitted, method=method).cov, cov, rtol=1e-3, atol=1e-7):
            return "FAULT in cov"
    return (
        "the plain iteration does not settle"
        if np.isnan(g2)
        else verdict(same([fit.statistic, fit.df], [g2, df], 1e-6))
    )


def check_kappas(rng):
    k, occasions = [(2, 2), (2, 3), (3, 2), (4, 2)][rng.integers(4)]
    x, kappas = draw(rng, [k * k] * occasions), partial(plain.occasion_kappas, k=k)
    fit = ct.repeated_agreement(x, MODELS[0], occasions=occasions)
    if np.isnan(want := kappas(x[None])[0]).any():
        return verdict(same(fit.kappa, want))
    return verdict(same(fit.kappa, want) and same(fit.kappa_cov, plain.delta_cov(kappas, x), 1e-6))


def check_homogeneity(rng):
    x = draw(rng, [rng.integers(2, 6)] * rng.integers(3, 6))
    test = ct.marginal_homogeneity(x, ndim=x.ndim)
    return verdict(same([test.statistic, test.df], plain.homogeneity(x)))


def check_conditional_se(rng):
    x = draw(rng, [rng.integers(2, 6)] * 2)
    fit = ct.agreement_indices(x)
    variance = np.diag(
        plain.delta_cov(lambda tables: np.nan_to_num(plain.conditional_kappas(tables), False, 0, 0, 0), x)
    )
    return verdict(same(fit.conditional_kappa_se**2, variance + 0 * fit.conditional_kappa, 1e-6))


def check_light(rng):
    shape = rng.integers(3, 30), rng.integers(2, 6)
    ratings = np.where(rng.random(shape) < 0.2, np.nan, rng.integers(0, rng.integers(2, 7), shape))
    fit = ct.light_kappa(ratings, errors="ignore")
    return verdict(same(fit.by_category, plain.light_by_category(ratings, fit.levels))) if fit.ok else "no kappa"


def check_manova(rng):
    n, k, depth = rng.integers(2, 20), rng.integers(2, 6), rng.integers(1, 7)
    scores = rng.normal(size=(n, k, depth)) + rng.normal(size=(k, depth)) + rng.normal(0, 10, (n, 1, depth))
    test = ct.observer_manova(scores * 10 ** rng.uniform(-5, 5, depth), errors="ignore")
    if (n - 1) * (k - 1) < depth:
        return "too few" if test.status == ct.Status.TOO_FEW else "FAULT"
    return verdict(same(np.log(test.value), np.log(plain.wilks(scores)), 1e-6))


def check_gamma(rng):
    x = draw(rng, rng.integers(2, 6, 2))
    fit, want = ct.wls(x, "gamma", errors="ignore"), plain.gammas(x[None])
    if not x.any(1).all() or np.isnan(want):
        return verdict(fit.status == (ct.Status.UNDEFINED if x.any(1).all() else ct.Status.TOO_FEW))
    variance = plain.delta_cov(plain.gammas, x, rows_fixed=True)
    if not fit.ok:
        return "no variance" if fit.status == ct.Status.SINGULAR and variance < 1e-12 else "FAULT"
    return verdict(same(fit.coef, want) and same(fit.cov, variance, 1e-6) and variance > 1e-12)


def check_log(rng):
    s, r = rng.integers(1, 5), rng.integers(2, 5)
    x = draw(rng, (s, r)) + 0.5
    named, steps = ct.wls(x, "log"), ct.wls(x, [np.kron(np.eye(s), np.eye(r - 1, r)), "log"])
    return verdict(same(named.coef, steps.coef) and same(named.cov, steps.cov))


def main():
    args, tally = read_options(__doc__), Tally()
    checks = check_masks, check_kappas, check_homogeneity, check_conditional_se, check_light, check_manova
    for i in range(args.problems):
        for check in (*checks, check_gamma, check_log):
            with np.errstate(all="ignore"):
                tally.note(check.__name__.removeprefix("check_"), i, check(np.random.default_rng([args.seed, i])))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
