"""Generalised estimating equations."""

import math
from collections.abc import Iterable
from typing import Literal

from .._core.checks import check_choice, check_flag, check_iteration, check_limit, check_number
from .._core.runner import Runner
from .._core.types import By, ColumnLike, DataLike, Errors, FormulaLike, Hypothesis, Inference, Missing, Progress
from .._inference.small_samples import check_inference
from .._kernels import gee as kernel
from .._kernels import means
from ._correlation import MAX_PARAMETERS, match_waves, matrices_of, read_correlation
from ._fitting import Fitting, read_panel
from ._gee_result import GeeResult, count_parameters
from ._solver import Model, is_timed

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
    formula: FormulaLike,
    data: DataLike | None = None,
    *,
    groups: ColumnLike,
    time: ColumnLike | None = None,
    family: str = "gaussian",
    link: str | None = None,
    correlation: str | DataLike = "independence",
    order: int = 1,
    trials: ColumnLike | None = None,
    weights: ColumnLike | None = None,
    offset: ColumnLike | None = None,
    scale: float | None = None,
    covariance: Literal["robust", "naive", "mancl-derouen", "kauermann-carroll"] | None = None,
    inference: Inference = "asymptotic",
    df_correction: bool = True,
    constraints: Hypothesis | None = None,
    responses: DataLike | None = None,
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
        with arrays in place of the column names below. ``X=None`` is an intercept alone. A formula may hold
        ``offset(...)``, ``cbind(successes, failures)`` and ``lag(x)``.
    groups : column
        Each row's subject. Rows may come in any order.
    time : column, optional
        A row's wave is the rank of its time among the fit's distinct times, so a missed visit leaves
        a gap. Without it the wave is the row's place among its subject's rows. Dropped rows count in both.
        Text is ordered by the number or date that it spells.
    family : {"gaussian", "binomial", "poisson", "gamma", "inverse-gaussian"}
        Gives V in ``Var(y) = scale * V(mu) / weight``.
    link : {"identity", "log", "logit", "probit", "cloglog", "inverse", "inverse-squared", "sqrt"}, optional
        By default the family's canonical link.
    correlation : str or array_like of shape (waves, waves)
        ``"independence"``, ``"exchangeable"``, ``"ar"``, ``"stationary"``, ``"nonstationary"``,
        ``"unstructured"``, or a fixed matrix. A frame's labels are matched to `time`. Without labels the
        matrix is over the most waves of any fit, and a fit with fewer takes its first rows and columns.
    order : int
        The lags with parameters of their own in ``"ar"``, ``"stationary"`` and ``"nonstationary"``.
        The first extends them by the Yule-Walker equations; the others are zero beyond them.
    trials, weights, offset : column, optional
        With `trials` a binomial response counts successes. A row of zero weight or zero trials is
        left out. `offset` is on the link's scale.
    scale : float, optional
        Replaces the estimate in `cov_naive` and the field `scale`, and nowhere else.
    covariance : {"robust", "naive", "mancl-derouen", "kauermann-carroll"}, optional
        Chooses `cov`. The last two correct the sandwich for few subjects. The default is ``"robust"``, or
        under small-sample inference ``"kauermann-carroll"``.
    inference : {"asymptotic", "small-sample"}
        Tests and intervals from the normal distribution, or from t on Bell and McCaffrey's df, as
        clubSandwich's CR2 on the whitened model. Choose the latter with fewer than about 40 subjects.
    df_correction : bool
        Take the number of free coefficients from the denominators of the moments, as R's gee and
        statsmodels do. geepack does not. Where that alone makes the correlation infeasible, the fit
        is made without it, and its `df_corrected` is false.
    constraints : matrix L, pair (L, b), or str, optional
        Fit under ``L @ coef = b``.
    responses : list of columns, array_like of shape (fits, rows), or frame of fits by rows, optional
        Many responses on one design, with a formula that has no left side.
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
        pairs for a correlation; ``UNDEFINED`` for a correlation of residuals that are all zero. A
        coefficient that rests on single subjects has no standard error, and one that does so in part a warning.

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
    link = _CANONICAL_LINKS[family] if link is None else check_choice(link, "link", means.LINKS)
    tol, max_iter = check_iteration(tol, max_iter)
    df_correction = check_flag(df_correction, "df_correction")
    small_sample = check_inference(inference) == "small-sample"
    if covariance is None:
        covariance = "kauermann-carroll" if small_sample else "robust"
    check_choice(covariance, "covariance", kernel.COVARIANCES)
    scale = math.nan if scale is None else check_number(scale, "scale", 0, closed=False)
    working = read_correlation(correlation, order)

    panel = read_panel(
        formula,
        data,
        groups=groups,
        time=time,
        timed=is_timed(working.name),
        numbers={"trials": trials, "weights": weights, "offset": offset},
        responses=responses,
        by=by,
        missing=missing,
        runner=runner,
    )
    rows = panel.rows
    if "trials" in rows.numbers and family != "binomial":
        raise ValueError(f"{'cbind' if trials is None else 'trials'} needs family='binomial', not {family!r}")
    fixed = match_waves(working, rows, panel.waves)
    n_alpha = count_parameters(working.name, working.order, panel.waves.n_waves)
    check_limit(n_alpha * rows.batch.size, MAX_PARAMETERS, "correlation", "parameters")

    model = Model(
        family=family,
        link=link,
        correlation=working.name,
        order=working.order,
        fixed=matrices_of(*fixed),
        covariance=covariance,
        scale=scale,
        tol=tol,
        max_iter=max_iter,
    )
    fitting = Fitting(
        model, panel, constraints, runner, df_correction=df_correction, n_alpha=n_alpha, small_sample=small_sample
    )
    return fitting.finish(
        GeeResult,
        _describe_invalid(family, rows.numbers),
        scale=fitting.out.scale,
        alpha=fitting.out.alpha,
        df_corrected=fitting.out.df_corrected.view(bool),
        family=family,
        link=link,
        correlation=working.name,
        covariance=covariance,
        inference=inference,
        _penalty=fitting.out.penalty,
        _order=working.order,
        _fixed=fixed.matrix,
        _fixed_rows=fixed.rows,
    )


def _describe_invalid(family: str, columns: Iterable[str]) -> str:
    rules = [f"the response y must be {_RANGES[family]} for family={family!r}", "the design finite"]
    rules += [f"{name} finite" + ("" if name == "offset" else " and not negative") for name in columns]
    return ", ".join(rules)
