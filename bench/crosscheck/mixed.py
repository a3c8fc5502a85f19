"""Mixed models of random small, unbalanced problems, against lme4, glmmTMB and dense formulas.

Our log-likelihood may never be lower than theirs by more than 1e-5, and no fit may fail where theirs is sound: it
raised no warning, and its coefficients and variances have not run off. Dense formulas check our log-likelihood at our
estimates, and theirs at theirs wherever it is the higher. Problem i of a seed is always the same, so a fault can be
made a test. R takes some minutes; MIXED_CACHE may name a folder that keeps its answers.
"""

import os
import sys

import numpy as np

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from bench.crosscheck.mixed_peers import ask_r
from tests.mixed.problems import TERMS, dense_loglik, random_problem

TOLERANCE = 1e-5
RUN_OFF = 10  # a coefficient or standard deviation on a link's scale; the true ones are about 1


def their_estimates(problem, theirs):
    """The arguments of `dense_loglik`. R names a second term on a factor "a.1", and writes a/c as "c:a"."""
    ours = TERMS[problem.kind][1]
    omega = {group: np.zeros((len(names),) * 2) for group, names in ours.items()}
    for term in theirs["terms"]:
        group = ":".join(sorted(term["group"].partition(".")[0].split(":")))
        names = {"(Intercept)": "Intercept", "fp": "f[p]", "fq": "f[q]" if problem.kind == "factor" else "f[T.q]"}
        at = [ours[group].index(names.get(column, column)) for column in term["columns"]]
        omega[group][np.ix_(at, at)] = np.reshape(np.array(term["omega"], float), (len(at), len(at)))
    scale = 1 if problem.model == "variances" else theirs["sigma"] ** 2
    return np.array(theirs["coef"], float), omega, scale, theirs["sigma"] if "negative" in problem.model else np.nan


def is_sound(problem, theirs):
    coef, omega, _, _ = their_estimates(problem, theirs)
    sizes = np.concatenate([np.abs(coef), *(np.sqrt(np.diag(matrix)) for matrix in omega.values())])
    return not theirs["warned"] and (problem.family == "gaussian" or sizes.max() < RUN_OFF)


def judge(problem, theirs):
    fit = ct.mixed_model(problem.formula, problem.data, errors="ignore", **problem.options)
    answered = theirs.get("loglik") is not None
    if not fit.ok:
        sound = answered and is_sound(problem, theirs)
        return f"FAULT: {fit.status.name}" if sound else f"{fit.status.name}, and R's fit is not sound"
    exact = problem.model != "quadrature"
    if exact and not abs(dense_loglik(problem, fit.coef, fit.omega, fit.scale, fit.theta) - fit.loglik) < TOLERANCE:
        return "FAULT: not the likelihood of the estimates"
    if not answered:
        return "no answer from R"
    gain = fit.loglik - theirs["loglik"]
    if gain >= -TOLERANCE:
        return "higher than R" if gain > TOLERANCE else "same as R"
    if exact and dense_loglik(problem, *their_estimates(problem, theirs)) < fit.loglik + TOLERANCE:
        return "R overstates its likelihood"
    return "FAULT: lower than R"


def main():
    options = read_options(__doc__, 2100)
    problems = [random_problem(options.seed, number) for number in range(options.problems)]
    tally = Tally()
    for number, theirs in enumerate(ask_r(problems, options.seed, os.environ.get("MIXED_CACHE"))):
        tally.note(problems[number].model, number, judge(problems[number], theirs))
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
