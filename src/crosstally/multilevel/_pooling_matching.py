"""Matching frames and Series to the units of `empirical_bayes`."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.runner import Runner
from .._core.types import Floats, Indices, Missing
from .._input.alignment import align, column_names, is_default, sample
from .._input.arrays import as_floats
from .._input.frames import Frame
from .._input.joins import join
from .._input.wide import index_of
from ._pooling_estimates import Estimates


class Matched(NamedTuple):
    frame: Frame
    #: The frame's row for each unit, ``(..., m)`` with -1 for padding; None if it has one for each of the m, in order.
    rows: Indices | None = None

    def on_units(self, values: np.ndarray) -> np.ndarray:
        """Numbers or codes, with a first axis of the frame's rows."""
        return values if self.rows is None else take_units(values, self.rows)


def take_units(values: np.ndarray, rows: Indices) -> np.ndarray:
    """The `rows` of numbers or codes, and a missing value for row -1."""
    padding = np.full((1, *values.shape[1:]), np.nan if values.dtype.kind == "f" else -1, values.dtype)
    return np.concatenate([values, padding]).take(rows, axis=0)


class Matcher:
    """Matches each argument to the labels of the estimates; if those have none, to the first argument that has."""

    def __init__(self, estimates: Estimates, missing: Missing, runner: Runner) -> None:
        self.estimates, self.missing, self.runner = estimates, missing, runner
        self.index, self._owner = estimates.index, "estimates"
        self._data: Frame | None = None

    @property
    def key_names(self) -> list[Hashable]:
        """Of the levels that label the fits and the units."""
        given = self.estimates
        labelled = [given.batch.keys, self.index, *(own.labels for own in (given.batch.units, given.members) if own)]
        return [name for labels in labelled if labels is not None for name in labels.names if name is not None]

    def match_data(self, frame: Frame) -> Matched:
        """Later arguments may be labelled by any of its columns."""
        matched = self.match(frame, "data")
        self._data = matched.frame if matched.rows is None else None
        return matched

    def match(self, frame: Frame, argument: str) -> Matched:
        given, index = self.estimates, self.index
        names = [None] if frame.index is None else list(frame.index.names)
        if self._data is not None and all(map(self._data.holds, names)) and not set(names) <= set(self.key_names):
            return Matched(join(frame, index_of(self._data, names, argument), argument, "data"))
        if given.members is not None or (index is not None and self._holds_fits(frame)):
            return self._match_each_fit(frame, argument)
        if index is not None and not (frame.index is not None and _same_labels(frame.index, index)):
            by_key = given.keyed or any(frame.holds(name) for name in index.names)
            rules: dict[str, Any] = {"lacking": "allow", "extra": "allow", "unrelated": "warn"}
            if by_key or align(frame.index, index, argument, self._owner, **rules) is not None:
                frame = join(frame, index, argument, self._owner)
        self._check_length(frame, given.y.shape[-1], index, argument)
        if frame.index is not None and (index is None or (is_default(index) and not is_default(frame.index))):
            self.index, self._owner = frame.index, argument
        return Matched(frame)

    def design(self, X: Any) -> tuple[Floats, tuple[str, ...] | None]:
        """A frame of numbers on the units, without the columns that hold their keys; and the names that it lends."""
        frame = Frame(X, self.missing, self.runner)
        keys = set(self.key_names) - set(() if frame.index is None else frame.index.names)
        columns = [name for name in frame.columns if name not in keys]
        matched = self.match(frame, "X")
        values = as_floats([matched.frame.numbers(name, "X") for name in columns], "X")
        design = matched.on_units(values.reshape(len(columns), matched.frame.n_rows).T)
        return design, column_names(pd.DataFrame(columns=columns))

    def column(self, given: Any, argument: str) -> tuple[Matched, Hashable]:
        """A Series, or a dict by unit, as a frame of one column, and that column's name."""
        series = given if isinstance(given, pd.Series) else pd.Series(list(given.values()), pd.Index(list(given)))
        name = argument if series.name is None else series.name
        return self.match(Frame(series.to_frame(name), self.missing, self.runner), argument), name

    def _holds_fits(self, frame: Frame) -> bool:
        batch = self.estimates.batch
        labelled = [batch.keys, None if batch.units is None else batch.units.labels]
        return any(frame.holds(name) for labels in labelled if labels is not None for name in labels.names)

    def _match_each_fit(self, frame: Frame, argument: str) -> Matched:
        """A row for each unit of each fit, by the keys of both or by the unit's label alone."""
        given = self.estimates
        if given.members is None:
            labels, codes = self.index, np.broadcast_to(np.arange(given.y.shape[-1]), given.y.shape)
        else:
            labels, codes = given.members.labels, given.members.codes
        assert labels is not None
        places = np.nonzero(codes >= 0)
        keys = labels.take(codes[places])
        if self._holds_fits(frame) or (frame.index is not None and frame.index.nlevels > keys.nlevels):
            sides = [] if given.batch.keys is None else [given.batch.keys.take(places[0])]
            if given.batch.units is not None:
                sides.append(given.batch.units.labels.take(given.batch.units.codes[places[:-1]]))
            levels = [side.get_level_values(i) for side in (*sides, keys) for i in range(side.nlevels)]
            keys = pd.MultiIndex.from_arrays(levels)
        frame = join(frame, keys, argument, "estimates")
        self._check_length(frame, len(keys), keys, argument)
        rows = np.full(codes.shape, -1)
        rows[places] = np.arange(len(keys))
        return Matched(frame, rows)

    def _check_length(self, frame: Frame, n_units: int, keys: pd.Index | None, argument: str) -> None:
        if frame.n_rows == n_units:
            return
        advice = ""
        if keys is not None and not is_default(keys):
            named = " and ".join(repr(name) for name in keys.names if name is not None)
            advice = f"; to match its rows by key ({sample(keys)}), give it " + (named or "those as its index")
        raise ValueError(
            f"{argument} must have a row for each of the {n_units} estimates, but has {frame.n_rows}{advice}"
        )


def _same_labels(first: pd.Index, second: pd.Index) -> bool:
    """Labels that repeat can be matched only so. Equal numbers under other names are a coincidence."""
    return first.names == second.names and first.equals(second)
