"""The rows of a frame, grouped by key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from .._core.batch import Batch
from .._core.types import Indices
from .._kernels import grouping
from .labels import Labels, rank_integers


@dataclass(frozen=True)
class Groups:
    """One group per distinct key, sorted by key; or one group of all rows, with no batch axis."""

    batch: Batch
    #: Each row's group, -1 where its key is missing. None if there is no key.
    codes: Indices | None
    n_rows: int

    @cached_property
    def _sorted(self) -> tuple[Indices | None, Indices]:
        if self.codes is None:
            return None, np.array([0, self.n_rows], np.int64)
        return grouping.sort_rows(self.codes, self.batch.size)

    @property
    def order(self) -> Indices | None:
        """The rows, group by group and in their own order within each. None if they stand so already."""
        return self._sorted[0]

    @property
    def offsets(self) -> Indices:
        """Group k is the sorted rows [offsets[k], offsets[k + 1])."""
        return self._sorted[1]

    def sort(self, values: np.ndarray) -> np.ndarray:
        """A column, or a matrix of rows, in the order of the groups."""
        return values if self.order is None else values.take(self.order, axis=0)


def group_rows(keys: Sequence[Labels], n_rows: int) -> Groups:
    """Group by the combinations that occur."""
    if not keys:
        return Groups(Batch(()), None, n_rows)
    codes, members = combine_labels(keys)
    columns = [_key_levels(key) for key in keys]
    if len(keys) == 1:
        index = columns[0].take(members[0])
    else:
        index = pd.MultiIndex(columns, members, names=[c.name for c in columns], verify_integrity=False)
    n_unkeyed = int(np.count_nonzero(codes < 0))
    return Groups(Batch((len(index),), index, n_unkeyed=n_unkeyed), codes, n_rows)


def combine_labels(columns: Sequence[Labels]) -> tuple[Indices, list[Indices]]:
    """Code the combinations that occur, in sorted order; -1 where any label is missing.

    Also gives, per column, the level that each combination has there.
    """
    codes = np.ascontiguousarray(columns[0].codes)
    members = [np.arange(len(columns[0].levels))]
    if len(columns) == 1 and not columns[0].categorical:
        return codes, members
    sizes: list[int] = []
    for column in columns[1:]:
        # Ranking is put off while the crossed codes stay small, which they usually do to the end.
        if len(members[0]) * math.prod(sizes) * len(column.levels) >= 2**62:
            (codes, members), sizes = _compact(codes, members, sizes), []
        codes = grouping.cross_codes(codes, np.ascontiguousarray(column.codes), len(column.levels))
        sizes.append(len(column.levels))
    return _compact(codes, members, sizes)


def _compact(crossed: Indices, members: list[Indices], sizes: list[int]) -> tuple[Indices, list[Indices]]:
    codes, distinct = rank_integers(crossed)
    if distinct.size and distinct[0] < 0:
        codes, distinct = codes - 1, distinct[1:]
    later = []
    for size in reversed(sizes):
        distinct, position = np.divmod(distinct, max(size, 1))
        later.append(position)
    return codes, [member[distinct] for member in members] + later[::-1]


def _key_levels(key: Labels) -> pd.Index:
    if not key.categorical:
        return key.levels
    return pd.CategoricalIndex(key.levels, categories=key.levels, ordered=key.ordered, name=key.levels.name)
