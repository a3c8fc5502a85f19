"""Weighted least squares on functions of multinomial proportions."""

from functools import cached_property, partial
from typing import Any

import numpy as np

from .._core.checks import check_limit
from .._core.records import record
from .._core.results import Test
from .._core.runner import Runner
from .._core.types import Errors, Floats, Indices, Progress, Shape
from .._inference.distributions import chi2_sf
from .._inference.hypotheses import Restriction, read_constraints
from .._inference.regression import RegressionResult
from .._input.arrays import array_names, as_floats, batch_positions, flatten_batch
from .._input.tables import as_tables
from .._input.tables_container import MAX_BATCH_CELLS
from .._kernels import gls
from ._responses import Functions, block_diagonal, read_response, response_functions
from ._zeros import AddTo, included_counts, read_zero_rule

#: Columns of the design; with no design, the functions.
MAX_COEFFICIENTS = 2_000


@record
class WlsResult(RegressionResult):
    """A linear model for q response functions.

    Attributes
    ----------
    functions : ndarray of shape (..., q)
        As observed, sample by sample.
    fitted : ndarray of shape (..., q)
        ``design @ coef``.
    fit : Test
        The residual chi-squared, on q less the free coefficients.
    """

    functions: Floats
    fitted: Floats
    fit: Test
    _blocks: Floats

    _title = "Weighted least squares"

    @cached_property
    def functions_cov(self) -> Floats:
        """The covariance of `functions`, ``(..., q, q)``. It is kept as its diagonal blocks until first used."""
        check_limit(self.functions.size * self.functions.shape[-1], MAX_BATCH_CELLS, "functions_cov", "entries")
        whole = block_diagonal(self._blocks)
        whole[np.logical_not(self.ok)] = np.nan
        whole.flags.writeable = False
        return whole


def wls(
    counts: Any,
    response: Any = "logit",
    design: Any = None,
    *,
    scores: Any = None,
    add: float = 0.0,
    add_to: AddTo = "all",
    constraints: Any = None,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> WlsResult:
    """Fit a linear model to functions of the proportions in independent multinomial samples.

    The weights are the inverse of the functions' delta-method covariance at the observed proportions.

    Parameters
    ----------
    counts : array_like of shape (..., s, r), Tables or crosstab
        s samples over r categories. Cells that `Tables` excludes count as empty, and rule out `add`.
    response : {"logit", "cumulative-logit", "proportion", "mean"}, or a list of steps
        Per sample: each category against the last; log P(Y <= j) / P(Y > j); all proportions but
        the last; or the mean of `scores`. A step is a matrix, "log" or "exp", and the steps are
        applied in order to all s * r proportions.
    design : array_like of shape (q, p) or (..., q, p)
        A row for each of the q functions, which are stacked sample by sample. By default the identity.
    scores : array_like of shape (r,)
        For the mean; by default 1 to r.
    add : float
        The constant for zero cells.
    add_to : {"all", "zero-tables", "zero-cells"}
        All cells, all cells of the tables (all s samples) that hold a zero, or the zeros alone.
    constraints : matrix L, pair (L, b), or str
        Fit under ``L @ coef = b``.

    Returns
    -------
    WlsResult
        The log of a zero is ``UNDEFINED``. An empty sample is ``TOO_FEW``, whatever is added. A
        collinear design, or functions with a singular covariance, is ``SINGULAR``.

    Notes
    -----
    The method is that of Grizzle, Starmer and Koch (1969).

    Examples
    --------
    A linear trend in the logits of three doses:

    >>> fit = ct.wls([[10, 30], [20, 20], [28, 12]], "logit", [[1, 0], [1, 1], [1, 2]])
    >>> fit.coef.round(3), fit.fit.df.item()
    (array([-1.047,  0.97 ]), 1.0)
    """
    runner = Runner(errors, threads, progress)
    zeros = read_zero_rule(add, add_to)
    tables = as_tables(counts, argument="counts", fixed=True)
    if zeros.add and tables.exclude is not None and tables.exclude.any():
        raise ValueError("add would fill the structural zeros of counts; take a subtable without them")
    plan = read_response(response, scores, tables.shape)
    batch, q = tables.batch, plan.n_functions
    given = None if design is None else _read_design(design, q, batch.shape)
    p = q if given is None else given.shape[-1]
    check_limit(p, MAX_COEFFICIENTS, "design", "coefficients")
    names = array_names(p)
    restriction = read_constraints(constraints, names)

    found = response_functions(included_counts(tables), plan, zeros, runner, need_every_sample=True)
    if given is None and restriction is None:
        _solve(found, np.empty((1, q, 0)), batch_positions((), batch.shape), None, runner)  # for the status alone
        coef, cov, fitted = found.values.copy(), block_diagonal(found.blocks), found.values.copy()
        statistic = np.zeros(batch.size)
    else:
        given = np.eye(q) if given is None else given
        design_of = batch_positions(given.shape[:-2], batch.shape)
        coef, cov, statistic = _solve(found, flatten_batch(given, 2), design_of, restriction, runner)
        fitted = np.einsum("...ij,...j->...i", given, coef.reshape(*batch.shape, p), order="C").reshape(batch.size, q)
    df = np.full(batch.size, float(q - (p if restriction is None else restriction.n_free)))
    return batch.finish(
        WlsResult,
        runner,
        found.status,
        invalid="counts holds a negative, infinite or NaN count",
        names=names,
        coef=coef,
        cov=cov,
        functions=found.values,
        fitted=fitted,
        fit=batch.test(found.status, statistic, df, chi2_sf(statistic, df, runner)),
        _blocks=found.blocks,
    )


def _read_design(design: Any, q: int, batch: Shape) -> Floats:
    matrix = as_floats(design, "design", 2)
    if matrix.shape[-2] != q:
        raise ValueError(f"design must have a row for each of the {q} functions, but its shape is {matrix.shape}")
    own = matrix.shape[:-2]
    if len(own) > len(batch) or any(n not in (1, size) for n, size in zip(own[::-1], batch[::-1], strict=False)):
        raise ValueError(f"design has the batch shape {own}, but counts has {batch}")
    if not np.isfinite(matrix).all():
        raise ValueError("design must be finite")
    return matrix


def _solve(
    found: Functions, designs: Floats, design_of: Indices, restriction: Restriction | None, runner: Runner
) -> tuple[Floats, Floats, Floats]:
    """The coefficients, their covariance and the residual statistic. It marks singular fits in `found.status`."""
    free, offsets = (designs, np.zeros(designs.shape[:2])) if restriction is None else restriction.reduce(designs)
    (n, q), width, p = found.values.shape, found.blocks.shape[-1], free.shape[-1]
    coef, cov, statistic = np.empty((n, p)), np.empty((n, p, p)), np.empty(n)
    kernel = partial(
        gls.gls_chunk,
        values=found.values,
        blocks=found.blocks,
        designs=free,
        offsets=offsets,
        design_of=design_of,
        coef=coef,
        cov=cov,
        statistic=statistic,
        status=found.status,
        singular_cov=np.zeros(n, np.uint8),
    )
    runner.run(kernel, n, **gls.plan(n_functions=q, width=width, p=p))
    if restriction is None:
        return coef, cov, statistic
    return restriction.expand_coef(coef), restriction.expand_cov(cov), statistic
