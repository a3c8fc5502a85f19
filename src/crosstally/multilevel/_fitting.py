"""Running the kernel that `multilevel_linear` and `multilevel_tables` share."""

from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Indices, Shape
from .._input.arrays import batch_positions, broadcast_batches
from .._kernels import multilevel
from ._results import MultilevelResult
from ._structure import Structure

R = TypeVar("R", bound=MultilevelResult)

#: Doubles of workspace for one fit: 8 GB.
MAX_WORKSPACE = 1_000_000_000


class Data(NamedTuple):
    """The observations of a call."""

    #: The argument that they came from, and its batch.
    argument: str
    batch: Batch
    #: ``(batch.size, m, s)``; the result takes it over, so it is never the caller's.
    y: Floats
    #: ``(n_variances, m, s, width)``: each row's part of the diagonal blocks. Likewise if the width is 1.
    #: None if the level-1 variance is estimated.
    variance: Floats | None
    variance_batch: Shape
    #: The status of a fit with a block that is not positive definite.
    bad_variance: Status
    #: ``(batch.size, m, s, 2)``, for the binomial likelihood.
    counts: Floats | None = None
    #: Per sample, what is known against it already.
    status: Codes | None = None


def fit(
    cls: type[R],
    data: Data,
    structure: Structure,
    runner: Runner,
    *,
    method: str,
    iteration: tuple[float, int],
    invalid: str,
    rules: tuple[Floats, ...] = (),
    **fields: Any,
) -> R:
    """Fit each sample, by the binomial likelihood if there are `rules`. `fields` go to the result."""
    batch, positions = _broadcast(data, structure)
    (_, m, s), t = data.y.shape, structure.design.shape[-1]
    k, q, p = len(structure.random), structure.n_variances, len(structure.names)
    restriction, scaled = structure.restriction, data.variance is None
    problem = multilevel.Problem(
        y=data.y,
        variance=data.variance,
        counts=data.counts,
        design=structure.design,
        covariates=structure.covariates,
        positions=positions,
        terms=structure.terms,
        random=structure.random,
        matrices=structure.matrices,
        basis=None if restriction is None else np.ascontiguousarray(restriction.basis),
        origin=None if restriction is None else restriction.origin,
        rules=rules,
        reml=method in ("reml", "rigls"),
        bad_variance=int(data.bad_variance),
        tol=iteration[0],
        max_iter=iteration[1],
    )
    work = problem.work_size()
    check_limit(work, MAX_WORKSPACE, data.argument, "numbers to hold for one fit")

    status = np.zeros(batch.size, np.uint8) if data.status is None else data.status[positions[:, 0]]
    outputs: dict[str, Any] = {
        "coef": batch.floats(p),
        "cov": batch.floats(p, p),
        "omega": batch.floats(k, k),
        "omega_se": batch.floats(k, k),
        "variances": batch.floats(0 if structure.matrices is None else q),
        "scale": batch.floats(),
        "loglik": batch.floats(),
        "effects": batch.floats(m, k),
        "effects_cov": batch.floats(m, k, k),
        "unit_coef": batch.floats(m, t),
        "fitted": batch.floats(m, s),
        "iterations": batch.integers(),
        "n": batch.integers(),
        "n_units": batch.integers(),
    }
    cause, cause_at, nodes = np.zeros(batch.size, np.uint8), batch.integers(), batch.integers()
    answers = multilevel.Answers(status=status, cause=cause, cause_at=cause_at, nodes=nodes, **outputs)
    kernel = partial(multilevel.multilevel_chunk, problem=problem, answers=answers)
    runner.run(kernel, batch.size, cost=problem.cost(), work=work, step=1)

    if structure.matrices is None:
        outputs["variances"] = None
    if rules:
        outputs['nodes'] = nodes
    if not scaled:
        outputs["scale"] = None
    return batch.finish(
        cls,
        runner,
        status,
        invalid=invalid,
        names=structure.names,
        method=method,
        random=tuple(structure.random.tolist()),
        observed=_spread(data.y, positions[:, 0]),
        observed_var=None if data.variance is None else _spread(_diagonals(data.variance), positions[:, 1]),
        _n_parameters=structure.n_free + q + scaled,
        **outputs,
        **fields,
    )


def _broadcast(data: Data, structure: Structure) -> tuple[Batch, Indices]:
    """The call's batch, and each fit's position in y, the variances, the design and the covariates."""
    shapes = {
        data.argument: data.batch.shape,
        "variance": data.variance_batch,
        "design": structure.design_batch,
        "covariates": structure.covariates_batch,
    }
    shape = broadcast_batches(shapes)
    batch = data.batch if shape == data.batch.shape else Batch(shape)
    positions = np.zeros((batch.size, len(shapes)), np.int64)
    for i, own in enumerate(shapes.values()):
        if own:
            positions[:, i] = batch_positions(own, shape)
    return batch, positions


def _diagonals(variance: Floats) -> Floats:
    s, width = variance.shape[-2:]
    return variance[..., 0] if width == 1 else variance[..., np.arange(s), np.arange(s) % width]


def _spread(values: Floats, positions: Indices) -> Floats:
    return values if len(values) == len(positions) else values[positions]
