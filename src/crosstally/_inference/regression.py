"""What all regression results share."""

from functools import partial
from typing import Any, ClassVar

import numpy as np

from .._core.batch import Batch
from .._core.records import record, shared
from .._core.results import Result, Test
from .._core.runner import Runner
from .._core.types import Floats, Hypothesis
from .._kernels import wald
from .hypotheses import read_hypothesis
from .inference import normal_interval, normal_pvalue


@record
class RegressionResult(Result):
    """A fit with coefficients.

    Attributes
    ----------
    names : tuple of str
    coef : ndarray of shape (..., p)
    cov : ndarray of shape (..., p, p)
    """

    names: tuple[str, ...] = shared()
    coef: Floats
    cov: Floats

    _row_fields: ClassVar[tuple[str, ...]] = ("coef", "se", "statistic", "pvalue")

    @property
    def se(self) -> Floats:
        """Standard errors, ``(..., p)``; 0 for a coefficient that constraints fix."""
        return np.sqrt(np.maximum(np.diagonal(self.cov, axis1=-2, axis2=-1), 0))

    @property
    def statistic(self) -> Floats:
        """``coef / se``, a z statistic; NaN where `se` is 0."""
        se = self.se
        return np.divide(self.coef, se, out=np.full(se.shape, np.nan), where=se > 0)

    @property
    def pvalue(self) -> Floats:
        """Two-sided, from the normal distribution."""
        return normal_pvalue(self.statistic)

    def confint(self, level: float = 0.95) -> Floats:
        """Normal intervals, ``(..., p, 2)``."""
        return normal_interval(self.coef, self.se, level)

    def wald(self, hypothesis: Hypothesis) -> Test:
        """The Wald test of ``L @ coef = b``.

        Parameters
        ----------
        hypothesis : matrix L, pair (L, b), or str
            Text lists equations in the coefficients' names, such as ``"a = b, c = -1"``.

        Returns
        -------
        Test
            `df` is the rank of L, less the rows that the fit's own constraints already impose. A
            hypothesis that departs from the estimate in a direction where `cov` has no variance is ``SINGULAR``.
        """
        matrix, values = read_hypothesis(hypothesis, self.names, "hypothesis")
        batch, runner = Batch.of(self), Runner()
        status = self._flat(self.status).astype(np.uint8)
        before = status.copy()
        statistic, df, pvalue = batch.floats(), batch.floats(), batch.floats()
        inputs = matrix, values, self._flat(self.coef), self._flat(self.cov)
        kernel = partial(wald.wald_chunk, *inputs, statistic, df, pvalue, status)
        q, p = matrix.shape
        runner.run(kernel, batch.size, cost=100 + q * p * p, work=wald.work_size(q, p), step=1)
        batch.report(runner, np.where(status == before, 0, status).astype(np.uint8), "")
        return batch.test(status, statistic, df, pvalue)

    def _row_axes(self) -> dict[str, Any] | None:
        return {"term": self.names}
