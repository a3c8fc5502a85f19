"""Expressions evaluated on the rows of a frame, as numbers or as labels."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._core.partition import PARTITION
from ..._core.types import Flags, Floats
from ..columns import as_column, holds_booleans, holds_numbers
from ..labels import Labels, as_labels, find_labels, read_levels
from .expressions import Expression, State
from .functions import Declared
from .variables import Data, Key, Variable, absent_rows, as_series, either

BOOLEANS = pd.Index([False, True])


class Numbers(NamedTuple):
    columns: tuple[Floats, ...]
    #: What tells the columns apart in their names; None for a single column that goes by the expression's.
    fields: tuple[Any, ...] | None = None
    #: Where the columns sum to 1, as a whole spline basis does: the one to leave out beside an intercept.
    redundant: int | None = None


class Categories(NamedTuple):
    labels: Labels
    declared: Declared = Declared(None)
    #: They are False and True, and were not declared to be labels.
    boolean: bool = False


Value = Numbers | Categories


@dataclass
class Rows:
    """The variables of a formula in all rows of a frame, of which expressions see the `complete` ones."""

    variables: Mapping[Key, Variable]
    data: Mapping[Key, Data]
    n_rows: int
    complete: Flags | None = None  # None if all are

    def __post_init__(self) -> None:
        self._series: dict[Key, pd.Series] = {}

    def evaluate(self, expression: Expression, state: State, active: Flags | None = None) -> Value:
        """The value in all rows, missing where there is none. Transforms learn from the `active` rows."""
        if (key := expression.column) is not None:
            return self._plain(key)
        where = f"the term {expression.name} of formula"
        if (key := expression.declares) is not None and isinstance(labels := self.data[key], Labels):
            return _declared(labels, expression.evaluate({key: None}, state)[0], where)
        for key in expression.variables:
            if key not in self._series:
                self._series[key] = as_series(self.variables[key], self.data[key], self.complete)
        if active is not None and self.complete is not None:
            active = active[self.complete]
        made, lost = expression.evaluate(self._series, state, active)
        return self._read(made, lost, where)

    def _plain(self, key: Key) -> Value:
        variable, data = self.variables[key], self.data[key]
        if not isinstance(data, Labels):
            return booleans(data) if variable.kind == "boolean" else Numbers((data,))
        if not variable.numeric:
            return Categories(data)
        numbers = np.append(data.levels.to_numpy(np.float64), np.nan)[data.compact]
        return booleans(numbers) if data.levels.dtype == bool else Numbers((numbers,))

    def _read(self, made: Any, lost: Flags, where: str) -> Value:
        metadata = getattr(made, "__formulaic_metadata__", None)
        made = getattr(made, "__wrapped__", made)
        if isinstance(made, Declared):
            return _declared(self._labels(getattr(made.values, "__wrapped__", made.values), lost, where), made, where)
        if isinstance(made, np.ndarray) and made.ndim == 2:
            made = dict(zip(getattr(metadata, "column_names", None) or range(made.shape[1]), made.T, strict=True))
        if isinstance(made, dict | pd.DataFrame):
            fields = tuple(field for field in made if not str(field).startswith("__"))
            spans = metadata is not None and metadata.spans_intercept
            columns = tuple(self._spread(np.asarray(made[field], np.float64), lost, np.nan, where) for field in fields)
            return Numbers(columns, fields, fields.index(metadata.drop_field) if spans else None)  # type: ignore[union-attr]
        if np.ndim(made) == 0:
            made = np.full(self.n_rows if self.complete is None else np.count_nonzero(self.complete), made)
        column = as_column(made, where)
        if not holds_numbers(column):
            return Categories(self._labels(column, lost, where))
        numbers = self._spread(pd.Series(column).to_numpy(np.float64, na_value=np.nan), lost, np.nan, where)
        return booleans(numbers) if holds_booleans(column) else Numbers((numbers,))

    def _labels(self, values: Any, lost: Flags, where: str) -> Labels:
        labels = as_labels(values, where)
        return Labels(
            self._spread(labels.compact, lost, -1, where), labels.lazy_levels, labels.categorical, labels.ordered
        )

    def _spread(self, values: np.ndarray, lost: Flags, missing: float, where: str) -> np.ndarray:
        size = self.n_rows if self.complete is None else np.count_nonzero(self.complete)
        if values.shape != (size,):
            raise ValueError(f"{where} must give a value for each of the {size} rows, not the shape {values.shape}")
        whole = np.full(self.n_rows, missing, values.dtype)
        whole[slice(None) if self.complete is None else self.complete] = np.where(lost, missing, values)
        return whole


def without_value(values: Iterable[Value]) -> Flags | None:
    absent = None
    for value in values:
        absent = either(absent, absent_rows(value.columns if isinstance(value, Numbers) else [value.labels]))
    return absent


def as_numbers(value: Value) -> Floats | None:
    """One column of numbers, if the value is that or a Boolean."""
    if isinstance(value, Numbers):
        return value.columns[0] if len(value.columns) == 1 else None
    return np.array([0.0, 1.0, np.nan])[value.labels.compact] if value.boolean else None


def booleans(numbers: Floats) -> Categories:
    codes = np.where(np.isnan(numbers), np.int32(-1), numbers != 0).astype(np.int32, copy=False)
    return Categories(Labels(codes, BOOLEANS, True, True), boolean=True)


def _declared(labels: Labels, declared: Declared, where: str) -> Categories:
    if declared.levels is not None:  # a label outside them has no level
        levels = read_levels(declared.levels, where)
        positions = find_labels(levels, labels.levels)
        if (positions < 0).all() and labels.in_use().any() and PARTITION.get() is None:
            raise ValueError(f"{where} lists none of the labels in the data, such as {labels.levels[:3].tolist()}")
        labels = labels.recoded(positions, levels)
    return Categories(labels, declared)
