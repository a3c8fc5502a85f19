"""How often 95% intervals hold the truth in small samples, and how often 5% tests reject it.

    python -m bench.interval_coverage [--problems 20000] [--seed 0]

All data are simulated. The tables that it prints are those of docs/inference.md, and it fails if a figure misses
its bounds. Fits that are not `ok` give no interval, so they are counted apart.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import special

import crosstally as ct
from bench.crosscheck.harness import read_options

KINDS = ("asymptotic", "small-sample")
REGRESSION_COVERAGE = (92.5, 98)
KAPPA_COVERAGE, KAPPA_WIDTH = 91, 1.4
AGREEMENT_COVERAGE = 89
EXACT_SIZE = (3, 6.5)


# Each regression gives a function of `inference`, and the true coefficients.


def panel(n_subjects, n_visits):
    """Subjects in two arms; the design is an intercept, the arm and the time."""
    subject, visit = np.divmod(np.arange(n_subjects * n_visits), n_visits)
    return subject, np.column_stack([np.ones(len(subject)), subject % 2, np.linspace(-1, 1, n_visits)[visit]])


def gee(rng, n, family, n_visits):
    (subject, X), truth = panel(10, n_visits), np.array([-0.2, 0.5, 0.3])
    eta = X @ truth
    noise = np.sqrt(0.3) * rng.normal(size=(n, 10))[:, subject] + np.sqrt(0.7) * rng.normal(size=(n, len(eta)))
    if family == "gaussian":
        y = eta + noise
    elif family == "binomial":
        y = special.ndtr(noise) < special.expit(eta)
    else:
        truth[0] += 1.5
        y = rng.poisson(np.exp(X @ truth) * rng.gamma(5, 1 / 5, (n, 10))[:, subject])
    return partial(ct.gee, y, X, groups=subject, family=family, correlation="exchangeable"), truth


def mixed_mean(rng, n):
    level = np.repeat(np.arange(5), [4, 6, 8, 10, 12])
    y = 1 + rng.normal(size=(n, 5))[:, level] + rng.normal(size=(n, len(level)))
    return partial(ct.variance_components, y, random=[level]), np.ones(1)


def donors(rng, n):
    donor = np.repeat(np.arange(6), [20, 35, 25, 40, 30, 15])
    X = np.column_stack([np.ones(len(donor)), donor % 2])
    y = 0.5 * rng.normal(size=(n, 6))[:, donor] + rng.normal(size=(n, len(donor)))
    return partial(ct.variance_components, y, X, random=[donor]), np.zeros(2)


def crossed(rng, n):
    first, second = np.indices((5, 8)).reshape(2, -1)[:, np.arange(40) % 7 != 3]
    X, truth = np.column_stack([np.ones(len(first)), np.cos(np.arange(len(first)))]), np.array([1, 0.5])
    y = X @ truth + rng.normal(size=(n, 5))[:, first] + rng.normal(size=(n, 8))[:, second]
    return partial(ct.variance_components, y + rng.normal(size=y.shape), X, random=[first, second]), truth


def meta_analysis(rng, n, m, p):
    X, truth = np.column_stack([np.ones(m), np.linspace(-1, 1, m)])[:, :p], np.array([0.3, 0.2])[:p]
    variances = rng.uniform(0.02, 0.2, (n, m))
    return partial(ct.empirical_bayes, rng.normal(X @ truth, np.sqrt(0.1 + variances)), variances, X), truth


def two_outcomes(rng, n):
    truth, variances = np.array([0.3, -0.2]), rng.uniform(0.02, 0.1, (n, 6, 2))
    effects = rng.multivariate_normal(truth, [[0.2, 0.08], [0.08, 0.2]], (n, 6))
    return partial(ct.multilevel_linear, rng.normal(effects, np.sqrt(variances)), variances), truth


def trials(rng, n):
    truth, design = np.array([-0.5, 0.6]), np.array([[1, 0], [1, 1]])
    logits = (truth + [0, 0.6] * rng.normal(size=(n, 8, 2))) @ design.T
    events = rng.binomial(60, special.expit(logits))
    return partial(ct.multilevel_tables, np.stack([events, 60 - events], -1), design, random=[1]), truth


REGRESSIONS = {
    "`gee`, Gaussian, 10 subjects x 5": partial(gee, family="gaussian", n_visits=5),
    "`gee`, binomial, 10 subjects x 20": partial(gee, family="binomial", n_visits=20),
    "`gee`, Poisson, 10 subjects x 5": partial(gee, family="poisson", n_visits=5),
    "`variance_components`, a mean over 5 levels": mixed_mean,
    "`variance_components`, two arms of 3 donors": donors,
    "`variance_components`, 5 levels crossed with 8": crossed,
    "`empirical_bayes`, 5 studies": partial(meta_analysis, m=5, p=1),
    "`empirical_bayes`, 8 studies and a moderator": partial(meta_analysis, m=8, p=2),
    "`multilevel_linear`, 6 studies of two outcomes": two_outcomes,
    "`multilevel_tables`, 8 trials": trials,
}


def agreement_cells(shares, agreed):
    """Two raters who agree outright on a share `agreed` of subjects, which is then kappa, and otherwise guess."""
    return agreed * np.diag(shares) + (1 - agreed) * np.outer(shares, shares)


def draw_tables(rng, n, subjects, cells):
    """Tables with more than two categories are fewer, since each one's interval or test takes many draws."""
    n = n if cells.shape == (2, 2) else n // 8
    return rng.multinomial(subjects, cells.ravel(), n).reshape(n, *cells.shape)


