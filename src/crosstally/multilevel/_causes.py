"""Why a multilevel fit failed, in the user's terms."""

from collections.abc import Callable
from enum import IntEnum

import numpy as np

from .._core.status import Status
from ._quadrature import MAX_NODES
from ._structure import Structure


class Cause(IntEnum):
    """As in `_kernels/twolevel/model.pxd`."""

    NO_CAUSE = 0
    BAD_RESPONSE = 1
    BAD_DESIGN = 2
    BAD_VARIANCE = 3
    FEW_ROWS = 4
    ONE_UNIT = 5
    COLLINEAR_FIXED = 6
    COLLINEAR_RANDOM = 7
    CONFOUNDED_VARIANCES = 8
    SINGLE_TRIALS = 9
    PERFECT_FIT = 10
    OUT_OF_STEPS = 11
    STALLED = 12
    RUNAWAY_COEFFICIENT = 13
    RUNAWAY_VARIANCE = 14
    TOO_FEW_NODES = 15


_PLAIN = {
    Cause.FEW_ROWS: "there are no more rows than free coefficients",
    Cause.ONE_UNIT: "one unit shows no variation between units",
    Cause.CONFOUNDED_VARIANCES: "the variances cannot be told apart; simplify random or covariance",
    Cause.SINGLE_TRIALS: "each unit has a single trial, which shows no variation between units",
    Cause.PERFECT_FIT: "the model fits y exactly, and leaves no level-1 variance",
    Cause.OUT_OF_STEPS: "max_iter steps were taken",
    Cause.STALLED: "no step raises the likelihood, though it is not at a maximum",
    Cause.RUNAWAY_VARIANCE: "omega grows without end: the units' effects alone predict all or nearly all outcomes",
    Cause.TOO_FEW_NODES: f"{MAX_NODES} nodes do not give loglik to 0.01, since omega is very large",
}


def describe(cause: int, at: int, status: Status, structure: Structure, name_unit: Callable[[int], str]) -> str | None:
    """`at` is the unit, the free coefficient or the random column that the cause concerns."""
    match cause:
        case Cause.BAD_RESPONSE:
            return f"{name_unit(at)} has an infinite response"
        case Cause.BAD_DESIGN:
            return f"design or covariates is not finite for {name_unit(at)}"
        case Cause.BAD_VARIANCE if status == Status.SINGULAR:
            return f"a response of {name_unit(at)} has no sampling variance; for empty cells, give add="
        case Cause.BAD_VARIANCE:
            return f"the variance of {name_unit(at)} is missing or not positive definite"
        case Cause.COLLINEAR_FIXED:
            return f"the column of {_name_free(at, structure)} is zero, or follows from those before it"
        case Cause.COLLINEAR_RANDOM:
            return f"random column {structure.column_labels[structure.random[at]]!r} follows from those before it"
        case Cause.RUNAWAY_COEFFICIENT:
            return f"{_name_free(at, structure)} grows without end, as when an arm has only one outcome"
    return _PLAIN.get(Cause(cause))


def _name_free(free: int, structure: Structure) -> str:
    """Under constraints, a free coefficient goes by the one that has most part in it."""
    place = free if structure.restriction is None else np.abs(structure.restriction.basis[:, free]).argmax()
    return f"coefficient {structure.names[place]!r}"
