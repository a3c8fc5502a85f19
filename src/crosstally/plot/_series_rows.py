"""A longitudinal fit's observed and fitted values, row by row beside the times and labels of a plot."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Flags, Floats
from .._input.alignment import align, is_default, pair_rows, reorder
from .._input.frames import Frame
from .._input.labels import Labels, as_labels, find_labels
from .._input.observations import read_observations
from .._input.times import order_times
from ..longitudinal._marginal import MarginalResult


class SeriesRows(NamedTuple):
    observed: Floats
    #: NaN in a row that the fit did not use.
    fitted: Floats
    times: Labels
    groups: Labels | None
    response: str | None


def match_rows(fit: MarginalResult, data: Any, time: Any, by: Any) -> SeriesRows:
    fitted = fit.predict()
    observed, response = fitted + fit.residuals("response"), _response_of(fit)
    if data is None:
        times, groups = _pair_arrays(fit, time, by, len(fitted))
    else:
        frame = Frame(data)
        times, groups = frame.times(time, "time"), None if by is None else frame.labels(by, "by")
        observed, fitted = _in_frame_order(fit, data, frame, response, observed, fitted)
    groups = None if groups is None else groups.without_unused()
    return SeriesRows(observed, fitted, times.without_unused(), groups, response)


def _response_of(fit: MarginalResult) -> str | None:
    if fit._formula is None:
        return None
    named = dict(fit._key).get("response")
    return fit._formula.terms.response or (named if isinstance(named, str) else None)


def _pair_arrays(fit: MarginalResult, time: Any, by: Any, n: int) -> tuple[Labels, Labels | None]:
    index = None if fit._rows.by else fit._rows.index
    given = pair_rows({"time": time} if by is None else {"time": time, "by": by})
    found = {}
    for argument, values in given.items():
        if isinstance(values, str):
            raise TypeError(f"without data, {argument} must be an array, not the name {values!r}")
        found[argument] = as_labels(reorder(values, index, argument, "the fit", unrelated="warn"), argument)
        if (shape := found[argument].codes.shape) != (n,):
            raise ValueError(f"{argument} must have a value for each of the fit's {n} rows, not the shape {shape}")
    return order_times(found["time"], "time"), found.get("by")


def _in_frame_order(
    fit: MarginalResult, data: Any, frame: Frame, response: str | None, observed: Floats, fitted: Floats
) -> tuple[Floats, Floats]:
    """From the frame's own columns if it holds the model's; else by the labels of its rows, or their order."""
    own = _rows_of_key(fit, frame)
    found = _evaluate(fit, data, frame, response, own)
    if found is not None:
        if not all(map(_same_values, found, (observed, fitted))):
            raise ValueError(
                f"data must hold the {fit.n} rows that were fitted, but its {np.isfinite(found[1]).sum()} usable rows "
                "have other values"
            )
        return found
    if own.sum() != len(fitted):
        raise ValueError(f"data must have the fit's {len(fitted)} rows, but has {own.sum()}")
    index = None if fit._rows.by else fit._rows.index
    positions = align(index, frame.index, "the fit", "data", unrelated="warn")
    if positions is None and fit._formula is not None and (index is None or frame.index is None or is_default(index)):
        warn(
            "data lacks some of the model's columns, and its rows have no labels to match, so they are taken in the "
            "order of the fit's; give the frame that was fitted, in any order"
        )
    placed = np.full((2, frame.n_rows), np.nan)
    placed[:, own] = np.stack([observed, fitted])[:, slice(None) if positions is None else positions]
    return placed[0], placed[1]


def _rows_of_key(fit: MarginalResult, frame: Frame) -> Flags:
    own = np.ones(frame.n_rows, bool)
    for name, label in fit._key:
        if name in fit._rows.by and frame.holds(name):
            labels = frame.labels(name, "data")
            code = find_labels(labels.levels, pd.Index([label], tupleize_cols=False))[0]
            own &= (labels.codes == code) & (code >= 0)
    return own


def _evaluate(
    fit: MarginalResult, data: Any, frame: Frame, response: str | None, own: Flags
) -> tuple[Floats, Floats] | None:
    """The response and the fitted means from the frame's columns; None if it lacks some."""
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
    return observed, np.where(used, fitted, np.nan)


def _same_values(first: Floats, second: Floats) -> bool:
    """But for their order, and the rows not in use."""
    first, second = (np.sort(values[~np.isnan(values)]) for values in (first, second))
    return len(first) == len(second) and np.allclose(first, second, rtol=1e-6, atol=1e-6 * np.abs(second).max())
