"""Frames that are not quite a column of ratings per rater, and counts that are not quite counts."""

import re
from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np

from .._core.status import warn
from .._core.types import Floats, Index
from .._input.alignment import sample
from .._input.columns import as_text, holds_numbers
from .._input.frames import Frame, is_frame

#: With fewer rows, honest ratings often show each of these patterns by chance.
_LEAST_ROWS = 6
_LEAST_LONG_ROWS = 12
#: A long frame has few columns, and a row for most pairs of subject and rater.
_MOST_LONG_COLUMNS, _LEAST_FILL = 6, 0.8
#: Titles, headings and units stand no further down than this.
_HEADER_ROWS = 3
#: Ratings on a scale go no higher than this.
_HIGHEST_RATING = 10

_NAME_THE_ID = "if it is one, name it with subject=, or drop it"
_NAME_THE_COLUMNS = "if a row is one rating, name the columns with subject=, rater= and value="
_IF_NO_RATER = f"if it is no rater, drop it or give it to subject= or by=, and {_NAME_THE_COLUMNS}"
_NUMBER = r"\s*[-+]?[\d.,]+\s*"


def warn_of_stray_labels(codes: np.ndarray, levels: Index, names: Sequence[Hashable]) -> None:
    """Warn of a column of text that is mostly not the other columns' text. `codes` are those of one fit."""
    if len(codes) < _LEAST_ROWS - 1 or len(names) < 2:
        return
    used = [np.unique(own[own >= 0]) for own in codes.T]
    n_columns_using = np.bincount(np.concatenate(used))
    for own, distinct, name in zip(codes.T, used, names, strict=True):
        alone = n_columns_using[distinct] == 1
        if 2 * np.count_nonzero(alone) <= len(distinct):
            continue
        shown = sample(levels[distinct[alone]], 2)
        if len(distinct) == len(own):
            warn(
                f"column {name!r} of ratings looks like an id: its values, such as {shown}, are distinct and mostly "
                f"not the other columns'; {_NAME_THE_ID}"
            )
            return
        if alone.all():
            warn(
                f"column {name!r} of ratings is taken as a rater, but shares none of its labels, such as {shown}, with "
                f"the others; {_IF_NO_RATER}"
            )
            return


def warn_of_long_frame(values: np.ndarray, names: Sequence[Hashable]) -> None:
    """Warn of two columns of whole numbers whose pairs each stand once, as those of subject and rater do."""
    n = len(values)
    if n < _LEAST_LONG_ROWS or not 3 <= len(names) <= _MOST_LONG_COLUMNS:
        return
    spans = [float(own.max()) - float(own.min()) + 1 for own in values.T]
    for a, b in combinations(range(len(names)), 2):
        if not spans[a] * spans[b] >= n or (np.rint(pair := values[:, [a, b]]) != pair).any():
            continue
        (first, rows), (second, columns) = (np.unique(values[:, j], return_inverse=True) for j in (a, b))
        crossed = min(len(first), len(second)) > 1 and n >= _LEAST_FILL * len(first) * len(second)
        if crossed and len(np.unique(rows * len(second) + columns)) == n:
            warn(
                f"each column of ratings is taken as a rater, but each pair of {names[a]!r} and {names[b]!r} stands "
                f"once; {_NAME_THE_COLUMNS}"
            )
            return


def describe_header_row(frame: Frame, names: Sequence[Hashable]) -> str | None:
    """A message, if two columns are numbers but for text in their first rows."""
    found = []
    for name in names:
        if as_text(frame.values(name, "ratings")) is None or frame.n_rows < 2 * _HEADER_ROWS:
            continue
        labels = frame.labels(name, "ratings")
        words = [i for i, label in enumerate(labels.levels) if not re.fullmatch(_NUMBER, label)]
        few = 0 < len(words) <= min(_HEADER_ROWS, labels.n_levels - 1)
        if few and not np.isin(labels.compact[_HEADER_ROWS:], words).any():
            found.append(labels.levels[words[0]])
    if len(found) < 2:
        return None
    return (
        f"ratings holds numbers, but text such as {found[0]!r} and {found[1]!r} in its first rows; "
        "if those are headings or units, skip them when reading the file"
    )


def refuse_text_beside_numbers(frame: Frame, names: Sequence[Hashable]) -> None:
    """Name the column that holds text where other raters have numbers, and say what it seems to be."""
    if header := describe_header_row(frame, names):
        raise TypeError(header) from None
    numeric = [name for name in names if holds_numbers(frame.values(name, "ratings"))]
    numeric = [name for name in numeric if not np.isnan(frame.numbers(name, "ratings")).all()]
    for name in names if numeric else ():
        if name in numeric or (labels := frame.labels(name, "ratings")).levels.inferred_type != "string":
            continue
        spelled = labels.levels.str.fullmatch(_NUMBER)
        where = (
            f"column {name!r} of ratings holds text such as {sample(labels.levels, 2)} where {numeric[0]!r} has numbers"
        )
        if labels.n_levels == frame.n_rows > 2 and not spelled.any():
            raise TypeError(f"{where}, and looks like an id; {_NAME_THE_ID}") from None
        if not spelled.any():
            raise TypeError(f"{where}; {_IF_NO_RATER}") from None
        frame.numbers(name, "ratings")  # which names the entry that is no number


def refuse_labels_as_counts(counts: object) -> None:
    if not is_frame(counts):
        return
    frame = Frame(counts)
    texts = [name for name in frame.columns if not holds_numbers(frame.values(name, "counts"))]
    if texts and len(texts) >= len(frame.columns) - 1:
        shown = sample(frame.labels(texts[-1], "counts").levels, 2)
        raise TypeError(
            f"counts must hold numbers, but its column {texts[-1]!r} holds labels such as {shown}; "
            f"if each column is a rater, call ct.fleiss_kappa(ratings), and {_NAME_THE_COLUMNS}"
        ) from None


def warn_of_ratings_as_counts(counts: Floats) -> None:
    """Counts have zeros among them, and some above 1; or else their rows add up to the number of raters."""
    if len(counts) < _LEAST_ROWS or not counts.size:
        return
    totals, low, high = np.nansum(counts, axis=1), np.fmin.reduce(counts, None), np.fmax.reduce(counts, None)
    if (totals != totals[0]).any() and (high == 1 or (low > 0 and high <= _HIGHEST_RATING)):
        warn(
            "counts is taken as the number of raters in each category, but looks like raw answers; "
            "if each column is a rater, call ct.fleiss_kappa(ratings)"
        )
