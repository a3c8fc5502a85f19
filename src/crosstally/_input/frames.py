"""Frame input: pandas, Polars and Arrow columns as numbers, labels and groups."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.checks import check_choice
from .._core.types import By, Floats, Missing
from .arrays import as_floats
from .groups import Groups, group_rows
from .labels import Labels, as_labels, foreign_column


def is_frame(data: Any) -> bool:
    return isinstance(data, pd.DataFrame | Mapping) or (hasattr(data, "columns") and hasattr(data, "schema"))


def column_list(columns: Any) -> list[Hashable]:
    """One column or several, as a list."""
    if columns is None:
        return []
    return list(columns) if isinstance(columns, list | tuple | pd.Index | np.ndarray) else [columns]


class Frame:
    """Reads the columns that a call uses. Names are looked up, never evaluated, and the index is ignored.

    A missing value comes out as NaN or code -1, for the kernel to drop and count, unless `missing` is "raise".
    """

    def __init__(self, data: Any, missing: Missing = "drop") -> None:
        self.refuse_missing = check_choice(missing, "missing", ("drop", "raise")) == "raise"
        if isinstance(data, Mapping):
            try:
                data = pd.DataFrame(dict(data))
            except ValueError as error:
                raise ValueError(f"data is not a set of columns of one length: {error}") from None
        if not isinstance(data, pd.DataFrame):
            import narwhals as nw

            try:
                data = nw.from_native(data, eager_only=True)
            except TypeError:
                raise TypeError(
                    f"data must be a pandas, Polars or Arrow frame held in memory, not {type(data).__name__}"
                ) from None
        self._data = data
        self.columns: list[Hashable] = list(data.columns)
        self.n_rows = len(data)

    def series(self, name: Any, argument: str) -> pd.Series:
        if not isinstance(name, Hashable):
            raise TypeError(f"with a frame, {argument} must name a column, not be a {type(name).__name__}")
        count = self.columns.count(name)
        if count != 1:
            fault = "stands more than once in data" if count else f"is not among the columns {self.columns[:30]}"
            raise ValueError(f"{argument} names {name!r}, which {fault}")
        if isinstance(self._data, pd.DataFrame):
            return self._data[name]
        return foreign_column(self._data.get_column(name))

    def numbers(self, name: Any, argument: str) -> Floats:
        """A column as doubles, which may be the frame's own memory."""
        column, where = self.series(name, argument), describe(name, argument)
        if isinstance(column.dtype, np.dtype):
            values = as_floats(column.to_numpy(), where)
        elif column.dtype.kind in "biuf":
            values = as_floats(column.to_numpy(np.float64, na_value=np.nan), where)
        else:
            values = _extension_numbers(column, where)
        if self.refuse_missing:
            refuse_missing(np.isnan(values), where)
        return values

    def labels(self, name: Any, argument: str) -> Labels:
        where = describe(name, argument)
        labels = as_labels(self.series(name, argument), where)
        if self.refuse_missing:
            refuse_missing(labels.codes < 0, where)
        return dataclasses.replace(labels, levels=labels.levels.rename(name))

    def groups(self, by: By) -> Groups:
        names = column_list(by)
        if any(names.count(name) > 1 for name in names if isinstance(name, Hashable)):
            raise ValueError(f"by names a column twice: {names}")
        return group_rows([self.labels(name, "by") for name in names], self.n_rows)


def describe(name: Any, argument: str) -> str:
    return f"column {name!r} ({argument})"


def refuse_missing(absent: np.ndarray, where: str) -> None:
    """The check behind ``missing="raise"``."""
    if absent.any():
        first = np.argwhere(absent)[0].tolist()
        place = f"row {first[0]}" if len(first) == 1 else f"position {tuple(first)}"
        raise ValueError(f"{where} has a missing value at {place}, and missing='raise'")


def _extension_numbers(column: pd.Series, where: str) -> Floats:
    if column.dtype.kind in "mM":
        raise TypeError(f"{where} must hold numbers, not {column.dtype} values")
    return as_floats(column.to_numpy(object), where)
