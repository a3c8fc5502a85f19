"""Labelled targets of raking, matched to the seed and to each other by axis names, labels and keys."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.batch import Batch
from .._core.status import warn
from .._core.types import Floats
from .._input.alignment import align, is_default, sample
from .._input.arrays import as_floats
from .._input.columns import holds_numbers
from .._input.frames import Frame, is_frame
from .._input.groups import combine_labels
from .._input.labels import as_labels, find_labels
from .._input.tables import TableBatch, has_labels
from .._input.tables_axes import axis_order, is_unlabelled, read_axis, spelled_values
from .._input.tables_checks import check_totals
from .._input.tables_container import Tables, check_cells
from .._input.tables_stack import Reading, read_labelled
from ._design import Axes


class Margin(NamedTuple):
    """A target as it was given."""

    #: Any batch axes, and then those of the margin.
    values: Floats
    axes: list[pd.Index]
    #: Along the first axis; pandas' numbering where a frame has none.
    keys: pd.Index | None = None


def match_targets(
    targets: Mapping[str, Any], written: Mapping[str, Axes], seed: TableBatch
) -> tuple[dict[str, Any], Batch]:
    """Each labelled target as an array, and the batch whose keys its rows follow.

    Where the seed has no labels or no keys, the first target that has some lends them to the others.
    """
    levels, margins = list(seed.levels or map(pd.RangeIndex, seed.shape)), {}
    for name, given in targets.items():
        if has_labels(given):
            wanted = [levels[axis] for axis in written[name]]
            margins[name] = _on_labels(read_margin(given, wanted, seed.batch, name), wanted, seed.names, name)
            for axis, own in zip(written[name], margins[name].axes, strict=True):
                if is_unlabelled(levels[axis]) and len(own) == len(levels[axis]):
                    levels[axis] = own
    batch, owner = seed.batch, "seed"
    keyed = {name: own.keys for name, own in margins.items() if own.keys is not None and not is_unlabelled(own.keys)}
    if batch.keys is None and batch.units is None and keyed:
        owner = max(keyed, key=lambda name: keyed[name].nlevels)
        keys, lender = keyed[owner].unique(), margins[owner]
        batch = Batch((len(keys), *lender.values.shape[1 : lender.values.ndim - len(lender.axes)]), keys)
    return {**targets, **{name: on_keys(margin, batch, name, owner) for name, margin in margins.items()}}, batch


def read_margin(given: Any, wanted: Sequence[pd.Index], seed: Batch, name: str, absent: float = 0.0) -> Margin:
    """`wanted` has the seed's labels along the margin's axes, in the order written.

    A combination of labels that a dict or a Series has no entry for gets the total `absent`.
    """
    key_names = [
        *([] if seed.keys is None else seed.keys.names),
        *([] if seed.units is None else seed.units.labels.names),
    ]
    if isinstance(given, Mapping) and not any(isinstance(x, Tables | pd.DataFrame) for x in given.values()):
        given = _from_dict(given, name)
    if is_frame(given) and not isinstance(given, Mapping):
        given = _indexed(given, wanted, key_names, name)
    if isinstance(given, pd.DataFrame):
        check_totals(as_floats(given.to_numpy(), name), given.index, given.columns, name)
        if len(wanted) == 1:
            return _from_wide(given, wanted[0], name)
        if len(wanted) == 2 and given.index.nlevels == given.columns.nlevels == 1:
            return Margin(as_floats(given.to_numpy(), name), list(given.axes))
        given = given.stack(list(range(given.columns.nlevels)), future_stack=True).dropna()
    if isinstance(given, pd.Series):
        return _from_series(given, wanted, key_names, name, absent)
    tables = read_labelled(given, Reading(name, len(wanted))).tables
    if tables.ndim == len(wanted) + 1 and not tables.batch_shape:  # its first axis runs over the fits
        order = _keys_first([axis.name for axis in tables.levels], wanted, key_names)
        return Margin(tables.counts.transpose(order), [tables.levels[i] for i in order[1:]], tables.levels[order[0]])
    return Margin(as_floats(tables.counts, name), list(tables.levels), tables.keys)


def on_axes(margin: Margin, wanted: Sequence[pd.Index], all_names: Sequence[Hashable], name: str) -> Margin:
    """The margin with its axes in the order of `wanted`."""
    if len(margin.axes) != len(wanted):
        raise ValueError(f"{name} must have {len(wanted)} labelled axes, but has {len(margin.axes)}")
    names = [axis.name for axis in wanted]
    for axis in margin.axes:
        if axis.name is not None and axis.name in all_names and axis.name not in names:
            raise ValueError(f"{name} is a margin of {axis.name!r}, but stands for {' and '.join(map(repr, names))}")
    order = axis_order([axis.name for axis in margin.axes], names)
    if len(order) == 2 and not all(_covers(margin.axes[i], labels) for i, labels in zip(order, wanted, strict=True)):
        turned = all(_covers(margin.axes[i], labels) for i, labels in zip(order[::-1], wanted, strict=True))
        order = order[::-1] if turned else order
    split = margin.values.ndim - len(order)
    values = margin.values.transpose(*range(split), *np.add(order, split))
    return Margin(values, [margin.axes[i] for i in order], margin.keys)


def _on_labels(margin: Margin, wanted: Sequence[pd.Index], all_names: Sequence[Hashable], name: str) -> Margin:
    """The margin with its axes, and the labels along them, as in `wanted`."""
    margin = on_axes(margin, wanted, all_names, name)
    values, axes = margin.values, []
    for place, (given, labels) in enumerate(zip(margin.axes, wanted, strict=True), values.ndim - len(wanted)):
        values, own = _in_order(values, place, given, labels, name)
        axes.append(own)
    return Margin(values, axes, margin.keys)


def on_keys(margin: Margin, batch: Batch, name: str, other: str) -> Floats:
    """The values with a row for each fit of a keyed `batch`. Some levels of its keys are enough."""
    own, values = margin.keys, margin.values
    wanted, shape = _keys_of(batch, own)
    if own is None or wanted is None:
        return values
    if is_unlabelled(own) and not (wanted.nlevels == 1 and (find_labels(own, wanted) >= 0).all()):
        if len(own) == len(wanted) > 1:
            warn(
                f"{name} does not hold the keys of {other}, so its rows are taken in their order: {sample(wanted)}; "
                "give it those as its index"
            )
        return values
    if not own.is_unique:
        first = ~own.duplicated()
        torn = (values != values[first][find_labels(own[first], own)]).reshape(len(own), -1).any(axis=1)
        if torn.any():
            raise ValueError(f"{name} has different totals in the rows of {sample(own[torn], 1)}; keep one of them")
        own, values = own[first], values[first]
    places = align(_named(own), _named(wanted), name, other, extra="allow" if other in ("seed", "data") else "refuse")
    values = values if places is None else values[places]
    if len(shape) > 1 or batch.keys is None:
        assert batch.units is not None
        padded = np.zeros(batch.shape + values.shape[1:])
        padded[batch.units.codes >= 0] = values
        return padded
    n_further = len(batch.shape) - (values.ndim - len(margin.axes))
    return values.reshape(len(values), *[1] * n_further, *values.shape[1:])


def _keys_of(batch: Batch, own: pd.Index | None) -> tuple[pd.Index | None, tuple[int, ...]]:
    """The keys that `own` can be matched to, and the batch axes that they span."""
    keys, units, shape = batch.keys, batch.units, batch.shape[:1]
    names = [] if own is None else [name for name in own.names if name is not None]
    if (
        units is not None
        and batch.shape
        and (set(names) & set(units.labels.names) or (keys is None and len(batch.shape) == 1))
    ):
        present = units.codes >= 0
        parts = [] if keys is None else [keys[np.nonzero(present)[0]]]
        parts.append(units.labels[units.codes[present]])
        levels = [part.get_level_values(i) for part in parts for i in range(part.nlevels)]
        keys, shape = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0], batch.shape
    if keys is not None and own is not None and len(names) == own.nlevels and set(names) < set(keys.names):
        keys = keys.droplevel([i for i, name in enumerate(keys.names) if name not in names])
    return keys, shape


def _named(index: pd.Index) -> pd.Index:
    """With a name, labels that happen to run from 0 are not taken for pandas' numbering."""
    return index.rename("label") if is_default(index) else index


