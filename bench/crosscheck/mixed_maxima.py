"""How often a Gaussian fit with random slopes ends on a lower maximum, or fails, in small simulated problems.

Each fit is made again with many more starts, at random. Batch i of a seed is always the same, so a fault can be made
a test.
"""

import sys

import numpy as np

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.mixed.gaussian_fits import SHAPES, random_problem

BATCH = 50
LOWER = 1e-5  # in log-likelihood
MOST_LOWER = 1 / 5_000


def main():
    args, tally = read_options(__doc__, 20_000, starts=(20, "further starts")), Tally()
    for number in range(args.problems // BATCH):
        shape = SHAPES[number % len(SHAPES)]
        problem = random_problem(np.random.default_rng([args.seed, number]), shape, fits=BATCH)
        usual, thorough = problem.fit(), problem.fit(extra_starts=args.starts)
        ok, found = usual.status <= ct.Status.BOUNDARY, thorough.status <= ct.Status.BOUNDARY
        verdicts = np.where(ok, "the highest maximum", [ct.Status(code).name for code in usual.status]).astype(object)
        verdicts[ok & found & (thorough.fields["loglik"] > usual.fields["loglik"] + LOWER)] = "a lower maximum"
        verdicts[~ok & found] = "FAULT: failed, but has a maximum"
        for i, verdict in enumerate(verdicts):
            tally.note(shape, (number, i), verdict)
    lower = sum(counts["a lower maximum"] for counts in tally.verdicts.values())
    return tally.report() or int(lower > MOST_LOWER * args.problems)


if __name__ == "__main__":
    sys.exit(main())
