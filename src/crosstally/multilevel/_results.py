"""The results of `multilevel_linear` and `multilevel_tables`."""

from typing import Any

import numpy as np

from .._core.records import record, shared
from .._core.types import Floats, Index, PerFit, PerFitCount
from .._inference.likelihood import Likelihood
from .._inference.regression import RegressionResult

_UPPER_QUARTILE = 0.6744897501960817  # of the standard normal distribution


@record
class MultilevelResult(RegressionResult):
    """A two-level model of m units with s rows each, t design columns and k random ones.

    It has the fields and methods of a regression result. The coefficients run column by column of
    the design, each followed by its covariates.

    Attributes
    ----------
    method : str
    random : tuple of int
        The design columns that vary, in the order of the rows of `omega`.
    omega, omega_se : ndarray of shape (..., k, k)
        The covariance of the effects, which is positive semi-definite, and its standard errors.
    variances : ndarray of shape (..., n_variances), or None
        The parameters of a structured `omega`: one per column for ``"diagonal"``, the shared and
        then the own variance for ``"compound"``, one per matrix of a list.
    scale : float or ndarray, or None
        The level-1 variance, if it was estimated.
    loglik : float or ndarray
        With its constants. The restricted one has no term in ``log |X'X|``.
    effects : ndarray of shape (..., m, k)
    effects_cov : ndarray of shape (..., m, k, k)
        The posterior mean and covariance of each unit's effects, the parameters taken as known. They
        are NaN for a unit with no rows.
    unit_coef : ndarray of shape (..., m, t)
        Each unit's shrunken coefficients: the fixed part at its covariates, plus its effects.
    fitted : ndarray of shape (..., m, s)
        The design times `unit_coef`: the shrunken rows.
    observed : ndarray of shape (..., m, s)
    observed_var : ndarray of shape (..., m, s), or None
        The rows, NaN where absent, and their level-1 variances if those are known.
    n, n_units : int or ndarray
        The rows that are present, and the units that have one.
    iterations : int or ndarray
        Newton steps, from the start that led to the estimate.
    """

    method: str = shared()
    random: tuple[int, ...] = shared()
    omega: Floats
    omega_se: Floats
    variances: Floats | None
    scale: PerFit | None
    loglik: PerFit
    effects: Floats
    effects_cov: Floats
    unit_coef: Floats
    fitted: Floats
    observed: Floats
    observed_var: Floats | None
    n: PerFitCount
    n_units: PerFitCount
    iterations: PerFitCount
    _n_parameters: int = shared()

    _title = "Multilevel linear model"

    def _fit_columns(self) -> dict[str, Any]:
        """Omega comes first, by design column: its lower triangle, or the parameters of its structure."""
        if self.variances is None:
            pairs = [(i, j) for i in range(len(self.random)) for j in range(i + 1)]
            columns = {f"omega_{self.random[j]}_{self.random[i]}": self.omega[..., i, j][()] for i, j in pairs}
        else:
            columns = {f"variance_{i}": self.variances[..., i][()] for i in range(self.variances.shape[-1])}
        return columns | super()._fit_columns()

    def _likelihood(self, argument: str) -> Likelihood:
        if self.method in ("reml", "rigls"):
            full = "ml" if self.method == "reml" else "igls"
            raise ValueError(f"{argument} was fitted with method={self.method!r}; compare needs method={full!r}")
        kind = "binomial" if self.method == "likelihood" else "normal"
        return Likelihood(-2 * self.loglik, self._n_parameters, kind, self.n)


@record
class MultilevelTablesResult(MultilevelResult):
    """A two-level model of the response functions of m tables.

    It has the fields of a `MultilevelResult`, whose rows are the response functions. Under the exact
    likelihood `observed` holds the logits with 1/2 added to all cells, which take no part in the
    estimate, and `omega_se` is NaN for a column with no variance.

    Attributes
    ----------
    units : pandas.Index or None
        The labels of the tables, if they had any.
    """

    units: Index | None = shared(default=None)
    nodes: PerFitCount | None = None

    _title = "Multilevel model of tables"

    @property
    def median_odds_ratio(self) -> Floats:
        """Per random column, ``(..., k)``: the median odds ratio between the higher and the lower of two units.

        It is ``exp(0.6745 sqrt(2 var))``, and is an odds ratio only if the responses are logits.
        """
        with np.errstate(over="ignore"):
            return np.exp(_UPPER_QUARTILE * np.sqrt(2 * np.diagonal(self.omega, axis1=-2, axis2=-1)))
