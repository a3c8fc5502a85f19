"""The labelled arguments of the multilevel models, matched to the units and their rows."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.batch import Batch
from .._core.keys import Units
from .._core.status import warn
from .._core.types import Flags, Floats, Indices, per_fit
from .._input.alignment import align, column_names, is_default, reorder, sample
from .._input.arrays import as_floats, has_labels
from .._input.frames import Frame, is_frame
from .._input.joins import join
from .._input.labels import find_labels, plain_index
from .._input.wide import as_labelled, refuse_margins, warn_of_id
from ._layout import Layout, same_units


class Matched(NamedTuple):
    """A frame's columns, with a row per unit: ``(m, q)``, or ``(..., m, q)`` where the samples differ."""

    values: Floats
    columns: list[Hashable]

    @property
    def names(self) -> tuple[str, ...] | None:
        return column_names(pd.DataFrame(columns=self.columns))


def read_responses(y: Any, variance: Any) -> tuple[Floats, Any, Layout, Flags | None]:
    """`y` as an array, `variance` in its order, their layout, and the rows for which it has no value.

    `y` is a frame of units by rows, or a list or dict of such frames.
    """
    if isinstance(y, list | tuple) and not is_batch_of_frames(y):
        y = pd.DataFrame(list(y))  # a Series for each unit
    if not is_batch_of_frames(y):
        wide = _as_wide(y)
        layout = _layout_of(wide)
        return as_floats(wide, "y"), *match_variance(variance, layout)
    keys = plain_index(list(y)) if isinstance(y, Mapping) else None
    frames = [_as_wide(frame) for frame in (y.values() if isinstance(y, Mapping) else y)]
    rows = _united([frame.columns for frame in frames])
    frames = [reorder(frame, rows, "y", "its other frames", axis=1, lacking="allow") for frame in frames]
    if any(frame.shape[1] != len(rows) for frame in frames):
        raise ValueError("the frames of y differ in their numbers of columns, so those need labels")
    values = _padded([as_floats(frame, "y") for frame in frames], np.nan)
    layout = Layout("y", Batch((len(frames),), keys), values.shape[1], len(rows), _units_of(frames), _labels(rows))
    if not is_batch_of_frames(variance):
        return values, *match_variance(variance, layout)
    parts = [
        match_variance(own, replace(_layout_of(frame), rows=layout.rows))[0]
        for own, frame in zip(_in_order_of_keys(variance, keys, len(frames)), frames, strict=True)
    ]
    if any(part.shape != frame.shape for part, frame in zip(parts, frames, strict=True)):
        raise ValueError("each frame of variance must have the shape of its frame of y")
    variances = _padded(parts, np.nan)
    return values, variances, layout, np.isnan(variances)


def is_batch_of_frames(thing: object) -> bool:
    parts = list(thing.values()) if isinstance(thing, Mapping) else thing if isinstance(thing, list | tuple) else []
    return bool(parts) and all(is_frame(part) for part in parts)


def lend_units(given: Any, layout: Layout) -> Layout:
    """Where the responses have no labels, those of the first frame beside them serve for the others."""
    if layout.units is not None or not isinstance(given, pd.DataFrame | pd.Series) or len(given) != layout.m:
        return layout
    if is_default(given.index) or align(given.index, pd.RangeIndex(layout.m), "", "") is not None:
        return layout
    return replace(layout, units=same_units(given.index, layout.batch))


def match_units(given: Any, layout: Layout, argument: str) -> Matched:
    """The columns of a frame that are not keys. A unit that has no row there gets NaN."""
    source = _as_frame(given, argument)
    held = _held_keys(source, layout)
    columns = [name for name in source.columns if name not in held] or source.columns
    if layout.units is None:
        order = align(source.index, pd.RangeIndex(layout.m), argument, layout.argument)
        values = _numbers(source, columns, argument)
        return Matched(values if order is None else values[order], columns)
    keys, codes = _unit_keys(source, layout)
    same = source.index is not None and source.index.equals(keys) and not set(held) & set(source.columns)
    joined = source if same else join(source, keys, argument, layout.argument)
    if joined.n_rows != len(keys):
        named = " and ".join(repr(name) for name in keys.names if name is not None) or "their labels"
        raise ValueError(
            f"{argument} has {joined.n_rows} rows for the {len(keys)} units of {layout.argument}, such as "
            f"{sample(keys, 2)}; give it {named}, as a column or as its index"
        )
    return Matched(_by_code(_numbers(joined, columns, argument), codes, layout), columns)


