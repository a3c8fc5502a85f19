"""What the measures of association in single tables have in common."""

from typing import Any

import numpy as np

from .._core.records import record
from .._core.results import Result
from .._core.types import Floats, PerFit
from .._inference.distributions import normal_interval


@record
class TableEffect(Result):
    """An estimate and its large-sample variance."""

    estimate: PerFit
    variance: PerFit

    @property
    def se(self) -> PerFit:
        """The square root of `variance`."""
        return np.sqrt(self.variance)

    def confint(self, level: float = 0.95) -> Floats:
        """Normal intervals for `estimate`, ``(..., 2)``."""
        return normal_interval(self.estimate, self.se, level)

    def _fit_columns(self) -> dict[str, Any]:
        return super()._fit_columns() | {"se": self.se}
