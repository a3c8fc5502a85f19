"""Tables of two raters on several occasions, as `repeated_agreement` takes them."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.status import warn
from .._core.types import Floats, Index, Indices, TablesLike
from .._input.tables import TableBatch, as_tables

#: Over all occasions. A fit factors a matrix over these, so this allows 32 categories on two occasions.
MAX_MARGIN_CELLS = 2_048
#: Per table.
MAX_CELLS = 2**24

#: Two ratings in one label: "++", "yes/no" or "1, 2".
_PAIR = re.compile(r"(\S)(\S)|([^\W_]+|[-+])\s*[-/,;:_| ]\s*([^\W_]+|[-+])")
_HOW_TO_COUNT = "count the subjects with two columns per occasion, as ct.tabulate(data, ['a1', 'b1', 'a2', 'b2'])"


@dataclass(frozen=True)
class Occasions:
    batch: Batch
    #: ``(batch.size, (k * k) ** n)``; it may be the caller's memory.
    counts: Floats
    k: int
    n: int
    levels: Index | None


def read_occasions(tables: TablesLike, n: int) -> Occasions:
    found = as_tables(tables, n)
    if found.levels is not None and len(found.shape) == 2 * n:
        found = found.square()
        return _checked(found, found.shape[0], n, found.levels and found.levels[0].rename(None))
    if len(found.shape) > n:
        ndim = len(found.shape)
        advice = f"; for two raters' {ndim} columns, give occasions={ndim // 2}" if ndim % 2 == 0 else ""
        raise ValueError(f"tables must have {n} or {2 * n} axes for {n} occasions, but has {ndim}{advice}")
    if len(found.shape) < n:
        found = as_tables(tables, n, fixed=True)
    axes = [found.labels(axis) for axis in range(n)]
    if all(labels is not None for labels in axes) and (pairs := _as_pairs(found)) is not None:
        return _from_pairs(found, *pairs)
    k = math.isqrt(found.shape[0])
    if set(found.shape) != {k * k}:
        advice = "" if found.levels is None else f"; {_HOW_TO_COUNT}"
        raise ValueError(
            f"tables must have k * k pairs of ratings on each of its last {n} axes, not {found.shape}{advice}"
        )
    return _checked(_in_first_order(found, axes), k, n, None)


def _as_pairs(found: TableBatch) -> tuple[Indices, Index] | None:
    """The two categories of every label, axis after axis, and those categories; None unless all labels are pairs."""
    from .._input.labels import as_labels

    every = [label for axis in found.levels or () for label in axis.tolist()]
    if all(isinstance(label, tuple) and len(label) == 2 for label in every):
        labels = as_labels(np.array(every, dtype=object), "tables")
        if (labels.codes < 0).any():
            raise ValueError("tables has a missing label in a pair of ratings")
        return labels.codes, labels.levels
    matches = [_PAIR.fullmatch(str(label).strip("()[] ")) for label in every]
    pairs = [[part for part in match.groups() if part] for match in matches if match]
    categories = list(dict.fromkeys(part for pair in pairs for part in pair))
    spelled_once = len(set(map(tuple, pairs))) == len(set(every))
    if len(pairs) < len(every) or not spelled_once or len(categories) >= max(found.shape):
        return None
    labels = as_labels(np.array(pairs, dtype=object), "tables", levels=categories)
    return labels.codes, labels.levels


def _from_pairs(found: TableBatch, codes: Indices, levels: Index) -> Occasions:
    """A crosstab of pairs of labels lacks the pairs that never occur."""
    k, n = len(levels), len(found.shape)
    _check_size(k, n)
    counts = np.zeros((found.batch.size, *[k * k] * n))
    cells: Any = (slice(None), *np.ix_(*np.split(codes @ [k, 1], np.cumsum(found.shape)[:-1])))
    counts[cells] = found.counts
    return _checked(TableBatch(found.batch, counts), k, n, levels)


def _in_first_order(found: TableBatch, axes: list[Index | None]) -> TableBatch:
    """Labels that do not show their pairs can only be matched to each other."""
    first = next((labels for labels in axes if labels is not None), None)
    if first is None:
        return found
    from .._input.alignment import sample
    from .._input.labels import find_labels

    counts = found.counts
    for axis, labels in enumerate(axes, 1):
        if labels is not None and ((places := find_labels(labels, first)) >= 0).all():
            counts = counts.take(places, axis)
    warn(
        f"the labels of tables ({sample(first)}) are taken as pairs of ratings, in row-major order; if they are, "
        f"pass an array, and otherwise {_HOW_TO_COUNT}"
    )
    return TableBatch(found.batch, counts)


def _checked(found: TableBatch, k: int, n: int, levels: Index | None) -> Occasions:
    _check_size(k, n)
    return Occasions(found.batch, found.counts.reshape(found.batch.size, k ** (2 * n)), k, n, levels)


def _check_size(k: int, n: int) -> None:
    if k < 2:
        raise ValueError("tables must have at least two categories")
    check_limit(n * k * k, MAX_MARGIN_CELLS, "tables", "cells in its margins")
    check_limit(k ** (2 * n), MAX_CELLS, "tables", "cells per table")
