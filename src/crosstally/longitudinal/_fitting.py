"""From checked options and rows to the kernel's outputs, for `gee` and `working_likelihood` alike."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.types import By, Missing
from .._inference.hypotheses import read_constraints
from .._inference.small_samples import SingleClusters
from ._marginal import FittedRows
from ._solver import Model, Outputs, Rows, Runs, solve
from ._waves import Waves, refuse_clashes

if TYPE_CHECKING:
    from .._input.observations import Observations

#: Columns of the design.
MAX_COEFFICIENTS = 1_000


def read_rows(
    formula: Any, data: Any, groups: Any, time: Any, by: By, missing: Missing, **numbers: Any
) -> "Observations":
    from .._input.observations import read_observations

    if groups is None:
        raise TypeError("groups must give each row's subject, and cannot be None")
    labels = {"groups": groups, "time": time}
    rows = read_observations(formula, data, numbers=numbers, labels=labels, by=by, missing=missing)
    check_limit(len(rows.names), MAX_COEFFICIENTS, "X" if rows.terms is None else "formula", "coefficients")
    if rows.terms is None:
        return replace(rows, n_rows=int(rows.sizes[0]) if rows.batch.size else np.shape(formula)[-1])
    return rows


def fit_rows(
    model: Model,
    rows: "Observations",
    waves: Waves,
    constraints: Any,
    runner: Runner,
    n_alpha: int = 0,
    df_correction: bool = True,
) -> tuple[Outputs, int]:
    """The outputs, with all coefficients, and how many of those are free."""
    restriction = read_constraints(constraints, rows.names)
    columns = {
        name: Runs(column.values, column.starts) for name, column in {"y": rows.y, "X": rows.X, **rows.numbers}.items()
    }
    given = Rows(sizes=rows.sizes, waves=waves, restriction=restriction, used=None, **columns)
    out = solve(model, given, runner, df_correction=np.full(rows.batch.size, df_correction, np.uint8), n_alpha=n_alpha)
    refuse_clashes(out.clash, rows.batch, "order=1" if model.markov else "this correlation")
    n_free = out.coef.shape[1]
    if restriction is not None:
        out.coef = restriction.expand_coef(out.coef)
        out.cov, out.cov_naive, out.lone, out.rest = map(
            restriction.expand_cov, (out.cov, out.cov_naive, out.lone, out.rest)
        )
    return out, n_free


def common_fields(
    model: Model, rows: "Observations", waves: Waves, out: Outputs, by: By, offset: Any = None
) -> dict[str, Any]:
    """The fields of a `MarginalResult`."""
    from .._input.frames import column_list

    batch = rows.batch
    fitted = batch.build(
        FittedRows,
        out.status,
        family=model.family,
        link=model.link,
        eta=out.eta,
        response=out.response,
        weight=out.weight,
        starts=out.row_starts,
        sizes=rows.sizes,
        terms=rows.terms,
        n_rows=rows.n_rows,
        frame_rows=rows.order,
        by=tuple(column_list(by)),
        offset=offset if rows.terms is not None or offset is None else "offset",
    )
    names = "coef", "cov", "cov_naive", "n", "n_groups", "n_dropped", "deviance", "pearson", "iterations"
    return {
        "names": rows.names,
        **{name: getattr(out, name) for name in names},
        "_single_clusters": batch.build(SingleClusters, out.status, lone=out.lone, rest=out.rest)
        if out.has_lone.any()
        else None,
        "_rows": fitted,
        "_waves": batch.build(Waves, out.status, **waves._fields()),
    }
