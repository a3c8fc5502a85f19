"""`latent_regression` under constraints, which tie together the two parts of its likelihood."""

from functools import partial
from typing import Any

import numpy as np

from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats
from .._inference.hypotheses import Restriction
from .._input.arrays import batch_positions, flatten_batch
from .._kernels import latent_constrained, latent_regression
from ._pooling_input import Samples

_NO_TAU2 = latent_regression.CAUSES.index("tau2")


def refit_constrained(
    samples: Samples,
    found: dict[str, Any],
    status: Codes,
    restriction: Restriction,
    used: Codes | None,
    stopping: dict[str, Any],
    runner: Runner,
) -> Floats | None:
    """Replace the answers of the free fits, in place, unless their data were at fault. Gives the null space, if any."""
    batch, p, n_free = samples.batch, len(samples.names), restriction.n_free
    design = np.ones((samples.estimates.shape[-1], 1)) if samples.design is None else samples.design
    designs, design_of = flatten_batch(np.ascontiguousarray(design), 2), batch_positions(design.shape[:-2], batch.shape)
    aliasing = (
        None if used is None or samples.formula is None else samples.formula.aliasing(restriction.basis[:p], runner)
    )
    free_used = np.ones((batch.size, n_free), np.uint8) if aliasing is None else aliasing.used
    problem = latent_constrained.Problem(
        outcome=found["outcome"],
        y=found["estimates"],
        v=found["variances"],
        designs=designs,
        design_of=design_of,
        basis=np.ascontiguousarray(restriction.basis),
        origin=restriction.origin,
        used=None if used is None else np.hstack([used, free_used]),
        **stopping,
    )
    wanted = (status <= Status.NOT_CONVERGED) | ((status == Status.SINGULAR) & (found["cause"] == _NO_TAU2))
    points, cov = np.zeros((batch.size, p + n_free + 2)), np.zeros((batch.size, n_free, n_free))
    answers = {"points": points, "cov": cov, "loglik": found["loglik"], "iterations": found["iterations"]}
    chunk = partial(problem.fit_chunk, wanted=wanted.view(np.uint8), status=status, **answers)
    runner.run(chunk, batch.size, cost=problem.cost(), work=problem.work_size(), step=1)

    found["cause"][wanted] = _NO_TAU2
    with np.errstate(all="ignore"):  # failed fits hold anything
        true = np.einsum("...ij,...j->...i", designs[0 if len(designs) == 1 else design_of], points[:, :p])
        found["mean_true"] = np.where(np.isnan(found["estimates"]), 0, true).sum(axis=1) / found["n"]
    found.update(coef=restriction.expand_coef(points[:, p:-2]), cov=restriction.expand_cov(cov))
    found.update(tau2=points[:, -2].copy(), scale=points[:, -1].copy(), n_free=free_used.sum(axis=1, dtype=np.int64))
    return None if aliasing is None else aliasing.null_space
