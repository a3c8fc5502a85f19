"""Running the pooling kernel, for a fit and for what its result works out later."""

from functools import partial
from typing import Any

from .._core.batch import Batch
from .._core.runner import Runner
from .._kernels import pooling

TOL, MAX_ITER = 1e-6, 500


def run_pooling(
    problem: pooling.Problem, batch: Batch, runner: Runner, *, m: int, p: int, n_labels: int = 1, scaled: bool = False
) -> dict[str, Any]:
    """The flat answers for samples of m units with p free coefficients, by their names in `pooling.Answers`."""
    found: dict[str, Any] = {name: batch.floats() for name in ("loglik", "q", "df", "pvalue")}
    found.update({name: batch.floats(max(n_labels, 1)) for name in ("tau2", "tau2_se", "i2")})
    found.update(estimates=batch.floats(m), variances=batch.floats(m), coef=batch.floats(p), cov=batch.floats(p, p))
    found.update(n=batch.integers(), iterations=batch.integers(), status=batch.statuses())
    found.update(scale=batch.floats() if scaled else None)
    kernel = partial(problem.fit_chunk, answers=pooling.Answers(**found))
    runner.run(kernel, batch.size, cost=problem.cost(), work=problem.work_size(), step=problem.step())
    return found
