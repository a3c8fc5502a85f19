"""Labels as codes into sorted levels."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.partition import PARTITION
from .._core.status import warn
from .._core.types import Indices
from .._kernels import grouping
from .arrays import as_array


@dataclass(frozen=True)
class Labels:
    """`codes` index `levels`, and -1 is missing. They may be the caller's own array: never write to them."""

    codes: Indices
    levels: pd.Index
    #: The levels are in a categorical's own order, and may include unused ones.
    categorical: bool = False
    #: Their order means something: they are numbers, dates, or an ordered categorical.
    ordered: bool = False

    def without_unused(self) -> "Labels":
        if not self.categorical:
            return self
        used = np.bincount(self.codes.ravel() + 1, minlength=len(self.levels) + 1)[1:] > 0
        return self if used.all() else self._recoded(np.cumsum(used) - 1, self.levels[used], self.ordered)

    def on_levels(self, levels: Any, argument: str) -> "Labels":
        """Recode to the `levels` that the user gave, in their order. A value outside them is an error."""
        if isinstance(levels, str | set | frozenset) or not np.iterable(levels):
            raise TypeError(f"levels must be a list of labels, not {levels!r}")
        index = plain_index(list(levels)).rename(self.levels.name)
        if not index.is_unique or index.hasnans:
            raise ValueError(f"levels for {argument} must be distinct and not missing")
        present = self.without_unused()
        positions = find_labels(index, present.levels)
        if (positions < 0).any():
            raise ValueError(f"{argument} holds {present.levels[positions < 0].tolist()[0]!r}, which is not in levels")
        return present._recoded(positions, index, True)

    def _recoded(self, positions: np.ndarray, levels: pd.Index, ordered: bool) -> "Labels":
        return Labels(np.append(positions, -1).astype(np.int64)[self.codes], levels, True, ordered)


def as_labels(values: Any, argument: str) -> Labels:
    """Code labels of any shape. None, NaN, NaT, NA and masked entries are missing."""
    if type(values).__module__.partition(".")[0] in ("polars", "pyarrow", "narwhals"):
        values = foreign_column(values) if len(getattr(values, "shape", (0,))) == 1 else np.asarray(values)
    if isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray):
        return _code(_plain_column(values), argument)
    array = as_array(values, argument)
    if array.dtype.kind in "US" and not isinstance(values, np.ndarray):
        array = np.array(values, dtype=object)  # or a NaN among strings would become "nan"
    if isinstance(values, np.ma.MaskedArray):
        array = np.where(np.ma.getmaskarray(values), None, array)  # type: ignore[call-overload]
    flat = _code(array.ravel(), argument)
    return Labels(flat.codes.reshape(array.shape), flat.levels, flat.categorical, flat.ordered)


def batch_labels(labels: Labels, *, keep_unused: bool = True) -> Labels:
    """Labels whose levels shape a result, on the levels of the whole batch also where the call sees part of it."""
    own = labels if keep_unused else labels.without_unused()
    partition = PARTITION.get()
    if partition is None:
        return own
    levels = partition.whole_levels(own.levels, labels.levels if labels.categorical else None).rename(own.levels.name)
    return Labels(np.append(find_labels(levels, own.levels), -1)[own.codes], levels, own.categorical, own.ordered)


