"""Cells of labelled tables, picked by their labels."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Flags
from .alignment import align, sample
from .arrays import as_flags
from .frames import is_frame
from .labels import find_labels
from .levels import plain_index
from .tables_axes import axis_order, is_unlabelled
from .tables_container import Tables
from .tables_frames import from_series, split_frame


def mask_by_label(given: Any, levels: tuple[pd.Index, ...], argument: str, other: str) -> Flags | None:
    """A mask in one table's shape, which is false wherever `given` says nothing; None where positions decide."""
    if isinstance(given, str):
        return _diagonal(levels)
    if isinstance(given, list | set | tuple):
        return _listed(given, levels, argument, other) if _lists_cells(given, len(levels)) else None
    if isinstance(given, pd.Series):
        given = from_series(given, argument, flat=len(levels) == 1).tables
    if isinstance(given, Tables) and not given.batch_shape:
        values, axes = given.counts, list(given.levels)
    elif is_frame(given):
        values, *axes = split_frame(given, argument)
    else:
        return None
    if len(axes) != len(levels):
        raise ValueError(f"{argument} has {len(axes)} axes, but one table has {len(levels)}")
    order = axis_order([axis.name for axis in axes], [axis.name for axis in levels])
    mask = as_flags(values, argument).transpose(order)
    for axis, labels in enumerate(levels):
        own = axes[order[axis]]
        places = align(own, labels, argument, other, lacking="allow", extra="refuse")
        if places is not None:
            mask = np.insert(mask, len(own), False, axis).take(places, axis)
        elif len(own) != len(labels):
            raise ValueError(f"{argument} has {len(own)} unlabelled entries where {other} has {sample(labels)}")
    return np.ascontiguousarray(mask)


def _diagonal(levels: tuple[pd.Index, ...]) -> Flags | None:
    """The cells whose labels are all equal. Axes that share no label are paired by position."""
    places = np.array([find_labels(axis, levels[0]) for axis in levels])
    shared = (places >= 0).all(axis=0)
    if not shared.any() or (any(map(is_unlabelled, levels)) and not shared.all()):
        return None
    mask = np.zeros(tuple(map(len, levels)), bool)
    mask[tuple(places[:, shared])] = True
    return mask


def _lists_cells(given: Any, ndim: int) -> bool:
    """Tuples of zeros and ones alone may as well be the rows of a mask."""
    if not given or not all(isinstance(cell, tuple | list) and len(cell) == ndim for cell in given):
        return False
    entries = [label for cell in given for label in cell]
    if any(isinstance(label, list | np.ndarray) for label in entries):
        return False
    return isinstance(given, set) or not all(np.all(np.isin(np.array(label, object), (0, 1))) for label in entries)


def _listed(cells: Any, levels: tuple[pd.Index, ...], argument: str, other: str) -> Flags:
    places = []
    for labels, axis in zip(zip(*cells, strict=True), levels, strict=True):
        wanted = plain_index(list(labels))
        places.append(find_labels(axis, wanted))
        if (places[-1] < 0).any():
            raise ValueError(
                f"{argument} must be a Boolean mask or a list of cells, but has the label "
                f"{sample(wanted[places[-1] < 0], 1)} where {other} has {sample(axis)}"
            )
    mask = np.zeros(tuple(map(len, levels)), bool)
    mask[tuple(places)] = True
    return mask
