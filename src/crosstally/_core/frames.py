"""Results as tidy pandas frames."""

import math
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from .keys import Units
from .types import Index, Shape

if TYPE_CHECKING:
    import pandas as pd


class Labelled(Protocol):
    """A batch and the labels of its fits."""

    @property
    def batch_shape(self) -> Shape: ...
    @property
    def keys(self) -> Index | None: ...
    @property
    def _units(self) -> Units | None: ...


def long_frame(
    owner: Labelled, axes: dict[Any, Any] | None, row_columns: dict[str, Any], fit_columns: dict[str, Any]
) -> "pd.DataFrame":
    """A row per fit and entry of `axes`. Keys and labels are columns, renamed only if their name is taken."""
    import pandas as pd

    batch = owner.batch_shape
    if not row_columns:
        axes = {}
    elif axes is None:
        tail = np.shape(next(iter(row_columns.values())))[len(batch) :]
        axes = {f"axis_{i}": range(n) for i, n in enumerate(tail)}
    shape = batch + tuple(map(len, axes.values()))

    def spread(values: Any, first: int, last: int) -> Any:
        """A column from flat values that vary along the axes from `first` up to `last`."""
        positions = np.arange(len(values)).repeat(math.prod(shape[last:]))
        return values.take(np.tile(positions, math.prod(shape[:first])))

    columns: dict[Hashable, Any] = {}
    labels = _batch_labels(owner)
    for axis, (name, values) in enumerate(axes.items(), len(batch)):
        labels.append((name, pd.Index(values, tupleize_cols=False), axis, axis + 1))
    for name, index, first, last in labels:
        name = "key" if name is None else name
        while name in columns or name in row_columns or name in fit_columns or (first < len(batch) and name in axes):
            name = f"{name}_key"
        columns[name] = spread(index, first, last).array
    for name, values in row_columns.items():
        columns[name] = np.broadcast_to(values, shape).flatten()
    for name, values in fit_columns.items():
        columns[name] = spread(values if isinstance(values, pd.Categorical) else np.ravel(values), 0, len(batch))
    frame = pd.DataFrame(columns, copy=False)
    if owner._units is not None and (owner._units.codes < 0).any():
        frame = frame[spread(np.ravel(owner._units.codes >= 0), 0, len(batch))].reset_index(drop=True)
    return frame


def _batch_labels(owner: Labelled) -> list[tuple[Hashable, Index, int, int]]:
    """For each column that tells fits apart: its name, its values, and the range of axes that they span."""
    import pandas as pd

    batch, keys, units = owner.batch_shape, owner.keys, owner._units
    labels: list[tuple[Hashable, Index, int, int]] = []
    for axis, n in enumerate(batch):
        if axis == 0 and keys is not None:
            labels += [(name, keys.get_level_values(i), 0, 1) for i, name in enumerate(keys.names)]
        elif units is None or axis < len(batch) - 1:
            labels.append(("fit" if len(batch) == 1 else f"fit_{axis}", pd.RangeIndex(n), axis, axis + 1))
    if units is not None and batch:
        own = units.labels.take(np.ravel(units.codes))
        for i, name in enumerate(own.names):
            labels.append(("unit" if name is None else name, own.get_level_values(i), 0, len(batch)))
    return labels
