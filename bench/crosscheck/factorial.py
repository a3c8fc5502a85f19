"""`repeated_anova` with several factors against car's Type III analysis, on simulated unbalanced designs."""

import sys

import numpy as np
import pandas as pd

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from bench.measure import run_r

R_CODE = """
options(contrasts = c("contr.sum", "contr.poly"))
analyse <- function(problem) {
  who <- data.frame(lapply(problem$who, factor)); when <- data.frame(lapply(problem$when, factor))
  crossed <- function(frame) paste(names(frame), collapse = " * ")
  y <- problem$y
  model <- lm(as.formula(paste("y ~", crossed(who))), who)
  fit <- car::Anova(model, idata = when, idesign = as.formula(paste("~", crossed(when))), type = 3)
  tables <- suppressWarnings(summary(fit, multivariate = FALSE))
  lines <- unclass(tables$univariate.tests)[-1, ]
  epsilon <- if (length(tables$pval.adjustments)) unclass(tables$pval.adjustments)[, 1][rownames(lines)] else NA
  list(effects = rownames(lines), lines = unname(cbind(lines, epsilon)))
}
lapply(input$problems, analyse)
"""


def crossing(rng, names, most):
    shape = rng.integers(2, most + 1, rng.integers(1, len(names) + 1))
    return pd.DataFrame(dict(zip(names, np.indices(shape).reshape(len(shape), -1), strict=False)))


def draw(rng):
    cells, when = crossing(rng, "abc", 3), crossing(rng, "uvw", 3)
    extra = rng.choice(len(cells), len(when) + rng.integers(1, 20), p=rng.dirichlet(np.ones(len(cells))))
    who, p = cells.iloc[rng.permutation(np.r_[: len(cells), extra])].reset_index(drop=True), len(when)
    y = rng.normal(size=(len(who), p)) @ (np.eye(p) + 0.1 * rng.normal(size=(p, p))) + np.outer(who.a, when.u)
    return {"y": (y + 100) * 10.0 ** rng.integers(0, 5), "who": who, "when": when}


def verdict(problem, reference):
    who, when = problem["who"], problem["when"]
    data = who.reset_index().merge(when, how="cross").assign(y=problem["y"].ravel()).sample(frac=1, random_state=0)
    fit = ct.repeated_anova(data, value="y", subject="index", between=list(who), within=list(when))
    table = fit.effect_frame().assign(error_ss=fit.to_frame().error_ss).set_index("effect")
    ours = table.loc[reference["effects"], ["ss", "df1", "error_ss", "df2", "statistic", "pvalue", "epsilon_gg"]]
    theirs = np.array(reference["lines"], float)
    same = np.isclose(ours, theirs, rtol=1e-6, atol=1e-9) | np.isnan(theirs)  # car has no epsilon for one contrast
    return "same" if len(table) == len(theirs) and same.all() else "FAULT"


def main():
    args, tally = read_options(__doc__, problems=300), Tally()
    problems = [draw(np.random.default_rng([args.seed, i])) for i in range(args.problems)]
    tally.note_all("factorial", map(verdict, problems, run_r(R_CODE, problems=problems)))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