def _from_dict(given: Mapping[Hashable, Any], name: str) -> pd.Series | pd.DataFrame:
    values, labels = list(given.values()), pd.Index(list(given))
    if any(map(has_labels, values)):
        rows = [_from_dict(row, name) if isinstance(row, Mapping) else pd.Series(row) for row in values]
        return pd.DataFrame(rows, labels)
    numbers = as_floats(values, name)
    return pd.Series(numbers, labels) if numbers.ndim == 1 else pd.DataFrame(numbers.T, columns=labels)


def _indexed(given: Any, wanted: Sequence[pd.Index], key_names: list[Hashable], name: str) -> Any:
    """A pandas frame with its labels and keys in its index; a Series if one column of totals is left."""
    frame, axis_names = Frame(given), [axis.name for axis in wanted if axis.name is not None]
    labels = [
        column
        for column in frame.columns
        if column in axis_names or column in key_names or not holds_numbers(frame.values(column, name))
    ]
    if isinstance(given, pd.DataFrame):
        table = given.set_index(labels, append=given.index.name is not None) if labels else given
    else:
        table = pd.DataFrame({column: frame.series(column, name) for column in frame.columns})
        table = table.set_index(labels) if labels else table
    if table.shape[1] == 1 and not _covers(table.columns, wanted[-1]) and len(wanted[-1]) > 1:
        return table.iloc[:, 0]
    return table