def spread_by_label(values: Floats, layout: Layout, argument: str) -> Floats:
    """Of an array ``(m, q)``: where the samples have different units, its rows can only be those of all the labels."""
    if layout.units is None or (layout.units.codes == layout.units.codes[:1]).all():
        return values
    labels = layout.units.labels
    if len(values) != len(labels):
        raise ValueError(
            f"the samples of {layout.argument} have different units, so {argument} needs a row for each of their "
            f"{len(labels)} labels ({sample(labels)}), not {len(values)}; or give a frame that holds the labels"
        )
    return _by_code(values, layout.units.codes, layout)


def read_design(design: Any, layout: Layout) -> tuple[Floats, tuple[str, ...] | None]:
    """A frame with a unit's rows, or with those of every unit if it holds their labels. A row that it lacks is NaN."""
    from ..tables._wls_design import from_frame

    source = _as_frame(design, "design")
    units = layout.units
    if units is None or not all(source.holds(name) for name in units.labels.names):
        frame = design.to_frame() if isinstance(design, pd.Series) else design
        return from_frame(frame, layout.rows, layout.functions, layout.width, layout.argument)
    rows = layout.rows if layout.s > 1 else None
    if layout.s > 1 and (rows is None or layout.width > 1 or not all(source.holds(name) for name in rows.names)):
        raise ValueError(
            f"design holds the units' labels, so it needs those of their rows too, named as in {layout.argument}; "
            f"or give an array ({layout.m}, {layout.s}, t)"
        )
    keys, codes = _unit_keys(source, layout)
    if rows is not None:
        each_unit, each_row = np.divmod(np.arange(len(keys) * len(rows)), len(rows))
        keys = pd.MultiIndex.from_arrays([*_levels(keys, each_unit), *_levels(rows, each_row)])
    # A row's own label may be a regressor, as a time is.
    columns = [
        name for name in source.columns if name not in _held_keys(source, layout) and not _is_label(source, name, rows)
    ]
    values = _numbers(join(source, keys, "design", layout.argument), columns, "design")
    matrix = _by_code(values.reshape(-1, layout.s, len(columns)), codes, layout)
    return matrix, Matched(matrix, columns).names


def order_matrix(matrix: Any, names: Sequence[str | None], argument: str) -> Any:
    """A matrix of `covariance`, in the order of the random columns if both have names."""
    wanted = None if None in names else pd.Index(names)
    for axis in (0, 1):
        matrix = reorder(matrix, wanted, argument, "the random columns", axis=axis, unrelated="warn")
    return matrix


def _as_wide(y: Any) -> pd.DataFrame:
    wide = as_labelled(y, "y", label_columns=True)
    wide = wide.to_frame() if isinstance(wide, pd.Series) else wide
    if not len(wide):
        raise ValueError("y has no rows")
    refuse_margins(wide, "y")
    warn_of_id(as_floats(wide, "y"), wide.columns, "y")
    return wide


def _labels(axis: pd.Index) -> pd.Index | None:
    return None if is_default(axis) else axis


def _layout_of(wide: pd.DataFrame) -> Layout:
    batch = Batch(())
    units = None if is_default(wide.index) else same_units(wide.index, batch)
    return Layout("y", batch, len(wide), wide.shape[1], units, _labels(wide.columns))


def _united(axes: list[pd.Index]) -> pd.Index:
    """Their labels as they first occur."""
    return axes[0] if all(axis.equals(axes[0]) for axis in axes) else axes[0].append(axes[1:]).unique()


def _units_of(frames: list[pd.DataFrame]) -> Units | None:
    indexes = [frame.index for frame in frames]
    if all(map(is_default, indexes)):
        return None
    labels = indexes[0].append(indexes[1:]).unique()
    return Units(codes=per_fit(_padded([find_labels(labels, index) for index in indexes], -1)), labels=labels)


