"""The step that `icc` and the statistics of 0/1 ratings share: a pass over the complete subjects."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .._core.batch import Explain
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Flags, Floats, Indices
from .._kernels import complete_ratings
from ._layout import Layout, Ratings
from ._rating_causes import explain_too_few_complete, name_wrong_value

_UNDEFINED = {
    "mean_squares": "the variance that this form divides by is not positive",
    "cochran": "the raters never differ",
    "kr20": "all subjects have the same total",
}


class Complete(NamedTuple):
    #: A row for each of the kernel's FIELDS, NaN where the fit failed.
    figures: Floats
    n_subjects: Indices
    n_raters: Indices
    n_dropped: Indices
    status: Codes
    explain: Explain


def over_complete_subjects(statistic: str, found: Ratings, runner: Runner, n_raters: Indices | None = None) -> Complete:
    """`n_raters` says how many ratings make a subject complete, if not one from each of its fit's raters."""
    batch, layout = found.batch, found.layout
    figures, status = np.full((len(complete_ratings.FIELDS[statistic]), batch.size), np.nan), batch.statuses()
    n_subjects, n_raters = batch.integers(), _count_raters(layout) if n_raters is None else n_raters
    if found.missing == "raise":
        _refuse_absent_rows(found, n_raters)
    kernel = partial(
        complete_ratings.complete_chunk,
        statistic=statistic,
        values=found.values,
        depth=found.depth,
        layout=layout,
        n_raters=n_raters,
        out=figures,
        n_subjects=n_subjects,
        status=status,
    )
    cost, work = complete_ratings.needs(statistic=statistic, layout=layout, depth=found.depth)
    runner.run(kernel, batch.size, cost=cost, work=work, step=1)

    def explain(fit: int, code: Status) -> str | None:
        if code == Status.INVALID:
            return name_wrong_value(found, fit, np.isinf if statistic in ("mean_squares", "wilks") else _is_not_binary)
        if code == Status.TOO_FEW:
            return explain_too_few_complete(found, fit, n_subjects[fit], n_raters[fit])
        return _UNDEFINED.get(statistic) if code == Status.UNDEFINED else None

    return Complete(figures, n_subjects, n_raters, layout.n_subjects - n_subjects, status, explain)


def _is_not_binary(values: Floats) -> Flags:
    return (values != 0) & (values != 1) & ~np.isnan(values)


def _count_raters(layout: Layout) -> Indices:
    """For each fit, the raters that a complete subject has."""
    if layout.raters is None:
        return np.full(len(layout.spans), layout.n_raters, np.int64)
    counts = np.zeros(len(layout.spans), np.int64)
    complete_ratings.count_raters(layout=layout, last_fit=np.full(layout.n_raters, -1, np.int64), n_raters=counts)
    return counts


def _refuse_absent_rows(found: Ratings, n_raters: Indices) -> None:
    """A long frame can lack a rating without holding a missing value."""
    batch, layout = found.batch, found.layout
    if layout.starts is None:
        return
    short = layout.n_subjects * n_raters - np.diff(layout.starts[layout.spans])[:, 0]
    if short.any():
        fit = int(np.flatnonzero(short)[0])
        where = f" under the key {batch.name(fit)}" if batch.shape else ""
        raise ValueError(
            f"data has no row for {short[fit]} of the pairs of subject and rater{where}, and missing='raise'"
        )
