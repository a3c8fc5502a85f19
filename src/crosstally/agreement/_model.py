"""Bergan's probability of agreement: latent classes for agreement, beside one class for chance."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.checks import check_choice, check_flag, check_iteration
from .._core.records import record, shared
from .._core.results import Result, Test
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Errors, Floats, Index, Indices, PerFit, PerFitCount, Progress, Shape
from .._inference.distributions import normal_interval
from .._inference.likelihood import Likelihood
from .._input.tables import INVALID_COUNTS, TableBatch, as_tables
from .._input.tables_container import cell_axes
from .._kernels import ipf
from ..tables._design import design_for, mask_rows, read_model

#: From the simplest, which is the order in which "auto" tries them.
CHANCE_MODELS = ("quasi-equiprobability", "symmetric-independence", "quasi-independence")
_AUTO_LEVEL = 0.05


@record
class AgreementModelResult(Result):
    """A fitted agreement model.

    Attributes
    ----------
    probability : float or ndarray
        The probability of agreement: the sum of the classes in `agree`.
    se : float or ndarray
        By the delta method, for a multinomial at the fitted probabilities. A class at the bound is held there.
    systematic_probability, disagreement : float or ndarray
        The sum of the classes in `systematic`, and the chance class. The three probabilities add up to 1.
    by_cell : ndarray of shape (..., *shape)
        The probability of each cell's own class; 0 in chance cells.
    by_category : ndarray of shape (..., k)
        The diagonal of `by_cell`.
    fitted : ndarray of shape (..., *shape)
    g2, df, pvalue : float or ndarray
        The fit of the model. A class at the bound counts as a chance cell in `df`.
    against_chance : Test
        Against the same model with no class but chance.
    model : str, or an array of them
        The model of the chance class in each fit.
    iterations : int or ndarray
    levels : tuple of pandas.Index, or None
        The labels of each axis, if the tables had any.
    """

    probability: PerFit
    se: PerFit
    systematic_probability: PerFit
    disagreement: PerFit
    by_cell: Floats
    by_category: Floats
    fitted: Floats
    g2: PerFit
    df: PerFit
    pvalue: PerFit
    against_chance: Test
    model: PerFit
    iterations: PerFitCount
    levels: tuple[Index, ...] | None = shared()

    _title = "Agreement model"
    _row_fields = ("by_cell", "fitted")

    def confint(self, level: float = 0.95) -> Floats:
        """Normal limits for `probability`, of shape ``(..., 2)``. They are not cut to [0, 1]."""
        return normal_interval(self.probability, self.se, level)

    def _likelihood(self, argument: str) -> Likelihood:
        total = self.fitted.sum(tuple(range(len(self.batch_shape), self.fitted.ndim)))
        return Likelihood(self.g2, -self.df, "agreement-model", total)

    def _row_axes(self) -> dict[str, Any]:
        return cell_axes(self.levels, self.fitted.shape[len(self.batch_shape) :])


class _Cells(NamedTuple):
    """Flat tables, and masks with one row for all of them or one for each."""

    tables: Floats
    agree: Codes
    chance: Codes
    exclude: Codes

    def take(self, positions: Indices) -> "_Cells":
        return _Cells(self.tables[positions], *(mask[positions] if len(mask) > 1 else mask for mask in self[1:]))


class _Fits(NamedTuple):
    fitted: Floats
    by_cell: Floats
    #: A row for each of `ipf.AGREEMENT_FIGURES`.
    figures: Floats
    iterations: Indices
    status: Codes

    def replace(self, positions: Indices, other: "_Fits", chosen: Indices) -> None:
        self.figures[:, positions] = other.figures[:, chosen]
        for name in ("fitted", "by_cell", "iterations", "status"):
            getattr(self, name)[positions] = getattr(other, name)[chosen]


def agreement_model(
    tables: Any,
    model: str | None = None,
    *,
    agree: Any = None,
    systematic: Any = None,
    constrain: bool = True,
    ndim: int = 2,
    tol: float = 1e-10,
    max_iter: int = 1000,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> AgreementModelResult:
    """Estimate the probability that raters agree for a reason, and not by chance.

    Each cell of `agree` and of `systematic` is a latent class of its own. All other subjects form one
    chance class, which `model` spreads over the whole table, those cells included.

    Parameters
    ----------
    tables : array_like of shape (..., k, k), Tables or a pandas crosstab
        An axis per rater. Labelled tables are aligned on the union of their labels, and the masks
        refer to the aligned table. A cell that `Tables` exclude belongs to no class.
    model : {"quasi-equiprobability", "symmetric-independence", "quasi-independence", "auto"}, optional
        By chance the raters choose every category equally often; or independently, with the same
        preferences; or independently, each with their own. The default is the first for 2 x 2 tables
        and otherwise the last. "auto" takes, for each table, the first with p > 0.05, or else the last
        that is identified.
    agree : Boolean array_like, optional
        The cells that count as agreement; by default the diagonal. One mask for all tables, or one for each.
    systematic : Boolean array_like, optional
        Cells of systematic disagreement. They may not overlap `agree`.
    constrain : bool
        Keep every class at or above zero. A class at that bound makes the status ``BOUNDARY``.
    ndim : int
        The number of raters. `Tables` bring their own.
    tol : float
        The relative error allowed in each margin of the chance class.
    max_iter : int

    Returns
    -------
    AgreementModelResult
        ``SINGULAR`` where the cells outside the masks cannot identify `model`. Without `constrain`,
        ``NOT_CONVERGED`` where a chance count is infinite.

    Notes
    -----
    Empty cells can leave the chance class's share of the class cells open. The least total share is
    then taken, so perfect agreement has probability 1 and the status ``BOUNDARY``.

    The model is Bergan's, as set out in Towstopiat (1981), *Multivariate Measure of Agreement*.

    Examples
    --------
    >>> fit = ct.agreement_model([[106, 5], [6, 108]])
    >>> print(f"{fit.probability:.3f} ({fit.se:.3f}), {fit.model}")
    0.902 (0.029), quasi-equiprobability
    """
    runner = Runner(errors, threads, progress)
    options = (*check_iteration(tol, max_iter), check_flag(constrain, "constrain"))
    given = as_tables(tables, ndim).square()
    batch, shape = given.batch, given.shape
    if len(shape) < 2:
        raise ValueError("tables must have an axis for each of two or more raters (see ndim)")
    if model is None:
        model = CHANCE_MODELS[0 if shape == (2, 2) else -1]
    check_choice(model, "model", (*CHANCE_MODELS, "auto"))
    cells = _read_cells(given, agree, systematic)

    first, *later = CHANCE_MODELS if model == "auto" else (model,)
    fits = _fit(cells, shape, first, options, runner, quiet=bool(later))
    names = np.empty(batch.size, object)
    names.fill(first)
    for name in later:
        fitting = (fits.status <= Status.BOUNDARY) & (fits.figures[ipf.AGREEMENT_FIGURES.index("pvalue")] > _AUTO_LEVEL)
        rejected = np.flatnonzero(~fitting)
        wider = _fit(cells.take(rejected), shape, name, options, runner, quiet=True)
        identified = np.flatnonzero(wider.status < Status.SINGULAR)
        fits.replace(rejected[identified], wider, identified)
        names[rejected[identified]] = name
    if later:
        runner.report_done(batch.size)

    figures = dict(zip(ipf.AGREEMENT_FIGURES, fits.figures, strict=True))
    against_chance = batch.test(fits.status, *(figures.pop(f"chance_{name}") for name in ipf.TEST_FIGURES))
    by_cell = fits.by_cell.reshape(-1, *shape)
    diagonal: Any = (slice(None), *[np.arange(shape[0])] * len(shape))
    return batch.finish(
        AgreementModelResult,
        runner,
        fits.status,
        invalid=INVALID_COUNTS,
        **figures,
        by_cell=by_cell,
        by_category=by_cell[diagonal],
        fitted=fits.fitted.reshape(-1, *shape),
        against_chance=against_chance,
        model=names,
        iterations=fits.iterations,
        levels=given.levels,
    )


def _read_cells(given: TableBatch, agree: Any, systematic: Any) -> _Cells:
    nowhere = np.zeros((1, *given.shape), bool)
    agreed = given.mask("diagonal" if agree is None else agree, "agree")
    biased = nowhere if systematic is None else given.mask(systematic, "systematic")
    if (agreed & biased).any():
        raise ValueError("agree and systematic may not overlap" + (" (agree is the diagonal)" if agree is None else ""))
    excluded = nowhere if given.exclude is None else given.exclude
    masks = agreed & ~excluded, ~(agreed | biased | excluded), excluded
    return _Cells(given.counts.reshape(-1, nowhere.size), *(mask_rows(mask, given.shape) for mask in masks))


def _fit(
    cells: _Cells, shape: Shape, model: str, options: tuple[float, int, bool], runner: Runner, *, quiet: bool
) -> _Fits:
    design, n = design_for(shape, read_model(model, shape)), len(cells.tables)
    fits = _Fits(
        np.empty(cells.tables.shape),
        np.empty(cells.tables.shape),
        np.empty((len(ipf.AGREEMENT_FIGURES), n)),
        np.zeros(n, np.int64),
        np.full(n, Status.NOT_CONVERGED, np.uint8),
    )
    tol, max_iter, constrain = options
    problem = {"model": design, "tol": tol, "max_iter": max_iter, "constrain": constrain, **cells._asdict()}
    runner.run(partial(ipf.agreement_chunk, **problem, **fits._asdict()), n, **design.plan("agreement"), quiet=quiet)
    return fits
