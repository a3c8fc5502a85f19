"""The rows that a mixed model keeps for its predictions, residuals and draws."""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.records import Record, record, shared
from .._core.types import Flags, Floats, Indices

if TYPE_CHECKING:
    from .._input.observations import Column, Observations
    from .factors import RandomFactor

#: The most values of an array of responses that a result copies (32 MB). A shared design reads each response only
#: once, so a copy costs about as much as the fits, and doubles the memory of the call.
MAX_KEPT_RESPONSES = 2**22


@record
class MixedRows(Record):
    """Columns that no caller holds. A fit has `sizes` rows of each, from its start in that column.

    What is worked out from them is flat: it runs over the rows of one fit after another.
    """

    #: "X"; each factor's codes, under its position; and where there are such, "y", "offset", "weight" (a precision,
    #: or the trials) and "absent", which stands for the NaN of a response that was not kept.
    columns: dict[str | int, np.ndarray] = shared()
    starts: dict[str | int, Indices]
    sizes: Indices
    #: By factor, as in `RandomFactor`.
    groupings: tuple[tuple[Hashable, ...] | None, ...] = shared()
    slopes: tuple[tuple[Floats | None, ...], ...] = shared()
    terms: tuple[tuple[Any, ...], ...] = shared()
    #: The length of the frame, or of an array fit.
    n_rows: int = shared()
    #: Under ``by=``: the fits of the whole call, and the frame's row behind each row of X, unless that is its own.
    n_keyed: int | None = shared(default=None)
    order: Indices | None = shared(default=None)
    #: With both ``by=`` and ``responses=``.
    response_of: Indices | None = None

    @cached_property
    def places(self) -> Indices:
        """Where each fit starts among flat values, and then their number."""
        return np.concatenate([[0], np.cumsum(self.sizes)]).astype(np.int64)

    def flat(self, name: str | int, values: np.ndarray | None = None) -> np.ndarray:
        """A column, or `values` that are laid out as it is. The answer may be a view."""
        values = self.columns[name] if values is None else values
        starts = np.ravel(self.starts[name])
        if len(starts) > 1 and self.n_keyed is None and not starts.any():
            return np.tile(values[: self.n_rows], len(starts))
        return values[self._positions(starts)]

    def spread(self, values: Any) -> np.ndarray:
        """A value per fit, for each of its rows."""
        return np.repeat(np.ravel(values), np.ravel(self.sizes))

    def unused(self) -> Flags:
        """The rows that a fit leaves out on other grounds than their design."""
        unused = np.zeros(self.places[-1], bool)
        for name, values in self.columns.items():
            if isinstance(name, int):
                unused |= self.flat(name, values < 0)
            elif name == "weight":
                unused |= self.flat(name, ~(values > 0))
            elif name != "X":
                unused |= self.flat(name) if name == "absent" else np.isnan(self.flat(name))
        return unused

    def as_given(self, values: Floats) -> Floats:
        """Flat values along the last axis, in the shape and order of the input."""
        lead = values.shape[:-1]
        if self.n_keyed is None:
            return values.reshape(*lead, *np.shape(self.sizes), self.n_rows)
        shape, cells = self._cells()
        table = np.full((*lead, *shape), np.nan)
        table[(..., *cells)] = values
        return table

    def from_given(self, values: Floats, argument: str) -> Floats:
        """The inverse of `as_given`."""
        shape, cells = ((*np.shape(self.sizes), self.n_rows), ...) if self.n_keyed is None else self._cells()
        if values.shape != shape:
            raise ValueError(f"{argument} must have the shape of predict(), {shape}, not {values.shape}")
        return values[cells].ravel()

    def _positions(self, starts: Indices) -> slice | Indices:
        shifts = starts - self.places[:-1]
        if len(starts) and (shifts == shifts[0]).all():
            return slice(starts[0], starts[0] + self.places[-1])
        return self.spread(shifts) + np.arange(self.places[-1])

    def _cells(self) -> tuple[tuple[int, ...], tuple[Indices, ...]]:
        """Under ``by=``, the shape of an answer and each flat value's place there. A part has its own rows only."""
        rows = (np.arange(self.n_rows) if self.order is None else self.order)[
            self._positions(np.ravel(self.starts["X"]))
        ]
        width = self.n_rows
        if np.shape(self.sizes) != (self.n_keyed,):
            shown, rows = np.unique(rows, return_inverse=True)
            width = len(shown)
        if self.response_of is None or not np.ndim(self.sizes):
            return (width,), (rows,)
        responses, lines = np.unique(self.response_of, return_inverse=True)
        return (len(responses), width), (self.spread(lines), rows)


def keep_rows(rows: "Observations", factors: Sequence["RandomFactor"], n_dropped: Indices) -> MixedRows:
    """`n_dropped` is that of the fits, flat."""
    source, shape = rows.source, rows.batch.shape
    keyed = source is not None and bool(source.by)
    moved = source is not None and source.groups.places is not None  # sorting has copied every column

    def own(column: "Column", copied: bool = moved) -> tuple[np.ndarray, Indices]:
        return column.values if copied else column.values.copy(), column.starts

    kept: dict[str | int, tuple[np.ndarray, Indices]] = {"X": own(rows.X, source is not None)}
    kept |= {i: (factor.levels.values.astype(np.int32), factor.levels.starts) for i, factor in enumerate(factors)}
    for name, column in rows.numbers.items():
        if name == "variances":
            with np.errstate(divide="ignore", over="ignore"):
                kept["weight"] = 1 / column.values, column.starts
        else:
            kept["offset" if name == "offset" else "weight"] = own(column)
    from_array = bool(shape) if source is None else rows.responses is not None and not source.named_responses
    if not from_array or rows.y.values.size <= MAX_KEPT_RESPONSES:
        kept["y"] = own(rows.y, moved or (source is not None and source.named_responses))
    elif n_dropped.any():
        kept["absent"] = np.isnan(rows.y.values), rows.y.starts
    response_of = None
    if keyed and rows.responses:
        response_of = np.arange(rows.batch.size) % max(math.prod(rows.responses), 1)
    return MixedRows(
        columns={name: values for name, (values, _) in kept.items()},
        starts={name: starts.reshape(shape) for name, (_, starts) in kept.items()},
        sizes=rows.sizes.reshape(shape),
        groupings=tuple(factor.grouping for factor in factors),
        slopes=tuple(factor.slopes for factor in factors),
        terms=tuple(factor.terms for factor in factors),
        n_rows=rows.n_rows,
        n_keyed=rows.batch.size if keyed else None,
        order=rows.order,
        response_of=response_of,
    )
