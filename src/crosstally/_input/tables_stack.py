"""Labelled tables in any form: one of them, or a list or a dict that is a batch on the union of their labels."""

import dataclasses
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._core.keys import Units
from .._core.status import warn
from .._core.types import Flags
from .alignment import sample
from .arrays import as_floats
from .frames import is_frame
from .labels import find_labels
from .levels import plain_index
from .tables_axes import axis_order, is_unlabelled, spread, unite_axes
from .tables_checks import check_totals
from .tables_container import Scale, Tables, check_cells
from .tables_frames import Labelled, from_frame, from_series


@dataclasses.dataclass(frozen=True)
class Reading:
    """What the caller expects of its tables."""

    argument: str
    #: The axes of a table that has no labels to tell.
    ndim: int = 2
    #: Those that a fit needs, which the levels of a frame's rows may supply.
    fit_ndim: int = 2
    subjects: bool = False
    two_by_two: bool = False


def read_labelled(tables: Any, reading: Reading) -> Labelled:
    """An array in a list or a dict has pandas' default labels, which are none."""
    if isinstance(tables, Tables):
        return Labelled.of(tables)
    if isinstance(tables, Mapping) and tables and all(isinstance(count, Real) for count in tables.values()):
        counts = pd.Series(list(tables.values()), pd.Index(list(tables)))
        return from_series(counts, reading.argument, flat=counts.index.nlevels == 1)
    if isinstance(tables, pd.Series):
        return from_series(tables, reading.argument, flat=reading.ndim == 1)
    if isinstance(tables, Mapping) and (reading.ndim == 1 or not all(map(_is_column, tables.values()))):
        return _stack(list(tables.values()), pd.Index(list(tables)), reading)
    if is_frame(tables):
        return from_frame(tables, reading.argument, subjects=reading.subjects, ndim=reading.fit_ndim)
    if isinstance(tables, list | tuple) and any(map(_holds_labels, tables)):
        if reading.ndim > 1 and all(map(_is_column, tables)):
            return _as_rows(_stack(tables, None, dataclasses.replace(reading, ndim=1)))
        return _stack(tables, None, reading)
    counts = as_floats(tables, reading.argument, reading.ndim)
    return Labelled.of(Tables(counts=counts, levels=tuple(map(pd.RangeIndex, counts.shape[-reading.ndim :]))))


def _holds_labels(item: object) -> bool:
    if isinstance(item, list | tuple):
        return any(map(_holds_labels, item))
    return isinstance(item, Tables | pd.Series) or is_frame(item)


def _is_column(item: Any) -> bool:
    if isinstance(item, pd.Series):
        return item.index.nlevels == 1
    if isinstance(item, Mapping):
        return all(np.ndim(value) == 0 and not _holds_labels(value) for value in item.values())
    if isinstance(item, list | tuple):
        return not item or (np.ndim(item[0]) == 0 and not _holds_labels(item[0]))
    return not _holds_labels(item) and getattr(item, "ndim", 1) <= 1


def _as_rows(found: Labelled) -> Labelled:
    """A list of Series as the rows of one table."""
    rows = found.tables
    levels = (pd.RangeIndex(len(rows)), *rows.levels)
    return Labelled(
        Tables(counts=rows.counts, levels=levels, n_dropped=rows.n_dropped.sum()), (Scale(True), *found.scales)
    )


def _stack(items: Sequence[Any], keys: pd.Index | None, reading: Reading) -> Labelled:
    argument = reading.argument
    if not items:
        raise ValueError(f"{argument} holds no table")
    names = range(len(items)) if keys is None else keys.tolist()
    parts = _read_each(items, [f"{argument}[{name!r}]" for name in names], reading)
    if len({(part.tables.ndim, len(part.tables.batch_shape), part.tables.batch_shape[1:]) for part in parts}) > 1:
        shapes = list(dict.fromkeys(part.tables.counts.shape for part in parts))
        raise ValueError(f"{argument} must hold tables with the same axes, but has the shapes {shapes[:4]}")
    axis_names = [axis.name for axis in parts[0].tables.levels]
    parts = [_transposed(part, axis_names) for part in parts]
    united = [_unite(parts, axis, reading) for axis in range(len(axis_names))]
    own_axes = list(zip(*(axes for axes, _, _ in united), strict=True))
    levels = tuple(labels.rename(name) for (_, labels, _), name in zip(united, axis_names, strict=True))
    scales = tuple(scale for _, _, scale in united)

    tables = [part.tables for part in parts]
    shape = (len(tables), *max(table.batch_shape for table in tables))
    check_cells(int(np.prod(shape)), tuple(map(len, levels)), argument)
    counts, n_dropped = np.zeros((*shape, *map(len, levels))), np.zeros(shape, np.int64)
    for i, (table, axes) in enumerate(zip(tables, own_axes, strict=True)):
        place: Any = (i, *map(slice, table.batch_shape))
        counts[place], n_dropped[place] = spread(table.counts, axes, levels), table.n_dropped
    stacked = Tables(
        counts=counts,
        levels=levels,
        exclude=_common_exclude(tables, own_axes, levels, argument),
        ordered=tuple(scale.ordered for scale in scales),
        keys=keys,
        n_dropped=n_dropped,  # type: ignore[arg-type]
        n_unkeyed=sum(table.n_unkeyed for table in tables),
        _units=_inner_units(tables, keys is not None, argument) if len(shape) == 2 else None,
    )
    return Labelled(stacked, scales)


