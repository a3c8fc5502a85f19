"""Cohen's kappa, plain and weighted."""

import sys
from functools import partial
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_choice
from .._core.records import record
from .._core.results import Result
from .._core.runner import Runner
from .._core.status import warn
from .._core.types import Errors, Floats, PerFit, Progress
from .._inference.distributions import normal_interval
from .._input.arrays import as_floats
from .._input.tables import INVALID_COUNTS, TableBatch, as_tables
from .._kernels import two_raters


@record
class KappaResult(Result):
    """Cohen's kappa for each table.

    Attributes
    ----------
    estimate, se : float or ndarray
        Kappa and its large-sample standard error.
    se0 : float or ndarray
        The standard error if the raters agree by chance alone.
    statistic, pvalue : float or ndarray
        ``estimate / se0``, and its two-sided normal p-value.
    observed, expected : float or ndarray
        The weighted share of agreement, and what independent raters would reach.
    """

    estimate: PerFit
    se: PerFit
    se0: PerFit
    statistic: PerFit
    pvalue: PerFit
    observed: PerFit
    expected: PerFit
    _n_subjects: PerFit | None = None

    _title = "Cohen's kappa"

    def confint(self, level: float = 0.95) -> Floats:
        """Normal limits from `se`, cut to [-1, 1], of shape (..., 2)."""
        return np.clip(normal_interval(self.estimate, self.se, level), -1, 1)


def kappa(
    tables: ArrayLike,
    *,
    weights: Literal["linear", "quadratic"] | ArrayLike | None = None,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> KappaResult:
    """Cohen's kappa: two raters' agreement beyond chance, (observed - expected) / (1 - expected).

    Parameters
    ----------
    tables : array_like of shape (..., k, k), Tables or a pandas crosstab
        Counts, the first rater in rows. Labelled tables are aligned on the union of their labels.
    weights : {"linear", "quadratic"} or array_like of shape (k, k), optional
        Credit for near misses: ``1 - |d| / range``, ``1 - (d / range)**2``, or a matrix with 1 on
        the diagonal and nothing above 1. Distances come from the labels where those are numbers,
        and otherwise from positions. A pandas frame of weights is matched to the labels.

    Returns
    -------
    KappaResult
        ``UNDEFINED`` where chance agreement is 1, as with one category in use; ``TOO_FEW`` for an
        empty table. Where the margins alone fix kappa at 0, as when one rater uses one category,
        both standard errors are 0 and the test is NaN.

    Notes
    -----
    The standard errors are those of Fleiss, Cohen and Everitt (1969). R's ``vcd::Kappa`` gives the
    same `se`, but tests with it, and always takes distances from positions.

    Examples
    --------
    >>> fit = ct.kappa([[45, 5], [5, 45]])
    >>> print(f"{fit.estimate:.2f} {fit.se:.2f}")
    0.80 0.06
    """
    runner = Runner(errors, threads, progress)
    square = as_tables(tables, fixed=True).square()
    batch, k = square.batch, square.shape[0]
    out, status = np.empty((len(two_raters.KAPPA_FIELDS), batch.size)), batch.statuses()
    penalty = _penalties(weights, square)
    kernel = partial(two_raters.kappa_chunk, counts=square.counts, penalty=penalty, out=out, status=status)
    cost, work = two_raters.kappa_needs(k)
    runner.run(kernel, batch.size, cost=cost, work=work)
    fields: dict[str, Any] = dict(zip(two_raters.KAPPA_FIELDS, out, strict=True))
    return batch.finish(KappaResult, runner, status, invalid=INVALID_COUNTS, **fields)


def _penalties(weights: Any, tables: TableBatch) -> Floats:
    """One less the agreement weights."""
    k = tables.shape[0]
    if weights is None:
        return 1 - np.eye(k)
    if isinstance(weights, str):
        check_choice(weights, "weights", ("linear", "quadratic"))
        scores = _scores(tables)
        distance = np.abs(scores[:, None] - scores) / (np.ptp(scores) or 1)
        return distance if weights == "linear" else distance**2
    matrix = as_floats(_in_table_order(weights, tables), "weights")
    if matrix.shape != (k, k):
        raise ValueError(f"weights must have the shape {(k, k)} of one aligned table, not {matrix.shape}")
    if not (np.isfinite(matrix).all() and np.allclose(matrix.diagonal(), 1, 0, 1e-12) and matrix.max() <= 1 + 1e-12):
        raise ValueError("weights must be agreement weights: finite, 1 on the diagonal and nowhere above 1")
    return np.maximum(1 - matrix, 0) * (1 - np.eye(k))


def _scores(tables: TableBatch) -> Floats:
    """Where each category lies on the scale."""
    labels = None if tables.levels is None else tables.levels[0]
    if labels is not None and (labels.dtype.kind in "iuf" or labels.inferred_type == "decimal"):
        scores = as_floats(labels.to_numpy(), "tables")
        if not np.isfinite(scores).all():
            raise ValueError(f"ordinal weights need finite labels, but tables has {labels.tolist()}")
        return scores
    if labels is not None and not tables.ordered:
        warn(
            f"weights takes the categories in the order {labels.tolist()[:20]}, which may mean nothing; "
            "use numbers, an ordered categorical, or levels= in tabulate"
        )
    return np.arange(tables.shape[0], dtype=np.float64)


def _in_table_order(weights: Any, tables: TableBatch) -> Any:
    pandas = sys.modules.get("pandas")
    if tables.levels is None or pandas is None or not isinstance(weights, pandas.DataFrame):
        return weights
    labels = tables.levels[0].tolist()
    absent = [label for label in labels if label not in weights.index or label not in weights.columns]
    if absent:
        raise ValueError(f"weights has no row and column for the label {absent[0]!r}")
    return weights.reindex(index=labels, columns=labels)
