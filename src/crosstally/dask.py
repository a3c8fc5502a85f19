"""Batches larger than one machine, on Dask. Needs the extra ``dask``.

Each task makes one ordinary call on its partition. It uses one thread unless ``threads=`` is given,
since the scheduler already runs a task on each of a worker's threads.
"""

import contextlib
import warnings
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

try:
    import dask
    import dask.array as da
    import dask.dataframe as dd
except ImportError as error:
    raise ImportError("crosstally.dask needs Dask: install crosstally with its extra 'dask'") from error

from ._core.partition import PARTITION
from ._core.results import Batched
from ._core.status import FitError
from ._core.types import By
from ._input.frames import column_list
from ._input.labels import plain_index

__all__ = ["map_groups", "map_tables"]

_POSITION = "__crosstally_position"

#: What one call found in a column: the levels in use, and a categorical's own order.
_Found = tuple[pd.Index, pd.Index | None]


def map_tables(func: Callable[..., Any], array: Any, **options: Any) -> dd.DataFrame:
    """Apply an estimator to the chunks of an array's first axis.

    Parameters
    ----------
    func : callable
        Called as ``func(chunk, **options)``; it returns a crosstally result.
    array : Dask array, or anything that converts to one
        Its first axis is a batch axis. The other axes are joined into one chunk.
    **options
        An option that is itself a Dask array is cut along its first axis as `array` is.

    Returns
    -------
    dask.dataframe.DataFrame
        The rows of ``to_frame()``, lazily, with positions counted over the whole array.
    """
    whole = da.asarray(array)
    if whole.ndim < 2:
        raise ValueError(f"array must have a batch axis before the axes of one fit, but its shape is {whole.shape}")
    if np.isnan(whole.shape).any():
        raise ValueError("array has chunks of unknown size; call its compute_chunk_sizes() first")
    split = {name: value for name, value in options.items() if isinstance(value, da.Array)}
    for name, value in split.items():
        if value.shape[:1] != whole.shape[:1]:
            raise ValueError(f"{name} must have array's first axis of {whole.shape[0]}, but its shape is {value.shape}")
    call = partial(_call_on_chunk, func, {name: options[name] for name in options.keys() - split.keys()}, list(split))
    arrays = [whole, *split.values()]
    meta = _describe(partial(call, 0), [[np.ones((n, *a.shape[1:]), a.dtype) for a in arrays] for n in (0, 1)])

    sizes = whole.chunks[0]
    chunks = [a.rechunk((sizes, *a.shape[1:])).to_delayed().ravel() for a in arrays]
    starts = np.cumsum([0, *sizes]).tolist()
    task = dask.delayed(partial(_rows, call, meta), name="crosstally-" + dask.base.tokenize(call, *arrays))
    parts = [task([], starts[i], *(pieces[i] for pieces in chunks)) for i in range(len(sizes))]
    return dd.from_delayed(parts, meta=meta, verify_meta=False)


def map_groups(func: Callable[..., Any], frame: Any, *args: Any, by: By, **options: Any) -> dd.DataFrame:
    """Apply an estimator to each key of a Dask frame.

    Rows are shuffled so that each key lies in one partition, in the frame's own order. The levels of
    a table or of a formula's factors are those of the whole frame, so the numbers equal those of one local call.

    Parameters
    ----------
    func : callable
        Called as ``func(*args, data=part, by=by, **options)``; it returns a crosstally result.
    frame : dask.dataframe.DataFrame
    by : column name, or list of them

    Returns
    -------
    dask.dataframe.DataFrame
        The rows of ``to_frame()``, lazily. Keys are sorted within a partition only.
    """
    if not isinstance(frame, dd.DataFrame):
        raise TypeError(f"frame must be a Dask frame, not {type(frame).__name__}")
    keys = column_list(by)
    if not keys or any(key not in frame.columns for key in keys):
        raise ValueError(f"by must name columns among {list(frame.columns)}, not {by!r}")
    call = partial(_call_on_part, func, args, by, options)
    numbered = frame.map_partitions(_number_rows, meta=_number_rows(frame._meta))
    survey = _Survey()
    meta = _describe(call, [[numbered._meta], [numbered._meta_nonempty]], survey)

    parts = numbered.shuffle(on=keys, ignore_index=True).to_delayed()
    levels: Any = []
    if survey.found:
        look = dask.delayed(partial(_survey, call, len(survey.found)))
        levels = dask.delayed(_unite)([look(part) for part in parts])
    task = dask.delayed(partial(_rows, call, meta))
    return dd.from_delayed([task(levels, part) for part in parts], meta=meta, verify_meta=False)