def _read_each(items: Sequence[Any], arguments: list[str], reading: Reading) -> list[Labelled]:
    """Thousands of crosstabs share a few sets of labels, and each set is read once."""
    parts: list[Labelled] = []
    known: dict[Any, Labelled] = {}
    for item, argument in zip(items, arguments, strict=True):
        labels = _labels_of_frame(item)
        if labels in known and (counts := item.to_numpy()).dtype.kind in "iuf":
            like, counts = known[labels], counts.astype(np.float64)
            check_totals(counts, item.index, item.columns, argument)
            parts.append(Labelled(Tables(counts=counts, levels=like.tables.levels), like.scales))
            continue
        parts.append(read_labelled(item, dataclasses.replace(reading, argument=argument, fit_ndim=reading.ndim)))
        if labels is not None and parts[-1].tables.counts.shape == item.shape:
            known[labels] = parts[-1]
    return parts


def _labels_of_frame(item: object) -> tuple[Any, ...] | None:
    if not isinstance(item, pd.DataFrame):
        return None
    return tuple((type(axis), axis.dtype, tuple(axis.names), tuple(axis.tolist())) for axis in item.axes)


def _transposed(part: Labelled, names: list[Any]) -> Labelled:
    """A table with its axes in the order of `names`, where it has those."""
    table = part.tables
    order = axis_order([axis.name for axis in table.levels], names)
    if order == sorted(order):
        return part
    n_batch = len(table.batch_shape)
    turned = dataclasses.replace(
        table,
        counts=table.counts.transpose(*range(n_batch), *np.add(order, n_batch)),
        levels=tuple(table.levels[i] for i in order),
        exclude=None if table.exclude is None else table.exclude.transpose(order),
    )
    return Labelled(turned, tuple(part.scales[i] for i in order))


def _unite(parts: list[Labelled], axis: int, reading: Reading) -> tuple[list[pd.Index], pd.Index, Scale]:
    """One axis: each table's labels, their union, and its scale. Where positions decide, all get the same labels."""
    argument, own = reading.argument, [part.tables.levels[axis] for part in parts]
    labelled = [i for i, labels in enumerate(own) if not is_unlabelled(labels)]
    if not labelled:
        lengths = sorted({len(labels) for labels in own})
        if len(lengths) > 1 and not (reading.subjects and axis == 0):
            raise ValueError(f"{argument} has no labels on axis {axis}, whose lengths differ: {lengths}")
        return own, pd.RangeIndex(lengths[-1]), Scale(True)
    scales = [parts[i].scales[axis] for i in labelled]
    labels, scale = unite_axes([own[i] for i in labelled], scales, argument, keep_order=True)
    if reading.two_by_two and len(labels) > 2 and all(len(pair) == 2 for pair in own):
        warn(
            f"the 2 x 2 tables of {argument} have different labels on axis {axis} ({sample(labels)}), so positions "
            "decide there; give them the same labels"
        )
        return [pd.RangeIndex(2)] * len(own), pd.RangeIndex(2), Scale(True)
    for i, default in enumerate(own):
        if i not in labelled and (find_labels(labels, default) < 0).any():
            if len(default) != len(labels):
                raise ValueError(
                    f"{argument} mixes the labels {sample(labels)} with a table that has {len(default)} unlabelled "
                    f"entries on axis {axis}; label them all"
                )
            own[i] = labels
    return own, labels, scale


def _common_exclude(
    tables: list[Tables], own_axes: list[tuple[pd.Index, ...]], levels: tuple[pd.Index, ...], argument: str
) -> Flags | None:
    if all(table.exclude is None for table in tables):
        return None
    excluded, included = (np.zeros(tuple(map(len, levels)), bool) for _ in range(2))
    for table, axes in zip(tables, own_axes, strict=True):
        mask = np.zeros(tuple(map(len, axes)), bool) if table.exclude is None else table.exclude
        excluded |= spread(mask, axes, levels)
        included |= spread(~mask, axes, levels)
    if (excluded & included).any():
        raise ValueError(f"{argument} holds Tables that exclude different cells; fit them in calls of their own")
    return excluded


def _inner_units(tables: list[Tables], keyed: bool, argument: str) -> Units | None:
    """The keys of batches that were stacked, which now label the last batch axis."""
    lengths = [len(table) for table in tables]
    keys = [table.keys for table in tables if table.keys is not None]
    if len(keys) < len(tables):
        if len(set(lengths)) == 1:
            return None
        keys = [pd.RangeIndex(n) for n in lengths]
    flat = [plain_index(own) for own in keys]
    labels, _ = unite_axes(flat, [Scale(False)] * len(flat), argument, keep_order=True)
    codes = np.full((len(tables), max(lengths)), -1, np.int64)
    for row, own in zip(codes, flat, strict=True):
        row[: len(own)] = find_labels(labels, own)
    if keyed and keys[0].nlevels > 1:  # without a key, each level would be taken for an axis of its own
        return Units(codes=codes, labels=pd.MultiIndex.from_tuples(labels.tolist(), names=keys[0].names))  # type: ignore[arg-type]
    return Units(codes=codes, labels=labels.rename(keys[0].name))  # type: ignore[arg-type]
