"""Goodman's latent class model."""

from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.checks import check_integer, check_iteration, check_limit
from .._core.records import record, shared
from .._core.results import Result
from .._core.runner import Runner
from .._core.types import Errors, Floats, Index, PerFit, PerFitCount, Progress
from .._inference.distributions import chi2_sf
from .._inference.likelihood import Likelihood
from .._input.tables import INVALID_COUNTS
from .._kernels import latent
from ._coding import as_index
from ._latent_input import from_responses, from_tables, read_fixed

if TYPE_CHECKING:
    import pandas as pd

#: Classes times the levels of all items.
MAX_PROBABILITIES = 250_000
MAX_STARTS = 1_000_000


@record
class LatentClassResult(Result):
    """A latent class model for each table or set of responses.

    Attributes
    ----------
    class_probabilities : ndarray of shape (..., classes)
        Descending, unless some probabilities were fixed.
    conditional : tuple of ndarray, each of shape (..., classes, levels)
        For each of `items`, the chance of each of its `levels` in each class.
    posterior : ndarray of shape (..., *shape, classes) or (..., subjects, classes)
        The chance of each class given the answers; NaN in a cell that is fitted at 0.
    fitted, g2, df, pvalue : ndarray, float or None
        The expected table and the test of fit. None for `responses`.
    loglik, aic, bic : float or ndarray
        The sum of x log p; and -2 times that plus 2, or log `n`, for each of `n_parameters`.
    n, n_parameters : float or ndarray
        The table's total or the subjects with an answer, and the free parameters.
    n_best : int or ndarray
        The starts that reached this maximum. If it is 1, try more.
    iterations : int or ndarray
        Passes over the data in the best start.
    items : tuple
        The name or position of each axis or item.
    """

    class_probabilities: Floats
    conditional: tuple[Floats, ...]
    posterior: Floats
    fitted: Floats
    loglik: PerFit
    g2: PerFit
    df: PerFit
    pvalue: PerFit
    aic: PerFit
    bic: PerFit
    n: PerFit
    n_parameters: PerFit
    n_best: PerFitCount
    iterations: PerFitCount
    items: tuple[Any, ...] = shared()
    _levels: tuple[Any, ...] = shared()

    _title = "Latent classes"

    @property
    def levels(self) -> tuple[Index, ...]:
        """Each item's labels, along the last axis of its `conditional`."""
        return tuple(map(as_index, self._levels))

    def conditional_frame(self) -> "pd.DataFrame":
        """`conditional` as a tidy frame, with a row per fit, class, item and level."""
        from .._core.frames import long_frame

        slots = [(item, level) for item, axis in zip(self.items, self.levels, strict=True) for level in axis.tolist()]
        axes = {**self._row_axes(), "level": range(len(slots))}
        frame = long_frame(self, axes, {"probability": np.concatenate(self.conditional, axis=-1)}, {})
        at = frame.shape[1] - 2
        slot = frame.iloc[:, at].to_numpy()
        frame.isetitem(at, as_index([level for _, level in slots]).take(slot))
        frame.insert(at, "item", as_index([item for item, _ in slots]).take(slot), allow_duplicates=True)
        return frame

    def _row_axes(self) -> dict[str, Any]:
        return {"class": range(self.class_probabilities.shape[-1])}

    def _row_columns(self) -> dict[str, Any]:
        return {"class_probability": self.class_probabilities}

    def _likelihood(self, argument: str) -> Likelihood:
        return Likelihood(-2 * self.loglik, self.n_parameters, "latent class", self.n)


