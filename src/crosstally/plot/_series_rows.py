"""A longitudinal fit's observed and fitted values, row by row beside the times and labels of a plot."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Flags, Floats
from .._input.alignment import align, is_default, pair_rows, reorder
from .._input.frames import Frame, column_list
from .._input.labels import Labels, as_labels, find_labels
from .._input.observations import read_observations
from .._input.times import order_times
from ..longitudinal._marginal import MarginalResult


class SeriesRows(NamedTuple):
    observed: Floats
    #: NaN in a row that the fit did not use.
    fitted: Floats
    #: The precision of each row, trials included.
    weight: Floats
    times: Labels | None
    #: A column of labels for each of `by`.
    groups: list[Labels]
    response: str | None


def match_rows(fit: MarginalResult, data: Any, time: Any, by: Any) -> SeriesRows:
    """Without `data`, `time` and `by` are arrays; with it `by` may list columns. Either may be None."""
    fitted = fit.predict()
    if fitted.ndim > 1:
        raise ValueError("fit has a probability for each category, and no one mean to plot")
    rows, response = fit._rows, _response_of(fit)
    weight = np.ones(len(fitted)) if rows.weight is None else rows.as_given(rows.weight[rows.positions()])
    values = np.stack([fitted + fit.residuals("response"), fitted, weight])
    if data is None:
        times, groups = _pair_arrays(fit, time, by, len(fitted))
    else:
        frame = Frame(data)
        times = None if time is None else frame.times(time, "time")
        groups = [frame.labels(name, "by") for name in column_list(by)]
        values = _in_frame_order(fit, data, frame, response, values)
    groups = [labels.without_unused() for labels in groups]
    return SeriesRows(values[0], values[1], values[2], times and times.without_unused(), groups, response)


def _response_of(fit: MarginalResult) -> str | None:
    if fit._formula is None:
        return None
    named = dict(fit._key).get("response")
    return fit._formula.terms.response or (named if isinstance(named, str) else None)


def _pair_arrays(fit: MarginalResult, time: Any, by: Any, n: int) -> tuple[Labels | None, list[Labels]]:
    index = None if fit._rows.by else fit._rows.index
    given = pair_rows({name: values for name, values in {"time": time, "by": by}.items() if values is not None})
    found = {}
    for argument, values in given.items():
        if isinstance(values, str):
            raise TypeError(f"without data, {argument} must be an array, not the name {values!r}")
        found[argument] = as_labels(reorder(values, index, argument, "the fit", unrelated="warn"), argument)
        if (shape := found[argument].codes.shape) != (n,):
            raise ValueError(f"{argument} must have a value for each of the fit's {n} rows, not the shape {shape}")
    return None if time is None else order_times(found["time"], "time"), [] if by is None else [found["by"]]


def _in_frame_order(fit: MarginalResult, data: Any, frame: Frame, response: str | None, values: Floats) -> Floats:
    """From the frame's own columns if it holds the model's; else by the labels of its rows, or their order."""
    own = _rows_of_key(fit, frame)
    found = _evaluate(fit, data, frame, response, own)
    if found is not None:
        if not all(map(_same_values, found[:2], values)):
            raise ValueError(
                f"data must hold the {fit.n} rows that were fitted, but its {np.isfinite(found[1]).sum()} usable rows "
                "have other values"
            )
        return found
    if own.sum() != values.shape[1]:
        raise ValueError(f"data must have the fit's {values.shape[1]} rows, but has {own.sum()}")
    index = None if fit._rows.by else fit._rows.index
    positions = align(index, frame.index, "the fit", "data", unrelated="warn")
    if positions is None and fit._formula is not None and (index is None or frame.index is None or is_default(index)):
        warn(
            "data lacks some of the model's columns, and its rows have no labels to match, so they are taken in the "
            "order of the fit's; give the frame that was fitted, in any order"
        )
    placed = np.full((3, frame.n_rows), np.nan)
    placed[:, own] = values[:, slice(None) if positions is None else positions]
    return placed


def _rows_of_key(fit: MarginalResult, frame: Frame) -> Flags:
    own = np.ones(frame.n_rows, bool)
    for name, label in fit._key:
        if name in fit._rows.by and frame.holds(name):
            labels = frame.labels(name, "data")
            code = find_labels(labels.levels, pd.Index([label], tupleize_cols=False))[0]
            own &= (labels.codes == code) & (code >= 0)
    return own


def _evaluate(fit: MarginalResult, data: Any, frame: Frame, response: str | None, own: Flags) -> Floats | None:
    """The response, the fitted means and the weights from the frame's columns; None if it lacks some."""
    if response is None:
        return None
    columns = fit._rows.columns or {}
    try:
        rows = read_observations(
            f"`{response}` ~ 1" if frame.holds(response) else f"{response} ~ 1",
            frame,
            numbers={name: columns.get(name) for name in ("weights", "trials")},
            labels={name: columns.get(name) for name in ("groups", "time")},
        )
        fitted = fit.predict(data)
    except ValueError:
        return None
    numbers = {name: column.values for name, column in rows.numbers.items()}
    used = np.logical_and.reduce(
        [
            own & ~np.isnan(rows.y.values + fitted),
            *(values > 0 for values in numbers.values()),
            *(column.values >= 0 for column in rows.labels.values()),
        ]
    )
    observed = np.divide(rows.y.values, numbers.get("trials", 1), out=np.full(frame.n_rows, np.nan), where=used)
    weight = np.ones(frame.n_rows) * numbers.get("weights", 1) * numbers.get("trials", 1)
    return np.stack([observed, np.where(used, fitted, np.nan), weight])


def _same_values(first: Floats, second: Floats) -> bool:
    """But for their order, and the rows not in use."""
    first, second = (np.sort(values[~np.isnan(values)]) for values in (first, second))
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-6, atol=1e-6 * np.abs(second).max())
