"""The steps of `repeated_agreement`: the observed margins and kappas, the fit by each method, and the tests."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.results import Test
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Indices, Shape
from .._inference.contrasts import wald_statistics
from .._inference.distributions import chi2_sf
from .._kernels import ipf
from .._kernels import occasions as kernels
from ..tables._rake import rake
from ._model import ChanceModel, explain_failure
from ._model_fits import Cells, fit_model
from ._repeated_input import Occasions

_WLS_CAUSES = {
    Status.UNDEFINED: "a pattern of ratings never occurs on some occasion",
    Status.SINGULAR: "the disagreements are too few to have a covariance",
    Status.INFEASIBLE: "least squares fits a negative count to these sparse margins",
}


class Options(NamedTuple):
    model: ChanceModel
    method: str
    tol: float
    max_iter: int


class Observed(NamedTuple):
    """The tables and their margins after `add`, and two raters' kappas before it."""

    data: Occasions
    margins: Floats
    kappa: Floats | None
    kappa_cov: Floats | None
    status: Codes


class Classes(NamedTuple):
    """The fit of each margin alone."""

    #: Both have a column per cell of the margins.
    fitted: Floats
    by_cell: Floats
    #: By their names in `ipf.AGREEMENT_FIGURES`, each ``(fits, occasions)``.
    figures: dict[str, Floats]


def observe(data: Occasions, add: float, runner: Runner) -> Observed:
    batch, n = data.batch, data.n
    margins, status = batch.floats(n * data.n_patterns), batch.statuses()
    kappa, kappa_cov = (batch.floats(n), batch.floats(n, n)) if data.raters == 2 else (None, None)
    smoothed = np.zeros(data.counts.shape) if add else None
    kernel = partial(
        kernels.margins_chunk,
        counts=data.counts,
        n_occasions=n,
        k=data.k,
        add=add,
        smoothed=smoothed,
        margins=margins,
        kappa=kappa,
        kappa_cov=kappa_cov,
        status=status,
    )
    cost, work = kernels.margins_needs(n_patterns=data.n_patterns, n_occasions=n, k=data.k)
    runner.run(kernel, batch.size, cost=cost, work=work, step=1, quiet=True)
    return Observed(data if smoothed is None else replace(data, counts=smoothed), margins, kappa, kappa_cov, status)


def chance_design(model: ChanceModel, shape: Shape) -> Floats:
    """The log chance count of each pattern of ratings, in terms of the model's parameters."""
    by_rater = np.eye(shape[0])[np.indices(shape).reshape(len(shape), -1)]
    if model == "quasi-equiprobability":
        return np.ones((by_rater.shape[1], 1))
    return by_rater.sum(axis=0) if model == "symmetric-independence" else np.hstack(list(by_rater))


