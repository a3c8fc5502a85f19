"""Variance components of crossed and nested random intercepts."""

from typing import Any, Literal

import numpy as np

from .._core.checks import check_choice, check_flag, check_integer, check_iteration
from .._core.runner import Runner
from .._core.types import By, Errors, Missing, Progress
from .._inference.hypotheses import read_constraints
from .._kernels import reml
from ._result import VarianceComponentsResult
from ._schedule import run_fits, schedule_fits


def variance_components(
    formula: Any,
    data: Any = None,
    *,
    random: Any = None,
    weights: Any = None,
    scale_weights: bool = True,
    method: Literal["reml", "ml", "anova", "minque"] = "reml",
    information: Literal["average", "expected", "observed"] = "average",
    constraints: Any = None,
    by: By = None,
    min_rows: int | None = None,
    missing: Missing = "drop",
    tol: float = 1e-6,
    max_iter: int = 100,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> VarianceComponentsResult:
    """Split the variance of a response among crossed or nested random factors.

    The model is ``y = X b + u_1[level_1] + ... + u_k[level_k] + e``. Each factor's effects are independent
    and normal with a variance of their own, and a row's residual has the variance ``sigma2 / weight``.

    Parameters
    ----------
    formula : str, or array_like of shape (..., n)
        A formula, which may hold lme4's terms ``(1 | a)``, ``(1 | a:b)`` and ``(1 | a/b)``; or the response.
    data : frame, or array_like of shape (n, p) or (..., n, p), or None
        The frame, or the design. No intercept is added to an array, and None is an intercept alone.
    random : list, optional
        Factors, after any in the formula, such as ``["psu", "item", "psu:outlet"]``. With arrays, a list
        of label arrays, which are named ``z0, z1, ...``, or a dict of them by name.
    weights : column or array_like, optional
        Precision weights. A row of zero weight is left out.
    scale_weights : bool
        First divide each fit's weights by their mean. This changes the residual variance alone.
    method : {"reml", "ml", "anova", "minque"}
        ``"anova"`` is Type I, with the factors in the order given, and ``"minque"`` is MINQUE(0). Their
        estimates may be negative; `coef`, `effects` and `variance_cov` then take them as 0.
    information : {"average", "expected", "observed"}
        The matrix whose inverse is `variance_cov` under REML and ML.
    constraints : matrix L, pair (L, b), or str, optional
        Fit under ``L @ coef = b``.
    by : column or list of columns, optional
        One fit per key.
    min_rows : int, optional
        A fit with fewer rows is ``TOO_FEW``.
    missing : {"drop", "raise"}
    tol : float
        The search ends with a Newton step below this, in standard errors or relative to each variance.
    max_iter : int
        The most steps from one start.

    Returns
    -------
    VarianceComponentsResult
        A variance at zero is exactly 0, and the status ``BOUNDARY``; so may the residual one be, where
        the factors leave it no df. A factor with one level in some fit is left out of that fit.
        ``SINGULAR``: X is collinear, the components cannot be told apart, or a Type I term has no df.
        ``UNDEFINED``: the likelihood is unbounded, or X fits the response exactly. ``TOO_FEW``: also
        no more rows than coefficients. ``INVALID``: a negative weight or an infinite value.
        ``NOT_CONVERGED``: also where the variances are too far apart for double precision.

    Notes
    -----
    The estimates are those of lme4's ``lmer``, given the same weights. Unlike ``lmer``, the search starts
    again where a second maximum is likely: with fewer than 10 residual df, or a variance at or near zero.

    References
    ----------
    Shoemaker and Johnson, Estimation of Variance Components for the U.S. Consumer Price Index.

    Examples
    --------
    >>> fit = ct.variance_components("diameter ~ (1 | plate) + (1 | sample)", ct.datasets.load("penicillin"))
    >>> fit.components
    ('plate', 'sample', 'residual')
    >>> fit.variance.round(4)
    array([0.7169, 3.7309, 0.3024])
    """
    from ._terms import RESIDUAL, read_model

    runner = Runner(errors, threads, progress)
    check_choice(method, "method", reml.METHODS)
    check_choice(information, "information", reml.INFORMATIONS)
    scale_weights = check_flag(scale_weights, "scale_weights")
    min_rows = 0 if min_rows is None else check_integer(min_rows, "min_rows")
    tol, max_iter = check_iteration(tol, max_iter)
    rows, factors = read_model(formula, data, random, weights, by, missing)
    restriction = read_constraints(constraints, rows.names)
    batch, weight, k = rows.batch, rows.numbers.get("weights"), len(factors)
    p = len(rows.names) if restriction is None else restriction.n_free
    levels = tuple(factor.levels for factor in factors.values())
    problem = reml.Problem(
        sizes=rows.sizes,
        y=(rows.y.values, rows.y.starts),
        x=(rows.X.values, rows.X.starts),
        offset=None,
        weights=weight and (weight.values, weight.starts),
        labels=[(factor.values, factor.starts) for factor in factors.values()],
        n_labels=[len(index) for index in levels if index is not None],
        basis=restriction and restriction.basis,
        origin=restriction and restriction.origin,
        used=None,
        method=method,
        information=information,
        satterthwaite=False,
        scale_weights=scale_weights,
        min_rows=min_rows,
        tol=tol,
        max_iter=max_iter,
    )
    schedule = schedule_fits(problem, runner)
    effect_starts = schedule.effect_starts
    effects, effect_labels = np.zeros(schedule.n_effects), np.zeros(schedule.n_effects, np.int64)
    status = batch.statuses()
    fields: dict[str, Any] = {
        "coef": batch.floats(p),
        "cov": batch.floats(p, p),
        "variance": batch.floats(k + 1),
        "variance_cov": batch.floats(k + 1, k + 1),
        "loglik": batch.floats(),
        "n": batch.integers(),
        "n_dropped": batch.integers(),
        "n_levels": batch.integers(k),
        "iterations": batch.integers(),
    }
    answers = reml.Answers(
        effects=effects,
        effect_labels=effect_labels,
        effect_starts=effect_starts,
        status=status,
        collinear=batch.integers(),
        confounded=batch.integers(),
        **fields,
    )
    run_fits(problem, answers, schedule, runner)
    if restriction is not None:
        fields.update(coef=restriction.expand_coef(fields["coef"]), cov=restriction.expand_cov(fields["cov"]))
    return batch.finish(
        VarianceComponentsResult,
        runner,
        status,
        invalid="weights must be finite, not negative and within 75 powers of ten, and the response and design finite",
        names=rows.names,
        components=(*factors, RESIDUAL),
        method=method,
        _n_free=p,
        _effect_starts=effect_starts,
        _effects=effects,
        _effect_labels=effect_labels,
        _levels=levels,
        **fields,
    )
