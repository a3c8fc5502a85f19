"""The units of `empirical_bayes`, from arrays, a result of `log_odds_ratio`, or the columns of a frame."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice, check_limit
from .._core.types import By, Flags, Floats, Index, Indices, Missing
from .._input.arrays import array_names, as_floats, broadcast_batches
from ..tables._odds import LogOddsRatioResult

if TYPE_CHECKING:
    from .._input.frames import Frame
    from .._input.groups import Groups

#: With `by`, the fits times the rows of the largest.
MAX_PADDED_UNITS = 500_000_000


@dataclass(frozen=True)
class Units:
    """Arrays whose leading axes broadcast to the batch. They may be the caller's memory."""

    batch: Batch
    estimates: Floats  # (..., m)
    variances: Floats
    design: Floats | None  # (..., m, p); None for an intercept alone
    names: tuple[str, ...]
    #: Codes ``(..., m)`` into `levels`.
    codes: Indices | None
    levels: Index | None
    labels: Index | None
    #: The units that each fit was given; the others are padding.
    sizes: Indices | int


def read_units(estimates: Any, variances: Any, X: Any, data: Any, tau2_by: Any, by: By, missing: Missing) -> Units:
    check_choice(missing, "missing", ("drop", "raise"))
    frame = None
    if data is not None:
        from .._input.frames import Frame

        frame = Frame(data, missing)
    elif by is not None:
        raise ValueError("by names columns, so it needs data; arrays are batched by their leading axes")

    y, v, keys = _read_estimates(estimates, variances, frame)
    m = y.shape[-1]
    if frame is not None and frame.n_rows != m:
        raise ValueError(f"data must have a row for each of the {m} estimates, but has {frame.n_rows}")
    groups = frame.groups(by) if frame is not None and by is not None else None
    codes, levels = _read_tau2_by(tau2_by, frame, m)
    design, names = _read_design(X, frame, y, v, codes, groups)

    arrays = {"estimates": y, "variances": v, "tau2_by": codes, "X": design}
    given = {argument: array for argument, array in arrays.items() if array is not None}
    shape = broadcast_batches({name: array.shape[: -2 if name == "X" else -1] for name, array in given.items()})
    if missing == "raise":
        from .._input.frames import refuse_missing

        for argument, array in given.items():
            refuse_missing(array < 0 if argument == "tau2_by" else np.isnan(array), argument)
    if groups is None:
        along_units = y.ndim == 1
        batch = Batch(shape, keys if not along_units and shape == y.shape[:-1] else None)
        return Units(batch, y, v, design, names, codes, levels, keys if along_units else None, m)
    if shape:
        raise ValueError(f"with by, estimates must have one value per row of data, not the batch shape {shape}")
    y, v, codes, design = _pad(groups, *arrays.values())
    return Units(groups.batch, y, v, design, names, codes, levels, None, np.diff(groups.offsets))


def _read_estimates(estimates: Any, variances: Any, frame: "Frame | None") -> tuple[Floats, Floats, Index | None]:
    keys = None
    if isinstance(estimates, LogOddsRatioResult):
        if variances is not None:
            raise ValueError("variances must be left out when estimates is a log_odds_ratio result; pass X by name")
        estimates, variances, keys = estimates.estimate, estimates.variance, estimates.keys
    elif variances is None:
        raise ValueError("variances is needed, unless estimates is a log_odds_ratio result")
    y, v = _numbers(estimates, frame, "estimates"), _numbers(variances, frame, "variances")
    if not y.ndim:
        raise ValueError("estimates must have the units along its last axis, but is one number")
    if v.ndim and v.shape[-1] != y.shape[-1]:
        raise ValueError(f"variances must have the {y.shape[-1]} units along its last axis, but its shape is {v.shape}")
    return y, v if v.ndim else np.full(y.shape[-1], v), keys


def _numbers(given: Any, frame: "Frame | None", argument: str) -> Floats:
    if not isinstance(given, str):
        return as_floats(given, argument)
    return _need(frame, given, argument).numbers(given, argument)


def _need(frame: "Frame | None", text: str, argument: str) -> "Frame":
    if frame is None:
        raise ValueError(f"{argument} is the text {text!r}, which needs data")
    return frame


def _read_tau2_by(tau2_by: Any, frame: "Frame | None", m: int) -> tuple[Indices | None, Index | None]:
    if tau2_by is None:
        return None, None
    from .._input.labels import as_labels, batch_labels

    named = isinstance(tau2_by, str)
    labels = _need(frame, tau2_by, "tau2_by").labels(tau2_by, "tau2_by") if named else as_labels(tau2_by, "tau2_by")
    if labels.codes.shape[-1:] != (m,):
        raise ValueError(f"tau2_by must have a label for each of the {m} units, but its shape is {labels.codes.shape}")
    labels = batch_labels(labels, keep_unused=False)
    return labels.codes, labels.levels


def _read_design(
    X: Any, frame: "Frame | None", y: Floats, v: Floats, codes: Indices | None, groups: "Groups | None"
) -> tuple[Floats | None, tuple[str, ...]]:
    if X is None:
        return None, array_names(1)
    if not isinstance(X, str):
        design = as_floats(X, "X", 2)
        if design.shape[-2] != y.shape[-1]:
            raise ValueError(f"X must have a row for each of the {y.shape[-1]} units, but its shape is {design.shape}")
        return design, array_names(design.shape[-1])
    from .._input.formula.design import build_design

    def usable() -> Flags:
        present = [~np.isnan(y), ~np.isnan(v)]
        present += [found >= 0 for found in (codes, None if groups is None else groups.codes) if found is not None]
        return np.logical_and.reduce([mask.any(axis=tuple(range(mask.ndim - 1))) for mask in present])

    frame = _need(frame, X, "X")
    try:
        built = build_design(X, frame, response=False, absent=~usable())
    except (TypeError, ValueError) as error:  # these speak of an argument called formula
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"X: {error}") from None
    return built.X, built.terms.names


def _pad(groups: "Groups", *columns: Any) -> list[Any]:
    """Each column with a row per group, filled out with absent units."""
    sizes = np.diff(groups.offsets)
    longest = int(sizes.max(initial=0))
    check_limit(len(sizes) * longest, MAX_PADDED_UNITS, "by", "units, with each fit padded to the largest")
    filled = np.arange(longest) < sizes[:, np.newaxis]

    def pad(column: np.ndarray) -> np.ndarray:
        padded = np.full(filled.shape + column.shape[1:], np.nan if column.dtype.kind == "f" else -1, column.dtype)
        padded[filled] = groups.sort(column)
        return padded

    return [None if column is None else pad(column) for column in columns]
