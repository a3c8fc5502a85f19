"""Binomial, Poisson and negative binomial fits, from the rows of a call through the kernel."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import check_limit
from .._core.quadrature import MAX_NODES, gauss_hermite
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Indices
from .._inference.estimable import estimable_fields
from .._inference.hypotheses import Restriction
from .._input.observations import Column, Observations
from .._kernels import generalised
from .model import MixedFits, RandomTerm
from .schedule import MAX_CROSSED_LEVELS

_MEASURING_COST = 10.0  # rough nanoseconds for a row of one column
_LONG_FIT = 1e8  # nanoseconds

_INVALID_COUNTS = "counts must be whole numbers and not negative, and the design and offset finite"
_INVALID_BINOMIAL = (
    "the response must be 0 or 1, or a whole number of successes within its trials, and the design and offset finite"
)
_CAUSES = {
    "fixed separate": "the fixed effects separate some outcomes, so a coefficient is infinite",
    "effects separate": "the random effects separate the outcomes, so a variance is infinite",
    "confounded": "the random term for {name!r} cannot be told apart from the other terms, or from the fixed effects",
    "dependent columns": "the columns of the random term for {name!r} are collinear",
    "single trials": "the factor {name!r} has one row per level, which a binary response cannot tell from chance",
    "flat": "the likelihood is flat at its maximum, so the data do not determine all the parameters",
    "out of steps": "max_iter={max_iter} was reached",
}


class GeneralisedOptions(NamedTuple):
    family: str
    link: str
    nodes: int = 1
    #: In standard errors.
    tol: float = 1e-6
    #: Steps from each start.
    max_iter: int = 100


class _Sizes(NamedTuple):
    """Of each fit."""

    n_levels: Indices
    workspace: Indices
    dense: Indices
    cost: Floats


def fit_generalised(
    rows: Observations,
    terms: Sequence[RandomTerm],
    restriction: Restriction | None,
    options: GeneralisedOptions,
    runner: Runner,
) -> MixedFits:
    """`rows.numbers` may hold an "offset" and, for the binomial, "trials"."""
    batch, widths = rows.batch, [len(term.columns) for term in terms]
    basis = None if restriction is None else restriction.basis
    p = len(rows.names) if basis is None else basis.shape[1]
    aliasing = rows.aliasing(basis, runner)
    problem = _problem(rows, terms, restriction, aliasing and aliasing.used, options)
    sizes = _measure(problem, rows, widths, runner)

    by_column = np.repeat(sizes.n_levels, widths, axis=1)
    n_effects = int(by_column.sum())
    effects: dict[str, Any] = {
        "effects": np.zeros(n_effects),
        "effect_labels": np.empty(n_effects, np.int64),
        "effect_starts": by_column.cumsum().reshape(by_column.shape) - by_column,
    }
    fields: dict[str, Any] = {"coef": batch.floats(p), "cov": batch.floats(p, p)}
    fields |= {name: batch.floats() for name in ("theta", "loglik")}
    fields |= {name: batch.integers() for name in ("n", "n_dropped", "iterations")}
    status, cause, blamed, n_parameters = batch.statuses(), batch.integers(), batch.integers(), batch.integers()
    ends = np.cumsum([width * width for width in widths], dtype=np.int64)
    omega = np.zeros((batch.size, ends[-1] if terms else 0))
    fingerprint = batch.floats(generalised.FINGERPRINT_SIZE)
    answers = generalised.Answers(
        status=status,
        cause=cause,
        blamed=blamed,
        n_parameters=n_parameters,
        omega=omega,
        fingerprint=fingerprint,
        **fields,
        **effects,
    )
    _run(problem, answers, sizes, runner)
    n = fields["n"]

    def explain(at: int, code: Status) -> str | None:
        if found := rows.explain(at, code, aliasing, basis):
            return found
        if key := generalised.CAUSES[cause[at]]:
            return _CAUSES[key].format(name=terms[blamed[at]].name if terms else None, max_iter=options.max_iter)
        if code == Status.UNDEFINED:
            return "a variance is beyond the range of a double"
        return f"n is {n[at]:,}, for {n_parameters[at]} parameters" if code == Status.TOO_FEW else None

    if restriction is not None:
        fields.update(coef=restriction.expand_coef(fields["coef"]), cov=restriction.expand_cov(fields["cov"]))
    if aliasing is not None:
        fields |= estimable_fields(batch, status, aliasing.null_space, fields["coef"], fields["cov"])
    return MixedFits(
        status,
        fields | {"scale": np.ones(batch.size), "_df_rule": None, "_fingerprint": fingerprint},
        _INVALID_BINOMIAL if options.family == "binomial" else _INVALID_COUNTS,
        explain,
        omega=[
            omega[:, end - width * width : end].reshape(batch.size, width, width).copy()
            for width, end in zip(widths, ends, strict=True)
        ],
        n_levels=sizes.n_levels,
        n_parameters=n_parameters,
        **effects,
    )


def _check_limits(terms: Sequence[RandomTerm], n_factors: int, nodes: int) -> None:
    widths = [len(term.columns) for term in terms]
    n_entries = sum(width * (width + 1) // 2 for width in widths)
    check_limit(n_entries, generalised.MOST_PARAMETERS, "formula", "variances and covariances in its random terms")
    if not 1 <= nodes <= MAX_NODES:
        raise ValueError(f"nodes must be from 1 to {MAX_NODES}, not {nodes}")
    if nodes > 1 and n_factors > 1:
        raise ValueError(f"nodes above 1 needs a single grouping factor, but the formula has {n_factors}")
    if nodes > 1 and sum(widths) > (most := generalised.MOST_INTEGRATED_COLUMNS):
        raise ValueError(f"nodes above 1 takes up to {most} random columns, but the formula has {sum(widths)}")


def _problem(
    rows: Observations,
    terms: Sequence[RandomTerm],
    restriction: Restriction | None,
    used: Codes | None,
    options: GeneralisedOptions,
) -> generalised.Problem:
    factors: dict[int, Column] = {id(term.levels): term.levels for term in terms}
    _check_limits(terms, len(factors), options.nodes)
    numbers = {name: (column.values, column.starts) for name, column in rows.numbers.items()}
    return generalised.Problem(
        sizes=rows.sizes,
        y=(rows.y.values, rows.y.starts),
        x=(rows.X.values, rows.X.starts),
        offset=numbers.get("offset"),
        trials=numbers.get("trials"),
        labels=[(factor.values, factor.starts) for factor in factors.values()],
        n_labels=[len(factor.levels) for factor in factors.values() if factor.levels is not None],
        terms=[(list(factors).index(id(term.levels)), term.columns) for term in terms],
        basis=None if restriction is None else restriction.basis,
        origin=None if restriction is None else restriction.origin,
        used=used,
        distribution=f"{options.family} {options.link}",
        rule=gauss_hermite(options.nodes),
        tol=options.tol,
        max_iter=options.max_iter,
    )


def _measure(problem: generalised.Problem, rows: Observations, widths: list[int], runner: Runner) -> _Sizes:
    """A problem past the limit is refused here, before its memory is taken."""
    batch = rows.batch
    sizes = _Sizes(batch.integers(len(widths)), batch.integers(), batch.integers(), batch.floats())
    kernel = partial(generalised.measure_chunk, problem=problem, **sizes._asdict())
    cost = _MEASURING_COST * max(sum(widths), 1) * rows.sizes.sum() / max(batch.size, 1)
    runner.run(kernel, batch.size, cost=cost, work=problem.measuring_work(), step=1, quiet=True)
    check_limit(
        int(sizes.dense.max(initial=0)), MAX_CROSSED_LEVELS, "formula", "levels crossed with its largest factor"
    )
    return sizes


def _run(problem: generalised.Problem, answers: generalised.Answers, sizes: _Sizes, runner: Runner) -> None:
    n_fits, largest = len(sizes.cost), int(sizes.dense.max(initial=0))
    kernel = partial(generalised.fit_chunk, problem=problem, answers=answers)
    longest, work = sizes.cost.max(initial=0), int(sizes.workspace.max(initial=0))
    # A call with a long fit is costed by it, so that the caller stays free to notice Ctrl-C.
    cost = float(longest if longest > _LONG_FIT or not n_fits else sizes.cost.mean())
    if largest <= generalised.LARGEST_OWN_BLOCK:
        return runner.run(partial(kernel, routines=None), n_fits, cost=cost, work=work, step=1)

    from .large import run_large

    n_large = int((sizes.dense > generalised.LARGEST_OWN_BLOCK).sum())
    run_large(kernel, n_fits, runner, n_large=n_large, block=largest, cost=cost, work=work)
