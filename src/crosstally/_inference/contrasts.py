"""Contrasts and Wald tests, and their results."""

from functools import partial
from typing import Any

import numpy as np

from .._core.records import record, shared
from .._core.results import Result, Test
from .._core.runner import Runner
from .._core.types import Codes, Floats, Inference, PerFit
from .._kernels import contrasts as kernel
from .distributions import t_interval, t_pvalue


def t_statistic(estimate: Floats, se: Floats) -> Floats:
    """NaN where `se` is 0."""
    return np.divide(estimate, se, out=np.full(se.shape, np.nan), where=se > 0)


def with_limits(columns: dict[str, Any], limits: Floats) -> dict[str, Any]:
    return columns | {"lower": limits[..., 0], "upper": limits[..., 1]}


def wald_statistics(
    contrasts: Floats,
    values: Floats,
    coef: Floats,
    cov: Floats,
    status: Codes,
    runner: Runner,
    uncorrelated_out: Floats | None = None,
) -> tuple[Floats, Floats]:
    """Chi-squared and its df for flat fits, from contrasts ``(fits, q, p)`` or ``(1, q, p)``.

    `status` comes in as the fits' own, and becomes ``SINGULAR`` where there is no test. `uncorrelated_out`
    gets as many uncorrelated combinations of each fit's contrasts as it has df, and then rows of zeros.
    """
    (q, p), (statistic, df) = contrasts.shape[1:], np.empty((2, len(coef)))
    chunk = partial(
        kernel.wald_chunk,
        contrasts=contrasts,
        values=np.ascontiguousarray(values),
        coef=coef,
        cov=cov,
        status=status,
        statistic_out=statistic,
        df_out=df,
        uncorrelated_out=uncorrelated_out,
    )
    cost = 100 + q * p * p + (0 if uncorrelated_out is None else 20 * q**3)
    runner.run(chunk, len(coef), cost=cost, work=kernel.joint_work_size(q), step=1, quiet=True)
    return statistic, df


@record
class ContrastResult(Result):
    """Linear combinations of a regression's coefficients, one for each row of a hypothesis.

    Attributes
    ----------
    names : tuple of str
        The combinations, written out.
    estimate : ndarray of shape (..., q)
        ``L @ coef - b``. It is NaN where it needs a level that the fit lacks.
    se : ndarray of shape (..., q)
        NaN also where a sandwich rests on single clusters.
    df : ndarray of shape (..., q)
        Infinite where the reference distribution is normal.
    """

    names: tuple[str, ...] = shared()
    estimate: Floats
    se: Floats
    df: Floats

    _title = "Contrasts"
    _row_fields = ("estimate", "se", "df", "statistic", "pvalue")

    @property
    def statistic(self) -> Floats:
        """``estimate / se``; NaN where `se` is 0."""
        return t_statistic(self.estimate, self.se)

    @property
    def pvalue(self) -> Floats:
        """Two-sided, from t on `df`, and not adjusted for the number of contrasts."""
        return t_pvalue(self.statistic, self.df)

    def confint(self, level: float = 0.95) -> Floats:
        """Intervals from t on `df`, ``(..., q, 2)``."""
        return t_interval(self.estimate, self.se, self.df, level)

    def _row_axes(self) -> dict[str, Any]:
        return {"contrast": self.names}

    def _row_columns(self) -> dict[str, Any]:
        return with_limits(super()._row_columns(), self.confint())


@record
class WaldTest(Test):
    """A Wald test: chi-squared on `df`, or under small-sample inference F on `df` and `df2`.

    Attributes
    ----------
    df2 : float or ndarray
        Infinite for chi-squared.
    inference : str
    """

    df2: PerFit
    inference: Inference = shared()

    _title = "Wald test"

    def _model(self) -> str:
        return "F" if self.inference == "small-sample" else "chi-squared"

    def _fit_columns(self) -> dict[str, Any]:
        second = ["df2"] if self.inference == "small-sample" else []
        return {name: getattr(self, name) for name in ("statistic", "df", *second, "pvalue")}
