"""From checked options and rows to the kernel's outputs, for `gee` and `working_likelihood` alike."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import check_limit
from .._core.runner import Kernel, Runner
from .._core.types import By, Floats, Missing
from .._inference.hypotheses import Restriction, read_constraints
from .._kernels import gee as kernel
from ._marginal import FittedRows
from ._waves import Waves, offsets_of, refuse_clashes

if TYPE_CHECKING:
    from .._input.observations import Observations

#: Columns of the design.
MAX_COEFFICIENTS = 1_000

_LARGE_ROWS = 50_000  # a fit with fewer is over before threads would pay for each sweep


@dataclass(frozen=True, kw_only=True)
class Model:
    family: str
    link: str
    tol: float
    max_iter: int
    correlation: str = "independence"
    order: int = 0
    fixed: Floats | None = None
    covariance: str = "robust"
    scale: float = math.nan  # NaN to estimate it
    df_correction: bool = True
    binary: bool = False  # the response must be 0 or 1
    markov: bool = False  # go on to the first-order working likelihood


class Outputs:
    """What the kernel writes, flat."""

    def __init__(self, model: Model, rows: "Observations", p: int, n_alpha: int) -> None:
        batch, offsets = rows.batch, offsets_of(rows.sizes)
        self.row_starts = offsets[:-1]
        self.eta = np.empty(offsets[-1])
        self.weight = np.empty(offsets[-1]) if rows.numbers.keys() & {"weights", "trials"} else None
        # Such a response is nearly always 0 or 1, and a byte holds it; `fractional` marks the fits where it is not.
        compact = model.family == "binomial" and self.weight is None
        self.response = np.empty(offsets[-1], np.uint8 if compact else np.float64)
        self.fractional = np.zeros(batch.size, np.uint8)
        self.coef, self.alpha = np.zeros((batch.size, p)), batch.floats(n_alpha)
        self.cov, self.cov_naive = np.zeros((batch.size, p, p)), np.zeros((batch.size, p, p))
        self.scale, self.deviance, self.pearson, self.penalty, self.rho, self.rho_se = np.zeros((6, batch.size))
        self.n, self.n_groups, self.n_dropped, self.iterations = np.zeros((4, batch.size), np.int64)
        self.status, self.clash = batch.statuses(), np.zeros(batch.size, np.uint8)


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
    model: Model, rows: "Observations", waves: Waves, constraints: Any, runner: Runner, n_alpha: int = 0
) -> tuple[Outputs, int]:
    """The outputs, with all coefficients, and how many of those are free."""
    restriction = read_constraints(constraints, rows.names)
    n_free = len(rows.names) if restriction is None else restriction.n_free
    out = Outputs(model, rows, n_free, n_alpha)
    _run(kernel.Problem(model, rows, waves, restriction, out), model, rows, waves, runner)
    refuse_clashes(out.clash, rows.batch, "order=1" if model.markov else "this correlation")
    if out.response.dtype == np.uint8 and out.fractional.any():
        out.response = rows.y.values[np.repeat(rows.y.starts - out.row_starts, rows.sizes) + np.arange(len(out.eta))]
    if restriction is not None:
        _expand(out, restriction)
    return out, n_free


def _run(problem: kernel.Problem, model: Model, rows: "Observations", waves: Waves, runner: Runner) -> None:
    """Fits share out the threads, except one that is too large a part of the whole: it takes them all in turn."""
    extents = np.stack([rows.sizes, waves.n_subjects, waves.longest, waves.n_waves], axis=1)
    large = (rows.sizes >= _LARGE_ROWS) & (2 * runner.threads * rows.sizes > rows.sizes.sum()) & (runner.threads > 1)
    q = len(rows.names) + 1
    band = min(model.order, int(waves.longest.max(initial=0)))
    sweep_cost = 2 + q * (0.5 + 0.03 * q + 0.1 * band)  # nanoseconds a row
    for k in np.flatnonzero(large).tolist():
        _spread(problem, k, tuple(extents[k]), sweep_cost, runner)
    extent = tuple(extents[~large].max(axis=0, initial=0))
    cost = 2000 + 10 * sweep_cost * rows.sizes[~large].sum() / max(rows.batch.size, 1)
    runner.run(partial(problem.fit_chunk, extent), rows.batch.size, cost=cost, work=problem.work_size(extent), step=1)


def _spread(problem: kernel.Problem, k: int, extent: tuple[int, ...], sweep_cost: float, runner: Runner) -> None:
    work = problem.block_work_size(extent)

    def sweep(blocks: Kernel, n_blocks: int) -> None:
        runner.run(blocks, n_blocks, cost=sweep_cost * extent[0] / max(n_blocks, 1), work=work, step=1, quiet=True)

    # With no cost it stays in this thread, which hears Ctrl-C during each sweep.
    runner.run(partial(problem.spread_chunk, k, extent, sweep), 1, cost=0, work=problem.work_size(extent), quiet=True)


def _expand(out: Outputs, restriction: Restriction) -> None:
    with np.errstate(invalid="ignore", over="ignore"):  # in fits that failed at their last check
        out.coef = restriction.expand_coef(out.coef)
        out.cov, out.cov_naive = restriction.expand_cov(out.cov), restriction.expand_cov(out.cov_naive)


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
        "_rows": fitted,
        "_waves": batch.build(Waves, out.status, **waves._fields()),
    }
