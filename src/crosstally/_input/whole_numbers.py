"""Arrays of ratings or answers as 32-bit codes.

Small whole numbers, the usual ones, have a coder of their own. It needs no pandas, and runs on the threads.
With `as_labels` in its place, Fleiss's kappa takes 1.4 times as long on integers, and 3.7 times on floats with gaps.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.runner import Runner
from .._core.types import Floats, Index
from .._kernels import whole_numbers
from .arrays import as_array

#: Whole numbers that span more than this are coded like other labels.
_WIDEST_SPAN = 64

#: The type in which the kernel reads each dtype, by kind and size.
_READ_AS = {"b1": "u1", "u1": "u1", "i1": "i1", "i2": "i4", "u2": "i4", "i4": "i4", "u4": "i8", "i8": "i8"}
_READ_AS |= {"f2": "f4", "f4": "f4", "f8": "f8"}


class Coded(NamedTuple):
    #: In the labels' shape, -1 where one is missing, and never the caller's memory.
    codes: np.ndarray
    #: Sorted: an array or an Index.
    levels: Any
    #: Their order is only the alphabet's.
    alphabetical: bool = False


def code_array(labels: Any, argument: str, runner: Runner) -> Coded:
    if not isinstance(labels, np.ma.MaskedArray):
        coded = code_whole_numbers(as_array(labels, argument), runner)
        if coded is not None:
            return coded
    from .labels import as_labels

    found = as_labels(labels, argument, runner)
    return Coded(found.compact.astype(np.int32), found.levels, found.alphabetical)


def levels_index(levels: Any) -> Index:
    """The `levels` of a `Coded`, as a result shows them."""
    import pandas as pd

    return levels if isinstance(levels, pd.Index) else pd.Index(levels)


def code_whole_numbers(labels: np.ndarray, runner: Runner) -> Coded | None:
    """None unless they are whole numbers, or NaN, within a narrow span."""
    dtype = _READ_AS.get(labels.dtype.str[1:])
    if dtype is None:
        return None
    values = np.require(labels, dtype, ("C", "A")).reshape(-1)
    codes = np.empty(values.size, np.int32)
    ranges: list[Any] = []

    def narrow(work: Floats, start: int, stop: int) -> None:
        ranges.append(whole_numbers.narrow(start, stop, values, out=codes))

    runner.run(narrow, codes.size, cost=1.5, step=64, quiet=True)
    if None in ranges:
        return None
    low, high = min((part[0] for part in ranges), default=0), max((part[1] for part in ranges), default=-1)
    if high < low:
        low, high = 0, -1
    if high - low >= _WIDEST_SPAN:
        return None
    seen = 0
    for part in ranges:
        seen |= part[2]
    used = np.array([seen >> value % 64 & 1 for value in range(low, high + 1)], bool)
    table = None if used.all() else np.append(-1, np.cumsum(used) - 1).astype(np.int32)
    runner.run(
        partial(whole_numbers.recode_chunk, codes=codes, low=low, table=table),
        codes.size,
        cost=0.4,
        step=64,
        quiet=True,
    )
    wide = {"b": np.bool_, "f": np.float64}.get(labels.dtype.kind, np.int64)
    return Coded(codes.reshape(labels.shape), (np.flatnonzero(used) + low).astype(wide))
