"""Running the agreement model's kernel: on the tables given, and on tables drawn from their posterior."""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Indices, Shape
from .._input.tables import TableBatch
from .._kernels import ipf
from ..tables._design import MaskLike, design_for, mask_rows, read_model
from ._posterior import posterior_limits, prior_counts

#: A drawn table is fitted to this relative error, which is far below the error of the draws themselves.
_DRAWN_TOL, _DRAWN_MAX_ITER = 1e-6, 1000
#: In subjects, over a drawn table: cells are raised to their share of this, since nearly empty ones only slow the fit.
_LEAST_DRAWN = 0.01


class Cells(NamedTuple):
    """Flat tables, and masks with one row for all of them or one for each."""

    tables: Floats
    agree: Codes
    chance: Codes
    exclude: Codes

    def take(self, positions: Indices) -> "Cells":
        return Cells(self.tables[positions], *self.masks_of(positions))

    def masks_of(self, positions: Indices) -> list[Codes]:
        return [mask[positions] if len(mask) > 1 else mask for mask in self[1:]]


class Fits(NamedTuple):
    fitted: Floats
    by_cell: Floats
    #: A row for each of `ipf.AGREEMENT_FIGURES`.
    figures: Floats
    iterations: Indices
    status: Codes

    def replace(self, positions: Indices, other: "Fits", chosen: Indices) -> None:
        self.figures[:, positions] = other.figures[:, chosen]
        for name in ("fitted", "by_cell", "iterations", "status"):
            getattr(self, name)[positions] = getattr(other, name)[chosen]


def read_cells(given: TableBatch, agree: MaskLike | None, systematic: MaskLike | None) -> Cells:
    nowhere = np.zeros((1, *given.shape), bool)
    agreed = given.mask("diagonal" if agree is None else agree, "agree")
    biased = nowhere if systematic is None else given.mask(systematic, "systematic")
    if (agreed & biased).any():
        raise ValueError("agree and systematic may not overlap" + (" (agree is the diagonal)" if agree is None else ""))
    if given.levels is not None and isinstance(agree, np.ndarray | list) and _is_band(agree):
        given.warn_of_order("a band of agreement with no labels")
    excluded = nowhere if given.exclude is None else given.exclude
    masks = agreed & ~excluded, ~(agreed | biased | excluded), excluded
    return Cells(given.counts.reshape(-1, nowhere.size), *(mask_rows(mask, given.shape) for mask in masks))


def _is_band(mask: Any) -> bool:
    """Whether it picks the cells within some distance of the diagonal, which is meant for ordered categories."""
    cells = np.asarray(mask, object)
    if cells.ndim != 2 or len(cells) != cells.shape[1]:
        return False
    distance = np.abs(np.subtract(*np.indices(cells.shape)))
    width = np.count_nonzero(np.equal(cells[0], 1))
    return bool(1 < width < len(cells) and (cells == (distance < width)).all())


def fit_model(
    cells: Cells, shape: Shape, model: str, runner: Runner, *, tol: float, max_iter: int, constrain: bool, quiet: bool
) -> Fits:
    design, n = design_for(shape, read_model(model, shape)), len(cells.tables)
    fits = Fits(
        np.empty(cells.tables.shape),
        np.empty(cells.tables.shape),
        np.empty((len(ipf.AGREEMENT_FIGURES), n)),
        np.zeros(n, np.int64),
        np.full(n, Status.NOT_CONVERGED, np.uint8),
    )
    problem = {"model": design, "tol": tol, "max_iter": max_iter, "constrain": constrain, **cells._asdict()}
    runner.run(partial(ipf.agreement_chunk, **problem, **fits._asdict()), n, **design.plan("agreement"), quiet=quiet)
    return fits


def probability_limits(
    cells: Cells, shape: Shape, model: str, estimate: Floats, *, constrain: bool, level: float, seed: int
) -> Floats:
    """Posterior limits, (fits, 2): the model is fitted to each drawn table."""
    alone = Runner(threads=1)

    def probability(drawn: Floats, positions: Indices) -> Floats:
        own = cells.masks_of(positions.repeat(drawn.shape[1]))
        fits = fit_model(
            Cells(drawn.reshape(-1, drawn.shape[2]), *own),
            shape,
            model,
            alone,
            tol=_DRAWN_TOL,
            max_iter=_DRAWN_MAX_ITER,
            constrain=constrain,
            quiet=True,
        )
        values = np.where(
            fits.status <= Status.BOUNDARY, fits.figures[ipf.AGREEMENT_FIGURES.index("probability")], np.nan
        )
        return values.reshape(drawn.shape[:2])

    included = cells.exclude == 0
    return posterior_limits(
        (cells.tables * included).reshape(-1, *shape),
        prior_counts(cells.agree == 1, included & (cells.agree == 0), shape[0]),
        estimate,
        probability,
        level=level,
        seed=seed,
        cost=design_for(shape, read_model(model, shape)).plan("agreement")["cost"],
        least=_LEAST_DRAWN / cells.tables.shape[1],
    )