def _from_wide(frame: pd.DataFrame, labels: pd.Index, name: str) -> Margin:
    """A row of totals per fit, or a column if its names or labels say so."""
    named = labels.name is not None and frame.index.name == labels.name != frame.columns.name
    if named or (
        _covers(frame.index, labels) and not _covers(frame.columns, labels) and not is_unlabelled(frame.index)
    ):
        frame = frame.T
    return Margin(as_floats(frame.to_numpy(), name), [frame.columns], frame.index)


def _from_series(
    series: pd.Series, wanted: Sequence[pd.Index], key_names: list[Hashable], name: str, absent: float
) -> Margin:
    """Levels beyond the margin's axes are keys."""
    values, index = as_floats(series.to_numpy(), name), series.index
    index = index.get_level_values(0) if index.nlevels == 1 else index
    if len(wanted) > 1 and index.nlevels == 1 and all(isinstance(label, tuple) for label in index):
        index = pd.MultiIndex.from_tuples(index.tolist())
    if index.nlevels == 1 or (len(wanted) == 1 and _covers(index, wanted[0]) and not is_unlabelled(wanted[0])):
        return Margin(values, [index])
    if not index.is_unique:
        raise ValueError(f"{name} has the label {sample(index[index.duplicated()], 1)} twice")
    order, n_keys = _keys_first(list(index.names), wanted, key_names), max(index.nlevels - len(wanted), 0)
    parts = [as_labels(index.get_level_values(i), name).named(index.names[i]).without_unused() for i in order]
    kept = np.logical_and.reduce([part.codes >= 0 for part in parts])
    if not kept.all():
        warn_of_missing(values[~kept], name)
        return _from_series(series[kept], wanted, key_names, name, absent)
    places, axes, keys = [part.codes for part in parts[n_keys:]], [part.levels for part in parts[n_keys:]], None
    if n_keys:
        codes, members = combine_labels(parts[:n_keys])
        columns = [part.levels[member] for part, member in zip(parts, members, strict=False)]
        keys, places = pd.MultiIndex.from_arrays(columns) if n_keys > 1 else columns[0], [codes, *places]
    shape = tuple(map(len, axes))
    check_cells(1 if keys is None else len(keys), shape, name)
    table = np.full(shape if keys is None else (len(keys), *shape), absent)
    table[tuple(places)] = values
    return Margin(table, axes, keys)


def warn_of_missing(totals: Floats, name: str) -> None:
    if totals.any():
        warn(f"{name} has a total under a missing label, which is left out; drop it, or share it among the others")


def _keys_first(names: list[Hashable], wanted: Sequence[pd.Index], key_names: list[Hashable]) -> list[int]:
    """An order of the levels `names` in which the margin's own come last."""
    axis_names = [axis.name for axis in wanted]
    rank = [0 if name is None else (name in axis_names) - (name in key_names) for name in names]
    return sorted(range(len(names)), key=rank.__getitem__)


def comparable(own: pd.Index, labels: pd.Index) -> pd.Index:
    spelled = spelled_values(own) if labels.dtype.kind in "biuf" else None
    return own if spelled is None else spelled


def _covers(own: pd.Index, labels: pd.Index) -> bool:
    return own.is_unique and bool((find_labels(comparable(own, labels), labels) >= 0).all())


def _in_order(values: Floats, axis: int, own: pd.Index, labels: pd.Index, name: str) -> tuple[Floats, pd.Index]:
    """One axis in the order of the seed's labels, or as it is where either side has none."""
    if (is_unlabelled(own) or is_unlabelled(labels)) and not (len(own) == len(labels) and _covers(own, labels)):
        return values, own
    own, _, kept = read_axis(own, name)
    used = np.asarray(values.any(tuple(other for other in range(values.ndim) if other != axis)))
    warn_of_missing(values.compress(~kept, axis), name)
    own, values = comparable(own, labels), values.compress(kept, axis)
    needed = used[kept] | (find_labels(labels, own) >= 0)  # a label that the seed lacks may have a total of zero
    places = align(_named(own[needed]), _named(labels), name, "seed")
    values = values.compress(needed, axis)
    return values if places is None else values.take(places, axis), labels
