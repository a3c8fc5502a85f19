"""Labelled tables of counts."""

import dataclasses
import html
import math
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .._core.checks import check_limit
from .._core.records import record, shared
from .._core.results import Batched
from .._core.types import Flags, Floats, Index, Shape, per_fit

if TYPE_CHECKING:
    import pandas as pd

#: Cells in one table, and in all the tables that one call makes (8 GB of counts).
MAX_CELLS = 100_000_000
MAX_BATCH_CELLS = 1_000_000_000


class Scale(NamedTuple):
    """What is known of the order of an axis."""

    ordered: bool
    #: All those of a categorical, of which a crosstab shows only the ones in use.
    categories: Index | None = None
    #: The categorical is ordered, so that its unused categories are grades of the scale.
    graded: bool = False


@record
class Tables(Batched):
    """A batch of tables with common labels, as `tabulate` and `transitions` make them.

    Attributes
    ----------
    counts : ndarray of shape (..., *shape)
    levels : tuple of pandas.Index
        The labels of each axis of one table.
    keys : pandas.Index or None
        The key of each table, along the first axis.
    exclude : ndarray of bool in one table's shape, or None
        Structural zeros.
    ordered : tuple of bool
        Whether the order of each axis means something: its labels are numbers, dates, an ordered
        categorical, or were listed in ``levels=``.
    n_dropped : int or ndarray
        Rows left out of each table for a missing value.
    n_unkeyed : int
        Rows left out for a missing key.
    """

    counts: Floats
    levels: tuple[Index, ...] = shared()
    exclude: Flags | None = shared(default=None)
    ordered: tuple[bool, ...] | None = shared(default=None)

    @property
    def ndim(self) -> int:
        """The number of axes of one table."""
        return len(self.levels)

    @property
    def batch_shape(self) -> Shape:
        """The leading axes of `counts`."""
        shape = np.shape(self.counts)
        return shape[: len(shape) - self.ndim]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.counts, dtype=dtype) if copy else np.asarray(self.counts, dtype=dtype)

    def subtable(self, rows: Sequence[Any] | None, columns: Sequence[Any] | None = None, *others: Any) -> "Tables":
        """The tables on a list of labels per axis, in the order listed. None keeps a whole axis."""
        from .labels import find_labels, plain_index

        wanted = [rows, columns, *others]
        if any(labels is not None for labels in wanted[self.ndim :]):
            raise ValueError(f"subtable got labels for {len(wanted)} axes, but the tables have {self.ndim}")
        counts, exclude, levels = self.counts, self.exclude, list(self.levels)
        for axis, labels in enumerate(wanted[: self.ndim]):
            if labels is None:
                continue
            argument = ("rows", "columns")[axis] if axis < 2 else f"axis {axis}"
            if isinstance(labels, str) or not np.iterable(labels):
                raise TypeError(f"{argument} must be a list of labels, not {labels!r}")
            index = plain_index(list(labels))
            positions = find_labels(levels[axis], index)
            if (positions < 0).any() or not index.is_unique:
                raise ValueError(f"{argument} must list distinct labels among {levels[axis].tolist()}, not {labels}")
            counts = counts.take(positions, axis=axis - self.ndim)
            exclude = None if exclude is None else exclude.take(positions, axis=axis - self.ndim)
            levels[axis] = levels[axis].take(positions)
        return dataclasses.replace(self, counts=counts, exclude=exclude, levels=tuple(levels))

    def unstack(self, key: Hashable = -1) -> "Tables":
        """Make one level of the keys the last batch axis, as the strata or units of a fit per remaining key.

        Tables keyed by outcome and study become ``(outcomes, studies, ...)``, keyed by outcome. Each outcome's
        tables stand in the order of their labels, and empty tables pad the shorter outcomes. Results keep the
        labels, and leave the padding out of their frames, plots and warnings.

        Parameters
        ----------
        key : name or position of a level of `keys`
            By default the last.
        """
        from .tables_units import unstacked

        if self.keys is None:
            raise ValueError("unstack needs tables with keys; make them with by=")
        layout, shape = unstacked(self.keys, key, self.batch_shape, self._units), self.counts.shape[-self.ndim :]
        check_cells(math.prod(layout.shape), shape, "unstack")

        def laid_out(values: np.ndarray) -> np.ndarray:
            flat = self._flat(values)
            padded = np.zeros((math.prod(layout.shape), *flat.shape[1:]), flat.dtype)
            padded[layout.target] = flat[layout.source]
            return padded.reshape(layout.shape + flat.shape[1:])

        counts, n_dropped = laid_out(self.counts), per_fit(laid_out(self.n_dropped))
        return dataclasses.replace(self, counts=counts, n_dropped=n_dropped, keys=layout.keys, _units=layout.units)

    def to_frame(self) -> "pd.DataFrame":
        """A tidy pandas frame with a row per cell: the keys, the labels and ``count``."""
        from .._core.frames import long_frame

        columns = {"count": self.counts} | ({} if self.exclude is None else {"excluded": self.exclude})
        return long_frame(self, cell_axes(self.levels, np.shape(self.counts)[-self.ndim :]), columns, {})

    def __repr__(self) -> str:
        heading, table = self._preview()
        return f"{heading}\n{table.to_string(max_rows=30, max_cols=20)}"

    def _repr_html_(self) -> str:
        heading, table = self._preview()
        body = table.to_html(max_rows=30, max_cols=20, escape=True)
        return f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{html.escape(heading)}</strong></p>{body}</div>'

    def _preview(self) -> tuple[str, "pd.DataFrame"]:
        import pandas as pd

        n = math.prod(self.batch_shape) if self._units is None else np.count_nonzero(self._units.codes >= 0)
        heading = f"Tables{self._key_text()}: {n:,} of {' x '.join(str(len(axis)) for axis in self.levels)}"
        if self.ndim == 2 and not self.batch_shape:
            return heading, pd.DataFrame(self.counts, *self.levels)
        return heading, (self[:3] if self.batch_shape else self).to_frame()


def check_cells(n_tables: int, shape: Shape, argument: str) -> None:
    check_limit(math.prod(shape), MAX_CELLS, argument, f"cells in a table of shape {shape}")
    check_limit(n_tables * math.prod(shape), MAX_BATCH_CELLS, argument, f"cells in {n_tables:,} tables")


def cell_axes(levels: Sequence[Index] | None, shape: Shape) -> dict[str, Any]:
    """The labels of a table's axes, each under a name of its own, for `to_frame`."""
    plain = ("row", "column") if len(shape) == 2 else tuple(f"axis_{i}" for i in range(len(shape)))
    if levels is None:
        return {name: range(n) for name, n in zip(plain, shape, strict=True)}
    names = [axis.name for axis in levels]
    named = None not in names and len(set(names)) == len(names)
    return dict(zip(names if named else plain, levels, strict=True))
