"""Risks against metafor, and the Cochran-Mantel-Haenszel tests against R's mantelhaen.test and a dense formula.

python -m bench.crosscheck.risks [--problems N] [--seed S]
"""

import sys

import numpy as np

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from bench.measure import run_r
from tests.tables.equations import dense_cmh

METAFOR = """
suppressMessages(library(metafor))
options(warn = -1)
lapply(input$problems, function(p) {
  x <- matrix(p$cells, ncol = 4, byrow = TRUE)
  each <- function(measure, ...)
    with(escalc(measure, ai = x[, 1], bi = x[, 2], ci = x[, 3], di = x[, 4], ...), c(yi, vi))
  common <- function(measure) tryCatch(
    with(rma.mh(x[, 1], x[, 2], x[, 3], x[, 4], measure = measure, add = c(0.5, 0), drop00 = FALSE), c(beta, se)),
    error = function(e) NA)
  general <- function(strata) with(mantelhaen.test(strata, correct = FALSE), unname(c(statistic, parameter, p.value)))
  list(each("RR"), each("RD", add = 0), common("RR"), common("RD"),
       tryCatch(general(array(p$strata, p$shape)), error = function(e) NA))
})
"""


def random_problem(rng):
    """Simulated 2 x 2 tables with no empty row, and larger strata."""
    m, mean = rng.integers(2, 8), rng.choice([0.4, 2, 30])
    sizes = 1 + rng.poisson(2 * mean, (m, 2))
    events = rng.binomial(sizes, rng.uniform(0.02, 0.9, 2))
    return np.stack([events, sizes - events], -1), rng.poisson(mean, (m, *rng.integers(2, 5, 2))).astype(float)


def compared(ours, theirs):
    theirs = np.array(theirs, float, ndmin=1)
    if not np.isfinite(theirs).all():
        return "R has no answer, and we do" if np.isfinite(ours).all() else "neither has an answer"
    return "agree" if np.allclose(np.ravel(ours), theirs, rtol=1e-9, atol=1e-12) else "FAULT: the answers differ"


def main():
    options = read_options(__doc__, problems=300)
    rng, tally = np.random.default_rng(options.seed), Tally()
    problems = [random_problem(rng) for _ in range(options.problems)]
    given = [
        {"cells": x.ravel(), "strata": s.transpose(0, 2, 1).ravel(), "shape": np.roll(s.shape, -1)} for x, s in problems
    ]
    for number, ((tables, strata), theirs) in enumerate(zip(problems, run_r(METAFOR, problems=given), strict=True)):
        ours = {
            f.__name__: ((fit := f(tables)).estimate, fit.variance) for f in (ct.log_risk_ratio, ct.risk_difference)
        }
        for measure in ("risk-ratio", "risk-difference"):
            common = ct.mantel_haenszel(tables, measure=measure, errors="ignore")
            ours[f"common {measure}"] = common.estimate, common.se
        test = ct.cmh_test(strata, errors="ignore")
        ours["mantelhaen.test"] = test.statistic, test.df, test.pvalue
        for (kind, mine), own in zip(ours.items(), theirs, strict=True):
            tally.note(kind, number, compared(mine, own))
        rows, columns = map(np.arange, strata.shape[1:])
        for alternative, scores in {
            "general": (),
            "row-means": (None, columns),
            "correlation": (rows, columns),
        }.items():
            if (test := ct.cmh_test(strata, alternative=alternative, errors="ignore")).ok:
                tally.note(
                    f"dense {alternative}", number, compared((test.statistic, test.df), dense_cmh(strata, *scores))
                )
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