class _Surveyed(Exception):
    """Ends a call that has shown all its levels, before it fits anything."""


class _Survey:
    """Notes the levels that a call finds in one partition."""

    def __init__(self, stop_after: int | None = None) -> None:
        self.found: list[_Found] = []
        self.stop_after = stop_after

    def whole_levels(self, levels: pd.Index, order: pd.Index | None) -> pd.Index:
        self.found.append((levels, order))
        if len(self.found) == self.stop_after:
            raise _Surveyed
        return levels


class _Replay:
    """Hands a call the levels of the whole frame, in the order in which it asks."""

    def __init__(self, levels: list[pd.Index]) -> None:
        self.levels = iter(levels)

    def whole_levels(self, levels: pd.Index, order: pd.Index | None) -> pd.Index:
        whole = next(self.levels, None)
        if whole is None:
            raise ValueError("func must make the same crosstally calls on every partition")
        return whole


@contextlib.contextmanager
def _inside(partition: _Survey | _Replay) -> Iterator[None]:
    token = PARTITION.set(partition)
    try:
        yield
    finally:
        PARTITION.reset(token)


def _describe(
    call: Callable[..., pd.DataFrame], samples: list[list[Any]], survey: _Survey | None = None
) -> pd.DataFrame:
    """The columns of the answer, from made-up input: none of the data is read. A mistake in the call shows here."""
    survey = survey or _Survey()
    faults = []
    for sample in samples:
        survey.found.clear()
        try:
            with _inside(survey), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return call(*sample).iloc[:0]
        except (ValueError, TypeError) as error:
            faults.append(error)
    raise faults[0] if isinstance(faults[-1], FitError) else faults[-1]


def _survey(call: Callable[..., Any], n_columns: int, part: pd.DataFrame) -> list[_Found]:
    survey = _Survey(n_columns)
    if len(part):
        with _inside(survey), contextlib.suppress(_Surveyed):
            call(part)
    return survey.found


def _unite(surveys: list[list[_Found]]) -> list[pd.Index]:
    united = []
    for found in zip(*filter(None, surveys), strict=True):
        used = plain_index([label for levels, _ in found for label in levels]).unique()
        order = plain_index([label for _, own in found if own is not None for label in own]).unique()
        united.append(order[order.isin(used)] if len(order) else used.sort_values())
    return united


def _rows(call: Callable[..., pd.DataFrame], meta: pd.DataFrame, levels: list[pd.Index], *piece: Any) -> pd.DataFrame:
    if not len(piece[-1]):
        return meta
    with _inside(_Replay(levels)):
        rows = call(*piece)
    if list(rows.columns) != list(meta.columns):
        raise ValueError(
            f"func gave the columns {list(rows.columns)} here, and {list(meta.columns)} on other input; "
            "if they depend on a table's labels, give tabulate its levels"
        )
    return rows if len(rows) else meta


def _call_on_chunk(
    func: Callable[..., Any], options: dict[str, Any], names: list[str], start: int, chunk: Any, *others: Any
) -> pd.DataFrame:
    result = _checked(func(chunk, **options, **dict(zip(names, others, strict=True))))
    if result.batch_shape[:1] != chunk.shape[:1]:
        raise ValueError("the first axis of array must be a batch axis of func")
    rows = result.to_frame()
    rows[rows.columns[0]] += start
    return rows


def _call_on_part(
    func: Callable[..., Any], args: tuple[Any, ...], by: Hashable, options: dict[str, Any], part: pd.DataFrame
) -> pd.DataFrame:
    data = part.sort_values(_POSITION).drop(columns=_POSITION)
    return _checked(func(*args, data=data, by=by, **options)).to_frame()


def _checked(result: Any) -> Any:
    if not isinstance(result, Batched):
        raise TypeError(f"func must return a crosstally result, not {type(result).__name__}")
    return result


def _number_rows(part: pd.DataFrame, partition_info: dict[str, Any] | None = None) -> pd.DataFrame:
    """A shuffle loses the order of the rows, on which waves, sequences and the last bits of sums depend."""
    first = (partition_info["number"] if partition_info else 0) << 40
    return part.assign(**{_POSITION: np.arange(first, first + len(part), dtype=np.int64)})
