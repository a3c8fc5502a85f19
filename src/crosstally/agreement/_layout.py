"""Many raters' ratings as the kernels take them: one flat array, and where each fit's subjects lie in it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.types import By, DataLike, FrameLike, Index, Indices, Missing

#: Of one fit; the kernels number them in 32 bits.
MAX_RATINGS = 2**31 - 2

#: Labels to code, numbers, or several numbers per rating.
Kind = Literal["labels", "numbers", "vectors"]


class Request(NamedTuple):
    """The arguments that say where the ratings are."""

    ratings: DataLike | None
    data: FrameLike | None
    subject: Hashable | None
    rater: Hashable | None
    value: Any
    by: By
    missing: Missing


@dataclass(frozen=True)
class Layout:
    """Where each fit's subjects lie in the flat ratings. A subject's ratings are in the order of the raters."""

    #: Each fit's first subject, and the one after its last.
    spans: Indices
    n_raters: int
    #: Each subject's first rating, and each rating's rater. None if every subject has a place for every rater.
    starts: Indices | None = None
    raters: np.ndarray | None = None

    @cached_property
    def n_subjects(self) -> Indices:
        return self.spans[:, 1] - self.spans[:, 0]

    @cached_property
    def most_subjects(self) -> int:
        return int(self.n_subjects.max(initial=0))

    @cached_property
    def most_ratings(self) -> int:
        if self.starts is None:
            return self.most_subjects * self.n_raters
        return int(np.diff(self.starts[self.spans]).max(initial=0))

    @cached_property
    def longest_subject(self) -> int:
        return self.n_raters if self.starts is None else int(np.diff(self.starts).max(initial=0))

    @property
    def mean_ratings(self) -> float:
        """Of a fit, where the spans follow one another."""
        if not len(self.spans):
            return 0
        return (self.spans.item(-1) * self.n_raters if self.starts is None else self.starts.item(-1)) / len(self.spans)


@dataclass(frozen=True)
class Ratings:
    batch: Batch
    layout: Layout
    #: Flat: 32-bit codes with -1 for no rating, or doubles with NaN, which may be the caller's memory.
    values: np.ndarray
    #: Rows of a long frame that lack a subject, a rater or a value.
    n_dropped: Indices
    #: The label of each code, as an array or an Index.
    levels: Any = ()
    #: Their order is only the alphabet's.
    alphabetical: bool = False
    rater_names: Index | None = None
    #: Values per rating.
    depth: int = 1
    #: What was asked for a long frame's absent rows; other missing ratings are dealt with on reading.
    missing: Missing = "drop"
    #: The columns of a long frame that hold the values.
    value_names: Sequence[Hashable] = ()

    def __post_init__(self) -> None:
        check_limit(
            max(self.layout.most_ratings, self.layout.most_subjects), MAX_RATINGS, "ratings", "ratings in a fit"
        )


def without_gaps(found: Ratings) -> Ratings:
    """Numbers with no place for the ratings that are absent, as those of a long frame are."""
    layout = found.layout
    if layout.starts is not None:
        return found
    n_subjects = int(layout.spans[-1, 1]) if len(layout.spans) else 0
    present = ~np.isnan(found.values.reshape(n_subjects, layout.n_raters))
    starts = np.append(0, present.sum(axis=1).cumsum()).astype(np.int64)
    closed = Layout(layout.spans, layout.n_raters, starts, present.nonzero()[1].astype(np.int32))
    return replace(found, layout=closed, values=found.values[present.ravel()])


def spans_of(offsets: Indices) -> Indices:
    return np.column_stack([offsets[:-1], offsets[1:]])


def even_layout(n_fits: int, n_subjects: int, n_raters: int) -> Layout:
    """That of an array."""
    return Layout(spans_of(np.arange(n_fits + 1, dtype=np.int64) * n_subjects), n_raters)
