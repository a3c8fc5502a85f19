"""`multirater_kappa` against the irrCAC package, on random sets of ratings with gaps."""

import sys

import numpy as np
import pandas as pd
from irrCAC.raw import CAC

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options

METHODS = {"fleiss": CAC.fleiss, "conger": CAC.conger, "gwet": CAC.gwet, "brennan-prediger": CAC.bp}


def random_problem(rng):
    """Ratings in which every rater has one, as irrCAC needs; the levels, some perhaps unused; and the weights."""
    n, raters, k = rng.integers(5, 40), rng.integers(2, 7), rng.choice([2, 3, 4, 6, 20], p=[0.3, 0.3, 0.2, 0.17, 0.03])
    scale = np.sort(rng.choice(3 * k, k, replace=False)).astype(float)
    ratings = scale[
        np.where(rng.random((n, raters)) < 0.6, rng.integers(0, k, (n, 1)), rng.integers(0, k, (n, raters)))
    ]
    ratings[3:][rng.random((n - 3, raters)) < rng.choice([0, 0.3])] = np.nan
    ratings[:2, 0] = scale[:2]
    return ratings, scale.tolist() if rng.random() < 0.5 else None, [None, "linear", "quadratic"][rng.integers(3)]


def irrcac(ratings, levels, weights, chance):
    used = np.unique(ratings[~np.isnan(ratings)]).tolist()
    found = METHODS[chance](CAC(pd.DataFrame(ratings), weights or "identity", levels or used, digits=14))["est"]
    return [
        float(value)
        for value in (*map(found.get, ("coefficient_value", "se", "pa", "pe")), *found["confidence_interval"])
    ]


def ours(ratings, levels, weights, chance):
    fit = ct.multirater_kappa(ratings, chance=chance, weights=weights, levels=levels)
    return [fit.estimate, fit.se, fit.observed, fit.expected, *fit.confint()]


if __name__ == "__main__":
    options, tally = read_options(__doc__, problems=250), Tally()
    for number in range(options.problems):
        problem = random_problem(np.random.default_rng([options.seed, number]))
        for chance in METHODS:
            same = np.allclose(ours(*problem, chance), irrcac(*problem, chance), 1e-8, 1e-10)
            tally.note(chance, number, "agree" if same else "FAULT: differs from irrCAC")
    sys.exit(tally.report())
