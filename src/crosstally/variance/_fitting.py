"""From the rows of a call to its result."""

from typing import NamedTuple

import numpy as np

from .._core.runner import Runner
from .._core.types import Inference
from .._inference.hypotheses import Restriction
from .._input.observations import Observations
from .._mixed.factors import RandomFactor
from .._mixed.gaussian import fit_gaussian
from .._mixed.model import GaussianOptions, RandomTerm
from .._mixed.rows import keep_rows
from ._result import VarianceComponentsResult
from ._terms import RESIDUAL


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
    factors: list[RandomFactor],
    restriction: Restriction | None,
    options: Options,
    runner: Runner,
) -> VarianceComponentsResult:
    settings = options._asdict()
    satterthwaite = settings.pop("inference") == "small-sample"
    terms = [RandomTerm(factor.name, factor.levels) for factor in factors]
    fits = fit_gaussian(
        rows, terms, restriction, GaussianOptions(satterthwaite=satterthwaite, argument="random", **settings), runner
    )
    fields = dict(fits.fields)
    variance = np.concatenate([*(omega[:, 0] for omega in fits.omega), fields.pop("scale")[:, None]], axis=1)
    n_free = len(rows.names) if restriction is None else restriction.basis.shape[1]
    if fields.get("_aliased") is not None:
        fields["_n_unused"] = n_free + (fits.n_levels > 1).sum(axis=1) + 1 - fits.n_parameters
    return rows.batch.finish(
        VarianceComponentsResult,
        runner,
        fits.status,
        invalid=fits.invalid,
        explain=fits.explain,
        names=rows.names,
        components=(*(factor.name for factor in factors), RESIDUAL),
        method=options.method,
        inference=options.inference,
        variance=variance,
        n_levels=fits.n_levels,
        _formula=rows.fitted_formula(fits.status),
        _n_free=n_free,
        _levels=tuple(factor.levels.levels for factor in factors),
        _rows=keep_rows(rows, factors, fields["n_dropped"], runner),
        _scale_weights=options.scale_weights,
        _effects=fits.effects,
        _effect_labels=fits.effect_labels,
        _effect_starts=fits.effect_starts,
        **fields,
    )
