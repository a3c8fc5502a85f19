"""Fleiss's kappa."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice, check_limit
from .._core.records import record, shared
from .._core.results import Result
from .._core.runner import Runner
from .._core.types import By, Errors, Floats, Index, Missing, PerFit, PerFitCount, Progress
from .._inference.distributions import normal_interval, normal_pvalue
from .._input.arrays import as_floats, flatten_batch
from .._input.tables import as_tables
from .._input.tables_container import Tables
from .._kernels import fleiss
from ._coding import as_index
from ._layout import MAX_RATINGS, Request, even_layout
from ._ratings import is_frame, read_ratings

#: Fits times categories, the size of `by_category`.
MAX_CATEGORY_KAPPAS = 2**30


@record
class FleissResult(Result):
    """Fleiss's kappa for each set of ratings.

    Attributes
    ----------
    estimate, se : float or ndarray
        Kappa, and its standard error by Gwet's linearisation.
    se0 : float or ndarray
        The standard error under chance agreement; NaN unless all subjects have as many ratings.
    statistic, pvalue : float or ndarray
        ``estimate / se0``, or ``estimate / se`` where `se0` is NaN, and its two-sided normal p-value.
    observed, expected : float or ndarray
        The share of pairs of ratings that agree, and what chance would give.
    by_category : ndarray of shape (..., categories)
        Kappa for each of `levels` against the rest; NaN for one that the fit does not use.
    n_dropped : int or ndarray
        Rows of a long frame that lack a subject, a rater or a value.
    """

    estimate: PerFit
    se: PerFit
    se0: PerFit
    statistic: PerFit
    pvalue: PerFit
    observed: PerFit
    expected: PerFit
    by_category: Floats
    n_dropped: PerFitCount
    _levels: Any = shared()

    _title = "Fleiss's kappa"

    @property
    def levels(self) -> Index:
        """The labels along the last axis of `by_category`: those in use anywhere in the batch."""
        return as_index(self._levels)

    def confint(self, level: float = 0.95) -> Floats:
        """Normal limits from `se`, at most 1, of shape (..., 2)."""
        return np.minimum(normal_interval(self.estimate, self.se, level), 1)


def fleiss_kappa(
    ratings: Any = None,
    *,
    counts: Any = None,
    data: Any = None,
    subject: Hashable | None = None,
    rater: Hashable | None = None,
    value: Hashable | None = None,
    by: By = None,
    missing: Missing = "drop",
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> FleissResult:
    """Fleiss's kappa: agreement beyond chance among any number of interchangeable raters.

    Parameters
    ----------
    ratings : array_like of shape (..., subjects, raters), or a frame
        Labels, with NaN or None for no rating. A frame has a column per rater, unless `subject`,
        `rater` and `value` are given.
    counts : array_like of shape (..., subjects, categories), a frame, or Tables
        In place of `ratings`: how many raters put each subject in each category.
    data : frame
        Another name for `ratings`.
    subject, rater, value : column names
        Of a long frame, with a row per rating. Two ratings of a subject by one rater are an error.
    by : column name or list of them
        One fit per distinct key.
    missing : {"drop", "raise"}
        Whether a missing rating is passed over or refused. In a long frame that is a row with a
        missing value; the functions that need complete subjects also refuse a subject that lacks a row.

    Returns
    -------
    FleissResult
        ``UNDEFINED`` with one category in use; ``TOO_FEW`` unless two subjects have two ratings;
        ``INVALID`` for a negative, infinite or NaN count.

    Notes
    -----
    Agreement is averaged over the subjects with two or more ratings, and the categories' shares
    over those with one or more, as in Gwet's irrCAC. `se0` is that of Fleiss, Nee and Landis (1979).
    statsmodels' ``fleiss_kappa`` gives the same estimate, and needs as many ratings of every subject.

    Examples
    --------
    >>> fit = ct.fleiss_kappa([["a", "a", "a"], ["a", "b", "b"], ["b", "b", None], ["c", "c", "c"]])
    >>> print(f"{fit.estimate:.3f}", list(fit.levels))
    0.745 ['a', 'b', 'c']
    """
    runner = Runner(errors, threads, progress)
    if counts is None:
        request = Request(ratings, data, subject, rater, value, by, missing)
        found = read_ratings(request, "labels", runner, common_levels=True)
        batch, categories, n_dropped, layout = found.batch, found.levels, found.n_dropped, found.layout
        kernel = partial(fleiss.ratings_chunk, codes=found.values, layout=layout)
    else:
        if any(given is not None for given in (ratings, data, subject, rater, value, by)):
            raise TypeError("counts stands alone: it goes with none of ratings, data, subject, rater, value and by")
        batch, table, categories = _read_counts(counts, missing)
        layout = even_layout(*table.shape)
        check_limit(layout.most_ratings, MAX_RATINGS, "counts", "counts in a fit")
        kernel, n_dropped = partial(fleiss.counts_chunk, counts=table), batch.integers()

    check_limit(batch.size * len(categories), MAX_CATEGORY_KAPPAS, "ratings", "fits times categories")
    out, status = np.empty((len(fleiss.FIELDS), batch.size)), batch.statuses()
    by_category = batch.floats(len(categories))
    cost, work = fleiss.needs(layout=layout, n_codes=len(categories))
    runner.run(
        partial(kernel, out=out, by_category=by_category, status=status), batch.size, cost=cost, work=work, step=1
    )
    fields: dict[str, Any] = dict(zip(fleiss.FIELDS, out, strict=True))
    return batch.finish(
        FleissResult,
        runner,
        status,
        invalid="counts holds a negative, infinite or NaN count",
        pvalue=normal_pvalue(fields["statistic"]),
        by_category=by_category,
        n_dropped=n_dropped,
        _levels=categories,
        **fields,
    )


def _read_counts(counts: Any, missing: Missing) -> tuple[Batch, Floats, Any]:
    """The batch, its counts as (fits, subjects, categories), and the categories."""
    check_choice(missing, "missing", ("drop", "raise"))
    if isinstance(counts, Tables):
        found = as_tables(counts, argument="counts", fixed=True)
        assert found.levels is not None
        return found.batch, found.counts, found.levels[-1]
    if not is_frame(counts):
        table = as_floats(counts, "counts", 2)
        return Batch(table.shape[:-2]), flatten_batch(table, 2), np.arange(table.shape[-1])
    from .._input.frames import Frame
    from .._input.labels import plain_index
    from ._rating_frames import number_columns

    frame = Frame(counts, missing)
    return Batch(()), flatten_batch(number_columns(frame, frame.columns, "counts"), 2), plain_index(frame.columns)
