"""Tests that two raters use the categories equally often."""

from functools import partial
from typing import Literal

import numpy as np

from .._core.checks import check_choice, check_limit
from .._core.results import Test
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Errors, LabelsLike, Progress, TablesLike
from .._input.tables import INVALID_COUNTS
from .._kernels import two_raters
from ._square_input import read_square

#: The test factors a matrix over the categories.
MAX_CATEGORIES = 2_000


def marginal_homogeneity(
    tables: TablesLike | LabelsLike,
    second: LabelsLike | None = None,
    *,
    method: Literal["stuart-maxwell", "bhapkar"] = "stuart-maxwell",
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> Test:
    """Test that the row and column margins of a square table are the same.

    Parameters
    ----------
    tables : array_like of shape (..., k, k), Tables, a crosstab, or a list or dict of them
        Counts of paired ratings. Labelled tables are aligned on the union of their labels.
    second : array_like of shape (..., subjects), optional
        The second rater's labels, when the first argument holds the first's. They pair by position, and a
        subject that lacks either is counted in `n_dropped`.
    method : {"stuart-maxwell", "bhapkar"}
        Stuart and Maxwell's Q weighs the differences between the margins by their covariance under
        the hypothesis; on 2 x 2 tables it is McNemar's test with no continuity correction.
        Bhapkar's is ``Q / (1 - Q / n)``.

    Returns
    -------
    Test
        `df` is the rank of that covariance: k less the number of groups of categories that are
        never confused with each other, so 0 under perfect agreement. Bhapkar's test is
        ``UNDEFINED`` at ``Q = n``. An empty table is ``TOO_FEW``.

    Notes
    -----
    statsmodels' ``SquareTable.homogeneity`` gives the same where the rank is k - 1.

    Examples
    --------
    >>> test = ct.marginal_homogeneity([[10, 7, 0], [2, 12, 0], [0, 0, 9]])
    >>> print(f"{test.statistic:.3f} on {test.df:.0f} df")
    2.778 on 1 df
    """
    runner = Runner(errors, threads, progress)
    bhapkar = check_choice(method, "method", ("stuart-maxwell", "bhapkar")) == "bhapkar"
    square = read_square(tables, second, runner)
    batch, k = square.batch, square.shape[0]
    check_limit(k, MAX_CATEGORIES, "tables", "categories")
    statistic, df, pvalue = np.empty((3, batch.size))
    status = batch.statuses()
    kernel = partial(
        two_raters.homogeneity_chunk,
        counts=square.counts,
        bhapkar=bhapkar,
        statistic=statistic,
        df=df,
        pvalue=pvalue,
        status=status,
    )
    cost, work = two_raters.homogeneity_needs(k)
    runner.run(kernel, batch.size, cost=cost, work=work)
    return batch.finish(
        Test, runner, status, invalid=INVALID_COUNTS, explain=_explain, statistic=statistic, df=df, pvalue=pvalue
    )


def _explain(position: int, status: Status) -> str | None:
    reason = "the differences have no variance, which method='stuart-maxwell' does not need"
    return reason if status == Status.UNDEFINED else None
