"""Wide data: numbers with labels along their rows, their columns or both."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Floats
from .alignment import is_default, reorder
from .arrays import as_floats
from .columns import holds_numbers
from .frames import Frame, is_frame
from .labels import find_labels, plain_index

#: With fewer rows, a measure often has distinct values outside the others' range by chance.
_LEAST_IDS = 5
_MARGINS = ("all", "total", "grand total", "sum", "mean", "average", "overall")
_FRACTION = r"\s*[-+]?\d*[.,]\d+\s*"


def as_labelled(thing: Any, argument: str, *, label_columns: bool = False) -> Any:
    """A frame of any library as a pandas frame of doubles, and a dict by label as a Series; anything else as it is.

    With `label_columns`, columns that hold no numbers become the index, which only pandas has a place for.
    """
    if isinstance(thing, Mapping) and not any(np.ndim(value) or isinstance(value, Mapping) for value in thing.values()):
        return pd.Series(as_floats(list(thing.values()), argument), index=pd.Index(list(thing)))
    if not is_frame(thing) or (isinstance(thing, pd.DataFrame) and all(t.kind in "biuf" for t in thing.dtypes)):
        return thing
    frame = Frame(thing)
    keys = [name for name in frame.columns if label_columns and _holds_labels(frame, name, argument)]
    numbers = {name: frame.numbers(name, argument) for name in frame.columns if name not in keys}
    return pd.DataFrame(numbers, index=index_of(frame, keys, argument) if keys else frame.index)


def _holds_labels(frame: Frame, name: Hashable, argument: str) -> bool:
    """Text that mostly spells fractions is numbers that were misread, and is refused as such."""
    if holds_numbers(frame.values(name, argument)):
        return False
    return 2 * frame.series(name, argument).astype(str).str.fullmatch(_FRACTION).sum() <= frame.n_rows


def index_of(frame: Frame, names: Sequence[Hashable], argument: str) -> pd.Index:
    """Each row's labels in those columns."""
    columns = [plain_index(frame.series(name, argument)).rename(name) for name in names]
    return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)


def shares_label(own: pd.Index | None, wanted: pd.Index | None) -> bool:
    """Whether both are real labels, and have one in common."""
    if own is None or wanted is None or is_default(own):
        return False
    return bool((find_labels(own.unique(), wanted) >= 0).any())


def pair_wide(first: Any, second: Any, names: tuple[str, str]) -> tuple[Any, Any]:
    """Two arguments that broadcast, with the second in the order of the first along each axis that both label.

    A Series runs along the last axis, unless its labels are those of a frame's rows alone.
    """
    first, second = as_labelled(first, names[0]), as_labelled(second, names[1])
    if isinstance(first, pd.DataFrame):
        refuse_margins(first, names[0])
        warn_of_id(as_floats(first, names[0]), first.columns, names[0])
    if not (isinstance(first, pd.Series | pd.DataFrame) and isinstance(second, pd.Series | pd.DataFrame)):
        return first, second
    if second.ndim < first.ndim and runs_along_rows(second.index, first.index, first.columns):
        return first, as_floats(reorder(second, first.index, names[1], names[0]), names[1])[:, np.newaxis]
    for axis in range(-min(first.ndim, second.ndim), 0):
        if 1 not in (first.shape[axis], second.shape[axis]):
            second = reorder(second, first.axes[axis], names[1], names[0], axis=axis, unrelated="warn")
    return first, second


def runs_along_rows(own: pd.Index, rows: pd.Index | None, columns: pd.Index | None) -> bool:
    """Whether labels belong to the rows, and to none of the columns. Real labels go before a default index."""
    if not shares_label(own, rows):
        return False
    assert rows is not None
    return not shares_label(own, columns) or (columns is not None and is_default(columns) and not is_default(rows))


def refuse_margins(wide: pd.DataFrame, argument: str) -> None:
    """Refuse a last row or column that is called a total or a mean, and is one. Where both are so called, it is."""
    values = as_floats(wide, argument)
    lasts = [_margin_label(labels) for labels in wide.axes]
    for last, side, kind in zip(lasts, (values, values.T), ("row", "column"), strict=True):
        if last is None:
            continue
        sums, counts = np.nansum(side[:-1], axis=0), np.maximum((~np.isnan(side[:-1])).sum(axis=0), 1)
        if all(lasts) or any(np.allclose(side[-1], margin, 1e-6, 0) for margin in (sums, sums / counts)):
            raise ValueError(f"{argument} holds its own margins, in the {kind} {last!r}; leave them out")


def _margin_label(labels: pd.Index) -> str | None:
    last = labels[-1] if len(labels) > 2 else None
    last = last[0] if isinstance(last, tuple) else last
    return last if isinstance(last, str) and last.strip().lower() in _MARGINS else None


def warn_of_id(values: Floats, columns: Sequence[Hashable], argument: str) -> None:
    """Warn of a column of distinct whole numbers that lie mostly outside the range of the other columns."""
    if len(values) < _LEAST_IDS or values.shape[1] < 2:
        return
    lows, highs = np.fmin.reduce(values), np.fmax.reduce(values)
    for j in np.flatnonzero((values == np.rint(values)).all(axis=0)).tolist():
        own, low, high = values[:, j], np.fmin.reduce(np.delete(lows, j)), np.fmax.reduce(np.delete(highs, j))
        if 2 * np.count_nonzero((own < low) | (own > high)) > len(own) and len(np.unique(own)) == len(own):
            warn(
                f"column {columns[j]!r} of {argument} looks like an id: its values, such as {own[0]:.0f} and "
                f"{own[-1]:.0f}, are distinct and mostly outside the other columns' range; if it is one, drop it or "
                "make it the index"
            )
            return
