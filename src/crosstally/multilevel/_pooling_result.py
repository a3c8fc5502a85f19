"""The result of `empirical_bayes`."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.records import record, shared
from .._core.results import Test
from .._core.types import Floats, Index, Indices, PerFit, PerFitCount
from .._inference.distributions import normal_interval
from .._inference.likelihood import Likelihood
from .._inference.regression import RegressionResult

if TYPE_CHECKING:
    import pandas as pd

_UNIT_COLUMNS = ("fitted", "shrinkage", "posterior_mean", "posterior_var")


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


@record
class EmpiricalBayesResult(RegressionResult):
    """A random-effects fit to estimates with known variances.

    Whatever has a value per unit is NaN for an absent one.

    Attributes
    ----------
    method : str
    tau2, tau2_se, i2 : float or ndarray
        The variance between units, its standard error from the expected information, and its share
        of itself plus the typical sampling variance. With `tau2_by` each has a last axis, in the
        order of `levels`, and is NaN for a label with no unit in that fit.
    levels : pandas.Index or None
        The labels in `tau2_by`, sorted.
    homogeneity : Test
        Cochran's Q, of no variance between units.
    loglik : float or ndarray
    estimates, variances : ndarray of shape (..., m)
        As observed.
    units : pandas.Index or None
        The labels of the units, where they are the keys of a `log_odds_ratio` result.
    n, n_dropped : int or ndarray
        The units used, and those that were absent.
    iterations : int or ndarray
        The values of `tau2` tried; with `tau2_by`, the sweeps over the groups, from all starts.
    """

    method: str = shared()
    tau2: PerFit
    tau2_se: PerFit
    i2: PerFit
    levels: Index | None = shared()
    homogeneity: Test
    loglik: PerFit
    estimates: Floats
    variances: Floats
    units: Index | None = shared()
    n: PerFitCount
    n_dropped: PerFitCount
    iterations: PerFitCount
    #: The distinct designs ``(k, m, p)`` and each fit's place among them; None for an intercept alone.
    _designs: Floats | None = shared()
    _design_of: Indices
    #: Each unit's place in `levels`, ``(..., m)``.
    _codes: Indices | None
    _n_free: int = shared()

    _title = "Empirical Bayes"

    # What follows for each unit is worked out on first use: many batches need only `coef` and `tau2`.

    @cached_property
    def fitted(self) -> Floats:
        """The mean that each unit is drawn towards, x'b, ``(..., m)``."""
        mean = np.einsum("...ij,...j->...i", self._design(), self.coef)
        return _read_only(np.where(np.isnan(self.estimates), np.nan, mean))

    @cached_property
    def shrinkage(self) -> Floats:
        """The weight of that mean, v / (v + tau2), ``(..., m)``."""
        return _read_only(self.variances / (self.variances + self._unit_tau2()))

    @cached_property
    def posterior_mean(self) -> Floats:
        """The shrunken estimates, ``(..., m)``."""
        return _read_only(self.fitted + self._own_weight() * (self.estimates - self.fitted))

    @cached_property
    def posterior_var(self) -> Floats:
        """v (1 - shrinkage), ``(..., m)``; `coef` and `tau2` are taken as known."""
        return _read_only(self.variances * self._own_weight())

    def prediction_interval(self, level: float = 0.95) -> Floats:
        """For the true value of a new unit like each one: x'b +- z sqrt(tau2 + x' cov x), ``(..., m, 2)``."""
        design = self._design()
        spread = np.einsum("...ij,...ij->...i", np.einsum("...ik,...jk->...ij", design, self.cov), design)
        return normal_interval(self.fitted, np.sqrt(self._unit_tau2() + np.maximum(spread, 0)), level)

    def unit_frame(self) -> "pd.DataFrame":
        """A tidy pandas frame with a row per fit and unit: what was observed, and what it is shrunk to."""
        from .._core.frames import long_frame

        columns = {"estimate": self.estimates, "variance": self.variances}
        columns |= {name: getattr(self, name) for name in _UNIT_COLUMNS}
        labels = range(self.estimates.shape[-1]) if self.units is None else self.units.to_flat_index()
        return long_frame(self, {getattr(labels, "name", None) or "unit": labels}, columns, {})

    def _design(self) -> Floats:
        if self._designs is None:
            return np.ones((self.estimates.shape[-1], 1))
        return self._designs[0 if len(self._designs) == 1 else self._design_of]

    def _unit_tau2(self) -> Floats:
        if self._codes is None:
            return np.expand_dims(self.tau2, -1)
        if not self.tau2.shape[-1]:
            return np.full(self._codes.shape, np.nan)
        return np.take_along_axis(self.tau2, self._codes, axis=-1)

    def _own_weight(self) -> Floats:
        tau2 = self._unit_tau2()
        return tau2 / (self.variances + tau2)

    def _fit_columns(self) -> dict[str, Any]:
        if self.levels is None:
            return super()._fit_columns()
        labelled = {
            f"{name}[{label}]": getattr(self, name)[..., i][()]
            for name in ("tau2", "tau2_se", "i2")
            for i, label in enumerate(self.levels)
        }
        return labelled | super()._fit_columns()

    def _likelihood(self, argument: str) -> Likelihood:
        if self.method != "ml":
            raise ValueError(f"{argument} was fitted with method={self.method!r}; compare needs method='ml'")
        n_variances = 1 if self.levels is None else np.isfinite(self.tau2).sum(axis=-1)
        return Likelihood(-2 * self.loglik, self._n_free + n_variances, "normal", self.n)
