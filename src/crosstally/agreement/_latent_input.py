"""Tables or subjects' answers as the latent class kernel takes them: rows of slots, a slot being a level of an item."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.types import Floats, Indices
from .._input.arrays import as_array, as_floats, flatten_batch
from .._input.tables import as_tables
from ._coding import Coded, code_array
from ._ratings import is_frame

#: Of one table. Give sparser data as `responses`.
MAX_CELLS = 2**22

#: How far fixed probabilities may be from summing to 1.
_SUM_TOL = 1e-8


@dataclass(frozen=True)
class Answers:
    batch: Batch
    #: (fits, subjects, items), or (1, cells, items) for tables.
    rows: np.ndarray
    #: (fits, cells); None for subjects.
    counts: Floats | None
    items: tuple[Any, ...]
    #: Each item's labels, as an array or an Index.
    levels: tuple[Any, ...]

    @property
    def first_slot(self) -> Indices:
        """Of each item, and then the number of slots."""
        return np.cumsum([0, *map(len, self.levels)], dtype=np.int64)


def from_tables(tables: Any, ndim: int | None) -> Answers:
    found = as_tables(tables, ndim)
    if found.exclude is not None and found.exclude.any():
        raise ValueError("tables has structural zeros, which a latent class model cannot leave out")
    shape, cells = found.shape, math.prod(found.shape)
    check_limit(cells, MAX_CELLS, "tables", "cells in a table")
    rows = np.empty((*shape, len(shape)), np.int32)
    for j, level in enumerate(np.indices(shape, sparse=True)):
        rows[..., j] = level + sum(shape[:j])
    levels = found.levels or tuple(map(np.arange, shape))
    items = tuple(found.axes if found.levels else range(len(shape)))
    counts = found.counts.reshape(found.batch.size, cells)
    return Answers(found.batch, rows.reshape(1, cells, len(shape)), counts, items, levels)


def from_responses(responses: Any, runner: Runner) -> Answers:
    if is_frame(responses):
        from .._input.frames import Frame

        frame = Frame(responses)
        items, shape = tuple(frame.columns), (frame.n_rows, len(frame.columns))
        columns = (Coded(c.codes, c.levels, c.ordered) for c in (frame.labels(name, "responses") for name in items))
    else:
        array = responses if isinstance(responses, np.ndarray) else as_array(responses, "responses")
        if array.dtype.kind in "US" and array is not responses:
            array = np.array(responses, dtype=object)  # or a NaN among strings would become "nan"
        if array.ndim < 2:
            raise ValueError(f"responses must have the shape (..., subjects, items), not {array.shape}")
        items, shape = tuple(range(array.shape[-1])), array.shape
        columns = (code_array(array[..., j], "responses", runner) for j in range(len(items)))
    if not items:
        raise ValueError("responses must have at least one item")
    rows, levels, n_slots = np.empty(shape, np.int32), [], 0
    for j, (codes, labels, _) in enumerate(columns):
        rows[..., j] = np.where(codes < 0, -1, codes + n_slots)
        levels.append(labels)
        n_slots += len(labels)
    np.putmask(rows, rows < 0, n_slots + 1)
    return Answers(Batch(shape[:-2]), flatten_batch(rows, 2), None, items, tuple(levels))


def read_fixed(fixed: Any, n_classes: int, first_slot: Indices) -> Floats:
    """(slots, classes), with NaN where a probability is free."""
    n_items = len(first_slot) - 1
    table = np.full((first_slot[-1], n_classes), np.nan)
    if fixed is None:
        return table
    if not isinstance(fixed, list | tuple | np.ndarray) or getattr(fixed, "ndim", 1) == 0 or len(fixed) != n_items:
        raise ValueError(f"fixed must be a list with None or a (classes, levels) array for each of the {n_items} items")
    for j, given in enumerate(fixed):
        if given is not None:
            block = table[first_slot[j] : first_slot[j + 1]]
            block[...] = _checked(as_floats(given, f"fixed[{j}]"), block.T.shape, f"fixed[{j}]").T
    return table


def _checked(given: Floats, shape: tuple[int, ...], argument: str) -> Floats:
    if given.shape != shape:
        raise ValueError(f"{argument} must have the shape {shape} of classes by levels, not {given.shape}")
    if ((given < 0) | (given > 1)).any():
        raise ValueError(f"{argument} must hold probabilities, or NaN where they are free")
    totals = np.nansum(given, axis=1)
    wrong = (totals > 1 + _SUM_TOL) | (~np.isnan(given).any(axis=1) & (totals < 1 - _SUM_TOL))
    if wrong.any():
        raise ValueError(f"each class in {argument} must sum to 1, but class {wrong.argmax()} has {totals[wrong][0]:g}")
    return given
