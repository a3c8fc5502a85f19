"""Why a marginal fit failed, in the user's terms. It is asked only of the few fits that a message names."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._core.status import Status
from .._core.types import Flags, Floats, Indices
from ._solver import Model, Outputs

if TYPE_CHECKING:
    from .._input.formula.absent import Aliasing
    from .._input.observations import Column, Observations

#: The links under which a mean can reach the end of its range.
_BOUNDED = {"binomial": ("identity", "log", "sqrt"), "poisson": ("identity", "sqrt")}


@dataclass(frozen=True)
class Causes:
    model: Model
    rows: "Observations"
    out: Outputs
    aliasing: "Aliasing | None"
    basis: Floats | None
    n_free: Indices

    def explain(self, k: int, status: Status) -> str | None:
        if found := self.rows.explain(k, status, self.aliasing, self.basis):
            return found
        if status == Status.TOO_FEW:
            return self._too_few(k)
        if status == Status.INVALID:
            return self._invalid(k)
        if status == Status.INFEASIBLE:
            name = self.model.correlation
            if name == "exponential":
                return "alpha reaches 1, or two times of a subject are so close that their correlation does"
            source = "given as correlation" if name == "fixed" else f"estimated for correlation={name!r}"
            return f"the matrix {source} is not positive definite"
        if status == Status.UNDEFINED and self.model.correlation != "independence":
            return f"the terms fit {self._title('y')} exactly, which leaves no residuals to correlate"
        return self._not_converged(k) if status == Status.NOT_CONVERGED else None

    def _title(self, argument: str) -> str:
        titles: Mapping[str, str] = {} if self.rows.source is None else self.rows.source.titles
        return titles.get(argument, argument)

    def _own(self, column: "Column", k: int) -> np.ndarray:
        return column.values[column.starts[k] :][: self.rows.sizes[k]]

    def _in_use(self, k: int) -> tuple[Floats, Floats, dict[str, Floats]]:
        """The fit's y, X and other numbers, in the rows that it used."""
        y, X = self._own(self.rows.y, k), self._own(self.rows.X, k)
        numbers = {name: self._own(column, k) for name, column in self.rows.numbers.items()}
        kept = ~np.isnan(np.column_stack([y, X, *numbers.values()])).any(axis=1)
        for column in self.rows.labels.values():
            kept &= self._own(column, k) >= 0
        for name in numbers.keys() & {"weights", "trials"}:
            kept &= numbers[name] != 0
        return y[kept], X[kept], {name: values[kept] for name, values in numbers.items()}

    def _too_few(self, k: int) -> str:
        n, p = int(self.out.n[k]), int(self.n_free[k]) + self.model.markov
        if self.out.n_groups[k] < 2:
            return f"{self._title('groups')} has only one subject"
        if n <= p:
            return f"there are {n} rows for {p} parameters"
        if self.model.markov:
            return f"no subject in {self._title('groups')} has two rows"
        if not self.model.timed or "time" not in self.rows.labels or self.model.correlation == "exponential":
            return f"the subjects in {self._title('groups')} have too few pairs of rows for the correlation"
        return (
            f"{self._title('time')} leaves too few pairs of rows for some parameter of the correlation; a wave is "
            "the rank of a time among all the fit's, so subjects need times in common, such as the visit's number"
        )

    def _invalid(self, k: int) -> str | None:
        y, _, numbers = self._in_use(k)
        family = self.model.family
        wrong = (y != 0) & (y != 1) if self.model.binary else y < 0 if family in ("binomial", "poisson") else y <= 0
        if family == "binomial":
            wrong |= y > numbers.get("trials", 1)
        if family == "gaussian" or not wrong.any():
            return None
        counts = family == "binomial" and not self.model.binary and "trials" not in numbers and y.max() > 1
        advice = "; for counts give trials=, or write cbind(successes, failures)" if counts else ""
        return f"{self._title('y')} holds {y[wrong][0]:g}{advice}"

    def _not_converged(self, k: int) -> str | None:
        y, X, numbers = self._in_use(k)
        if self.model.family in ("binomial", "poisson") and len(y):
            low = y == 0
            high = y == numbers.get("trials", 1) if self.model.family == "binomial" else np.zeros(len(y), bool)
            if low.all() or high.all():
                return f"{self._title('y')} has {'no events' if low.all() else 'only events'}"
            for name, x in zip(self.rows.names, X.T, strict=True):
                if np.ptp(x) and (_separates(x, low, high) or _separates(-x, low, high)):
                    return f"the term {name} separates {self._title('y')}"
        if self.model.link in _BOUNDED.get(self.model.family, ()):
            return f"link={self.model.link!r} lets a mean reach the end of its range, and some may have"
        return f"max_iter={self.model.max_iter} was reached" if self.out.iterations[k] >= self.model.max_iter else None


def _separates(x: Floats, low: Flags, high: Flags) -> bool:
    """Whether some cut has only rows at the low end of their range below it, and only rows at the high end above."""
    return bool(x[~high].max(initial=-np.inf) <= x[~low].min(initial=np.inf))
