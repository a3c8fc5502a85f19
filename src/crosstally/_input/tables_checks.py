"""Frames that are not quite tables of counts: those with their own totals, and those of raw answers."""

import re
from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Floats

_TOTAL = re.compile(r"\W*(all|overall|margins?|marginal)\b.*|.*\b(totals?|sums?)\b.*|n", re.IGNORECASE)
#: Answers on a scale go no higher than this, and counts in many rows mostly do.
_HIGHEST_ANSWER = 10
_GRADES = range(1, 8)


def check_totals(counts: Floats, rows: Sequence[Hashable], columns: Sequence[Hashable], argument: str) -> None:
    """Refuse a last row or column of totals that says so, and warn of a pair of them under other labels."""
    sums = []
    for side, labels, what in ((counts, rows, "row"), (counts.T, columns, "column")):
        if len(side) < 2 or not side.size or not _ends_in_sum(side):
            continue
        (label,) = pd.Index(labels, tupleize_cols=False)[-1:].tolist()
        word = next((part for part in label if part != ""), None) if isinstance(label, tuple) else label
        if isinstance(word, str) and _TOTAL.fullmatch(word.strip().replace("_", " ")):
            raise ValueError(
                f"{argument} holds its own totals, in the {what} {label!r}; drop it, or make the crosstab without "
                "margins=True"
            )
        sums.append(label)
    if len(sums) == 2 and min(counts.shape) > 2:
        warn(
            f"the last row and column of {argument}, {sums[0]!r} and {sums[1]!r}, are the sums of the others, and are "
            "taken as counts; if they are totals, drop them"
        )


def check_counts(counts: Floats, rows: pd.Index, columns: pd.Index, argument: str) -> None:
    """Warn of a frame that seems to have a row per subject, or a column that numbers its rows."""
    numbered = rows.nlevels == 1 and rows.name is None and rows.dtype.kind in "iu"
    pivoted = columns.name is not None
    if not pivoted and _are_answers(counts, numbered):
        warn(
            f"{argument} is taken as a table of counts, but looks like raw answers, with a row per subject; "
            f"if so, count them first, with {tabulate_call(columns.tolist())}"
        )
    elif numbered and _labels_the_rows(counts):
        warn(
            f"the first column of {argument}, {columns.tolist()[0]!r}, is taken as counts, but looks like an id or "
            "a label; if so, make it the index, or text"
        )


def tabulate_call(columns: Sequence[Hashable], weights: Hashable = None) -> str:
    names = ", ".join([*map(repr, columns[:4]), *["..."][: len(columns) > 4]])
    return f"ct.tabulate(data, [{names}]{'' if weights is None else f', weights={weights!r}'})"


def _ends_in_sum(side: Floats) -> bool:
    if (side[-1] < side[0]).any():  # settles most tables at once
        return False
    with np.errstate(invalid="ignore", over="ignore"):
        last, others = np.nan_to_num(side[-1], posinf=np.inf), np.nansum(side[:-1], axis=0)
        return bool(last.any() and (np.abs(last - others) <= 1e-9 * np.abs(last)).all())


def _are_answers(counts: Floats, numbered: bool) -> bool:
    """Many rows that repeat a few small whole numbers. Rows that have labels of their own need clearer signs."""
    n_rows, n_columns = counts.shape
    if n_rows < max(6 if numbered else 12, 2 * n_columns):
        return False
    totals = counts.sum(axis=1)
    if n_columns > 1 and (totals == totals[0]).all():
        return False  # samples of one size
    values = np.unique(counts[~np.isnan(counts)])
    if len(values) < 2:
        return False
    missing = np.isnan(counts)
    binary = (np.isin(counts, (0, 1)) | missing).all(axis=0)
    graded = (np.isin(counts, _GRADES) | missing).all(axis=0)  # small counts would have zeros among them
    varied = np.fmax.reduce(counts) > np.fmin.reduce(counts)
    if numbered and n_rows >= 20 and ((binary | graded) & varied).any():
        return True
    if values[-1] > _HIGHEST_ANSWER or (values % 1).any():
        return False
    return bool(binary.all() or (graded.all() and n_rows > len(values)) or (numbered and n_rows >= 2 * len(values)))


def _labels_the_rows(counts: Floats) -> bool:
    """A first column of distinct values with a pattern that counts seldom have, mostly outside the others' range."""
    if len(counts) < 2 or counts.shape[1] < 3 or not np.isfinite(counts[:, 0]).all() or np.isnan(counts[:, 1:]).all():
        return False
    first, others = counts[:, 0], counts[:, 1:]
    steps = np.diff(np.sort(first))
    even = steps[0] > 0 and (steps == steps[0]).all() and (steps[0] == 1 or len(steps) > 1)
    rising = len(steps) > 3 and (np.diff(first) > 0).all()
    outside = (first < np.nanmin(others)) | (first > np.nanmax(others))
    return bool((even and outside.mean() > 0.5) or (rising and outside.all()))
