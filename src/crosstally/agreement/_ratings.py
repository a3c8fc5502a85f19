"""Many raters' ratings as the kernels take them: wide arrays, wide frames and long frames in; one layout out."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice, check_limit
from .._core.runner import Runner
from .._core.types import By, Indices, Missing
from .._input.arrays import as_floats
from .._kernels import rating_codes
from ._coding import Coded, code_array

#: Of one fit; the kernels number them in 32 bits.
MAX_RATINGS = 2**31 - 2

#: Labels to code, numbers, or several numbers per rating.
Kind = Literal["labels", "numbers", "vectors"]


class Request(NamedTuple):
    """The arguments that say where the ratings are."""

    ratings: Any
    data: Any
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

    def count_raters(self) -> Indices:
        """For each fit, the raters that a complete subject has."""
        if self.starts is None or self.raters is None:
            return np.full(len(self.spans), self.n_raters, np.int64)
        counts = np.zeros(len(self.spans), np.int64)
        rating_codes.count_raters(self.raters, self.spans, self.starts, np.full(self.n_raters, -1, np.int64), counts)
        return counts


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
    ordered: bool = True
    rater_names: Any = None
    #: Values per rating.
    depth: int = 1
    #: What was asked for a long frame's absent rows; other missing ratings are dealt with on reading.
    missing: Missing = "drop"

    def __post_init__(self) -> None:
        check_limit(
            max(self.layout.most_ratings, self.layout.most_subjects), MAX_RATINGS, "ratings", "ratings in a fit"
        )

    @property
    def mean_size(self) -> float:
        """Values per fit."""
        return self.values.size / max(self.batch.size, 1)


def read_ratings(request: Request, kind: Kind, runner: Runner, *, common_levels: bool = False) -> Ratings:
    """`common_levels` says that the levels shape the result."""
    check_choice(request.missing, "missing", ("drop", "raise"))
    if (request.ratings is None) == (request.data is None):
        raise TypeError("give the ratings once, as ratings or as data")
    source = request.data if request.ratings is None else request.ratings
    columns = {"subject": request.subject, "rater": request.rater, "value": request.value}
    absent = [name for name, column in columns.items() if column is None]
    if 0 < len(absent) < 3:
        raise TypeError(f"a long frame needs subject, rater and value, but {' and '.join(absent)} is not given")
    if absent and request.by is None and not is_frame(source):
        return _from_array(source, kind, request.missing, runner)
    if not is_frame(source):
        raise TypeError(f"{'by' if absent else 'subject'} names a column, so ratings must be a frame")
    from ._rating_frames import from_long_frame, from_wide_frame

    return (from_wide_frame if absent else from_long_frame)(source, request, kind, common_levels)


def is_frame(source: Any) -> bool:
    """Decides for arrays and lists without loading pandas."""
    if isinstance(source, np.ndarray | list | tuple):
        return False
    from .._input import frames

    return frames.is_frame(source)


def spans_of(offsets: Indices) -> Indices:
    return np.column_stack([offsets[:-1], offsets[1:]])


def _from_array(source: Any, kind: Kind, missing: Missing, runner: Runner) -> Ratings:
    ndim = 3 if kind == "vectors" else 2
    coded = Coded(np.empty(0, np.int32), (), True)
    if kind == "labels":
        coded = code_array(source, "ratings", runner)
        values: np.ndarray = coded.codes
    else:
        values = as_floats(source, "ratings")
    if values.ndim < ndim:
        axes = "subjects, raters, behaviours" if kind == "vectors" else "subjects, raters"
        raise ValueError(f"ratings must have the shape (..., {axes}), not {values.shape}")
    if missing == "raise":
        from .._input.frames import refuse_missing

        refuse_missing(values < 0 if kind == "labels" else np.isnan(values), "ratings")
    batch = Batch(values.shape[:-ndim])
    n_subjects, n_raters = values.shape[-ndim:][:2]
    layout = Layout(spans_of(np.arange(batch.size + 1, dtype=np.int64) * n_subjects), n_raters)
    depth = values.shape[-1] if kind == "vectors" else 1
    return Ratings(batch, layout, values.reshape(-1), batch.integers(), coded.levels, coded.ordered, depth=depth)
