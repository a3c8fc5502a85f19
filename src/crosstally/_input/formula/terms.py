"""What a fit remembers of its formula, to make the design of new rows."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._core.records import stored
from ..._core.status import warn
from ..._core.types import Flags, Floats
from ..frames import Frame
from ..labels import Labels
from .expressions import Expression, Lag, State
from .matrix import build_matrix, missing_rows
from .structure import Factor, Term
from .values import Categories, Numbers, Rows, Value, as_numbers, without_value
from .variables import Data, Key, Panel, Variable, absent_rows, earlier_rows, either, lagged, on_seen_levels, read_again


@stored
@dataclass(frozen=True, eq=False)
class Terms:
    #: Of the columns.
    names: tuple[str, ...]
    terms: tuple[Term, ...]
    factors: tuple[Factor, ...]
    #: Those that the right side reads, also through a lag.
    variables: dict[Key, Variable]
    #: The arguments of ``offset``.
    offsets: tuple[Expression, ...]
    #: What the transforms in offsets and under lags have learnt.
    states: dict[Expression, State]
    panel: Panel
    #: The left side, as text.
    response: str | None

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "plain" in state:
            from .released import upgrade_terms

            state = upgrade_terms(**state)
        self.__dict__.update(state)

    @cached_property
    def has_labels(self) -> bool:
        """Whether a factor or a variable holds labels or Booleans."""
        labelled = any(factor.levels is not None for factor in self.factors)
        return labelled or any(variable.kind != "number" for variable in self.variables.values())

    def matrix(self, frame: Frame) -> Floats:
        """The design, with NaN in rows that lack a value."""
        return self.linear_rows(frame)[0]

    def linear_rows(self, frame: Frame) -> tuple[Floats, Floats | None]:
        """The design of new rows, with NaN in those that lack a value; and their offset, if the formula has one."""
        expressions = [*(factor.expression for factor in self.factors), *self.offsets]
        for expression in expressions:
            if expression.across_rows:
                warn(
                    f"the term {expression.name} of formula looks across rows, and is worked out anew on these; "
                    "write center(x) or scale(x), which remember, or make it a column first"
                )
        rows = self._rows(frame, expressions)
        values = self.factor_values(rows, range(len(self.factors)))
        offsets = [rows.evaluate(offset, copy.deepcopy(self.states[offset])) for offset in self.offsets]
        absent = either(without_value(values.values()), None if rows.complete is None else ~rows.complete)
        design = build_matrix(self.terms, self.factors, values, frame.n_rows, frame.runner, blank=missing_rows(absent))
        return design, sum_offsets(self.offsets, offsets)

    def factor_values(self, rows: Rows, wanted: Iterable[int], *, strict: bool = True) -> dict[int, Value]:
        """Some factors, on the levels of the fit. If `strict`, another label is refused where its row would count."""
        values = {i: rows.evaluate(self.factors[i].expression, copy.deepcopy(self.factors[i].state)) for i in wanted}
        absent = either(without_value(values.values()), None if rows.complete is None else ~rows.complete)
        counted: Flags | None = np.zeros(rows.n_rows, bool) if not strict else None if absent is None else ~absent
        for i, value in values.items():
            factor = self.factors[i]
            where = f"the term {factor.expression.name} of formula"
            if factor.levels is None and isinstance(value, Categories):
                values[i] = _numbers_instead(value, where)
            elif isinstance(value, Categories):
                values[i] = value._replace(labels=on_seen_levels(value.labels, factor.levels, where, counted))
            elif factor.levels is not None:
                values[i] = _labels_instead(value, factor, where)
            elif len(value.columns) < len(factor.full.picks):
                raise ValueError(f"{where} gave {len(factor.full.picks)} columns in the fit, and gives fewer here")
        return values

    def _rows(self, frame: Frame, expressions: Iterable[Expression]) -> Rows:
        data: dict[Key, Data] = {}
        for key in dict.fromkeys(key for expression in expressions for key in expression.variables):
            if isinstance(key, Lag):
                value = self._rows(frame, [key.expression]).evaluate(
                    key.expression, copy.deepcopy(self.states[key.expression])
                )
                data[key] = lagged(as_data(value, key), earlier_rows(frame, self.panel, key.waves))
            else:
                data[key] = read_again(frame, key, self.variables[key])
        absent = absent_rows(data.values())
        return Rows(self.variables, data, frame.n_rows, None if absent is None else ~absent)


def as_data(value: Value, key: Lag) -> Data:
    """The argument of a lag, as a variable."""
    numbers = as_numbers(value)
    if numbers is None and not isinstance(value, Categories):
        raise ValueError(f"lag in formula takes one column, and {key.expression.name} has several")
    return value.labels if numbers is None else numbers  # type: ignore[union-attr]


def sum_offsets(expressions: Iterable[Expression], values: Iterable[Value]) -> Floats | None:
    total = None
    for expression, value in zip(expressions, values, strict=True):
        numbers = as_numbers(value)
        if numbers is None:
            raise ValueError(f"{expression.name} in formula must be one column of numbers")
        total = numbers if total is None else total + numbers
    return total


def _numbers_instead(value: Categories, where: str) -> Value:
    numbers = as_numbers(value)
    if numbers is None and value.labels.in_use().any():
        raise ValueError(f"{where} gave numbers in the fit, and gives labels here")
    return Numbers((np.full(len(value.labels.compact), np.nan) if numbers is None else numbers,))


def _labels_instead(value: Value, factor: Factor, where: str) -> Value:
    numbers = as_numbers(value)
    if numbers is None or not np.isnan(numbers).all():
        raise ValueError(f"{where} gave labels in the fit, and gives numbers here")
    return Categories(Labels(np.full(len(numbers), -1, np.int32), factor.levels))
