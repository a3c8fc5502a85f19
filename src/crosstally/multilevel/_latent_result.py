"""The result of `latent_regression`."""

from collections.abc import Hashable
from dataclasses import dataclass
from types import SimpleNamespace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.records import record
from .._core.runner import Runner
from .._core.types import Floats, PerFit, PerFitCount
from .._inference.likelihood import Likelihood, response_fingerprint
from .._inference.reports import FormulaResult

if TYPE_CHECKING:
    from .._input.formula.fitted import FittedFormula, ReferenceGrid
    from .._input.frames import Frame

#: The name of the true value's coefficient, and of its column in new rows.
LATENT = "latent"


@record
class LatentRegressionResult(FormulaResult):
    """A regression on the true values behind estimates. Its last coefficient, ``"latent"``, is theirs.

    With a formula, `prediction_frame` takes the true value from a column ``latent``, and `marginal_means`
    holds it at its mean.

    Attributes
    ----------
    tau2 : float or ndarray
        The variance of the true values, given X.
    scale : float or ndarray
        The variance of the outcome, given X and the true value.
    loglik : float or ndarray
        Of the estimates and the outcomes jointly.
    outcome, estimates, variances : ndarray of shape (..., m)
        As observed; NaN for an absent unit.
    n, n_dropped : int or ndarray
        The units used, and those that were absent. Padding is neither.
    iterations : int or ndarray
    """

    tau2: PerFit
    scale: PerFit
    loglik: PerFit
    outcome: Floats
    estimates: Floats
    variances: Floats
    n: PerFitCount
    n_dropped: PerFitCount
    iterations: PerFitCount
    _mean_true: PerFit
    _n_parameters: PerFitCount

    _title = "Latent regression"

    def _model(self) -> str:
        return "ML"

    def _fitted_formula(self, method: str) -> Any:
        return _WithLatent(super()._fitted_formula(method), self._flat(self._mean_true), len(self.names) - 1)

    def _likelihood(self, argument: str) -> Likelihood:
        observed = np.concatenate([self.outcome, self.estimates, np.sqrt(self.variances)], axis=-1)
        return Likelihood(-2 * self.loglik, self._n_parameters, "latent", self.n, response_fingerprint(observed))


@dataclass(frozen=True)
class _WithLatent:
    """The fitted formula of X, with the true value as a last term."""

    formula: "FittedFormula"
    mean_true: Floats
    column: int

    @property
    def by(self) -> tuple[Hashable, ...]:
        return self.formula.by

    @property
    def terms(self) -> SimpleNamespace:
        from .._input.formula.structure import Term

        own = self.formula.terms
        latent = Term(
            name=LATENT, factors=frozenset([len(own.factors)]), columns=range(self.column, self.column + 1), blocks=()
        )
        return SimpleNamespace(terms=(*own.terms, latent))

    def linear_rows(self, frame: "Frame") -> tuple[Floats, Floats]:
        if not frame.holds(LATENT):
            raise ValueError(f"data needs a column {LATENT!r}, with the true values at which to predict")
        design, offset = self.formula.linear_rows(frame)
        return np.column_stack([design, frame.numbers(LATENT, "data")]), offset

    def reference_grid(self, factor: Hashable, n_fits: int, runner: Runner) -> "ReferenceGrid":
        grid = self.formula.reference_grid(factor, n_fits, runner)
        means = np.broadcast_to(self.mean_true[:, np.newaxis, np.newaxis], (*grid.rows.shape[:2], 1))
        return grid._replace(rows=np.concatenate([grid.rows, means], axis=-1))
