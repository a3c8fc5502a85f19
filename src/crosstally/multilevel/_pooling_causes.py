"""Why a fit of `empirical_bayes` or `latent_regression` failed, in the user's terms."""

from typing import Any

import numpy as np

from .._core.status import Status
from .._core.types import Codes, Floats
from .._input.causes import explain_rows
from ._pooling_input import Samples


def explain_failure(
    samples: Samples, found: dict[str, Any], basis: Floats | None, used: Codes | None, position: int, status: Status
) -> str | None:
    """`found` holds the kernel's flat answers, whose estimates are NaN for the absent units."""
    y, v, shape = found["estimates"][position], found["variances"][position], samples.batch.shape
    place, present = np.unravel_index(position, shape), ~np.isnan(y)

    def own(array: np.ndarray, n_axes: int) -> np.ndarray:
        return np.broadcast_to(array, (*shape, *array.shape[array.ndim - n_axes :]))[place]

    if status == Status.TOO_FEW:
        n, p = found["n"][position], int(found["n"][position] - found["df"][position])
        return f"it needs {p + 1} units, and has {n}"
    if status == Status.INVALID:
        checks = [("estimates", y, np.isinf(y)), ("variances", v, (v <= 0) | np.isinf(v))]
        if "outcome" in found:
            checks.append(("outcome", found["outcome"][position], np.isinf(found["outcome"][position])))
        for argument, values, wrong in checks:
            if wrong.any():
                unit = int(np.argmax(wrong))
                labels = samples.labels
                if samples.members is not None:
                    labels = samples.members.labels.take(own(samples.members.codes, 1))
                name = unit if labels is None else labels[unit : unit + 1].tolist()[0]
                return f"{argument} is {values[unit]:g} for the unit {name!r}"
    reason = None
    if samples.design is not None:
        columns = {"estimates": y[present]}
        if samples.offset is not None:
            columns["the offset"] = own(samples.offset, 1)[present]
        in_use = None if used is None else used[position].view(bool)
        reason = explain_rows(status, columns, [], own(samples.design, 2)[present], samples.names, in_use, basis)
    if reason is None and status == Status.SINGULAR and samples.codes is not None:
        return "the variances of tau2_by cannot be told apart from each other, or from the coefficients"
    return reason
