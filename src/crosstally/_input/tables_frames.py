"""One labelled table, from a frame of counts or a Series of them."""

import re
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.types import Floats, per_fit
from .alignment import is_default
from .arrays import as_floats
from .columns import as_column, holds_numbers
from .frames import Frame
from .labels import Labels, as_labels
from .tables_axes import read_axis, spelled_values
from .tables_checks import check_counts, check_totals, tabulate_call
from .tables_container import Scale, Tables, check_cells

#: A heading that is more likely a category beside numbered ones than the name of a variable.
_CATEGORY = re.compile(r"\s*[-+.\d<>=].*|true|false|no|none|never|zero|other|missing|null", re.IGNORECASE | re.ASCII)
_ID = re.compile(r"|Unnamed: 0|index|(.*[_ .])?id", re.IGNORECASE)


class Labelled(NamedTuple):
    """Tables, with what their source said about the order of each axis."""

    tables: Tables
    scales: tuple[Scale, ...]

    @staticmethod
    def of(tables: Tables) -> "Labelled":
        return Labelled(tables, tuple(map(Scale, tables.ordered or (True,) * tables.ndim)))


def from_frame(data: Any, argument: str, *, subjects: bool = False, ndim: int = 2) -> Labelled:
    """A crosstab of any library. With `subjects` a row is one subject, whose label does not matter.

    The levels of its rows become axes of their own if that gives the table `ndim`.
    """
    counts, rows, columns = split_frame(data, argument)
    check_totals(counts, rows, columns, argument)
    if subjects:
        rows = pd.RangeIndex(len(rows))
    else:
        check_counts(counts, rows, columns, argument)
    axes = [read_axis(rows, argument), read_axis(columns, argument, screened=columns.equals(rows))]
    levels, scales, kept = zip(*axes, strict=True)
    table, n_dropped = counts, 0
    if not all(mask.all() for mask in kept):
        table, n_dropped = counts[np.ix_(*kept)], _n_rows(counts[~np.outer(*kept)])
        check_totals(table, levels[0], levels[1], argument)
    if rows.nlevels + 1 == ndim > 2:
        table, outer = _unfolded(table, rows[kept[0]], argument, own_order=not rows.is_monotonic_increasing)
        levels = (*(axis.levels for axis in outer), levels[1])
        scales = (*(Scale(axis.ordered) for axis in outer), scales[1])
    return _labelled(table, levels, scales, n_dropped)


def from_series(series: pd.Series, argument: str, *, flat: bool = False) -> Labelled:
    """Counts by label. Each level of a MultiIndex is an axis, unless `flat`, and a cell with no entry is empty."""
    index = series.index
    numbered = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
    if not flat and (numbered or not holds_numbers(as_column(series, argument))):
        raise TypeError(
            f"{argument} must be a table of counts, not one column; count the rows of its frame first, with "
            f"{tabulate_call([series.name])}"
        )
    counts = as_floats(series.to_numpy(), argument)
    if flat or index.nlevels == 1:
        labels, scale, kept = read_axis(index, argument)
        return _labelled(counts[kept], (labels,), (scale,), _n_rows(counts[~kept]))
    if not index.is_unique:
        raise ValueError(f"{argument} has the label {index[index.duplicated()].tolist()[0]!r} twice")
    table, axes = _unfolded(counts, index, argument)
    dropped = np.logical_or.reduce([axis.codes < 0 for axis in axes])
    scales = tuple(Scale(axis.ordered) for axis in axes)
    return _labelled(table, tuple(axis.levels for axis in axes), scales, _n_rows(counts[dropped]))


def _unfolded(counts: Floats, index: pd.Index, argument: str, own_order: bool = False) -> tuple[Floats, list[Labels]]:
    """`counts` with an axis for each level of `index` in place of its first.

    The labels are sorted, or with `own_order` stand as they come.
    """
    parts = [index.get_level_values(i) for i in range(index.nlevels)]
    axes = [as_labels(x, argument, levels=x.unique() if own_order else None).named(x.name) for x in parts]
    shape = (*(axis.n_levels for axis in axes), *counts.shape[1:])
    check_cells(1, shape, argument)
    kept = np.logical_and.reduce([axis.codes >= 0 for axis in axes])
    table = np.zeros(shape)
    table[tuple(axis.codes[kept] for axis in axes)] = counts[kept]
    return table, axes


