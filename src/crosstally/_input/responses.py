"""Many responses on one design."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Flags, Floats, Shape
from .alignment import is_default, reorder
from .arrays import as_floats, flatten_batch
from .columns import holds_numbers
from .frames import Frame, refuse_missing


class Responses(NamedTuple):
    #: ``(fits, rows)``, in the frame's order of rows. It may be the caller's memory.
    values: Floats
    shape: Shape
    keys: pd.Index | None
    #: They are columns of the frame.
    named: bool = False

    def absent(self) -> Flags | None:
        """The rows that no response has."""
        rows = np.flatnonzero(np.isnan(self.values[:1]).any(axis=0))
        rows = rows[np.isnan(self.values[:, rows]).all(axis=0)]
        return np.bincount(rows, minlength=self.values.shape[1]) > 0 if len(rows) else None


def named_responses(responses: Any, frame: Frame) -> list[Hashable] | None:
    """The columns, if `responses` names some."""
    if isinstance(responses, str):
        return [responses]
    listed = isinstance(responses, list | tuple | pd.Index | range) or getattr(responses, "ndim", None) == 1
    if not listed or isinstance(responses, pd.Series) or not len(responses):
        return None
    first = next(iter(responses))
    if isinstance(first, str) or (isinstance(first, int | np.integer | tuple) and first in frame.columns):
        return list(responses.tolist() if hasattr(responses, "tolist") else responses)
    return None


def read_responses(responses: Any, frame: Frame) -> Responses:
    names = named_responses(responses, frame)
    if names is not None:
        keys = pd.Index(names, name="response", tupleize_cols=False)
        values = np.empty((len(names), frame.n_rows))
        for row, name in zip(values, names, strict=True):
            row[:] = frame.category_codes[name] if name in frame.category_codes else frame.numbers(name, "responses")
        return Responses(values, (len(names),), _distinct(keys), named=True)

    keys = None
    if isinstance(responses, pd.DataFrame):
        keys = responses.index
        keys = _distinct(keys.rename("response") if keys.nlevels == 1 and keys.name is None else keys)
        _refuse_transposed(responses, frame)
    if isinstance(responses, pd.DataFrame | pd.Series):
        labels = responses.axes[-1]
        if (frame.index is None or is_default(frame.index)) and labels.inferred_type == "string":
            _warn_of_positions(labels, frame)
        rules = {"lacking": "allow", "extra": "allow"}
        responses = reorder(responses, frame.index, "responses", "the index of data", axis=-1, **rules)
    values = as_floats(responses, "responses", 1)
    if values.shape[-1] != frame.n_rows:
        turned = "; it may need transposing" if values.shape[0] == frame.n_rows else ""
        raise ValueError(
            f"responses must list columns, or have the shape (fits, rows) with data's {frame.n_rows} rows, "
            f"not {values.shape}{turned}"
        )
    if frame.refuse_missing:
        refuse_missing(np.isnan(values), "responses")
    return Responses(flatten_batch(values, 1), values.shape[:-1], keys)


def _distinct(keys: pd.Index) -> pd.Index:
    if not keys.is_unique:
        raise ValueError(f"responses has {keys[keys.duplicated()].tolist()[0]!r} twice")
    return keys


def _refuse_transposed(responses: pd.DataFrame, frame: Frame) -> None:
    rows = pd.RangeIndex(frame.n_rows) if frame.index is None else frame.index
    if responses.index.equals(rows) and not responses.columns.isin(rows).any() and responses.shape[1] != len(rows):
        raise ValueError("responses must have a row per fit and a column per row of data; pass its transpose, .T")


def _warn_of_positions(labels: pd.Index, frame: Frame) -> None:
    """Labels on one side only pair by position; but data may hold them in a column, in another order."""
    wanted = set(labels.tolist())
    for name in frame.columns if len(labels) == frame.n_rows and len(frame.columns) <= 200 else ():
        if frame.columns.count(name) == 1 and not holds_numbers(frame.values(name, "data")):
            own = frame.series(name, "data").tolist()
            if own != labels.tolist() and isinstance(own[0], str) and own[0] in wanted and set(own) == wanted:
                warn(
                    f"responses is paired with the rows of data by position, though the column {name!r} holds its "
                    "labels in another order; make that column the index of a pandas frame to match by it"
                )
                return
