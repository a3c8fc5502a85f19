"""How often the default latent class fit of a small simulated table ends below the best of many more starts.

python -m bench.crosscheck.latent_maxima [--problems N] [--seed S] [--starts N]

The data have from one class to one more than the model, so most fits are partly to noise, which is the hard case.
"""

import sys

import numpy as np

import crosstally as ct
from bench.crosscheck.harness import Tally, read_options
from tests.agreement import plain_latent as plain

#: The items' levels, the classes, and the share of answers that are missing.
MODELS = [
    ((2,) * 4, 2, 0),
    ((2,) * 5, 2, 0),
    ((2,) * 6, 2, 0),
    ((3,) * 3, 2, 0),
    ((2,) * 5, 2, 0.15),
    ((2,) * 5, 3, 0),
    ((2,) * 6, 3, 0),
    ((3,) * 3, 3, 0),
    ((2, 3, 2, 3), 3, 0),
    ((2,) * 6, 4, 0),
]
SIZES = (30, 60, 100, 200, 500)
LOWER = 1e-4  # in log-likelihood
MOST_LOWER = 0.002


def draw(rng, n_fits, levels, n_classes, absent):
    """The arguments of a batch."""
    samples = [
        plain.random_answers(
            rng, rng.choice(SIZES), levels, rng.integers(1, n_classes + 2), rng.choice([0.5, 1, 3]), absent
        )
        for _ in range(n_fits)
    ]
    if not absent:
        return {"tables": [plain.as_table(sample, levels) for sample in samples], "ndim": len(levels)}
    padded = np.array([np.pad(x, ((0, max(SIZES) - len(x)), (0, 0)), constant_values=-1) for x in samples])
    return {"responses": np.where(padded < 0, np.nan, padded)}


def main():
    args, tally = read_options(__doc__, starts=(400, "random starts of the reference; as many guided follow")), Tally()
    rng, n_lower, n_fits = np.random.default_rng(args.seed), 0, args.problems // len(MODELS)
    for levels, n_classes, absent in MODELS:
        given = draw(rng, n_fits, levels, n_classes, absent) | {"n_classes": n_classes, "errors": "ignore"}
        fits, many = ct.latent_class(**given), ct.latent_class(**given, n_starts=args.starts, seed=1)
        gaps = many.loglik - fits.loglik
        verdicts = np.select(
            [fits.status == ct.Status.NOT_CONVERGED, ~fits.ok, ~many.ok, gaps > LOWER, gaps < -LOWER],
            ["FAULT: not converged", "too few levels", "no reference", "lower", "higher"],
            "same",
        )
        tally.note_all(f"{n_classes} classes, levels {levels}, {absent:.0%} missing", verdicts.tolist())
        n_lower += np.count_nonzero(gaps > LOWER)
    rate = n_lower / (n_fits * len(MODELS))
    tally.note("all", 0, "FAULT: " * bool(rate >= MOST_LOWER) + f"search, {n_lower} lower ({rate:.3%})")
    return tally.report()


if __name__ == "__main__":
    sys.exit(main())
