"""Tables of two raters on several occasions, as `repeated_agreement` takes them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.types import Floats, Index
from .._input.tables import TableBatch, as_tables
from .._input.tables_container import Tables

#: Over all occasions. A fit factors a matrix over these, so this allows 32 categories on two occasions.
MAX_MARGIN_CELLS = 2_048
#: Per table.
MAX_CELLS = 2**24


@dataclass(frozen=True)
class Occasions:
    batch: Batch
    #: ``(batch.size, (k * k) ** n)``; it may be the caller's memory.
    counts: Floats
    k: int
    n: int
    levels: Index | None


def read_occasions(tables: Any, n: int) -> Occasions:
    if isinstance(tables, Tables) and tables.ndim == 2 * n:
        found = as_tables(tables).square()
        return _checked(found, found.shape[0], n, found.levels and found.levels[0].rename(None))
    found = as_tables(tables, n, fixed=True)
    if found.levels and all(isinstance(pair, tuple) and len(pair) == 2 for axis in found.levels for pair in axis):
        return _from_pairs(found, found.levels)
    k = math.isqrt(found.shape[0])
    if set(found.shape) != {k * k}:
        raise ValueError(f"tables must have k * k pairs of ratings on each of its last {n} axes, not {found.shape}")
    return _checked(found, k, n, None)


def _from_pairs(found: TableBatch, axes: tuple[Index, ...]) -> Occasions:
    """A crosstab of pairs of labels lacks the pairs that never occur."""
    from .._input.labels import as_labels

    labels = as_labels(np.array([pair for axis in axes for pair in axis], dtype=object), "tables")
    if (labels.codes < 0).any():
        raise ValueError("tables has a missing label in a pair of ratings")
    k, n = len(labels.levels), len(axes)
    _check_size(k, n)
    counts = np.zeros((found.batch.size, *[k * k] * n))
    places = np.split(labels.codes @ [k, 1], np.cumsum(found.shape)[:-1])
    cells: Any = (slice(None), *np.ix_(*places))
    counts[cells] = found.counts
    return _checked(TableBatch(found.batch, counts), k, n, labels.levels)


def _checked(found: TableBatch, k: int, n: int, levels: Index | None) -> Occasions:
    _check_size(k, n)
    return Occasions(found.batch, found.counts.reshape(found.batch.size, k ** (2 * n)), k, n, levels)


def _check_size(k: int, n: int) -> None:
    if k < 2:
        raise ValueError("tables must have at least two categories")
    check_limit(n * k * k, MAX_MARGIN_CELLS, "tables", "cells in its margins")
    check_limit(k ** (2 * n), MAX_CELLS, "tables", "cells per table")
