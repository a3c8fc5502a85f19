"""The design of `wls`: its rows matched to the samples by their labels, and its columns' names."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Floats
from .._input.alignment import align, column_names, is_default, sample
from .._input.columns import holds_numbers
from .._input.frames import Frame
from .._input.labels import find_labels


def from_frame(
    design: Any, samples: pd.Index | None, functions: pd.Index | None, width: int, other: str = "counts"
) -> tuple[Floats, tuple[str, ...] | None]:
    """The matrix and its names. Each sample has `width` rows, which may be labelled as `functions`.

    The samples' labels may be in the index, or in columns named as they are. Such a column of numbers is a
    covariate too.
    """
    frame = Frame(design)
    own, keys = frame.index, _key_columns(frame, samples)
    if samples is not None and keys:
        held = pd.MultiIndex.from_arrays([frame.series(name, "design") for name in keys])
        held = held.get_level_values(0) if len(keys) == 1 else held
        keys = [name for name in keys if not holds_numbers(frame.values(name, "design"))]
        # A column of numbers under that name may be a transform of the labels, as in a log dose.
        if keys or ((own is None or is_default(own)) and (find_labels(held.unique(), samples) >= 0).all()):
            own = held
    columns = [name for name in frame.columns if name not in keys]
    matrix = np.empty((frame.n_rows, len(columns)))
    for j, name in enumerate(columns):
        matrix[:, j] = frame.numbers(name, "design")
    if own is not None and samples is not None:
        rows = align(own, samples, "design", other, extra="allow", unrelated="warn") if width == 1 else None
        rows = _rows_by_sample(own, samples, functions, width) if width > 1 else rows
        matrix = matrix if rows is None else matrix[rows]
    return matrix, column_names(pd.DataFrame(columns=columns))


def _key_columns(frame: Frame, samples: pd.Index | None) -> list[Any]:
    names = [] if samples is None else list(samples.names)
    return names if all(name is not None and name in frame.columns for name in names) else []


def _rows_by_sample(own: pd.Index, samples: pd.Index, functions: pd.Index | None, width: int) -> np.ndarray | None:
    """A sample's rows keep their order, unless a last level of the index names its functions."""
    inner = None
    if own.nlevels == samples.nlevels + 1:
        inner, own = own.get_level_values(-1), own.droplevel(-1)
    if own.nlevels > 1 and set(own.names) == set(samples.names) and None not in own.names:
        own = own.reorder_levels(samples.names)
    places = find_labels(samples, own)
    if is_default(own) or (places < 0).all():
        return None
    n_rows = np.bincount(places[places >= 0], minlength=len(samples))
    if (n_rows != width).any():
        raise ValueError(
            f"design must have {width} rows for each sample, but has {n_rows[n_rows != width][0]} for "
            f"{sample(samples[n_rows != width], 1)}"
        )
    within = np.zeros(len(own), np.int64) if inner is None or functions is None else find_labels(functions, inner)
    order = np.lexsort((within if (within[places >= 0] >= 0).all() else np.arange(len(own)), places))
    return order[places[order] >= 0]
