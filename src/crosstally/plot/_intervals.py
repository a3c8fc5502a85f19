"""The estimates and intervals of any result, with a label for each."""

from typing import Any

import numpy as np
import pandas as pd

from .._core.frames import long_frame
from .._core.results import Result
from .._core.types import Floats
from .._input.arrays import as_floats

#: The field that `confint` is about.
_ESTIMATES = ("coef", "estimate", "probability")
_FIGURES = (*_ESTIMATES, "se", "df", "statistic", "pvalue", "lower", "upper", "status", "ok")


def read_intervals(result: Any, term: str | None, level: float) -> tuple[Floats, Floats, pd.Index]:
    """The estimates, their limits ``(rows, 2)``, and the labels of the rows."""
    frame = result if isinstance(result, pd.DataFrame) else _as_frame(result, level)
    estimate = next((name for name in _ESTIMATES if name in frame), None)
    if estimate is None or not {"lower", "upper"} <= set(frame):
        raise ValueError(f"result must have the columns estimate or coef, lower and upper, not {list(frame)}")
    if term is not None:
        column = next((name for name in ("term", "contrast") if name in frame), None)
        terms = [] if column is None else list(dict.fromkeys(frame[column]))
        if term not in terms:
            raise ValueError(f"term must be one of the result's terms {terms}, not {term!r}")
        frame = frame[frame[column] == term]
    names = [name for name in frame if name not in _FIGURES]
    names = [name for name in names if frame[name].nunique(dropna=False) > 1] or names[-1:]
    labels = frame.set_index(names).index if names else frame.index
    return as_floats(frame[estimate], "result"), as_floats(frame[["lower", "upper"]], "result"), labels


def _as_frame(result: Any, level: float) -> pd.DataFrame:
    estimate = next((getattr(result, name) for name in _ESTIMATES if hasattr(result, name)), None)
    if not isinstance(result, Result) or estimate is None or not hasattr(result, "confint"):
        raise TypeError(f"result must have estimates and intervals, and a {type(result).__name__} has not")
    if not result.batch_shape and not result.ok:
        raise ValueError(f"result has the status {result.status.name}, and nothing to plot")
    limits = result.confint(level)
    columns = {"estimate": np.asarray(estimate), "lower": limits[..., 0], "upper": limits[..., 1]}
    if np.ndim(estimate) == len(result.batch_shape):
        frame = long_frame(result, None, {}, columns)
        return frame if result.batch_shape else frame.set_axis([result._title])
    own = hasattr(result, "coef") or result._row_axes() is None
    return long_frame(
        result, {"term": result.names} if own and hasattr(result, "names") else result._row_axes(), columns, {}
    )
