"""Empirical Bayes pooling of estimates whose sampling variances are known."""

from typing import Any, Literal

import numpy as np

from .._core.checks import check_choice, check_iteration, check_limit
from .._core.runner import Runner
from .._core.types import By, Errors, Missing, Progress, Shape
from .._inference.hypotheses import read_constraints
from .._input.arrays import batch_positions, flatten_batch
from .._kernels import pooling
from ._pooling_fit import run_pooling
from ._pooling_input import read_units
from ._pooling_result import EmpiricalBayesResult

METHODS = ("reml", "ml", "dl")

#: Columns of X, and distinct labels in `tau2_by`.
MAX_COEFFICIENTS = 1_000
MAX_VARIANCES = 200
#: The labels in `tau2_by` times the square of the columns of X.
MAX_GROUP_MOMENTS = 10_000_000


def empirical_bayes(
    estimates: Any,
    variances: Any = None,
    X: Any = None,
    *,
    data: Any = None,
    method: Literal["reml", "ml", "dl"] = "reml",
    tau2_by: Any = None,
    constraints: Any = None,
    by: By = None,
    missing: Missing = "drop",
    tol: float = 1e-6,
    max_iter: int = 500,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> EmpiricalBayesResult:
    """Pool estimates with known variances, and shrink each towards its predicted value.

    The model is that of a random-effects meta-regression: estimate i is normal with mean x_i'b and
    variance v_i + tau2.

    Parameters
    ----------
    estimates : array_like of shape (..., m), a `log_odds_ratio` result, or a column of `data`
        NaN marks an absent unit, so samples may differ in size. The last axis of a result's batch
        holds the units, and its tables that failed are absent.
    variances : array_like of shape (..., m), or a column of `data`
        Left out with a result.
    X : array_like of shape (m, p) or (..., m, p), or the right side of a formula
        By default an intercept alone; none is added to an array.
    data : pandas, Polars or Arrow frame
        A row per unit, in the units' order.
    method : {"reml", "ml", "dl"}
        "dl" is DerSimonian and Laird's moment estimate. It has no `tau2_se` or `loglik`, and takes no `tau2_by`.
    tau2_by : array_like of labels, of shape (m,) or (..., m), or a column of `data`
        Units with the same label share a variance of their own.
    constraints : matrix L, pair (L, b), or str
        Fit under ``L @ coef = b``.
    by : column name, or list of them
        One fit per distinct key in `data`. A fit's units are its rows in their order, padded with
        absent ones to the size of the largest.
    missing : {"drop", "raise"}
        What to do about a unit that lacks a value.
    tol : float
        The last Newton step in `tau2`, relative to `tau2` plus the smallest variance. That step is
        still taken, so the error is of the order of its square.
    max_iter : int
        The most values of `tau2` to try in one search.

    Returns
    -------
    EmpiricalBayesResult
        A `tau2` of 0 is ``BOUNDARY``. A variance that is not positive, or an infinite value, is
        ``INVALID``; no more units than free coefficients is ``TOO_FEW``; a collinear design, or
        variances that cannot be told apart, ``SINGULAR``.

    Notes
    -----
    `tau2` is the highest maximum over tau2 >= 0: the search visits every maximum, where metafor's
    ``rma`` climbs to one. With `tau2_by`, each variance is at its highest maximum given the others,
    and the fit is the best from several starts. The REML `loglik` is metafor's with ``REMLf=FALSE``.

    The method follows Dagne, Howe, Brown and Muthén (2002).

    Examples
    --------
    >>> fit = ct.empirical_bayes([0.1, 0.9, 1.4, -0.3], [0.1, 0.2, 0.4, 0.1])
    >>> fit.coef.round(3), fit.tau2.round(3).item()
    (array([0.399]), 0.334)
    >>> fit.posterior_mean.round(2)
    array([ 0.17,  0.71,  0.85, -0.14])
    """
    runner = Runner(errors, threads, progress)
    check_choice(method, "method", METHODS)
    tol, max_iter = check_iteration(tol, max_iter)
    if method == "dl" and tau2_by is not None:
        raise ValueError("tau2_by needs method='reml' or 'ml'")
    units = read_units(estimates, variances, X, data, tau2_by, by, missing)
    batch, m = units.batch, units.estimates.shape[-1]
    n_labels = 1 if units.levels is None else len(units.levels)
    check_limit(len(units.names), MAX_COEFFICIENTS, "X", "columns")
    check_limit(n_labels, MAX_VARIANCES, "tau2_by", "distinct labels")
    check_limit(n_labels * len(units.names) ** 2, MAX_GROUP_MOMENTS, "tau2_by", "labels times squared columns of X")

    restriction = read_constraints(constraints, units.names)
    design = np.ones((m, 1)) if units.design is None and restriction is not None else units.design
    designs = None if design is None else flatten_batch(design, 2).copy()
    design_of = None if design is None else batch_positions(design.shape[:-2], batch.shape)
    p = len(units.names) if restriction is None else restriction.n_free
    codes = None if units.codes is None else _rows(units.codes, batch.shape)
    problem = pooling.Problem(
        y=_rows(units.estimates, batch.shape),
        v=_rows(units.variances, batch.shape),
        labels=codes,
        n_labels=n_labels,
        designs=designs,
        design_of=design_of,
        basis=None if restriction is None else restriction.basis,
        origin=None if restriction is None else restriction.origin,
        method=method,
        tol=tol,
        max_iter=max_iter,
    )
    found = run_pooling(problem, batch, runner, m=m, p=p, n_labels=n_labels)
    coef, cov, status = found["coef"], found["cov"], found["status"]

    if restriction is not None:
        with np.errstate(all="ignore"):  # failed fits hold anything
            coef, cov = restriction.expand_coef(coef), restriction.expand_cov(cov)
    labelled = 0 if codes is None else slice(n_labels)
    return batch.finish(
        EmpiricalBayesResult,
        runner,
        status,
        invalid="variances holds a value that is not positive, or estimates, variances or X an infinite one",
        names=units.names,
        coef=coef,
        cov=cov,
        method=method,
        tau2=found["tau2"][:, labelled],
        tau2_se=found["tau2_se"][:, labelled],
        i2=found["i2"][:, labelled],
        levels=units.levels,
        homogeneity=batch.test(status, found["q"], found["df"], found["pvalue"]),
        loglik=found["loglik"],
        estimates=found["estimates"],
        variances=found["variances"],
        units=units.labels,
        n=found["n"],
        n_dropped=units.sizes - found["n"],
        iterations=found["iterations"],
        _designs=designs,
        _design_of=design_of,
        _codes=None if codes is None else np.broadcast_to(codes.astype(np.int16), (batch.size, m)),
        _n_free=p,
    )


def _rows(array: np.ndarray, shape: Shape) -> Any:
    """`array` ``(..., m)`` with one row for all fits, or else a row for each."""
    if array.shape[:-1] != shape and any(n != 1 for n in array.shape[:-1]):
        array = np.broadcast_to(array, (*shape, array.shape[-1]))
    return flatten_batch(np.ascontiguousarray(array), 1)
