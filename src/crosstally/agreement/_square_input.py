"""Two raters' square tables, from tables or from two vectors of labels; and weights on their cells."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.runner import Runner
from .._core.types import Floats, Index, LabelsLike, TablesLike, per_fit
from .._input.arrays import as_floats, broadcast_batches, has_labels
from .._input.tables import TableBatch, as_tables
from .._input.tables_container import Tables, check_cells

if TYPE_CHECKING:
    from .._input.labels import Labels


def read_square(tables: TablesLike | LabelsLike, second: LabelsLike | None, runner: Runner) -> TableBatch:
    """With `second`, `tables` holds the first rater's labels."""
    if second is not None:
        return as_tables(_count_pairs(tables, second, runner), fixed=True, argument="(first, second)").square()
    if _is_vector(tables):
        raise ValueError(
            "tables must have at least 2 axes, but is a vector; if it holds a rater's labels, add the other's"
        )
    return as_tables(tables, fixed=True).square()


def _is_vector(tables: Any) -> bool:
    """A Series of counts has a level of its index for each rater."""
    if isinstance(tables, list | tuple):
        return bool(tables) and np.isscalar(tables[0])
    if isinstance(tables, Tables) or len(getattr(tables, "shape", ())) != 1:
        return False
    return getattr(getattr(tables, "index", None), "nlevels", 1) == 1


def _count_pairs(first: Any, second: Any, runner: Runner) -> Tables:
    """Labels pair by position along their last axis, and the others broadcast."""
    from .._input.labels import find_labels, unite_labels

    if isinstance(second, str):
        raise TypeError(f"second must be a vector of labels, not {second!r}; give options by their keywords")
    raters = [_read_vector(first, "first", runner), _read_vector(second, "second", runner)]
    shapes = [rater.compact.shape for rater in raters]
    if _are_weights(raters[1], shapes[0]):
        raise TypeError("second must be a vector of labels, but looks like a matrix of weights; give it as weights=")
    if shapes[0][-1] != shapes[1][-1]:
        raise ValueError(
            f"first and second must have a label for each subject, but have {shapes[0][-1]} and {shapes[1][-1]}"
        )
    names = [getattr(given, "name", None) for given in (first, second)]
    if any(a.categorical and (find_labels(a.levels, b.levels) >= 0).all() for a, b in (raters, raters[::-1])):
        raters = unite_labels(raters, "(first, second)")

    batch = broadcast_batches({"first": shapes[0][:-1], "second": shapes[1][:-1]})
    shape, size = (raters[0].n_levels, raters[1].n_levels), math.prod(batch)
    check_cells(size, shape, "(first, second)")
    # A missing label is counted in a row or a column before the others.
    cells = (np.arange(size).reshape(*batch, 1) * (shape[0] + 1) + raters[0].compact + 1) * (shape[1] + 1)
    cells = cells + raters[1].compact + 1
    padded = np.bincount(cells.ravel(), minlength=size * (shape[0] + 1) * (shape[1] + 1))
    counts = padded.reshape(*batch, shape[0] + 1, shape[1] + 1)[..., 1:, 1:]
    return Tables(
        counts=counts.astype(np.float64),
        levels=tuple(rater.levels.rename(name or None) for rater, name in zip(raters, names, strict=True)),
        ordered=tuple(rater.ordered for rater in raters),
        n_dropped=per_fit(shapes[0][-1] - counts.sum(axis=(-2, -1))),
    )


def _read_vector(values: Any, argument: str, runner: Runner) -> "Labels":
    from .._input.frames import is_frame
    from .._input.labels import as_labels

    if isinstance(values, Tables) or is_frame(values):
        raise TypeError(
            f"{argument} must be a vector of labels, such as one column, not a {type(values).__name__}; "
            "tables go alone, with their options by keyword"
        )
    if isinstance(values, list | tuple) and any(isinstance(label, tuple) for label in values[:1]):
        values = np.fromiter(values, object, len(values))
    labels = as_labels(values, argument, runner)
    if not labels.compact.ndim:
        raise TypeError(f"{argument} must be a vector of labels, not {values!r}")
    return labels


def _are_weights(second: "Labels", first_shape: tuple[int, ...]) -> bool:
    codes = second.compact
    if codes.ndim != 2 or first_shape[-2:] != codes.shape or len(codes) != codes.shape[1] or not codes.size:
        return False
    return second.levels[-1:].tolist() == [1] and bool((codes.diagonal() == second.n_levels - 1).all())


def read_weights(weights: Any, tables: TableBatch) -> Floats:
    """A matrix over the tables' cells. Labels decide where both have them; it may have more than the tables."""
    labels, positional = tables.labels(0), True
    if has_labels(weights):
        weights, positional = _weights_by_label(weights, labels)
    matrix = as_floats(weights, "weights")
    if matrix.shape != tables.shape:
        raise ValueError(f"weights must have the shape {tables.shape} of one aligned table, not {matrix.shape}")
    if not (np.isfinite(matrix).all() and np.allclose(matrix.diagonal(), 1, 0, 1e-12) and matrix.max() <= 1 + 1e-12):
        raise ValueError("weights must be agreement weights: finite, 1 on the diagonal and nowhere above 1")
    off_diagonal = matrix[~np.eye(len(matrix), dtype=bool)]
    if (
        positional
        and labels is not None
        and labels.dtype.kind not in "biuf"
        and (off_diagonal != off_diagonal[:1]).any()
    ):
        tables.warn_of_order("a matrix of weights with no labels")
    return matrix


def _weights_by_label(weights: Any, labels: Index | None) -> tuple[Floats, bool]:
    """Also says whether positions decided."""
    import pandas as pd

    from .._input.alignment import align
    from .._input.tables_axes import rater_axes, spelled_values
    from .._input.tables_frames import split_frame

    if isinstance(weights, pd.Series) and weights.index.nlevels == 2:
        weights = weights.unstack()
    elif isinstance(weights, Mapping) and all(isinstance(row, Mapping) for row in weights.values()):
        weights = pd.DataFrame(dict(weights)).T
    elif isinstance(weights, pd.Series):
        raise ValueError("weights must be a matrix over the categories, not a Series; subjects' weights go to tabulate")
    matrix, *axes = split_frame(weights, "weights")
    axes = rater_axes(axes, "weights")
    wanted, positional = axes[0] if labels is None else labels, labels is None
    for axis, own in enumerate(axes):
        if wanted.dtype.kind in "biuf" and (spelled := spelled_values(own)) is not None:
            own = spelled
        places = align(own, wanted, "weights", "the tables", extra="allow")
        positional |= places is None and not own.equals(wanted)
        matrix = matrix if places is None else matrix.take(places, axis)
    return matrix, positional
