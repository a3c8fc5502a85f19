"""Survey weights on random problems: statuses against a linear programme, and weights against R's survey.

    python -m bench.crosscheck.weights [--problems N] [--seed S] [--in-r N]

survey is compared where its own weights meet the targets. It often stops short of them where bounds bind.
"""

import sys

import numpy as np
from scipy.linalg import qr

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from bench.measure import run_r
from tests.tables.survey_problems import dense_design, random_problem, verdict

CALIBRATE = """
suppressMessages(library(survey))
lapply(input$problems, function(p) {
  x <- as.data.frame(matrix(p$x, length(p$start)))
  design <- svydesign(~1, weights = p$start, data = x)
  tryCatch(as.numeric(weights(suppressWarnings(calibrate(
    design, reformulate(names(x), intercept = FALSE), setNames(p$totals, names(x)), calfun = "raking",
    bounds = p$bounds, epsilon = 1e-11, maxit = 100)))), error = function(e) NA)
})
"""


def for_survey(data, targets, bounds):
    """survey takes independent columns, and positive starting weights."""
    (X, totals), used = dense_design(data, targets), data["w"].to_numpy() > 0
    columns = qr(X[used], mode="r", pivoting=True)[1][: np.linalg.matrix_rank(X[used])]
    limits = np.minimum(bounds or (0, np.inf), 1e100)
    return {"x": X[used][:, columns].T.ravel(), "totals": totals[columns], "start": data["w"][used], "bounds": limits}


def against_survey(data, targets, fit, theirs):
    (X, totals), used = dense_design(data, targets), data["w"].to_numpy() > 0
    if theirs is None or not np.allclose(np.array(theirs, float, ndmin=1) @ X[used], totals, rtol=1e-8):
        return "survey finds no weights, and we do" if fit.ok else "neither finds weights"
    same = fit.ok and np.allclose(fit.weights[used], theirs, rtol=1e-6, atol=1e-7 * totals.max())
    return "agree" if same else "FAULT: the weights differ"


def main():
    options = read_options(__doc__, in_r=(300, "how many of the problems go to R"))
    tally, problems = Tally(), [random_problem(options.seed, i) for i in range(options.problems)]
    fits = [ct.rake_weights(d, t, weights="w", bounds=bounds, errors="ignore") for d, t, bounds in problems]
    for number, (problem, fit) in enumerate(zip(problems, fits, strict=True)):
        tally.note("bounded" if problem[2] else "unbounded", number, verdict(*problem, fit))
    print("most iterations:", max(fit.iterations for fit in fits))
    if options.in_r:
        answers = run_r(CALIBRATE, problems=[for_survey(*problem) for problem in problems[: options.in_r]])
        for number, theirs in enumerate(answers):
            tally.note("survey", number, against_survey(*problems[number][:2], fits[number], theirs))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