def measure(fit, truth, repeats=None):
    """For each kind of inference: the coverage of each estimate, the mean width, and the share of fits not ok.

    `repeats` is how often each fit occurred.
    """
    for inference in KINDS:
        result = fit(inference=inference, errors="ignore")
        times = np.ones(len(result), int) if repeats is None else repeats
        limits = np.repeat(result.confint(), times * result.ok, axis=0)
        lower, upper = limits[..., 0], limits[..., 1]
        covered = 100 * np.mean((lower <= truth) & (truth <= upper), axis=0)
        yield np.atleast_1d(covered), np.nanmean(upper - lower), 100 * np.average(~result.ok, weights=times)


def measure_tables(function, tables, truth, **options):
    distinct, repeats = np.unique(tables, axis=0, return_counts=True)
    return measure(partial(function, distinct, **options), truth, repeats)


def span(values):
    return " to ".join(dict.fromkeys(f"{value:.1f}" for value in (np.min(values), np.max(values))))


def regression_rows(rng, n):
    low, high = REGRESSION_COVERAGE
    for name, simulate in REGRESSIONS.items():
        (plain, _, _), (small, _, failed) = measure(*simulate(rng, n))
        yield [name, span(plain), span(small), f"{failed:.1f}"], low <= small.min() and small.max() <= high


def kappa_rows(rng, n):
    designs = [((0.5, 0.5), None), ((0.9, 0.1), None), ((0.6, 0.3, 0.1), None), ((0.4, 0.3, 0.2, 0.1), "quadratic")]
    for shares, weights in designs:
        for truth in (0.4, 0.6, 0.8):
            tables = draw_tables(rng, n, 30, agreement_cells(shares, truth))
            (plain, narrow, _), (small, wide, failed) = measure_tables(ct.kappa, tables, truth, weights=weights)
            name = ", ".join(map(str, shares)) + (f"; {weights} weights" if weights else "")
            cells = [name, str(truth), span(plain), span(small), f"{wide / narrow:.2f}", f"{failed:.1f}"]
            yield cells, small[0] >= KAPPA_COVERAGE and wide <= KAPPA_WIDTH * narrow


def agreement_rows(rng, n):
    for shares in ((0.5, 0.5), (0.85, 0.15), (0.5, 0.3, 0.2)):
        k = len(shares)
        for truth in (0.5, 0.7, 0.9):
            tables = draw_tables(rng, n, 30, truth * np.diag(shares) + (1 - truth) / k**2)
            (plain, _, _), (small, _, failed) = measure_tables(ct.agreement_model, tables, truth)
            cells = [", ".join(map(str, shares)), str(truth), span(plain), span(small), f"{failed:.1f}"]
            yield cells, small[0] >= AGREEMENT_COVERAGE


def exact_rows(rng, n):
    for subjects, shape in ((20, (3, 3)), (30, (4, 4)), (40, (3, 5))):
        margins = (np.arange(k, 2 * k) / np.arange(k, 2 * k).sum() for k in shape)
        tables = draw_tables(rng, 4 * n, subjects, np.outer(*margins))
        fits = ct.loglinear(tables), ct.loglinear(tables, inference="small-sample", n_draws=999)
        plain, small = (100 * np.mean(fit.pvalue <= 0.05) for fit in fits)
        cells = [f"{subjects} counts in {shape[0]} x {shape[1]}", span(plain), span(small)]
        yield cells, EXACT_SIZE[0] <= small <= EXACT_SIZE[1]


def tail_rows(rng, n):
    fit, _ = donors(rng, 5 * n)
    shares = (100 * np.mean(fit(inference=kind, errors="ignore").pvalue[:, 1] < 0.001) for kind in KINDS)
    yield ["Two arms of 3 donors", *(f"{share:.2f}" for share in shares)], True


TABLES = {
    regression_rows: ["Regression", "Asymptotic", "Small-sample", "Fits not `ok`"],
    kappa_rows: ["Shares of the categories", "Kappa", "Asymptotic", "Small-sample", "Width ratio", "Fits not `ok`"],
    agreement_rows: ["Shares of the agreed", "Probability", "Asymptotic", "Small-sample", "Fits not `ok`"],
    exact_rows: ["Independence", "Asymptotic", "Small-sample"],
    tail_rows: ["No effect, p < 0.001", "Asymptotic", "Small-sample"],
}


def main():
    options, missed = read_options(__doc__, problems=20_000), 0
    warnings.simplefilter("ignore", ct.DataWarning)
    for rows, header in TABLES.items():
        print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}")
        for cells, met in rows(np.random.default_rng(options.seed), options.problems):
            print(f"| {' | '.join(cells)} |{'' if met else ' MISSED'}", flush=True)
            missed += not met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
