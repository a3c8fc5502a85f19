"""The estimates of `empirical_bayes` and their variances, with the labels that they bring."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._core.batch import Batch
from .._core.keys import Units
from .._core.results import Result
from .._core.status import warn
from .._core.types import Floats, Index, per_fit
from .._input.arrays import as_floats, has_labels

if TYPE_CHECKING:
    from .._input.frames import Frame

T = TypeVar("T")


@dataclass(frozen=True)
class Estimates:
    """The arrays may be the caller's memory."""

    y: Floats  # (..., m)
    v: Floats  # broadcasts against y
    #: Of y's leading axes.
    batch: Batch
    #: The labels along the last axis, where all fits share them. pandas' default index counts as in `align`.
    index: Index | None = None
    #: Where they do not: each unit's label, with codes in the shape of y.
    members: Units | None = None
    #: The labels are the keys of a result, so a frame that lacks them is warned of.
    keyed: bool = False


def read_estimates(estimates: Any, variances: Any, frame: "Frame | None") -> Estimates:
    if isinstance(estimates, Result):
        if variances is not None:
            raise ValueError("variances must be left out when estimates is a result; pass X by name")
        return _from_result(estimates)
    if variances is None:
        if not (hasattr(estimates, "estimate") and hasattr(estimates, "se")):
            raise ValueError("variances is needed, unless estimates is a result with an estimate and its se")
        estimates, variances = estimates.estimate, np.square(estimates.se)
    index = keys = None
    if pairs_through_data(estimates, variances):
        variances = np.nan
    if has_labels(estimates, variances):
        estimates, variances, index, keys = _paired(estimates, variances)
    y, v = _numbers(estimates, frame, "estimates"), _numbers(variances, frame, "variances")
    if not y.ndim:
        raise ValueError("estimates must have the units along its last axis, but is one number")
    if v.ndim and v.shape[-1] != y.shape[-1]:
        raise ValueError(f"variances must have the {y.shape[-1]} units along its last axis, but its shape is {v.shape}")
    return Estimates(y, v if v.ndim else np.full(y.shape[-1], v), Batch(y.shape[:-1], keys), index)


def pairs_through_data(estimates: Any, variances: Any) -> bool:
    """Whether one is a column of data and the other has labels. The variances are then read once data is matched."""
    if isinstance(estimates, str):
        return is_by_unit(variances)
    return isinstance(variances, str) and has_labels(estimates)


def is_by_unit(given: Any) -> bool:
    """Whether this is a pandas Series or a dict."""
    return has_labels(given) and not hasattr(type(given), "columns")


def need_data(data: T | None, text: str, argument: str) -> T:
    if data is None:
        raise ValueError(f"{argument} is the text {text!r}, which needs data")
    return data


def _numbers(given: Any, frame: "Frame | None", argument: str) -> Floats:
    if not isinstance(given, str):
        return as_floats(given, argument)
    frame = need_data(frame, given, argument)
    if "~" in given and not frame.holds(given):
        raise ValueError(f"{argument} must name a column, not be the formula {given!r}; give its right side as X")
    return frame.numbers(given, argument)


def _paired(estimates: Any, variances: Any) -> tuple[Any, Any, Index | None, Index | None]:
    """Both in one order, with the labels of the units and of the fits. A wide frame has a row per fit."""
    import pandas as pd

    from .._input.alignment import is_default
    from .._input.wide import as_labelled, pair_wide

    estimates = as_labelled(estimates, "estimates", label_columns=True)
    variances = as_labelled(variances, "variances", label_columns=True)
    estimates, variances = pair_wide(estimates, variances, ("estimates", "variances"))
    if isinstance(estimates, pd.DataFrame) and isinstance(variances, np.ndarray) and variances.shape[-1:] == (1,):
        variances = variances.repeat(estimates.shape[1], axis=-1)  # one for each fit
    indexes = [side.axes[-1] for side in (estimates, variances) if isinstance(side, pd.Series | pd.DataFrame)]
    index = min(indexes, key=is_default, default=None)
    keyed = isinstance(estimates, pd.DataFrame) and estimates.index.is_unique and not is_default(estimates.index)
    return estimates, variances, index, estimates.index if keyed else None


def _from_result(result: Any) -> Estimates:
    """The last axis of its batch holds the units. Each further entry of one estimate, such as a contrast, is a fit."""
    if not (hasattr(result, "estimate") and hasattr(result, "se")):
        advice = "; pool one coefficient with its contrast(name)" if hasattr(result, "contrast") else ""
        raise TypeError(f"estimates is a {type(result).__name__}, which has no estimate and se{advice}")
    if not result.batch_shape:
        raise ValueError("estimates must be a batch with the units along its last axis, but is one fit")
    whole, n_outer = Batch.of(result), len(result.batch_shape) - 1
    y = np.asarray(result.estimate)
    v = _without_zeros(result.variance if hasattr(result, "variance") else np.square(result.se), whole)

    batch, units = Batch(whole.shape[:-1]), None
    if whole.units is not None:
        from .._input.tables import split_batch

        batch, _, (units,) = split_batch(whole, n_outer)
    elif n_outer:
        batch = Batch(batch.shape, whole.keys, n_unkeyed=whole.n_unkeyed)
    else:
        batch = Batch((), n_unkeyed=whole.n_unkeyed)
    index, codes = None if n_outer else whole.keys, None if units is None else np.reshape(units.codes, whole.shape)

    entries = y.shape[n_outer + 1 :]
    if math.prod(entries) == 1:
        y, v = y.reshape(whole.shape), v.reshape(whole.shape)
    else:
        y, v = (np.moveaxis(array, n_outer, -1) for array in (y, v))
        batch = Batch(y.shape[:-1], batch.keys if n_outer else _entry_keys(result), n_unkeyed=whole.n_unkeyed)
        if codes is not None:
            codes = np.broadcast_to(codes.reshape(*whole.shape[:-1], *[1] * len(entries), -1), y.shape)
    if units is None or codes is None:
        return Estimates(y, v, batch, index, keyed=True)
    rows = codes.reshape(batch.size, y.shape[-1])
    if len(rows) and (rows == rows[0]).all() and (rows >= 0).all():
        return Estimates(y, v, batch, units.labels.take(rows[0]), keyed=True)
    return Estimates(y, v, batch, members=Units(codes=per_fit(codes), labels=units.labels), keyed=True)


def _entry_keys(result: Result) -> Index | None:
    """The labels along the first axis of one fit's estimate."""
    import pandas as pd

    for name, labels in (result._row_axes() or {}).items():
        return pd.Index(labels, name=name, tupleize_cols=False)
    return None


def _without_zeros(variances: Floats, batch: Batch) -> Floats:
    """An estimate with no error would take all the weight. Small samples give such, as a kappa of 1."""
    zero = variances == 0
    if not zero.any():
        return variances
    first = int(np.argmax(zero)) // (zero.size // batch.size)
    more = f" and {np.count_nonzero(zero) - 1:,} more" * (int(np.count_nonzero(zero)) > 1)
    warn(
        f"estimates has a standard error of 0 at {batch.name(first)}{more}; such a unit cannot be weighted, so it is "
        "left out, and counted in n_dropped"
    )
    return np.where(zero, np.nan, variances)