def plain_index(values: Any) -> pd.Index:
    """An Index with the dtype that the same labels would have in a plain pandas column."""
    index = pd.Index(values, tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype != object:
        return index
    return pd.Index(index.tolist(), tupleize_cols=False, name=index.name)


def find_labels(index: pd.Index, labels: pd.Index) -> np.ndarray:
    """The position of each label in `index`, or -1. True and False are found as 1 and 0."""
    if (index.dtype == bool) != (labels.dtype == bool):
        index, labels = (side.astype(np.int64) if side.dtype == bool else side for side in (index, labels))
    return index.get_indexer(labels)


def rank_integers(values: Indices) -> tuple[Indices, Indices]:
    """The code of each value, and the sorted distinct values."""
    if ranked := grouping.rank_integers(values):
        return ranked
    codes, distinct = pd.factorize(values, sort=True)
    return codes.astype(np.int64, copy=False), distinct


def foreign_column(column: Any) -> pd.Series:
    """A Polars or Arrow column as a pandas one. Polars needs no Arrow for it."""
    import narwhals as nw

    if type(column).__module__.startswith("pyarrow") and not hasattr(column, "chunks"):
        import pyarrow

        column = pyarrow.chunked_array([column])
    series = nw.from_native(column, series_only=True)
    native = series.to_native()
    if not series.implementation.is_polars():
        if series.implementation.is_pyarrow() and series.dtype.is_integer() and native.null_count:
            return pd.Series(pd.arrays.ArrowExtensionArray(native))
        return series.to_pandas() if series.dtype != nw.Categorical else native.to_pandas()
    import polars as pl

    if native.dtype in (pl.String, pl.Categorical, pl.Enum):
        own_order = native.dtype == pl.Enum
        if not own_order:
            native = native.cast(pl.String)
            native = native.cast(pl.Enum(native.drop_nulls().unique().sort()))
        codes = native.to_physical().cast(pl.Int64).fill_null(-1).to_numpy()
        coded = pd.Series(pd.Categorical.from_codes(codes, native.dtype.categories.to_list(), ordered=own_order))
        coded.attrs["text"] = not own_order
        return coded
    if native.dtype.is_integer() and native.null_count():
        return pd.Series(pd.arrays.IntegerArray(native.fill_null(0).to_numpy(), native.is_null().to_numpy()))
    if getattr(native.dtype, "time_zone", None):
        return pd.Series(native.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(native.dtype.time_zone)
    return pd.Series(native.to_numpy(), copy=False)


def _plain_column(values: Any) -> Any:
    """A NumPy array where that loses nothing, or else an extension array."""
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    array = getattr(values, "array", values)
    if isinstance(array.dtype, pd.ArrowDtype) and str(array.dtype).startswith("dictionary"):
        return array.__arrow_array__().to_pandas().array
    if getattr(values, "attrs", {}).get("text"):
        return _Text(array.codes, array.categories)
    return array


@dataclass(frozen=True)
class _Text:
    """Strings that their own library has already coded, in sorted order."""

    codes: np.ndarray
    categories: pd.Index


def _code(values: Any, argument: str) -> Labels:
    if isinstance(values, pd.Categorical | _Text):
        codes, levels = values.codes.astype(np.int64), plain_index(values.categories)
    elif isinstance(values, np.ndarray) and values.dtype.kind in "iu" and values.dtype != np.uint64:
        codes, distinct = rank_integers(np.require(values, np.int64, ("C", "A")))
        levels = pd.Index(distinct)
    else:
        codes, levels = _factorize(values, argument)
    _warn_of_lookalikes(levels, argument)
    categorical = isinstance(values, pd.Categorical)
    natural = levels.dtype.kind in "biufmM" or levels.inferred_type in ("date", "time", "decimal", "period")
    return Labels(codes, levels, categorical, natural or (categorical and bool(values.ordered)))


def _factorize(values: Any, argument: str) -> tuple[Indices, pd.Index]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        values = values.astype(np.float64, copy=False)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise TypeError(f"{argument} must hold labels such as strings, numbers or dates: {error}") from None
    levels = plain_index(distinct)
    try:
        order = levels.argsort()
    except TypeError:
        kinds = {type(label).__name__: label for label in levels}
        raise TypeError(f"{argument} mixes labels that cannot be sorted, such as {list(kinds.values())}") from None
    order = order[~levels[order].isna()]  # Arrow keeps NaN apart from null
    rank = np.full(len(levels) + 1, -1, np.int64)
    rank[order] = np.arange(len(order))
    return rank[codes], levels[order]


def _warn_of_lookalikes(levels: pd.Index, argument: str) -> None:
    if len(levels) < 2 or levels.inferred_type != "string":
        return
    folded = levels.str.strip().str.lower()
    if not folded.is_unique:
        alike = levels[folded == folded[folded.duplicated()][0]].tolist()
        warn(f"{argument} has labels that differ only in case or outer spaces, such as {alike}; they are kept apart")
