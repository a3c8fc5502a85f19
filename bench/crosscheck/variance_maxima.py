"""How often `variance_components` ends on a lower maximum, or fails, in small simulated fits.

Each fit is made again with many more starts, at random. The first few of each batch are also set against a dense
grid of variance ratios, with n x n matrices, which shares no code with the kernel. Batch i of a seed is always the
same, so a fault can be made a test.
"""

import sys

import numpy as np

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.variance.small_fits import BATCH, highest_on_grid, small_fits

LOWER = 1e-4  # in log-likelihood
MOST_LOWER = 1 / 50_000


def verdicts(fits, extra_starts):
    usual, thorough = fits.fit(), fits.fit(extra_starts)
    found = np.where(usual.ok, "the highest maximum", [ct.Status(code).name for code in usual.status]).astype(object)
    found[usual.ok & (thorough.loglik > usual.loglik + LOWER)] = "a lower maximum"
    found[usual.ok & ~thorough.ok] = "a maximum, below a point where the digits run out"
    found[~usual.ok & thorough.ok] = "FAULT: failed, but has a maximum"
    return usual, found


def main():
    options = {"starts": (40, "further starts"), "gridded": (2, "fits of each batch to set against the grid")}
    args, tally = read_options(__doc__, 100_000, **options), Tally()
    for number in range(args.problems // BATCH):
        fits = small_fits(args.seed, number)
        usual, found = verdicts(fits, args.starts)
        for i, verdict in enumerate(found):
            tally.note("more starts", (number, i), verdict)
        for i in np.flatnonzero(found == "a lower maximum"):
            print(f"batch {number}, fit {i}: a lower maximum")
        for i in np.flatnonzero(usual.ok)[: args.gridded if len(fits.labels) < 4 else 0]:
            lower = usual.loglik[i] < highest_on_grid(fits.dense(i), fits.method) - LOWER
            tally.note("grid", (number, i), "FAULT: lower" if lower else "no lower")
    counts = tally.verdicts["more starts"]
    too_many = counts["a lower maximum"] > MOST_LOWER * counts["the highest maximum"]
    return tally.report() or int(too_many)


if __name__ == "__main__":
    sys.exit(main())
