"""Search big batches of small tables for a wrong status: a bad fit that is ok, or a good one that failed.

    python -m bench.crosscheck.small_tables [--problems N] [--seed S]

Each kind of table is fitted N times, at several densities. A log-linear fit always exists, and so does a raked table
whose targets are the margins of a table with the seed's zeros; both must meet their margins. `wls` and
`mantel_haenszel` are checked against dense formulas, and the exact test against SciPy's random tables.
"""

import itertools
import sys

import numpy as np
from scipy import special, stats

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.tables import equations

MODELS = [
    ((3, 3), "quasi-independence"),
    ((5, 5), "quasi-independence"),
    ((4, 4), "quasi-symmetry"),
    ((4, 4), "symmetric-independence"),
    ((2, 2, 2), [(0, 1), (0, 2), (1, 2)]),
    ((3, 3, 3), [(0, 1), (0, 2), (1, 2)]),
    ((2, 2, 2, 2), list(itertools.combinations(range(4), 2))),
]


def sparse_tables(rng, n, shape):
    """Simulated counts, whose means differ from table to table and, by up to some millions, from cell to cell."""
    each = (n,) + (1,) * len(shape)
    spread = rng.choice([0.3, 1, 3], each)
    return rng.poisson(rng.choice([0.3, 1, 4], each) * np.exp(spread * rng.normal(size=(n, *shape)))).astype(float)


def verdicts(fit, exists, right):
    """`exists` is where a fit can be had, and `right` where this one passes its check."""
    found = np.where(fit.ok, np.where(exists & right, "good", "FAULT: false OK"), "rightly failed")
    return np.where(exists & ~fit.ok, "FAULT: false failure", found)


def margins_agree(fitted, counts, matrix):
    ours, wanted = (tables.reshape(len(tables), -1) @ matrix for tables in (fitted, counts))
    return np.isclose(ours, wanted, rtol=1e-7, atol=1e-9).all(axis=1)


def loglinear_verdicts(rng, n, shape, model):
    tables = sparse_tables(rng, n, shape)
    fit = ct.loglinear(tables, model, ndim=len(shape), errors="ignore")
    right = margins_agree(fit.fitted, tables, equations.design_matrix(shape, model))
    return verdicts(fit, tables.reshape(n, -1).any(axis=1), right)


def rake_verdicts(rng, n, shape, margins):
    seeds = sparse_tables(rng, n, shape)
    source = sparse_tables(rng, n, shape) * (seeds > 0)
    targets = {own: source.sum(tuple(1 + axis for axis in range(len(shape)) if axis not in own)) for own in margins}
    fit = ct.rake(seeds, targets, ndim=len(shape), errors="ignore")
    right = margins_agree(fit.fitted, source, equations.design_matrix(shape, margins))
    return verdicts(fit, np.ones(n, bool), right & ~((seeds == 0) & (fit.fitted != 0)).reshape(n, -1).any(axis=1))


def wls_verdicts(rng, n, response):
    counts, width = sparse_tables(rng, n, (3, 3)) + (rng.random((n, 1, 1)) < 0.5), 1 if response == "mean" else 2
    design = np.column_stack([np.tile(np.eye(width), (3, 1)), np.repeat([0, 1, 3], width)])
    fit = ct.wls(counts, response, design, errors="ignore")
    exists = ((counts > 0).sum(axis=2) >= (2 if response == "mean" else 3)).all(axis=1)
    totals = counts[exists].sum(axis=2, keepdims=True)
    p = counts[exists] / totals
    below, identity = p.cumsum(axis=2)[..., :2], np.eye(3)
    values, slopes = {
        "mean": lambda: (p @ [[1], [2], [3]], np.array([[1.0, 2, 3]])),
        "proportion": lambda: (p[..., :2], identity[:2]),
        "logit": lambda: (np.log(p[..., :2] / p[..., 2:]), (identity[:2] - identity[2]) / p[..., None, :]),
        "cumulative-logit": lambda: (special.logit(below), np.tri(2, 3) / (below * (1 - below))[..., None]),
    }[response]()
    cov = slopes @ (p[..., None] * (identity - p[..., None, :])) @ np.swapaxes(slopes, -1, -2) / totals[..., None]
    blocks = design.reshape(3, width, -1)
    weighted = np.swapaxes(np.linalg.solve(cov, blocks), -1, -2)
    coef = np.linalg.solve((weighted @ blocks).sum(axis=1), (weighted @ values[..., None]).sum(axis=1))[..., 0]
    right = np.ones(n, bool)
    right[exists] = (np.abs(fit.coef[exists] - coef) <= 1e-4 * fit.se[exists]).all(axis=1)
    return verdicts(fit, exists, right)


def strata_verdicts(rng, n):
    strata = sparse_tables(rng, n, (3, 2, 2))
    fit = ct.mantel_haenszel(strata, errors="ignore")
    (a, b), (c, d) = strata.transpose(2, 3, 0, 1)
    total = np.maximum(a + b + c + d, 2)
    r, s = (a * d / total).sum(axis=1), (b * c / total).sum(axis=1)
    variance = ((a + b) * (c + d) * (a + c) * (b + d) / (total**2 * (total - 1))).sum(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        right = np.isclose(fit.estimate, np.log(r / s)) & np.isfinite(fit.se + fit.homogeneity.pvalue)
        tested = np.isclose(fit.test.statistic, (r - s) ** 2 / variance)
    return [*verdicts(fit, (r > 0) & (s > 0), right), *verdicts(fit.test, variance > 0, tested)]


def exact_verdict(rng, n_draws=9999):
    """Two estimates of one p-value may differ by 5 of their standard errors."""
    shape = tuple(rng.integers(2, 6, 2))
    table = rng.poisson(rng.choice([0.7, 3, 50]), shape) + np.eye(*shape, dtype=int)
    draws = stats.random_table(table.sum(axis=1), table.sum(axis=0)).rvs(n_draws, method="boyett", random_state=rng)
    theirs = np.mean(special.xlogy(draws, draws).sum(axis=(1, 2)) >= special.xlogy(table, table).sum() - 1e-9)
    ours = ct.loglinear(table, inference="small-sample", n_draws=n_draws).pvalue
    mean = (ours + theirs) / 2
    return "same" if abs(ours - theirs) <= 5 * np.sqrt(2 * mean * (1 - mean) / n_draws) + 2 / n_draws else "FAULT"


def main():
    args, tally = read_options(__doc__, problems=100_000), Tally()
    rng, n = np.random.default_rng(args.seed), args.problems
    for shape, model in MODELS:
        tally.note_all(
            f"loglinear {shape} {model if isinstance(model, str) else 'pairs'}",
            loglinear_verdicts(rng, n, shape, model),
        )
        if not isinstance(model, str):
            tally.note_all(f"rake {shape} pairs", rake_verdicts(rng, n, shape, model))
    tally.note_all("rake (4, 5)", rake_verdicts(rng, n, (4, 5), [(0,), (1,)]))
    for response in ("logit", "cumulative-logit", "proportion", "mean"):
        tally.note_all(f"wls {response}", wls_verdicts(rng, n, response))
    tally.note_all("mantel_haenszel, and its test", strata_verdicts(rng, n))
    tally.note_all("exact test", (exact_verdict(rng) for _ in range(n // 1000)))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
