"""Running the kernel that `multilevel_linear` and `multilevel_tables` share."""

import math
from functools import lru_cache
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

_N_FACTORIALS = 2048


class Data(NamedTuple):
    """The observations of a call. The kernel reads these fields by name."""

    #: The argument that they came from, and its batch.
    argument: str
    batch: Batch
    #: ``(batch.size, m, s)``; the result takes it over, so it is never the caller's.
    y: Floats
    #: ``(n_variances, m, s, width)``: each row's part of the diagonal blocks. Likewise if the width is 1.
    variance: Floats
    variance_batch: Shape
    #: The status of a fit with a block that is not positive definite.
    bad_variance: Status
    #: ``(batch.size, m, s, 2)``, for the binomial likelihood.
    counts: Floats = np.empty((0, 0, 0, 0))
    #: Per sample, what is known against it already.
    status: Codes | None = None


class Rule(NamedTuple):
    """A product Gauss-Hermite rule, for the binomial likelihood."""

    nodes: int
    #: Per point, its k coordinates, then the log of its weight over the normal kernel.
    points: Floats
    log_factorials: Floats


@lru_cache(maxsize=8)
def quadrature_rule(nodes: int, k: int) -> Rule:
    x, weights = np.polynomial.hermite_e.hermegauss(nodes)
    log_weights = np.log(weights / weights.sum()) + x * x / 2
    grid = np.indices((nodes,) * k).reshape(k, nodes**k).T
    points = np.ascontiguousarray(np.column_stack([x[grid], log_weights[grid].sum(axis=1)]))
    return Rule(nodes, points, np.array([math.lgamma(n + 1) for n in range(_N_FACTORIALS)]))


def fit(
    cls: type[R],
    data: Data,
    structure: Structure,
    runner: Runner,
    *,
    method: str,
    scaled: bool,
    iteration: tuple[float, int],
    invalid: str,
    rule: Rule | None = None,
    **fields: Any,
) -> R:
    """Fit each sample, by the binomial likelihood if there is a `rule`. `fields` go to the result."""
    batch, positions = _broadcast(data, structure)
    (_, m, s), t = data.y.shape, structure.design.shape[-1]
    k, q, p = len(structure.random), structure.n_variances, len(structure.names)
    fitter = multilevel.Fitter(structure, data, positions, rule, method in ("reml", "rigls"), scaled, *iteration)
    work = fitter.work_size()
    check_limit(work, MAX_WORKSPACE, data.argument, "numbers to hold for one fit")

    status = np.zeros(batch.size, np.uint8) if data.status is None else data.status[positions[:, 0]]
    outputs: dict[str, Any] = {
        "coef": batch.floats(p),
        "cov": batch.floats(p, p),
        "omega": batch.floats(k, k),
        "omega_se": batch.floats(k, k),
        "variances": batch.floats(len(structure.matrices)),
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
    fitter.write_to(status, **outputs)
    per_unit = s * (k + p) ** 2 + 2 * (q + 1) * (k + 1) ** 2 * (k + p + q)
    if rule is not None:
        per_unit += len(rule.points) * (20 * s + (p + q) ** 2)
    runner.run(fitter.chunk, batch.size, cost=2000 + m * per_unit / 2, work=work, step=1)

    if structure.unstructured:
        outputs["variances"] = None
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
        observed_var=None if scaled else _spread(_diagonals(data.variance), positions[:, 1]),
        _n_parameters=structure.basis.shape[1] + q + scaled,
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
