"""The one reader of tables: arrays, `Tables`, frames, and lists or dicts of them in; a `TableBatch` out."""

import math
from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_integer
from .._core.keys import Units
from .._core.types import Index, Shape, TablesLike, per_fit
from .arrays import as_floats, flatten_batch
from .tables_batch import TableBatch as TableBatch
from .tables_container import Scale, Tables

#: What makes a table INVALID, for `Batch.finish`.
INVALID_COUNTS = "tables holds a negative, infinite or NaN count"


def as_tables(
    tables: TablesLike,
    ndim: int | None = 2,
    *,
    argument: str = "tables",
    fixed: bool = False,
    subjects: bool = False,
    two_by_two: bool = False,
) -> TableBatch:
    """Read tables of `ndim` axes; None takes all axes as one table. Labelled tables bring their own number of axes.

    Parameters
    ----------
    fixed
        The estimator knows no other number than `ndim`, so labelled tables lend it their last batch axes (such as
        strata), or are refused.
    subjects
        A frame has a row of counts per subject, whose label does not matter.
    two_by_two
        Only 2 x 2 tables will do, so a list of them whose labels differ is paired by position, with a warning.
    """
    if ndim is not None:
        check_integer(ndim, "ndim", 1, 30)
    if not isinstance(tables, np.ndarray) and isinstance(tables, Iterator | ValuesView):
        tables = list(tables)
    if not has_labels(tables):
        counts = as_floats(tables, argument, ndim or 1)
        ndim = ndim or counts.ndim
        batch = Batch(counts.shape[: counts.ndim - ndim])
        return _checked(TableBatch(batch, flatten_batch(counts, ndim), argument=argument))
    from .tables_stack import Reading, read_labelled

    own_axes = min(ndim or 2, 2) if fixed else ndim or 2
    found, scales = read_labelled(tables, Reading(argument, own_axes, ndim or 2, subjects, two_by_two))
    if not fixed and not isinstance(tables, Tables | Mapping) and found.batch_shape and (ndim or 0) > found.ndim:
        fixed = True  # a list of frames with `ndim` is read as the array of them is
    return _checked(_lend(found, scales, ndim if fixed and ndim else found.ndim, argument))


def has_labels(tables: object) -> bool:
    """Whether this is more than an array. It loads no library to tell."""
    if isinstance(tables, np.ndarray):
        return False
    if isinstance(tables, list | tuple):
        kinds = set(map(type, tables))
        if kinds <= {list, tuple}:
            return bool(tables) and has_labels(tables[0])
        return any(map(_is_labelled_type, kinds))
    return _is_labelled_type(type(tables))


def _is_labelled_type(kind: type) -> bool:
    if issubclass(kind, Tables | Mapping) or hasattr(kind, "columns"):
        return True
    return any(base.__name__ == "Series" and base.__module__.startswith("pandas") for base in kind.__mro__)


def _lend(tables: Tables, scales: tuple[Scale, ...], ndim: int, argument: str) -> TableBatch:
    """Fits of `ndim` axes, of which the tables' last batch axes are the first."""
    counts = as_floats(tables.counts, argument, tables.ndim)
    if not tables.ndim <= ndim <= counts.ndim:
        raise ValueError(f"{argument} must have {ndim} axes per fit, but holds {tables.ndim}-way tables {counts.shape}")
    batch, levels, units = Batch.of(tables), tables.levels, ()
    if ndim > tables.ndim:
        batch, strata, units = split_batch(batch, counts.ndim - ndim)
        levels, scales = (*strata, *levels), (Scale(True),) * len(strata) + scales
    counts = flatten_batch(counts, ndim)
    exclude = (
        None if tables.exclude is None else np.broadcast_to(tables.exclude, (1, *counts.shape[1:])).astype(bool, "C")
    )
    return TableBatch(batch, counts, levels, exclude, scales, units, argument)


def split_batch(whole: Batch, n_kept: int) -> tuple[Batch, list[Index], Any]:
    """The batch of the first `n_kept` axes, and the labels and units of the others."""
    import pandas as pd

    from .tables_units import crossed_units, units_by_axis

    shape: Shape = whole.shape[:n_kept]
    size, n_axes = math.prod(shape), len(whole.shape)
    labelled = units_by_axis(whole.units, n_axes, whole.keys is not None)
    strata: list[Index] = [pd.RangeIndex(n) for n in whole.shape[n_kept:]]
    units: list[Units | None] = [None] * len(strata)

    def up_to(own: Units, axis: int, lengths: Shape) -> Units:
        """Codes do not vary along the axes after their own, but for the padding."""
        codes = own.codes.max(tuple(range(axis + 1, n_axes)), initial=-1)
        return Units(codes=per_fit(codes.reshape(lengths)), labels=own.labels)

    for axis, own in labelled.items():
        if axis >= n_kept:
            units[axis - n_kept] = up_to(own, axis, (size, *whole.shape[n_kept : axis + 1]))
    if not shape and whole.keys is not None:
        strata[0] = whole.keys.to_flat_index()
        units[0] = Units(codes=per_fit(np.arange(len(whole.keys))[np.newaxis]), labels=whole.keys)
    outer = [up_to(own, n_kept - 1, shape) for axis, own in labelled.items() if axis < n_kept]
    assert whole.n_dropped is not None
    batch = Batch(
        shape,
        whole.keys if shape else None,
        n_unkeyed=whole.n_unkeyed,
        n_dropped=whole.n_dropped.reshape(size, math.prod(whole.shape[n_kept:])).sum(axis=1),
        units=crossed_units(outer) if outer else None,
    )
    return batch, strata, tuple(units)


def _checked(tables: TableBatch) -> TableBatch:
    if 0 in tables.shape:
        cause = "" if tables.levels is None else ": it was made from no rows, or from none with all their labels"
        raise ValueError(
            f"{tables.argument} must have at least one category per axis, not the shape {tables.shape}{cause}"
        )
    return tables
