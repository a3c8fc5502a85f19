"""The labelled arguments of `allocate` and `design_variance`, laid on the cells and components of `variance`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Floats
from .._input.alignment import align, is_default, reorder
from .._input.arrays import as_floats
from .._input.frames import Frame, is_frame
from .._input.labels import find_labels
from .._input.wide import as_labelled, index_of, refuse_margins, runs_along_rows, shares_label, warn_of_id
from ._result import TOTAL
from ._terms import RESIDUAL

#: What a bound is where its labels do not reach.
_DEFAULT_BOUNDS = {"lower": 1.0, "upper": np.inf}


@dataclass
class _Axis:
    """The cells or the components. If `variance` has no labels there, the first argument that has lends its own."""

    name: str
    size: int
    labels: pd.Index | None = None
    owner: str = "variance"

    def arrange(self, values: Floats, own: pd.Index, axis: int, argument: str) -> Floats:
        bound = argument in _DEFAULT_BOUNDS
        if len(own) == 1 < self.size and not shares_label(own, self.labels) and (is_default(own) or values.ndim > 1):
            return values  # a frame's only row or column stands for all
        positions = align(
            own,
            self.labels,
            argument,
            f"the {self.name} of {self.owner}",
            lacking="allow" if bound else "refuse",
            extra="refuse" if bound else "allow",
            unrelated="warn",
        )
        if positions is None and not is_default(own) and (self.labels is None or is_default(self.labels)):
            if len(own) != self.size:
                raise ValueError(
                    f"{argument} has {len(own)} labels, but the {self.size} {self.name} of variance have none to "
                    "match them to; give variance as a frame"
                )
            self.labels, self.owner = own, argument
        if positions is None:
            return values
        taken = values.take(positions, axis=axis)
        np.moveaxis(taken, axis, 0)[positions < 0] = _DEFAULT_BOUNDS.get(argument, np.nan)
        return taken


@dataclass(frozen=True)
class LabelledDesign:
    #: The arguments, with those that had labels as arrays in the order of `variance`.
    arguments: dict[str, Any]
    cells: pd.Index | None
    components: pd.Index | None
    #: The labels of the batch, from `budget` or the rows of `importance`.
    keys: pd.Index | None


def match_labels(given: dict[str, Any]) -> LabelledDesign:
    """`given` holds `variance`, `importance`, perhaps `budget`, and those that broadcast against `variance`."""
    labelled = {name: _as_wide(value, name) for name, value in given.items()}
    variance, importance, budget = labelled.pop("variance"), labelled.pop("importance"), labelled.pop("budget", 0)
    if isinstance(variance, pd.Series):
        variance = variance.to_frame(0).T  # the components of one cell
    arguments: dict[str, Any] = {"variance": as_floats(variance, "variance", 2)}
    cells, components = map(_Axis, ("cells", "components"), arguments["variance"].shape[-2:])
    if isinstance(variance, pd.DataFrame):
        cells.labels, components.labels = variance.axes
        refuse_margins(variance, "variance")
        if (arguments["variance"] % 1 > 0).any():  # where all are whole numbers, a column of them says nothing
            warn_of_id(arguments["variance"], variance.columns, "variance")

    keys = None
    if isinstance(importance, pd.DataFrame) and importance.shape[1] == 1 < cells.size:
        importance = importance.iloc[:, 0]
    if isinstance(importance, pd.DataFrame):
        if runs_along_rows(importance.index, cells.labels, None) and not shares_label(importance.columns, cells.labels):
            importance = importance.T
        keys = importance.index
        budget = reorder(budget, keys, "budget", "the rows of importance", unrelated="warn")
    if isinstance(importance, pd.Series | pd.DataFrame):
        importance = cells.arrange(as_floats(importance, "importance"), importance.axes[-1], -1, "importance")
    if isinstance(budget, pd.Series) and (keys is None or is_default(keys)):
        keys = budget.index
    arguments |= {"importance": importance, "budget": budget}
    arguments |= {name: _arranged(value, name, cells, components) for name, value in labelled.items()}
    return LabelledDesign(
        arguments, cells.labels, components.labels, None if keys is None or is_default(keys) else keys
    )


def find_components(names: list[Any], components: pd.Index | None) -> list[Any]:
    """The positions of the columns in `product`. Whole numbers are positions already."""
    if all(isinstance(name, int | np.integer) for name in names):
        return names
    positions = np.full(len(names), -1) if components is None else find_labels(components, pd.Index(names))
    if (positions < 0).any():
        known = "have no labels" if components is None else f"are {components.tolist()}"
        raise ValueError(f"product names {names[positions.argmin()]!r}, but the components of variance {known}")
    return positions.tolist()


def _arranged(value: Any, argument: str, cells: _Axis, components: _Axis) -> Any:
    if not isinstance(value, pd.Series | pd.DataFrame):
        return value
    by_cell = runs_along_rows(value.axes[-1], cells.labels, components.labels)
    if isinstance(value, pd.Series):
        arranged = (cells if by_cell else components).arrange(as_floats(value, argument), value.index, 0, argument)
        return arranged[:, np.newaxis] if by_cell else arranged
    if runs_along_rows(value.index, components.labels, cells.labels) and (by_cell or value.shape[1] == 1):
        value = value.T
    values = cells.arrange(as_floats(value, argument), value.index, 0, argument)
    return components.arrange(values, value.columns, 1, argument)


def _as_wide(value: Any, argument: str) -> Any:
    if is_frame(value):
        columns = list(value) if isinstance(value, dict) else Frame(value).columns
        if "component" in columns and argument in columns:
            return _from_long(Frame(value), argument)
    return as_labelled(value, argument, label_columns=True)


def _from_long(frame: Frame, argument: str) -> pd.DataFrame:
    """A frame as results make them: the keys of the cell, `component`, and the values. Labels keep its order."""
    if not frame.n_rows:
        raise ValueError(f"{argument} has no rows")
    names = frame.columns[: frame.columns.index("component")]
    rows = index_of(frame, names, argument) if names else pd.Index(np.zeros(frame.n_rows, np.int64))
    columns = index_of(frame, ["component"], argument)
    cells, components = rows.unique(), columns.unique()
    places = cells.get_indexer(rows) * len(components) + components.get_indexer(columns)
    counts = np.bincount(places, minlength=len(cells) * len(components))
    if (counts != 1).any():
        cell, component = divmod(int((counts != 1).argmax()), len(components))
        where = f" of the cell {cells.tolist()[cell]!r}" if names else ""
        raise ValueError(
            f"{argument} must have one row for each cell and component, but has {counts[counts != 1][0]} for "
            f"{components.tolist()[component]!r}{where}; the columns before 'component' name the cell"
        )
    wide = pd.DataFrame(frame.numbers(argument, argument)[places.argsort()].reshape(len(cells), -1), cells, components)
    labels = components.tolist()  # a total after the residual is that of `average`; before it, a factor's name
    is_sum = RESIDUAL in labels and TOTAL in labels[labels.index(RESIDUAL) :]
    return wide.drop(columns=TOTAL) if is_sum else wide
