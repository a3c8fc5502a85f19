"""From the rows of a call, through the kernel, to its result."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Indices, Inference
from .._inference.estimable import estimable_fields
from .._inference.hypotheses import Restriction
from .._inference.small_samples import Satterthwaite
from .._input.observations import Column, Observations
from .._kernels import reml
from ._causes import explain_fit
from ._result import VarianceComponentsResult
from ._schedule import run_fits, schedule_fits
from ._terms import RESIDUAL

_INVALID = "weights must be finite, not negative and within 75 powers of ten, and the response and design finite"


class Options(NamedTuple):
    method: str
    information: str
    inference: Inference
    scale_weights: bool
    min_rows: int
    tol: float
    max_iter: int


def fit_components(
    rows: Observations,
    factors: dict[Hashable, Column],
    restriction: Restriction | None,
    options: Options,
    runner: Runner,
) -> VarianceComponentsResult:
    batch, k, components = rows.batch, len(factors), (*factors, RESIDUAL)
    basis = None if restriction is None else restriction.basis
    p = len(rows.names) if basis is None else basis.shape[1]
    aliasing = rows.aliasing(basis, runner)
    problem = _problem(rows, list(factors.values()), restriction, aliasing and aliasing.used, options)
    schedule = schedule_fits(problem, runner)

    status, confounded = batch.statuses(), batch.integers()
    fields: dict[str, Any] = {
        "coef": batch.floats(p),
        "cov": batch.floats(p, p),
        "variance": batch.floats(k + 1),
        "variance_cov": batch.floats(k + 1, k + 1),
        "loglik": batch.floats(),
        "n": batch.integers(),
        "n_dropped": batch.integers(),
        "n_levels": batch.integers(k),
        "iterations": batch.integers(),
    }
    private: dict[str, Any] = {
        "effects": np.zeros(schedule.n_effects),
        "effect_labels": np.zeros(schedule.n_effects, np.int64),
        "effect_starts": schedule.effect_starts,
        "fingerprint": batch.floats(reml.FINGERPRINT_SIZE) if options.method == "ml" else None,
    }
    df_rule: dict[str, Any] = {}
    if options.inference == "small-sample":
        df_rule = {"cov_gradient": batch.floats(k + 1, p, p), "parameter_cov": batch.floats(k + 1, k + 1)}
    answers = reml.Answers(status=status, confounded=confounded, **fields, **private, **df_rule)
    run_fits(problem, answers, schedule, runner)

    def explain(position: int, code: Status) -> str | None:
        n_free = p if aliasing is None else int(aliasing.used[position].sum())
        fit = {name: fields[name][position] for name in ("n", "n_levels", "iterations")}
        return rows.explain(position, code, aliasing, basis) or explain_fit(
            code, components, options.method, options.min_rows, options.max_iter, n_free, confounded[position], **fit
        )

    if restriction is not None:
        fields.update(coef=restriction.expand_coef(fields["coef"]), cov=restriction.expand_cov(fields["cov"]))
        if df_rule:
            df_rule["cov_gradient"] = restriction.expand_cov(df_rule["cov_gradient"])
    if aliasing is not None:
        fields |= estimable_fields(batch, status, aliasing.null_space, fields["coef"], fields["cov"])
        private["n_unused"] = p - aliasing.used.sum(axis=1, dtype=np.int64)
    return batch.finish(
        VarianceComponentsResult,
        runner,
        status,
        invalid=_INVALID,
        explain=explain,
        names=rows.names,
        components=components,
        method=options.method,
        inference=options.inference,
        _df_rule=batch.build(Satterthwaite, status, **df_rule) if df_rule else None,
        _formula=rows.fitted_formula(status),
        _n_free=p,
        _levels=tuple(factor.levels for factor in factors.values()),
        **fields,
        **{f"_{name}": value for name, value in private.items()},
    )


def _problem(
    rows: Observations, factors: list[Column], restriction: Restriction | None, used: Codes | None, options: Options
) -> reml.Problem:
    def optional(name: str) -> tuple[Floats, Indices] | None:
        column = rows.numbers.get(name)
        return None if column is None else (column.values, column.starts)

    return reml.Problem(
        sizes=rows.sizes,
        y=(rows.y.values, rows.y.starts),
        x=(rows.X.values, rows.X.starts),
        offset=optional("offset"),
        weights=optional("weights"),
        labels=[(factor.values, factor.starts) for factor in factors],
        n_labels=[len(factor.levels) for factor in factors if factor.levels is not None],
        basis=None if restriction is None else restriction.basis,
        origin=None if restriction is None else restriction.origin,
        used=used,
        method=options.method,
        information=options.information,
        satterthwaite=options.inference == "small-sample",
        scale_weights=options.scale_weights,
        min_rows=options.min_rows,
        tol=options.tol,
        max_iter=options.max_iter,
    )
