"""The rows of a regression, from ``(formula, data)`` or from ``(y, X)``, in one layout for kernels."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice
from .._core.types import By, Flags, Index, Indices, Missing, Shape
from .arrays import array_names, as_floats, batch_positions, broadcast_batches, flatten_batch
from .frames import Frame, refuse_missing
from .labels import as_labels

if TYPE_CHECKING:
    from .formulas import Terms


@dataclass(frozen=True)
class Column:
    """Fit k has the rows of `values` from ``starts[k]`` on. Fits that share a column have equal starts.

    A missing value is NaN, or code -1 among labels. `values` may be the caller's memory: never write to it.
    """

    values: np.ndarray
    starts: Indices
    levels: Index | None = None


@dataclass(frozen=True)
class Observations:
    """Every input row, incomplete ones too: a kernel drops and counts those."""

    batch: Batch
    sizes: Indices  # rows per fit
    y: Column
    X: Column  # values are (rows, p)
    names: tuple[str, ...]
    numbers: dict[str, Column]
    labels: dict[str, Column]
    #: For a frame: how to make X from new data, the frame's length, and the frame's row behind each
    #: row here (None if they are in the same order).
    terms: "Terms | None" = None
    n_rows: int = 0
    order: Indices | None = None


def read_observations(
    formula: Any,
    data: Any,
    *,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
    by: By = None,
    missing: Missing = "drop",
) -> Observations:
    """Read a response, a design and further columns, each given under its argument's name; None is left out."""
    numbers, labels = ({name: v for name, v in given.items() if v is not None} for given in (numbers, labels))
    if isinstance(formula, str):
        return _from_frame(formula, Frame(data, missing), numbers, labels, by)
    if by is not None:
        raise ValueError("by needs a formula and a frame; arrays are batched by their leading axes")
    return _from_arrays(formula, data, numbers, labels, missing)


def _from_frame(
    formula: str, frame: Frame, numbers: Mapping[str, Any], labels: Mapping[str, Any], by: By
) -> Observations:
    from .formulas import build_design

    groups = frame.groups(by)
    values = {argument: frame.numbers(name, argument) for argument, name in numbers.items()}
    coded = {argument: frame.labels(name, argument) for argument, name in labels.items()}

    def usable() -> Flags:
        keep = np.ones(frame.n_rows, bool) if groups.codes is None else groups.codes >= 0
        for argument, column in values.items():
            keep &= ~np.isnan(column)
            if argument in ("weights", "trials"):  # such rows are left out, and their levels with them
                keep &= column != 0
        for found in coded.values():
            keep &= found.codes >= 0
        return keep

    design = build_design(formula, frame, usable=usable)
    assert design.y is not None
    starts = groups.offsets[:-1]

    def column(array: np.ndarray, levels: Index | None = None) -> Column:
        return Column(np.ascontiguousarray(groups.sort(array)), starts, levels)

    return Observations(
        groups.batch,
        np.diff(groups.offsets),
        column(design.y),
        column(design.X),
        design.terms.names,
        {argument: column(array) for argument, array in values.items()},
        {argument: column(found.codes, found.levels) for argument, found in coded.items()},
        design.terms,
        frame.n_rows,
        groups.order,
    )


def _from_arrays(
    y: Any, X: Any, numbers: Mapping[str, Any], labels: Mapping[str, Any], missing: Missing
) -> Observations:
    response = as_floats(y, "y", 1)
    n = response.shape[-1]
    design = np.ones((n, 1)) if X is None else as_floats(X, "X", 2)
    if design.shape[-2] != n:
        raise ValueError(f"X must have a row for each of y's {n} values, but its shape is {design.shape}")
    for argument, given in {**numbers, **labels}.items():
        if isinstance(given, str):
            raise TypeError(f"with (y, X) arrays, {argument} must be an array, not the name {given!r}")
    coded = {argument: as_labels(given, argument) for argument, given in labels.items()}
    arrays: dict[str, np.ndarray] = {"y": response, **{argument: found.codes for argument, found in coded.items()}}
    for argument, given in numbers.items():
        array = as_floats(given, argument)
        arrays[argument] = np.full(n, array) if array.ndim == 0 else array
    for argument, array in arrays.items():
        if array.shape[-1:] != (n,):
            raise ValueError(f"{argument} must have y's {n} values along its last axis, but its shape is {array.shape}")
    if check_choice(missing, "missing", ("drop", "raise")) == "raise":
        for argument, array in {**arrays, "X": design}.items():
            refuse_missing(array < 0 if argument in coded else np.isnan(array), argument)
    batch = Batch(broadcast_batches({**{name: a.shape[:-1] for name, a in arrays.items()}, "X": design.shape[:-2]}))

    def starts(own: Shape) -> Indices:
        return batch_positions(own, batch.shape) * n

    def column(argument: str, levels: Index | None = None) -> Column:
        return Column(np.ascontiguousarray(arrays[argument]).reshape(-1), starts(arrays[argument].shape[:-1]), levels)

    return Observations(
        batch,
        np.full(batch.size, n, np.int64),
        column("y"),
        Column(flatten_batch(design, 1), starts(design.shape[:-2])),
        array_names(design.shape[-1]),
        {argument: column(argument) for argument in numbers},
        {argument: column(argument, found.levels) for argument, found in coded.items()},
    )