class Job:
    """The steps of one call. Each skips the fits that have failed, and records new failures in `status`."""

    def __init__(self, observed: Observed, masks: Cells, options: Options, runner: Runner) -> None:
        self.observed, self.masks, self.options, self.runner = observed, masks, options, runner
        self.data, self.status = observed.data, observed.status
        self.problem = kernels.Problem(
            counts=self.data.counts,
            n_occasions=self.data.n,
            design=chance_design(options.model, self.data.margin.shape),
            chance=masks.chance,
            method=options.method,
            tol=options.tol,
            max_iter=options.max_iter,
        )

    def fit(self) -> dict[str, Any]:
        data, method, observed = self.data, self.options.method, self.observed.margins
        batch, n, iterations = data.batch, data.n, data.batch.integers()
        if method == "wls":
            margins, statistic, own_statistic, own_df = self.least_squares(observed)
            classes = self.fit_margins(margins)
        else:
            classes = self.fit_margins(observed)
            margins, own_statistic, own_df = classes.fitted, classes.figures["g2"], classes.figures["df"]
            statistic = own_statistic.sum(1)
        if method == "ml":
            fitted = self.maximise(margins, statistic, iterations)
            classes = self.fit_margins(margins)
        else:
            fitted = self.raked(margins)

        covariance = partial(self.covariance, fitted if method == "ml" else data.counts, margins, classes.by_cell)
        cov = disagreement_cov = covariance(None)
        if (biased := ~(self.masks.agree | self.masks.chance).all(axis=1)).any():
            cov = np.where(biased.reshape(-1, 1, 1), covariance(self.masks.agree), cov)
        shares = {name: classes.figures[name] for name in ("probability", "systematic_probability", "disagreement")}
        diagonal = np.arange(data.k) * ((data.n_patterns - 1) // (data.k - 1))
        df = own_df.sum(1)
        own = (own_statistic, own_df, chi2_sf(own_statistic, own_df, self.runner))
        return {
            **shares,
            "by_category": classes.by_cell.reshape(batch.size, n, data.n_patterns).take(diagonal, axis=2),
            "se": np.sqrt(cov.diagonal(0, 1, 2)),
            "cov": cov,
            "mean_probability": shares["probability"].mean(1),
            "statistic": statistic,
            "df": df,
            "pvalue": chi2_sf(statistic, df, self.runner),
            "by_occasion": batch.test(self.status, *own, axes={"occasion": range(n)}),
            "equal": self.test_equality(shares["disagreement"], disagreement_cov, self.status.copy()),
            "kappa": self.observed.kappa,
            "kappa_cov": self.observed.kappa_cov,
            "equal_kappa": self.test_kappas(),
            "fitted": fitted.reshape(batch.size, *[data.n_patterns] * n),
            "margins": margins.reshape(batch.size, n, *data.margin.shape),
            "iterations": iterations,
            "model": self.options.model,
            "method": method,
            "levels": data.levels,
        }

    def explain(self, position: int, status: Status) -> str | None:
        model, shape = self.options.model, self.data.margin.shape
        if self.options.method == "wls" and status in _WLS_CAUSES:
            design, chance = chance_design(model, shape), self.masks.masks_of(np.array([position]))[1][0] == 1
            if np.linalg.matrix_rank(design * chance[:, np.newaxis]) == np.linalg.matrix_rank(design):
                return f"{_WLS_CAUSES[status]}, so try method='ml' or add=0.5"
        return explain_failure(status, model, shape, constrain=False)

    def run(self, entry: Callable[..., None], *, main: bool = False, **arrays: np.ndarray | None) -> None:
        cost, work = self.problem.needs(joint=entry is kernels.joint_chunk)
        kernel = partial(entry, problem=self.problem, status=self.status, **arrays)
        self.runner.run(kernel, self.data.batch.size, cost=cost, work=work, step=1, quiet=not main)

    def fit_margins(self, margins: Floats) -> Classes:
        """Each margin's own fit. Margins that already follow the model are only split into their classes."""
        size, n, options = len(margins), self.data.n, self.options
        masks = (mask if len(mask) == 1 else mask.repeat(n, axis=0) for mask in self.masks[1:])
        fits = fit_model(
            Cells(margins.reshape(size * n, self.data.n_patterns), *masks),
            self.data.margin.shape,
            options.model,
            self.runner,
            tol=options.tol,
            max_iter=options.max_iter,
            constrain=False,
            quiet=True,
        )
        worst = fits.status.reshape(size, n).max(1)
        np.maximum(self.status, worst, out=self.status, where=self.status <= Status.BOUNDARY)
        if (failed := np.flatnonzero(fits.status > Status.BOUNDARY)).size:
            fits.fitted[failed] = fits.figures[:, failed] = np.nan
        figures = {name: row.reshape(size, n) for name, row in zip(ipf.AGREEMENT_FIGURES, fits.figures, strict=True)}
        return Classes(fits.fitted.reshape(margins.shape), fits.by_cell.reshape(margins.shape), figures)

    def covariance(self, tables: Floats, margins: Floats, classes: Floats, agree: Codes | None) -> Floats:
        """Of the sums of the classes in `agree`, or with None of the chance classes."""
        cov = np.zeros((len(tables), self.data.n, self.data.n))
        self.run(
            kernels.covariance_chunk,
            main=self.options.method != "ml" and agree is None,
            tables=tables,
            observed=self.observed.margins,
            margins=margins,
            classes=classes,
            agree=agree,
            cov=cov,
        )
        return cov

    def least_squares(self, observed: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        batch, n = self.data.batch, self.data.n
        margins, statistic = np.empty_like(observed), np.zeros(batch.size)
        own_statistic, own_df = np.zeros((2, batch.size, n))
        self.run(
            kernels.wls_chunk,
            observed=observed,
            margins=margins,
            statistic=statistic,
            own_statistic=own_statistic,
            own_df=own_df,
        )
        return margins, statistic, own_statistic, own_df

    def maximise(self, margins: Floats, g2: Floats, iterations: Indices) -> Floats:
        fitted = np.empty_like(self.data.counts)
        self.run(kernels.joint_chunk, main=True, margins=margins, fitted=fitted, g2=g2, iterations=iterations)
        return fitted

    def raked(self, margins: Floats) -> Floats:
        seed = self.data.counts
        fitted = self.rake(seed, margins)
        blocked = np.flatnonzero(np.isnan(fitted[:, 0]) & (self.status <= Status.BOUNDARY))
        if blocked.size:
            seed = seed[blocked]
            half = seed.min(1, where=seed > 0, initial=np.inf, keepdims=True) / 2
            fitted[blocked] = self.rake(np.maximum(seed, half), margins[blocked])
            self.status[blocked[np.isnan(fitted[blocked, 0])]] = Status.NOT_CONVERGED
        return fitted

    def rake(self, seed: Floats, margins: Floats) -> Floats:
        size, n, patterns = len(seed), self.data.n, self.data.n_patterns
        targets: Any = dict(enumerate(margins.reshape(size, n, patterns).swapaxes(0, 1)))
        fit = rake(seed.reshape(size, *[patterns] * n), targets, ndim=n, errors="ignore", threads=self.runner.threads)
        return np.array(fit.fitted).reshape(seed.shape)

    def test_equality(self, estimates: Floats, cov: Floats, status: Codes) -> Test:
        batch, n = self.data.batch, self.data.n
        contrasts = np.diff(np.eye(n), axis=0)[np.newaxis]
        statistic, df = wald_statistics(contrasts, np.zeros(n - 1), estimates, cov, status, self.runner)
        return batch.test(status, statistic, df, chi2_sf(statistic, df, self.runner))

    def test_kappas(self) -> Test | None:
        kappa, cov = self.observed.kappa, self.observed.kappa_cov
        if kappa is None or cov is None:
            return None
        status = np.where(self.status == Status.BOUNDARY, np.uint8(Status.OK), self.status)  # they need no model
        status[(status == Status.OK) & np.isnan(kappa).any(axis=1)] = Status.UNDEFINED
        return self.test_equality(kappa, cov, status)