def split_frame(data: Any, argument: str) -> tuple[Floats, pd.Index, pd.Index]:
    """The numbers of a frame, with the labels of its rows and of its columns.

    A frame with no index of its own, as from Polars or a file, keeps its rows' labels in columns.
    """
    if isinstance(data, Mapping) and any(_has_own_index(column) for column in data.values()):
        data = _aligned_columns(data)
    is_pandas = isinstance(data, pd.DataFrame)
    indexed = is_pandas and not is_default(data.index)
    if (
        is_pandas
        and all(dtype.kind in "iuf" for dtype in data.dtypes)
        and (indexed or not _starts_with_labels(data.columns))
    ):
        return as_floats(data.to_numpy(), argument), data.index, data.columns
    frame = Frame(data)
    if not frame.n_rows:
        raise ValueError(f"{argument} has no rows")
    names = data.columns if is_pandas else pd.Index(frame.columns, tupleize_cols=False)
    values = [frame.values(name, argument) for name in frame.columns]
    is_label = np.array([not holds_numbers(column) and not _is_all_missing(column) for column in values], bool)
    if not indexed and _starts_with_labels(names):
        is_label[0] = True
    label_names, columns = names[is_label].tolist(), names[~is_label]
    rows = data.index if indexed else pd.RangeIndex(frame.n_rows)
    if label_names and len(columns) > 1 and (not indexed or data.index.name is None):
        parts = [pd.Index(frame.series(name, argument), tupleize_cols=False) for name in label_names]
        rows = parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
        if _is_mostly_numbers(parts[0]):
            frame.numbers(label_names[0], argument)  # which names the entry that is no number
        if not rows.is_unique:
            _refuse_rows(frame, label_names, columns.tolist(), argument)
    elif label_names:
        if indexed and data.columns.name is not None:  # a crosstab all the same
            frame.numbers(label_names[0], argument)
        _refuse_rows(frame, label_names, columns.tolist(), argument)
    spelled = None if is_pandas else spelled_values(columns)  # other libraries can name a column only by text
    labels = columns if spelled is None or isinstance(data, Mapping) else spelled
    numbers = [frame.numbers(name, argument) for name in columns.tolist()]
    return np.column_stack(numbers) if numbers else np.empty((frame.n_rows, 0)), rows, labels


def _labelled(counts: Floats, levels: tuple[pd.Index, ...], scales: tuple[Scale, ...], n_dropped: int) -> Labelled:
    ordered = tuple(scale.ordered for scale in scales)
    return Labelled(Tables(counts=counts, levels=levels, ordered=ordered, n_dropped=per_fit(n_dropped)), scales)


def _n_rows(counts: Floats) -> int:
    """The rows that these counts stand for."""
    return round(min(counts[np.isfinite(counts) & (counts > 0)].sum(), 2.0**62))


def _has_own_index(column: object) -> bool:
    return isinstance(column, pd.Series) and column.index.dtype.kind not in "iu"


def _aligned_columns(data: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Columns of counts by label, as from `value_counts`. A label that one lacks has no count there."""
    indexes = [column.index for column in data.values() if isinstance(column, pd.Series)]
    rows = indexes[0].append(indexes[1:]).unique()
    return pd.DataFrame(
        {name: x.reindex(rows, fill_value=0) if isinstance(x, pd.Series) else x for name, x in data.items()}, index=rows
    )


def _starts_with_labels(names: pd.Index) -> bool:
    """Whether the headings show that a first column of numbers labels the rows.

    It is called an id, or it has a name while the others are headed by values of a variable, as after a pivot.
    """
    if len(names) < 3 or not isinstance(names[0], str) or _CATEGORY.fullmatch(names[0]):
        return False
    others = pd.Index(names[1:].tolist())
    return bool(_ID.fullmatch(names[0])) or others.dtype.kind in "biuf" or spelled_values(others) is not None


def _is_all_missing(column: Any) -> bool:
    return isinstance(column, np.ndarray) and bool(pd.isna(column).all())


def _is_mostly_numbers(labels: pd.Index) -> bool:
    """A column of counts that a reader left as text, for a thousands mark or a dash, is no column of labels."""
    if labels.inferred_type not in ("string", "mixed-integer", "mixed"):
        return False
    return bool(labels.astype(str).str.fullmatch(r"\s*(\d[\d,.]*|[-*.]|<\s*\d+)\s*").all()) and (
        spelled_values(labels) is None
    )


def _refuse_rows(frame: Frame, labels: list[Hashable], numbers: list[Hashable], argument: str) -> None:
    if len(numbers) > 1:
        advice = "give each row of counts a label of its own, or if a row is a subject, count them with"
        call = tabulate_call(frame.columns)
    else:
        advice = "count its rows first, with"
        counted = len(numbers) == 1 and len(labels) > 1
        call = tabulate_call(labels, numbers[0]) if counted else tabulate_call(frame.columns)
    shown = frame.series(labels[0], argument)[:1].tolist()[0]
    raise TypeError(
        f"{argument} must be a table of counts, but its column {labels[0]!r} holds "
        f"{'text' if isinstance(shown, str) else 'labels'} such as {shown!r}; {advice} {call}"
    )
