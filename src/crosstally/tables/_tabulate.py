"""From the rows of a frame to tables of counts."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import By, Errors, Missing, Progress, Shape, per_fit
from .._kernels import grouping
from ._container import Tables

#: Cells in one table, and in all the tables that one call makes (8 GB of counts).
MAX_CELLS = 100_000_000
MAX_BATCH_CELLS = 1_000_000_000


def tabulate(
    data: Any,
    columns: Hashable | Sequence[Hashable],
    *,
    by: By = None,
    weights: Hashable | None = None,
    levels: Sequence[Any] | Mapping[Hashable, Sequence[Any]] | None = None,
    missing: Missing = "drop",
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> Tables:
    """Count the rows of a frame into a table per key.

    Parameters
    ----------
    data : pandas, Polars or Arrow frame
    columns : list of column names
        One per axis of the table.
    by : column name, or list of them
        One table per distinct key, sorted by key.
    weights : column name
        What each row counts for. A negative or infinite weight makes its cell NaN, so that a fit to
        that table is ``INVALID``; with no `by` it is an error.
    levels : list, or dict of lists by column
        The labels of the axes, in their order. A value outside them is an error. By default each
        column has its own sorted labels, or a categorical's, with the unused ones.
    missing : {"drop", "raise"}
        What to do with a row that lacks a value.

    Returns
    -------
    Tables

    Examples
    --------
    >>> rows = {"first": ["no", "yes", "yes"], "second": ["no", "no", "yes"]}
    >>> ct.tabulate(rows, ["first", "second"]).counts
    array([[1., 0.],
           [1., 1.]])
    """
    from .._input.frames import Frame, column_list, describe
    from .._input.labels import batch_labels

    runner = Runner(errors, threads, progress)
    frame, names = Frame(data, missing), column_list(columns)
    if not names:
        raise ValueError("columns must name at least one column")
    axes = [frame.labels(name, "columns") for name in names]
    given = levels if isinstance(levels, Mapping) else dict.fromkeys(names, levels)
    if stray := [name for name in given if name not in names]:
        raise ValueError(f"levels names {stray[0]!r}, which is not among the columns {names}")
    for i, name in enumerate(names):
        if given.get(name) is not None:
            axes[i] = axes[i].on_levels(given[name], describe(name, "columns"))
        else:
            axes[i] = batch_labels(axes[i])
    groups = frame.groups(by)
    batch, shape = groups.batch, tuple(len(axis.levels) for axis in axes)
    check_cells(batch.size, shape, "columns")

    cells = axes[0].codes
    for axis in axes[1:]:
        cells = grouping.cross_codes(cells, axis.codes, len(axis.levels))
    counts, n_dropped = np.zeros((batch.size, math.prod(shape))), batch.integers()
    row_weights = None if weights is None else frame.numbers(weights, "weights")
    grouping.count_cells(groups.codes, cells, row_weights, counts, n_dropped)
    status = np.zeros(batch.size, np.uint8)
    if weights is not None:
        status[np.isnan(counts.sum(axis=1))] = Status.INVALID
        batch.report(runner, status, f"{describe(weights, 'weights')} holds a negative or infinite value")
    runner.report_done(batch.size)
    return Tables(
        counts=counts.reshape(batch.shape + shape),
        levels=tuple(axis.levels for axis in axes),
        ordered=tuple(axis.ordered for axis in axes),
        keys=batch.keys,
        n_dropped=per_fit(n_dropped.reshape(batch.shape)),
        n_unkeyed=batch.n_unkeyed,
    )


def check_cells(n_tables: int, shape: Shape, argument: str) -> None:
    check_limit(math.prod(shape), MAX_CELLS, argument, f"cells in a table of shape {shape}")
    check_limit(n_tables * math.prod(shape), MAX_BATCH_CELLS, argument, f"cells in {n_tables:,} tables")
