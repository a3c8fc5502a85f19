"""Agreement between two raters on several occasions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from .._core.checks import check_choice, check_integer, check_iteration
from .._core.records import record, shared
from .._core.results import Result, Test
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Errors, Floats, Index, Indices, PerFit, PerFitCount, Progress, TablesLike
from .._inference.contrasts import wald_statistics
from .._inference.distributions import chi2_sf
from .._input.tables import INVALID_COUNTS
from .._kernels import occasions as kernels
from ..tables._rake import rake
from ._model import CHANCE_MODELS, AgreementModelResult, ChanceModel, agreement_model, explain_failure
from ._repeated_input import Occasions, read_occasions

_WLS_CAUSES = {
    Status.UNDEFINED: "a pair of ratings never occurs on some occasion",
    Status.SINGULAR: "the disagreements are too few to have a covariance",
    Status.INFEASIBLE: "least squares fits a negative count to these sparse margins",
}


@record
class RepeatedAgreementResult(Result):
    """The probability of agreement on each occasion.

    Attributes
    ----------
    probability, disagreement : ndarray of shape (..., occasions)
        The agreement classes together, and the chance class. Neither is held within [0, 1].
    se : ndarray of shape (..., occasions)
        Of either, by the delta method.
    cov : ndarray of shape (..., occasions, occasions)
        Their covariance across occasions.
    mean_probability : float or ndarray
    by_category : ndarray of shape (..., occasions, k)
        The agreement class of each category.
    statistic, df, pvalue : float or ndarray
        The model's fit on all occasions: G2, or Wald's statistic under ``"wls"``.
    by_occasion : Test of shape (..., occasions)
        Each margin's own test.
    equal : Test
        Wald's test of the same disagreement on all occasions. It is NaN where a difference has no variance.
    fitted : ndarray of shape (..., k * k, ..., k * k)
        The whole table. Unless the method is ``"ml"`` it is the observed one raked to the fitted
        margins. If its empty cells rule that out, they start at half the smallest count.
    margins : ndarray of shape (..., occasions, k, k)
        The fitted margins.
    iterations : int or ndarray
        Newton steps of the joint fit; 0 under the other methods.
    model, method : str
    levels : pandas.Index or None
        The categories of labelled tables.
    """

    probability: Floats
    disagreement: Floats
    se: Floats
    cov: Floats
    mean_probability: PerFit
    by_category: Floats
    statistic: PerFit
    df: PerFit
    pvalue: PerFit
    by_occasion: Test
    equal: Test
    fitted: Floats
    margins: Floats
    iterations: PerFitCount
    model: str = shared()
    method: str = shared()
    levels: Index | None = shared(default=None)

    _title = "Repeated agreement"
    _row_fields = ("probability", "disagreement", "se")

    def _model(self) -> str:
        return f"{self.model}, {self.method}"

    def _row_axes(self) -> dict[str, Any]:
        return {"occasion": range(self.probability.shape[-1])}

    def _row_columns(self) -> dict[str, Any]:
        own = {f"occasion_{name}": column for name, column in self.by_occasion._row_columns().items()}
        return super()._row_columns() | own


def repeated_agreement(
    tables: TablesLike,
    model: ChanceModel | None = None,
    *,
    method: Literal["ml", "latent", "wls"] = "ml",
    occasions: int = 2,
    tol: float = 1e-10,
    max_iter: int = 1000,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> RepeatedAgreementResult:
    """The probability of agreement of two raters who rate the same subjects on several occasions.

    Parameters
    ----------
    tables : array_like of shape (..., k * k, ..., k * k)
        An axis per occasion, with the pairs of ratings in row-major order. Also `Tables` with two
        axes per occasion, or a crosstab whose labels are pairs: tuples, or text such as ``"yes/no"``.
    model : {"quasi-equiprobability", "symmetric-independence", "quasi-independence"}, optional
        The chance class in each occasion's margin, as in `agreement_model`, with no bound on the
        classes. The default is the first for two categories, and otherwise the last.
    method : {"ml", "latent", "wls"}
        ``"ml"`` maximises the likelihood of the whole table. ``"latent"`` fits each margin alone
        and adds up G2. ``"wls"`` is Grizzle-Starmer-Koch weighted least squares on the margins: on
        their proportions under quasi-equiprobability, and otherwise on their logs.
    occasions : int
    tol, max_iter : float, int
        The relative accuracy of the fit, and the most iterations.

    Returns
    -------
    RepeatedAgreementResult
        ``BOUNDARY`` with a fitted zero in a margin or, under ``"ml"``, in the table.
        ``NOT_CONVERGED`` where a chance count is infinite; ``SINGULAR`` for two categories under
        the last two models. Under ``"wls"``, the log of an empty margin cell is ``UNDEFINED``, a
        singular covariance ``SINGULAR``, and a negative fitted margin ``INFEASIBLE``.

    Notes
    -----
    Under ``"ml"`` an empty cell may get a positive fit. If the likelihood leaves open which empty
    cells do, the answer is the limit of adding a vanishing constant to them.

    The models are those of Towstopiat (1981), *Multivariate Measure of Agreement*, chapter 4. Its
    closed-form fit, and its claim that the margins' G2 add up to the joint one, are approximations.

    Examples
    --------
    >>> table = [[77, 3, 4, 22], [2, 1, 0, 2], [2, 0, 1, 3], [39, 5, 3, 61]]
    >>> fit = ct.repeated_agreement(table, method="wls")
    >>> fit.probability.round(2).tolist(), round(float(fit.equal.statistic), 4)
    ([0.9, 0.85], 1.5376)
    """
    runner = Runner(errors, threads, progress)
    check_choice(method, "method", kernels.METHODS)
    tol, max_iter = check_iteration(tol, max_iter)
    data = read_occasions(tables, check_integer(occasions, "occasions", 1, 12))
    chosen = CHANCE_MODELS[0 if data.k == 2 else 2] if model is None else check_choice(model, "model", CHANCE_MODELS)
    problem = kernels.Problem(
        counts=data.counts,
        k=data.k,
        n_occasions=data.n,
        design=_design(chosen, data.k),
        method=method,
        tol=tol,
        max_iter=max_iter,
    )
    job = _Job(data, chosen, method, tol, max_iter, runner, problem, data.batch.statuses())
    fields = job.fit()
    return data.batch.finish(
        RepeatedAgreementResult, runner, job.status, invalid=INVALID_COUNTS, explain=job.explain, **fields
    )


def _design(model: ChanceModel, k: int) -> Floats:
    """The log chance count of each pair of ratings, in terms of the model's parameters."""
    first, second = np.repeat(np.eye(k), k, axis=0), np.tile(np.eye(k), (k, 1))
    return [np.ones((k * k, 1)), first + second, np.hstack([first, second])][CHANCE_MODELS.index(model)]


