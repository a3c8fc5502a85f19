"""Tables as estimators take them: arrays, `Tables` or a pandas crosstab in; a checked, flat batch out."""

import dataclasses
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_integer
from .._core.types import Flags, Floats, Index, Shape
from .arrays import as_flags, as_floats, flatten_batch
from .tables_container import Tables, cell_axes

#: What makes a table INVALID, for `Batch.finish`.
INVALID_COUNTS = "tables holds a negative, infinite or NaN count"


@dataclass(frozen=True)
class TableBatch:
    batch: Batch
    #: ``(batch.size, *shape)``. It may be the caller's memory: never write to it, or keep it in a result.
    counts: Floats
    levels: tuple[Index, ...] | None = None
    #: Structural zeros: ``(1, *shape)`` for all tables, or one mask per table.
    exclude: Flags | None = None
    #: Whether the order of the labels means something; true of tables with no labels.
    ordered: bool = True
    #: The categories, in their order, of a crosstab whose axes are categoricals of one type.
    categories: Index | None = None

    @property
    def shape(self) -> Shape:
        return self.counts.shape[1:]

    @property
    def axes(self) -> dict[str, Any]:
        return cell_axes(self.levels, self.shape)

    def excluding(self, exclude: Any, argument: str = "exclude") -> "TableBatch":
        """Unite the structural zeros with "diagonal", a mask or None."""
        if exclude is None:
            return self
        mask = self.mask(exclude, argument)
        return dataclasses.replace(self, exclude=mask if self.exclude is None else mask | self.exclude)

    def mask(self, given: Any, argument: str) -> Flags:
        """The diagonal or a Boolean mask, with a leading axis of length 1 or one entry per table."""
        if isinstance(given, str):
            if given != "diagonal":
                raise ValueError(f"{argument} must be 'diagonal' or a Boolean mask, not {given!r}")
            mask = np.zeros((1, *self.shape), bool)
            mask[0][(np.arange(min(self.shape)),) * len(self.shape)] = True
            return mask
        mask = as_flags(given, argument)
        if self.levels is not None and len(self.shape) == 2 and isinstance(given, sys.modules["pandas"].DataFrame):
            return _mask_by_label(mask, given, self.levels, argument)
        if mask.shape == self.shape:
            return mask[np.newaxis]
        try:
            if mask.shape[-len(self.shape) :] != self.shape:
                raise ValueError
            full = np.broadcast_to(mask, self.batch.shape + self.shape)
        except ValueError:
            shapes = " or ".join(map(str, dict.fromkeys([self.shape, self.batch.shape + self.shape])))
            raise ValueError(f"{argument} must have the shape {shapes}, not {mask.shape}") from None
        return flatten_batch(np.ascontiguousarray(full), len(self.shape))

    def square(self, argument: str = "tables") -> "TableBatch":
        """The tables with the same categories on every axis: labelled ones on the union of their labels."""
        if self.levels is None:
            if len(set(self.shape)) > 1:
                raise ValueError(f"{argument} must be square, but one table has the shape {self.shape}")
            return self
        if all(axis.equals(self.levels[0]) for axis in self.levels[1:]):
            return self
        from .labels import as_labels, find_labels

        union = as_labels(np.array([x for axis in self.levels for x in axis.tolist()], dtype=object), argument)
        labels, ordered = union.levels, union.ordered
        if (scale := self._scale(self.levels)) is not None:
            labels, ordered = scale[find_labels(labels, scale) >= 0], self.ordered
        cells: Any = (slice(None), *np.ix_(*(find_labels(labels, axis) for axis in self.levels)))

        def spread(array: np.ndarray) -> np.ndarray:
            wider = np.zeros((len(array), *[len(labels)] * len(self.shape)), array.dtype)
            wider[cells] = array
            return wider

        levels = tuple(labels.rename(axis.name) for axis in self.levels)
        exclude = None if self.exclude is None else spread(self.exclude)
        return TableBatch(self.batch, spread(self.counts), levels, exclude, ordered)

    def _scale(self, axes: tuple[Index, ...]) -> Index | None:
        """The order that the user gave the labels: a categorical's, or that of an axis which the others follow."""
        from .labels import find_labels

        if self.categories is not None or not self.ordered:
            return self.categories
        widest = max(axes, key=len)
        follow = all((np.diff(find_labels(widest, axis), prepend=-1) > 0).all() for axis in axes)
        return widest if follow and widest.dtype.kind not in "biufmM" else None


