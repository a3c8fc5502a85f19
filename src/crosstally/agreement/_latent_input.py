"""Tables or subjects' answers as the latent class kernel takes them: rows of slots, a slot being a level of an item."""

import math
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.status import warn
from .._core.types import By, Floats, Indices, Missing, TablesLike
from .._input.arrays import as_array, flatten_batch
from .._input.tables import as_tables
from .._input.whole_numbers import Coded, code_array
from ._ratings import is_frame

if TYPE_CHECKING:
    from .._input.labels import Labels

#: Of one table. Give sparser data as `responses`.
MAX_CELLS = 2**22

#: With `by`, the fits times the rows of the largest, times the items.
MAX_PADDED_ANSWERS = 1_000_000_000

#: With fewer subjects, an item often has all its answers distinct by chance.
_LEAST_IDS = 5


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
    #: Whether those are more than positions.
    labelled: bool = True
    #: (fits, subjects), if some rows do not stand for one subject.
    weights: Floats | None = None
    #: Under `by`, (fits, subjects): each subject's row of the frame, and then -1.
    frame_rows: Indices | None = None
    n_rows: int = 0

    @property
    def first_slot(self) -> Indices:
        """Of each item, and then the number of slots."""
        return np.cumsum([0, *map(len, self.levels)], dtype=np.int64)


def from_tables(tables: TablesLike, ndim: int | None) -> Answers:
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
    return Answers(found.batch, rows.reshape(1, cells, len(shape)), counts, items, levels, found.levels is not None)


def from_responses(responses: Any, runner: Runner, missing: Missing) -> Answers:
    if is_frame(responses):
        return from_frame(responses, None, None, None, runner, missing)
    array = responses if isinstance(responses, np.ndarray) else as_array(responses, "responses")
    if array.dtype.kind in "US" and array is not responses:
        array = np.array(responses, dtype=object)  # or a NaN among strings would become "nan"
    if array.ndim < 2:
        raise ValueError(f"responses must have the shape (..., subjects, items), not {array.shape}")
    items = tuple(range(array.shape[-1]))
    answers = _as_slots((code_array(array[..., j], "responses", runner) for j in items), items, array.shape)
    if missing == "raise":
        from .._input.frames import refuse_missing

        refuse_missing(answers.rows.reshape(array.shape) > answers.first_slot[-1], "responses")
    return answers


def from_frame(data: Any, items: Any, weights: Hashable | None, by: By, runner: Runner, missing: Missing) -> Answers:
    """A row per subject, or per pattern with its count. By default every column with no other role is an item."""
    from .._input.frames import Frame, column_list
    from .._input.labels import batch_labels

    frame, roles = Frame(data, missing, runner), [*column_list(by), *column_list(weights)]
    names = tuple([name for name in frame.columns if name not in roles] if items is None else column_list(items))
    if twice := [name for name in names if [*names, *roles].count(name) > 1]:
        raise ValueError(f"items, weights and by must name different columns, but {twice[0]!r} stands twice")
    labelled = [frame.labels(name, "responses" if items is None else "items") for name in names]
    _warn_of_id(labelled, names)
    columns = (Coded(labels.compact, labels.levels) for labels in map(batch_labels, labelled))
    answers = _as_slots(columns, names, (frame.n_rows, len(names)))
    if not roles:
        return answers

    groups = frame.groups(by)
    sizes = np.diff(groups.offsets)
    longest = int(sizes.max(initial=0))
    check_limit(
        len(sizes) * longest * len(names), MAX_PADDED_ANSWERS, "by", "answers, with each fit padded to the largest"
    )
    frame_rows = np.full((len(sizes), longest), -1, np.int64)
    frame_rows[np.arange(longest) < sizes[:, np.newaxis]] = groups.sort(np.arange(frame.n_rows))
    counts = np.append(np.ones(frame.n_rows) if weights is None else frame.numbers(weights, "weights"), 0)[frame_rows]
    lacking = np.isnan(counts)
    counts[lacking] = 0
    batch = replace(groups.batch, n_dropped=lacking.sum(axis=1))
    kept = None if by is None else frame_rows
    return replace(
        answers, batch=batch, rows=answers.rows[0][frame_rows], weights=counts, frame_rows=kept, n_rows=frame.n_rows
    )


def _as_slots(columns: Iterable[Coded], items: tuple[Any, ...], shape: tuple[int, ...]) -> Answers:
    if not items:
        raise ValueError("responses must have at least one item")
    rows, levels, n_slots = np.empty(shape, np.int32), [], 0
    for j, (codes, labels, _) in enumerate(columns):
        rows[..., j] = np.where(codes < 0, -1, codes + n_slots)
        levels.append(labels)
        n_slots += len(labels)
    np.putmask(rows, rows < 0, n_slots + 1)
    return Answers(Batch(shape[:-2]), flatten_batch(rows, 2), None, items, tuple(levels))


def _warn_of_id(columns: list["Labels"], items: tuple[Any, ...]) -> None:
    """An item on which no two subjects agree says nothing of their classes."""
    from .._input.alignment import sample

    for name, column in zip(items, columns, strict=True):
        n_rows = len(column.compact)
        if _LEAST_IDS <= n_rows <= column.n_levels and np.count_nonzero(column.in_use()) == n_rows:
            warn(
                f"column {name!r} of responses looks like an id: its values, such as {sample(column.levels, 2)}, are "
                "all distinct, and it is fitted as an item; if it is one, drop it or make it the index"
            )
            return