@dataclass(frozen=True)
class _Job:
    """The steps of one call. Each skips the fits that have failed, and records new failures in `status`."""

    data: Occasions
    model: ChanceModel
    method: str
    tol: float
    max_iter: int
    runner: Runner
    problem: kernels.Problem
    status: Codes

    def fit(self) -> dict[str, Any]:
        batch, k, n = self.data.batch, self.data.k, self.data.n
        observed, iterations = batch.floats(n * k * k), batch.integers()
        self.run(kernels.margins_chunk, margins=observed)
        if self.method == "wls":
            margins, statistic, own_statistic, own_df = self.least_squares(observed)
            classes = self.fit_margins(margins)
        else:
            classes = self.fit_margins(observed)
            margins, own_statistic, own_df = np.array(classes.fitted).reshape(observed.shape), classes.g2, classes.df
            statistic = own_statistic.sum(1)
        if self.method == "ml":
            fitted = self.maximise(margins, statistic, iterations)
            classes = self.fit_margins(margins)
        else:
            fitted = self.raked(margins)

        cov = np.zeros((batch.size, n, n))
        self.run(
            kernels.covariance_chunk,
            main=self.method != "ml",
            tables=fitted if self.method == "ml" else self.data.counts,
            observed=observed,
            margins=margins,
            classes=np.ascontiguousarray(classes.by_category),
            cov=cov,
        )
        own = (np.array(own_statistic), np.array(own_df), chi2_sf(own_statistic, own_df, self.runner))
        return {
            **{name: np.array(getattr(classes, name)) for name in ("probability", "disagreement", "by_category")},
            "se": np.sqrt(cov.diagonal(0, 1, 2)),
            "cov": cov,
            "mean_probability": classes.probability.mean(1),
            "statistic": statistic,
            "df": own_df.sum(1),
            "pvalue": chi2_sf(statistic, own_df.sum(1), self.runner),
            "by_occasion": batch.test(self.status, *own, axes={"occasion": range(n)}),
            "equal": self.test_equality(np.ascontiguousarray(classes.disagreement), cov),
            "fitted": fitted.reshape(batch.size, *[k * k] * n),
            "margins": margins.reshape(batch.size, n, k, k),
            "iterations": iterations,
            "model": self.model,
            "method": self.method,
            "levels": self.data.levels,
        }

    def explain(self, position: int, status: Status) -> str | None:
        identified = self.data.k > 2 or self.model == CHANCE_MODELS[0]
        if self.method == "wls" and identified and status in _WLS_CAUSES:
            return f"{_WLS_CAUSES[status]}, so try method='ml'"
        return explain_failure(status, self.model, self.data.k, constrain=False)

    def run(self, entry: Callable[..., None], *, main: bool = False, **arrays: np.ndarray) -> None:
        cost, work = self.problem.needs(joint=entry is kernels.joint_chunk)
        kernel = partial(entry, problem=self.problem, status=self.status, **arrays)
        self.runner.run(kernel, self.data.batch.size, cost=cost, work=work, step=1, quiet=not main)

    def fit_margins(self, margins: Floats) -> AgreementModelResult:
        """Each margin's own fit. Margins that already follow the model are only split into their classes."""
        tables = margins.reshape(len(margins), self.data.n, self.data.k, self.data.k)
        options: dict[str, Any] = {"tol": self.tol, "max_iter": self.max_iter, "threads": self.runner.threads}
        fit = agreement_model(tables, self.model, constrain=False, errors="ignore", **options)
        np.maximum(self.status, fit.status.max(1), out=self.status, where=self.status <= Status.BOUNDARY)
        return fit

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
        size, n, pairs = len(seed), self.data.n, self.data.k**2
        targets: Any = dict(enumerate(margins.reshape(size, n, pairs).swapaxes(0, 1)))
        fit = rake(seed.reshape(size, *[pairs] * n), targets, ndim=n, errors="ignore", threads=self.runner.threads)
        return np.array(fit.fitted).reshape(seed.shape)

    def test_equality(self, disagreement: Floats, cov: Floats) -> Test:
        batch, n = self.data.batch, self.data.n
        contrasts, status = np.diff(np.eye(n), axis=0)[np.newaxis], self.status.copy()
        statistic, df = wald_statistics(contrasts, np.zeros(n - 1), disagreement, cov, status, self.runner)
        return batch.test(status, statistic, df, chi2_sf(statistic, df, self.runner))