def _padded(parts: list[np.ndarray], fill: Any) -> Any:
    whole = np.full((len(parts), max(map(len, parts)), *parts[0].shape[1:]), fill)
    for own, part in zip(whole, parts, strict=True):
        own[: len(part)] = part
    return whole


def _in_order_of_keys(frames: Any, keys: pd.Index | None, n: int) -> list[Any]:
    parts = list(frames.values() if isinstance(frames, Mapping) else frames)
    order = align(plain_index(list(frames)), keys, "variance", "y") if isinstance(frames, Mapping) else None
    if len(parts) != n:
        raise ValueError(f"variance must have a frame for each of the {n} of y, but has {len(parts)}")
    return parts if order is None else [parts[i] for i in order]


def match_variance(variance: Any, layout: Layout) -> tuple[Any, Layout, Flags | None]:
    """`variance` in the order of the layout, that itself, and the rows that it has no value for."""
    if not has_labels(variance):
        return variance, layout, None
    found = match_units(variance, layout, "variance")
    values, order = found.values, _column_order(pd.Index(found.columns), layout.rows)
    if order is not None:
        values = np.where(order < 0, np.nan, values[..., order])
    return values, layout, np.isnan(values)


def _column_order(own: pd.Index, rows: pd.Index | None) -> Indices | None:
    """Variances often have names of their own, such as var_depth for depth, and then go by position."""
    if rows is None or len(rows) == 1 == len(own):
        return None
    if not is_default(own) and (find_labels(own.unique(), rows) >= 0).any():
        return align(own, rows, "variance", "y", extra="allow")
    for place, row in enumerate(rows):
        mentions = [i for i, name in enumerate(own) if isinstance(row, str) and row in str(name)]
        if len(mentions) == 1 and mentions[0] != place and len(own) == len(rows):
            warn(
                f"the columns of variance are paired with those of y by position, though {own[mentions[0]]!r} seems "
                f"to belong to {row!r}; give them the names or the order of y's"
            )
            break
    return None


def _as_frame(given: Any, argument: str) -> Frame:
    if isinstance(given, Mapping) and not any(np.ndim(value) or isinstance(value, Mapping) for value in given.values()):
        given = as_labelled(given, argument)
    return Frame(given.to_frame() if isinstance(given, pd.Series) else given)


def _held_keys(source: Frame, layout: Layout) -> list[Hashable]:
    indexes = (layout.batch.keys, None if layout.units is None else layout.units.labels)
    return [name for index in indexes if index is not None for name in index.names if source.holds(name)]


def _is_label(source: Frame, name: Hashable, rows: pd.Index | None) -> bool:
    return rows is not None and name in rows.names and source.series(name, "design").dtype.kind not in "biuf"


def _unit_keys(source: Frame, layout: Layout) -> tuple[pd.Index, Indices]:
    """What to find a row for, and each unit's place there: the labels, with the fits' keys if `source` holds those."""
    assert layout.units is not None
    batch, labels, codes = layout.batch, layout.units.labels, layout.units.codes
    if batch.keys is None or not any(source.holds(name) for name in batch.keys.names):
        return labels, codes
    present = codes >= 0
    firsts = np.nonzero(present)[0] // math.prod(batch.shape[1:])
    keys = pd.MultiIndex.from_arrays([*_levels(batch.keys, firsts), *_levels(labels, codes[present])])
    return keys, np.where(present, np.cumsum(present).reshape(codes.shape) - 1, -1)


def _levels(index: pd.Index, positions: Indices) -> list[pd.Index]:
    return [index.get_level_values(level).take(positions) for level in range(index.nlevels)]


def _numbers(frame: Frame, columns: list[Hashable], argument: str) -> Floats:
    values = np.empty((frame.n_rows, len(columns)))
    for j, name in enumerate(columns):
        values[:, j] = frame.numbers(name, argument)
    return values


def _by_code(values: Floats, codes: Indices, layout: Layout) -> Floats:
    """The row of each unit, once for all samples if they have the same units. Padding gets NaN."""
    values = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    if len(codes) and (codes == codes[0]).all():
        return values[codes[0]]
    return values[codes.reshape(*layout.batch.shape, layout.m)]
