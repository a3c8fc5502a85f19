"""A frame's rows, matched to the keys of a result or of `Tables`."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Flags, Indices
from .._kernels.text import TextColumn
from .alignment import align, is_default, sample
from .columns import Values
from .frames import Frame, describe
from .groups import Groups, group_rows
from .labels import as_labels, find_labels


class JoinedFrame(Frame):
    """A frame with one row per key, which is missing in every column where the source has none.

    Rows of one key may repeat, but must agree in each column that is read.
    """

    def __init__(self, source: Frame, keys: pd.Index, groups: Groups, places: Indices) -> None:
        """`places` gives each key's group among the source's rows, or -1."""
        super().__init__({}, "raise" if source.refuse_missing else "drop", source.runner)
        self.columns, self.n_rows, self.index = source.columns, len(keys), keys
        self._source, self._groups, self._places = source, groups, places
        starts = groups.offsets[:-1]
        self._firsts = starts if groups.order is None else groups.order[starts]
        #: The source's row for each key, or -1.
        self.rows: Indices = np.append(self._firsts, -1)[places]

    @property
    def present(self) -> Flags:
        return self.rows >= 0

    def _read(self, name: Hashable, argument: str) -> Values:
        if not self._source.holds(name) and self.holds(name):
            return super()._read(name, argument)
        values = self._source.values(name, argument)
        if isinstance(values, TextColumn) or (isinstance(values, np.ndarray) and values.dtype.kind in "UT"):
            labels = self._source.labels(name, argument)
            values = np.array([*labels.levels.tolist(), None], object)[labels.compact]
        if len(self._firsts) < self._source.n_rows:
            self._refuse_disagreement(pd.factorize(values)[0], describe(name, argument))
        if isinstance(values, np.ndarray) and values.dtype.kind in "biu" and not self.present.all():
            values = pd.array(values)  # which can hold a missing value, and stays whole
        return pd.api.extensions.take(values, self.rows, allow_fill=True)

    def _refuse_disagreement(self, codes: np.ndarray, where: str) -> None:
        groups, keys = self._groups.codes, self._groups.batch.keys
        assert groups is not None and keys is not None
        wanted = np.zeros(len(keys) + 1, bool)
        wanted[self._places[self._places >= 0]] = True
        torn = wanted[groups] & (codes != np.append(codes[self._firsts], 0)[groups])
        if torn.any():
            key = keys[groups[torn][:1]].tolist()[0]
            raise ValueError(f"{where} has different values in the rows of {key!r}; keep one row for each key")


def join(frame: Frame, keys: pd.Index | None, argument: str, other: str) -> Frame:
    """`frame` with a row for each of `keys`, in their order: a `JoinedFrame`, or itself where positions decide.

    It is matched on the keys' levels that it holds, as columns or in its index. With none of them positions decide,
    with a warning, and the caller checks the length. `argument` names the frame and `other` what has the keys.
    """
    if keys is None:
        return frame
    held = [name for name in keys.names if name is not None and frame.holds(name)]
    if held:
        groups = group_rows([frame.labels(name, argument) for name in held], frame.n_rows, frame.runner)
        wanted = keys.droplevel([i for i, name in enumerate(keys.names) if name not in held])
    elif frame.index is not None and _is_index_of(frame.index, keys):
        levels = [as_labels(frame.index.get_level_values(i), argument) for i in range(keys.nlevels)]
        groups, wanted = group_rows(levels, frame.n_rows, frame.runner), keys
    else:
        if not is_default(keys) and frame.n_rows == len(keys):
            named = " and ".join(repr(name) for name in keys.names if name is not None)
            warn(
                f"{argument} does not hold the keys of {other}, so its rows are taken in their order: {sample(keys)}; "
                + (f"add {named}, as a column or as its index" if named else "give it those as its index")
            )
        return frame
    assert groups.batch.keys is not None
    # The names make both sides count as labelled, also where they happen to run from 0.
    own, wanted = (side if side.nlevels > 1 else side.rename("key") for side in (groups.batch.keys, wanted))
    if own.nlevels > 1:
        own = own.set_names(wanted.names)
    places = align(own, wanted, argument, other, lacking="allow", extra="allow")
    return JoinedFrame(frame, keys, groups, np.arange(len(keys)) if places is None else places)


def fit_of_each_row(frame: Frame, keys: pd.Index, by: list[Hashable]) -> Indices:
    """The position among `keys` of each row's key in the columns `by`; -1, with a warning, if it has no fit."""
    groups = frame.groups(by)
    assert groups.batch.keys is not None
    places = find_labels(keys, groups.batch.keys)
    if (places < 0).any():
        warn(
            f"data has rows whose key has no fit, and they get NaN: {sample(groups.batch.keys[places < 0])} in "
            f"{', '.join(map(repr, by))}; the fits have {sample(keys)}"
        )
    return np.append(places, -1)[groups.compact]


def _is_index_of(index: pd.Index, keys: pd.Index) -> bool:
    """Whether an index that does not bear the keys' names holds them all the same."""
    if index.nlevels != keys.nlevels:
        return False
    found = find_labels(index.unique(), keys) >= 0
    return bool(found.all() if is_default(index) else found.any())
