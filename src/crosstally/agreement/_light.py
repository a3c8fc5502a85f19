"""Light's kappa."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.records import record, shared
from .._core.results import Result
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import (
    By,
    Codes,
    DataLike,
    Errors,
    Floats,
    FrameLike,
    Index,
    Indices,
    Missing,
    PerFit,
    PerFitCount,
    Progress,
)
from .._inference.distributions import normal_interval, normal_pvalue
from .._input.whole_numbers import levels_index
from .._kernels import light
from ._layout import Layout, Request
from ._rating_causes import explain_agreement
from ._ratings import read_ratings

#: Fits times raters squared, the size of `pairs`. It holds only when `pairs` is read.
MAX_PAIRS = 2**30

#: `pairs` is kept in the result if it has no more entries than this, or than there are ratings.
_FEW_PAIRS = 2**16


@record
class LightResult(Result):
    """Light's kappa for each set of ratings.

    Attributes
    ----------
    estimate, se : float or ndarray
        The mean of Cohen's kappa over the pairs of raters, and its jackknife standard error.
    statistic, pvalue : float or ndarray
        ``estimate / se``, and its two-sided normal p-value.
    n_pairs : int or ndarray
        The pairs of raters that have a kappa.
    n_dropped : int or ndarray
        Rows of a long frame that lack a subject, a rater or a value.
    """

    estimate: PerFit
    se: PerFit
    statistic: PerFit
    pvalue: PerFit
    n_pairs: PerFitCount
    n_dropped: PerFitCount
    _raters: Any = shared()
    #: Either the matrices, or what gives them: each fit's span, and the codes with their number and layout.
    _pairs: Floats | None = None
    _spans: Indices | None = None
    _ratings: tuple[Any, ...] | None = shared(default=None)

    _title = "Light's kappa"

    @property
    def raters(self) -> Index:
        """The labels along the last two axes of `pairs`."""
        return levels_index(self._raters)

    @property
    def pairs(self) -> Floats:
        """Cohen's kappa of each two `raters` on the subjects that both rated, (..., raters, raters).

        It is NaN for a pair that has none. Where it would outweigh the ratings, as with thousands of
        raters, it is computed each time that it is read; index the batch first to get one fit's.
        """
        if self._ratings is None:
            assert self._pairs is not None
            return self._pairs
        codes, n_codes, starts, raters = self._ratings
        batch, n = Batch.of(self), len(self._raters)
        check_limit(batch.size * n * n, MAX_PAIRS, "pairs", "fits times raters squared")
        pairs = batch.floats(n, n)
        *_, status = _average(codes, n_codes, Layout(self._flat(self._spans), n, starts, raters), pairs, Runner())
        pairs[status > Status.BOUNDARY] = np.nan
        return pairs.reshape(*batch.shape, n, n)

    def confint(self, level: float = 0.95) -> Floats:
        """Normal limits from `se`, cut to [-1, 1], of shape (..., 2)."""
        return np.clip(normal_interval(self.estimate, self.se, level), -1, 1)


def light_kappa(
    ratings: DataLike | None = None,
    *,
    data: FrameLike | None = None,
    subject: Hashable | None = None,
    rater: Hashable | None = None,
    value: Hashable | None = None,
    by: By = None,
    missing: Missing = "drop",
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> LightResult:
    """Light's kappa: the mean of Cohen's kappa over all pairs of raters, each with their own margins.

    Parameters
    ----------
    ratings : array_like of shape (..., subjects, raters), or a frame
        Labels, with NaN or None for no rating.
    data, subject, rater, value, by, missing
        For a long frame, as in `fleiss_kappa`.

    Returns
    -------
    LightResult
        A pair that shares no subject, or uses one category between them, has no kappa and is left
        out of the mean. ``UNDEFINED`` if no pair is left; ``TOO_FEW`` unless two subjects have two
        ratings. `se` is NaN if no pair is left without some one subject.

    Notes
    -----
    The measure is Light's (1971); ``psych::cohen.kappa`` gives it as ``av.kappa``. The jackknife runs
    over the subjects with two or more ratings. Pairs that share few subjects count as much as any
    other, so prefer `fleiss_kappa` or `krippendorff_alpha` where raters seldom meet.

    Examples
    --------
    >>> fit = ct.light_kappa([[1, 1, 1], [1, 1, 2], [2, 2, 2], [2, 1, 2], [2, 2, 2]])
    >>> print(f"{fit.estimate:.3f} {fit.pairs[0, 1]:.3f}")
    0.482 0.615
    """
    runner = Runner(errors, threads, progress)
    found = read_ratings(Request(ratings, data, subject, rater, value, by, missing), "labels", runner)
    batch, layout, n = found.batch, found.layout, found.layout.n_raters
    pairs = batch.floats(n, n) if batch.size * n * n <= max(found.values.size, _FEW_PAIRS) else None
    estimate, se, n_pairs, status = _average(found.values, len(found.levels), layout, pairs, runner)
    with np.errstate(all="ignore"):
        statistic = estimate / se
    kept: dict[str, Any] = {"_pairs": pairs}
    if pairs is None:
        kept = {"_spans": layout.spans, "_ratings": (found.values, len(found.levels), layout.starts, layout.raters)}
    return batch.finish(
        LightResult,
        runner,
        status,
        invalid="ratings is not valid",
        explain=partial(explain_agreement, found),
        estimate=estimate,
        se=se,
        statistic=statistic,
        pvalue=normal_pvalue(statistic),
        n_pairs=n_pairs,
        n_dropped=found.n_dropped,
        _raters=np.arange(n) if found.rater_names is None else found.rater_names,
        **kept,
    )


def _average(
    codes: np.ndarray, n_codes: int, layout: Layout, pairs: Floats | None, runner: Runner
) -> tuple[Floats, Floats, Indices, Codes]:
    batch = Batch((len(layout.spans),))
    estimate, se, n_pairs, status = batch.floats(), batch.floats(), batch.integers(), batch.statuses()
    kernel = partial(
        light.light_chunk,
        codes=codes,
        n_codes=n_codes,
        layout=layout,
        estimate=estimate,
        se=se,
        n_pairs=n_pairs,
        pairs=pairs,
        status=status,
    )
    cost, work = light.needs(layout=layout, n_codes=n_codes)
    runner.run(kernel, batch.size, cost=cost, work=work, step=1)
    return estimate, se, n_pairs, status
