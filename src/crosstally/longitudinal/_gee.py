"""Generalised estimating equations."""

import math
from typing import Any

import numpy as np

from .._core.checks import check_choice, check_flag, check_integer, check_iteration, check_limit, check_number
from .._core.runner import Runner
from .._core.types import By, Errors, Floats, Missing, Progress
from .._input.arrays import as_floats
from .._kernels import gee as kernel
from .._kernels import means
from ._fitting import common_fields, fit_rows, read_rows
from ._gee_result import GeeResult, count_parameters
from ._solver import Model
from ._waves import sort_waves

#: Waves of an unstructured or fixed correlation, and the order of a banded one.
MAX_WAVES = 1_000
#: The order of an autoregression.
MAX_AR_ORDER = 100
#: Correlation parameters over a whole batch.
MAX_PARAMETERS = 100_000_000

_CANONICAL_LINKS = {
    "gaussian": "identity",
    "binomial": "logit",
    "poisson": "log",
    "gamma": "inverse",
    "inverse-gaussian": "inverse-squared",
}
_RANGES = {
    "gaussian": "finite",
    "binomial": "between 0 and 1 (or trials)",
    "poisson": "finite and not negative",
    "gamma": "finite and positive",
    "inverse-gaussian": "finite and positive",
}


def gee(
    formula: Any,
    data: Any = None,
    *,
    groups: Any,
    time: Any = None,
    family: str = "gaussian",
    link: str | None = None,
    correlation: Any = "independence",
    order: int = 1,
    trials: Any = None,
    weights: Any = None,
    offset: Any = None,
    scale: float | None = None,
    covariance: str = "robust",
    df_correction: bool = True,
    constraints: Any = None,
    by: By = None,
    missing: Missing = "drop",
    tol: float = 1e-8,
    max_iter: int = 200,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> GeeResult:
    """Regression for the means of rows that are correlated within subjects (Liang and Zeger 1986).

    Parameters
    ----------
    formula, data
        A formula and a frame; or y of shape ``(..., n)`` and X of shape ``(n, p)`` or ``(..., n, p)``,
        with arrays in place of the column names below. ``X=None`` is an intercept alone.
    groups : column
        Each row's subject. Rows may come in any order.
    time : column, optional
        A row's wave is the rank of its time among the fit's distinct times, so a missed visit leaves
        a gap. Without it the wave is the row's place among its subject's rows. Dropped rows count in both.
    family : {"gaussian", "binomial", "poisson", "gamma", "inverse-gaussian"}
        Gives V in ``Var(y) = scale * V(mu) / weight``.
    link : {"identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-squared", "sqrt"}, optional
        By default the family's canonical link.
    correlation : str or array_like of shape (waves, waves)
        ``"independence"``, ``"exchangeable"``, ``"ar"``, ``"stationary"``, ``"nonstationary"``,
        ``"unstructured"``, or a fixed matrix. In a batch the matrix is over the most waves of any fit,
        and a fit with fewer takes its first rows and columns.
    order : int
        The lags with parameters of their own in ``"ar"``, ``"stationary"`` and ``"nonstationary"``.
        The first extends them by the Yule-Walker equations; the others are zero beyond them.
    trials, weights, offset : column, optional
        With `trials` a binomial response counts successes. A row of zero weight or zero trials is
        left out. `offset` is on the link's scale.
    scale : float, optional
        Replaces the estimate in `cov_naive` and the field `scale`, and nowhere else.
    covariance : {"robust", "naive", "mancl-derouen", "kauermann-carroll"}
        Chooses `cov`. The last two correct the sandwich for few subjects.
    df_correction : bool
        Take the number of free coefficients from the denominators of the moments, as R's gee and
        statsmodels do. geepack does not.
    constraints : matrix L, pair (L, b), or str, optional
        Fit under ``L @ coef = b``.
    by : column or list of columns, optional
        One fit per key.
    missing : {"drop", "raise"}
    tol : float
        The fit ends when a step would move the means by less than this share of a typical residual.
    max_iter : int

    Returns
    -------
    GeeResult
        ``NOT_CONVERGED`` under separation, or where a mean is driven to the end of its range;
        ``SINGULAR`` for a collinear design; ``INFEASIBLE`` where some subject's correlation matrix is
        not positive definite; ``TOO_FEW`` with one subject, no more rows than coefficients, or too few
        pairs for a correlation; ``UNDEFINED`` for a correlation of residuals that are all zero, or a
        small-sample covariance where one subject alone fixes a coefficient.

    Notes
    -----
    With Pearson residuals r, ``phi = sum(r^2) / (N - p)``, and each correlation parameter is the sum
    of r r' over its pairs of rows, divided by ``(pairs - p) phi``. Unlike R's packages, this needs
    no sorted rows, and estimates the scale for every family.

    Examples
    --------
    >>> wheeze = ct.datasets.load("wheeze")
    >>> fit = ct.gee("wheeze ~ age + smoke", wheeze, groups="child", family="binomial", correlation="exchangeable")
    >>> fit.coef.round(3), fit.se.round(3), fit.alpha.round(3)
    (array([-1.88 , -0.113,  0.265]), array([0.114, 0.044, 0.178]), array([0.354]))
    """
    runner = Runner(errors, threads, progress)
    check_choice(family, "family", means.FAMILIES)
    if trials is not None and family != "binomial":
        raise ValueError(f"trials needs family='binomial', not {family!r}")
    tol, max_iter = check_iteration(tol, max_iter)
    df_correction = check_flag(df_correction, "df_correction")
    correlation, order, fixed = _read_correlation(correlation, order)
    model = Model(
        family=family,
        link=_CANONICAL_LINKS[family] if link is None else check_choice(link, "link", means.LINKS),
        correlation=correlation,
        order=order,
        fixed=fixed,
        covariance=check_choice(covariance, "covariance", kernel.COVARIANCES),
        scale=math.nan if scale is None else check_number(scale, "scale", 0, closed=False),
        tol=tol,
        max_iter=max_iter,
    )
    rows = read_rows(formula, data, groups, time, by, missing, trials=trials, weights=weights, offset=offset)
    waves = sort_waves(rows, runner)
    _check_waves(model, int(waves.n_waves.max(initial=0)), "groups" if time is None else "time")
    n_alpha = count_parameters(correlation, order, waves.n_waves)
    check_limit(n_alpha * rows.batch.size, MAX_PARAMETERS, "correlation", "parameters")

    out, _ = fit_rows(model, rows, waves, constraints, runner, n_alpha, df_correction)
    result = rows.batch.finish(
        GeeResult,
        runner,
        out.status,
        invalid=_describe_invalid(family, trials=trials, weights=weights, offset=offset),
        **common_fields(model, rows, waves, out, by, offset),
        scale=out.scale,
        alpha=out.alpha,
        family=family,
        link=model.link,
        correlation=correlation,
        covariance=covariance,
        _penalty=out.penalty,
        _order=order,
        _fixed=fixed,
    )
    result._warn_of_single_clusters()
    return result


def _read_correlation(correlation: Any, order: Any) -> tuple[str, int, Floats | None]:
    """The structure's name, the greatest lag with a correlation of its own, and the fixed matrix."""
    order = check_integer(order, "order", 1)
    if isinstance(correlation, str) or correlation is None:
        name = check_choice(str(correlation), "correlation", kernel.CORRELATIONS)
        if name in ("independence", "exchangeable", "unstructured"):
            return name, MAX_WAVES if name == "unstructured" else 0, None
        check_limit(order, MAX_AR_ORDER if name == "ar" else MAX_WAVES, "order", "lags")
        return name, order, None
    matrix = as_floats(correlation, "correlation")
    if matrix.ndim != 2 or len(matrix) != matrix.shape[1]:
        raise ValueError(f"correlation must be a name or a square matrix, but its shape is {matrix.shape}")
    check_limit(len(matrix), MAX_WAVES, "correlation", "waves")
    symmetric = np.isfinite(matrix).all() and np.allclose(matrix, matrix.T, rtol=0, atol=1e-6)
    if not (symmetric and np.allclose(np.diagonal(matrix), 1, rtol=0, atol=1e-6)):
        raise ValueError("correlation must be a finite, symmetric matrix with ones on its diagonal")
    matrix = (matrix + matrix.T) / 2
    np.fill_diagonal(matrix, 1)
    return "fixed", MAX_WAVES, matrix


def _check_waves(model: Model, n_waves: int, argument: str) -> None:
    if model.correlation == "unstructured":
        check_limit(n_waves, MAX_WAVES, argument, "waves for an unstructured correlation")
    if model.fixed is not None and n_waves and len(model.fixed) != n_waves:
        raise ValueError(f"correlation is a matrix over {len(model.fixed)} waves, but {argument} gives {n_waves}")


def _describe_invalid(family: str, **columns: Any) -> str:
    rules = [f"the response y must be {_RANGES[family]} for family={family!r}", "the design finite"]
    for name, column in columns.items():
        if column is not None:
            rules.append(f"{name} finite" + ("" if name == "offset" else " and not negative"))
    return ", ".join(rules)