def latent_class(
    tables: Any = None,
    n_classes: int | None = None,
    *,
    responses: Any = None,
    ndim: int | None = None,
    fixed: Any = None,
    n_starts: int = 20,
    seed: int = 0,
    tol: float = 1e-9,
    max_iter: int = 5000,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> LatentClassResult:
    """Goodman's (1974) model: the items are independent within each of a few unobserved classes.

    Parameters
    ----------
    tables : array_like of shape (..., *shape), or Tables
        Counts, with an axis per item.
    n_classes : int
    responses : array_like of shape (..., subjects, items), or a frame with a column per item
        In place of `tables`: labels, with NaN or None for no answer, which is taken as missing at random.
    ndim : int, optional
        The axes of one table; by default all of them.
    fixed : list, optional
        For each item None, or a (classes, levels) array of probabilities with NaN where they are free.
    n_starts, seed : int
        The best of this many random starts is kept. Every fit of a batch draws the same numbers.
    tol : float
        The largest slope, at convergence, of the log-likelihood per subject in the root of a probability.
    max_iter : int
        Passes over the data for each start.

    Returns
    -------
    LatentClassResult
        ``BOUNDARY`` where a free probability is 0 or 1, which it then is exactly; ``SINGULAR`` with
        more free parameters than cells less one; ``INFEASIBLE`` where `fixed` rules out an observed
        pattern; ``NOT_CONVERGED`` if the highest start had not converged.

    Notes
    -----
    `df` counts every free parameter, also one at the boundary, as poLCA does. Enough df do not prove
    a model identified: three classes on four binary items have one fit, but many sets of
    probabilities that give it. With `responses`, a fit's parameters are those of the answers that
    occur in it; an answer that only other fits of the batch have gets probability 0.

    Examples
    --------
    >>> counts = [42, 23, 6, 25, 6, 24, 7, 38, 1, 4, 1, 6, 2, 9, 2, 20]  # Stouffer and Toby (1951)
    >>> fit = ct.latent_class(np.reshape(counts, (2, 2, 2, 2)), 2)
    >>> print(fit.class_probabilities.round(3), f"{fit.g2:.3f}")
    [0.721 0.279] 2.720
    """
    runner = Runner(errors, threads, progress)
    n_classes = check_integer(n_classes, "n_classes", 1)
    n_starts, seed = check_integer(n_starts, "n_starts", 1), check_integer(seed, "seed", 0, 2**64 - 1)
    check_limit(n_starts, MAX_STARTS, "n_starts", "starts")
    tol, max_iter = check_iteration(tol, max_iter)
    if (tables is None) == (responses is None):
        raise TypeError("give either tables or responses")
    if responses is not None and ndim is not None:
        raise TypeError("ndim goes with tables, not with responses")
    answers = from_tables(tables, ndim) if responses is None else from_responses(responses, runner)
    batch, first_slot = answers.batch, answers.first_slot
    (_, n_rows, n_items), n_slots = answers.rows.shape, int(first_slot[-1])
    check_limit(n_classes * max(n_slots, n_items), MAX_PROBABILITIES, "n_classes", "conditional probabilities")
    known = read_fixed(fixed, n_classes, first_slot)

    problem = latent.Problem(
        rows=answers.rows,
        counts=answers.counts,
        first_slot=first_slot,
        fixed=known,
        n_starts=n_starts,
        seed=seed,
        tol=tol,
        max_iter=max_iter,
    )
    status = batch.statuses()
    fields: dict[str, Any] = {name: np.full(batch.size, np.nan) for name in ("loglik", "g2", "df", "n_parameters", "n")}
    fields.update(
        class_probabilities=batch.floats(n_classes),
        conditional=batch.floats(n_classes, n_slots),
        posterior=batch.floats(n_rows, n_classes),
        fitted=batch.floats(n_rows) if responses is None else None,
        iterations=batch.integers(),
        n_best=batch.integers(),
    )
    kernel = partial(problem.fit_chunk, answers=latent.Answers(status=status, **fields))
    runner.run(kernel, batch.size, cost=problem.cost(), work=problem.work_size(), step=1)

    fields["conditional"] = tuple(fields["conditional"][..., low:high] for low, high in pairwise(first_slot))
    if responses is None:
        shape = (batch.size, *map(len, answers.levels))
        fields["fitted"] = fields["fitted"].reshape(shape)
        fields["posterior"] = fields["posterior"].reshape(*shape, n_classes)
        fields["pvalue"] = chi2_sf(fields["g2"], fields["df"], runner)
    else:
        fields.update(g2=None, df=None, pvalue=None)
    return batch.finish(
        LatentClassResult,
        runner,
        status,
        invalid=INVALID_COUNTS,
        aic=2 * (fields["n_parameters"] - fields["loglik"]),
        bic=np.log(fields["n"]) * fields["n_parameters"] - 2 * fields["loglik"],
        items=answers.items,
        _levels=answers.levels,
        **fields,
    )
