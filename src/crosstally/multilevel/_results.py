"""The results of `multilevel_linear` and `multilevel_tables`."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.frames import long_frame
from .._core.keys import Units
from .._core.records import record, shared
from .._core.types import Flags, Floats, Index, Indices, PerFit, PerFitCount, per_fit
from .._inference.likelihood import Likelihood, response_fingerprint
from .._inference.regression import RegressionResult

if TYPE_CHECKING:
    import pandas as pd

_LOGLIK_TOL = 0.01  # of the quadrature
_METHODS = {"reml": "REML", "ml": "ML", "igls": "IGLS", "rigls": "restricted IGLS", "likelihood": "exact likelihood"}
_UPPER_QUARTILE = 0.6744897501960817  # of the standard normal distribution


def unit_rows(
    result: RegressionResult, units: Units | None, present: Flags, axes: dict[str, Any], columns: dict[str, Any]
) -> "pd.DataFrame":
    """A frame of `columns` ``(..., m, *axes)``, for the `units` that have labels, or else those that are `present`."""
    frame = long_frame(result, {"unit": range(present.shape[-1]), **axes}, columns, {})
    fits = np.ones(result.batch_shape, bool) if result._units is None else result._units.codes >= 0
    place = frame.shape[1] - len(columns) - len(axes) - 1
    codes = np.where(present, 0, -1) if units is None else units.codes
    codes = np.repeat(codes[fits], math.prod(map(len, axes.values())))
    frame = frame[codes >= 0].reset_index(drop=True)
    if units is not None:
        labels = units.labels.take(codes[codes >= 0])
        del frame[frame.columns[place]]
        for level, name in enumerate(labels.names):
            name = "unit" if name is None else name
            while name in frame.columns:
                name = f"{name}_key"
            frame.insert(place + level, name, labels.get_level_values(level))
    return frame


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
    #: The label of each unit, with codes ``(..., m)``.
    _members: Units | None = None
    #: The name of each design column, or its position.
    _columns: tuple[str | int, ...] = shared(default=())
    _covariance: str = shared(default="")
    #: ``(s, t)``, if all fits and units have one design and there are no covariates.
    _common_design: Floats | None = shared(default=None)

    _title = "Multilevel linear model"

    @property
    def units(self) -> Index | None:
        """The units' labels, if they had any. Those of one fit leave out its padding, and a batch gives all."""
        if self._members is None or self.batch_shape:
            return self._members and self._members.labels
        return self._members.labels.take(self._members.codes[self._members.codes >= 0])

    def unit_frame(self) -> "pd.DataFrame":
        """Each unit's shrunken coefficients, with a row per fit, unit and design column, and none for padding.

        Returns
        -------
        pandas.DataFrame
            The keys, the unit's label or position, ``column``, then ``coef`` from `unit_coef`, and ``effect`` and
            ``effect_se`` from `effects` and `effects_cov`. Those two are 0 for a column that is not random.
        """
        failed = np.logical_not(self.ok)[..., np.newaxis]
        effect, variance = np.zeros((2, *self.unit_coef.shape)) + np.where(failed, np.nan, 0)[..., np.newaxis]
        effect[..., self.random] = self.effects
        variance[..., self.random] = np.diagonal(self.effects_cov, axis1=-2, axis2=-1)
        columns = {"coef": self.unit_coef, "effect": effect, "effect_se": np.sqrt(np.maximum(variance, 0))}
        axes = {"column": self._columns or range(self.unit_coef.shape[-1])}
        return unit_rows(self, self._members, failed | ~np.isnan(self.observed).all(axis=-1), axes, columns)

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
        if self.method != "likelihood" or self.observed_var is None:
            kind, response, error = "normal", self.observed, 0.0
        else:  # a logit's variance tells of its sample's size
            kind, response, error = "binomial", self.observed + self.observed_var, 2 * _LOGLIK_TOL
        fingerprint = response_fingerprint(response.reshape(*self.batch_shape, math.prod(response.shape[-2:])))
        return Likelihood(-2 * self.loglik, self._n_parameters, kind, self.n, fingerprint, error)

    def _n_clusters(self) -> Indices | None:
        return self.n_units if self.random else None

    def _model(self) -> str:
        omega = f"{self._covariance} omega" if self._covariance and len(self.random) > 1 else ""
        return ", ".join(filter(None, [_METHODS[self.method], omega]))


@record
class MultilevelTablesResult(MultilevelResult):
    """A two-level model of the response functions of m tables.

    It has the fields of a `MultilevelResult`, whose rows are the response functions. Under the exact
    likelihood `observed` holds the logits with 1/2 added to all cells, which take no part in the
    estimate, and `omega_se` is NaN for a column with no variance.

    Attributes
    ----------
    event : label or None
        Of two categories, the one whose logit or proportion is modelled.
    nodes : int or ndarray, or None
        Under the exact likelihood, the quadrature's points per random column.
    """

    event: Hashable = shared(default=None)
    nodes: PerFitCount | None = None
    _response: str = shared(default="")

    _title = "Multilevel model of tables"

    @property
    def median_odds_ratio(self) -> Floats:
        """Per random column, ``(..., k)``: the median odds ratio between the higher and the lower of two units.

        It is ``exp(0.6745 sqrt(2 var))``, and is an odds ratio only if the responses are logits.
        """
        with np.errstate(over="ignore"):
            return np.exp(_UPPER_QUARTILE * np.sqrt(2 * np.diagonal(self.omega, axis1=-2, axis2=-1)))

    def _fit_columns(self) -> dict[str, Any]:
        return {name: column for name, column in super()._fit_columns().items() if name != "nodes"}

    def _model(self) -> str:
        nodes = "" if self.nodes is None or self.batch_shape or not self.random else f"nodes={self.nodes}"
        return ", ".join(filter(None, [self._response, super()._model(), nodes]))

    @classmethod
    def _upgrade(cls, fields: dict[str, Any], stored_format: int) -> None:
        super()._upgrade(fields, stored_format)
        if (labels := fields.get("units")) is not None:
            codes = np.broadcast_to(np.arange(len(labels)), fields["observed"].shape[:-1])
            fields["_members"] = Units(codes=per_fit(codes), labels=labels)