def as_tables(tables: Any, ndim: int | None = 2, *, argument: str = "tables", fixed: bool = False) -> TableBatch:
    """Read tables of `ndim` axes; None takes all axes as one table.

    Labelled tables bring their own number of axes. If `fixed`, the estimator knows no other number
    than `ndim`, so they lend it their last batch axes (such as strata), or are refused.
    """
    if ndim is not None:
        check_integer(ndim, "ndim", 1, 30)
    pandas, categories = sys.modules.get("pandas"), None
    if pandas is not None and isinstance(tables, pandas.DataFrame):
        tables, categories = _from_crosstab(tables, argument), _common_categories(tables)
    if not isinstance(tables, Tables):
        counts = as_floats(tables, argument, ndim or 1)
        ndim = ndim or counts.ndim
        return _checked(TableBatch(Batch(counts.shape[: counts.ndim - ndim]), flatten_batch(counts, ndim)), argument)

    counts = as_floats(tables.counts, argument, tables.ndim)
    ndim = ndim if fixed and ndim else tables.ndim
    if not tables.ndim <= ndim <= counts.ndim:
        raise ValueError(f"{argument} must have {ndim} axes per fit, but holds {tables.ndim}-way tables {counts.shape}")
    shape, lent = counts.shape[: counts.ndim - ndim], counts.shape[counts.ndim - ndim : counts.ndim - tables.ndim]
    levels = tables.levels
    if lent:
        import pandas as pd

        strata = [pd.RangeIndex(n) for n in lent]
        if not shape and tables.keys is not None:
            strata[0] = tables.keys.to_flat_index()
        levels = (*strata, *levels)
    batch = Batch(shape, tables.keys if shape else None, n_unkeyed=tables.n_unkeyed)
    found = TableBatch(batch, flatten_batch(counts, ndim), levels, None, all(tables.ordered or (True,)), categories)
    exclude = None if tables.exclude is None else np.broadcast_to(tables.exclude, found.shape)
    return _checked(found.excluding(exclude), argument)


def _checked(tables: TableBatch, argument: str) -> TableBatch:
    if 0 in tables.shape:
        raise ValueError(f"{argument} must have at least one category per axis, not the shape {tables.shape}")
    return tables


def _from_crosstab(table: Any, argument: str) -> Tables:
    from .labels import plain_index

    axes = (table.index, table.columns)
    if not all(axis.is_unique for axis in axes):
        raise ValueError(f"{argument} has a label twice on one axis")
    levels = tuple(plain_index(axis.to_flat_index()) for axis in axes)
    ordered = tuple(
        plain.dtype.kind in "biufmM" or bool(getattr(axis.dtype, "ordered", False))
        for axis, plain in zip(axes, levels, strict=True)
    )
    counts = as_floats(table.to_numpy(), argument)
    if all(axis[-1:].tolist() == ["All"] for axis in levels) and _ends_in_totals(counts):
        raise ValueError(f"{argument} holds its own totals, under 'All'; make the crosstab without margins=True")
    return Tables(counts=counts, levels=levels, ordered=ordered)


def _mask_by_label(mask: Flags, frame: Any, levels: tuple[Index, ...], argument: str) -> Flags:
    """A frame with labels of its own is matched to the tables' labels, and is false where it says nothing."""
    from .labels import find_labels, plain_index

    places = []
    for own, axis in zip((frame.index, frame.columns), levels, strict=True):
        found = find_labels(axis, plain_index(own.to_flat_index()))
        if (found < 0).any() and own.tolist() != list(range(len(axis))):
            raise ValueError(f"{argument} has the label {own[found < 0].tolist()[0]!r}, which the tables lack")
        places.append(np.arange(len(axis)) if (found < 0).any() else found)
    aligned = np.zeros((1, *map(len, levels)), bool)
    aligned[0][np.ix_(*places)] = mask
    return aligned


def _ends_in_totals(counts: Floats) -> bool:
    return all(np.allclose(side[:-1].sum(axis=0), side[-1], 1e-9, 0) for side in (counts, counts.T))


def _common_categories(table: Any) -> Index | None:
    """A crosstab leaves out the categories that an axis does not use, but its dtype still lists them."""
    from .labels import plain_index

    rows, columns = (getattr(axis, "categories", None) for axis in (table.index, table.columns))
    return plain_index(rows) if rows is not None and columns is not None and rows.equals(columns) else None
