"""Time as labels whose codes rise with it. Text is ordered by the value that it spells."""

import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Floats
from .dates import Reading, read_dates
from .labels import Labels, batch_labels

_SIGNS = str.maketrans({"\u2212": "-", "\u00a0": " ", "\u202f": " "})
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_THOUSANDS = r"[-+]?(?:[1-9]\d{0,2}(?:,\d{3})+|\d{1,3})(?:\.\d*)?"
_DECIMAL_COMMA = r"[-+]?\d+(?:,\d+)?"
_SIGNED = re.compile(r"([-+]?\d+(?:\.\d+)?)")


def order_times(labels: Labels, argument: str, doubts: list[str] | None = None) -> Labels:
    """The same rows on levels in order of time. Two spellings of one time become one level.

    Numbers, dates and ordered categoricals stand as they are. So does any other categorical whose order is not the
    alphabet's, though with a warning if its labels spell another order. Given a list of `doubts`, warnings go there.
    """
    tell: Callable[[str], None] = warn if doubts is None else doubts.append
    if labels.ordered or labels.levels.inferred_type not in ("string", "empty"):
        return labels
    if not labels.alphabetical:
        _check_own_order(labels.without_unused().levels, argument, tell)
        return labels
    # Which of two numbers is the day may show only in another partition.
    labels = batch_labels(labels, keep_unused=False)
    if labels.n_levels < 2:
        return labels
    reading = _read(labels.levels)
    if reading is None:
        tell(
            f"{argument} holds text that does not spell numbers or dates in one way, so time runs in the alphabet's "
            f"order: {_sample(labels.levels)}; give numbers, dates or an ordered categorical"
        )
        return labels
    if reading.doubt:
        tell(f"{argument} {reading.doubt}")
    _, first, ranks = np.unique(reading.values, return_index=True, return_inverse=True)
    timed = labels.recoded(ranks, labels.levels[first])
    return Labels(timed.compact, timed.lazy_levels, True, True, complete=timed.complete)


def time_values(levels: pd.Index, argument: str, needs: str) -> Floats:
    """The levels of a time as numbers, for `needs`, which takes their distances. Dates and durations are in days."""
    kind = levels.inferred_type
    if kind == "string":
        reading = _read(levels) if len(levels) > 1 else Reading(np.zeros(1))
        if reading is not None and reading.unit is not None:
            return np.asarray(reading.values / reading.unit, np.float64)
    elif kind in ("date", "datetime", "datetime64", "period"):
        dates = pd.to_datetime(levels.to_timestamp() if isinstance(levels, pd.PeriodIndex) else levels, utc=True)
        return (dates.tz_localize(None).to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    elif kind in ("time", "timedelta", "timedelta64"):
        return pd.to_timedelta(levels.astype(str) if kind == "time" else levels).to_numpy() / np.timedelta64(1, "D")
    elif kind in ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"):
        return levels.to_numpy(np.float64)
    raise ValueError(
        f"{needs} needs the distances between times, and {argument} holds {_sample(levels)}; give numbers or dates"
    )


def _check_own_order(levels: pd.Index, argument: str, tell: Callable[[str], None]) -> None:
    reading = _read(levels) if len(levels) > 1 else None
    if reading is not None and not reading.doubt and (np.diff(reading.values) < 0).any():
        tell(
            f"{argument} is an unordered categorical, and time runs in the order of its categories, "
            f"{_sample(levels)}, which is not that of their values; make it ordered, or convert it to text"
        )


def _sample(levels: pd.Index) -> str:
    shown = levels.tolist() if len(levels) <= 6 else [*levels[:3], "...", *levels[-2:]]
    return ", ".join(label if label == "..." else repr(label) for label in shown)


def _read(levels: pd.Index) -> Reading | None:
    texts = pd.Series(levels).str.strip()
    if not "".join(texts.tolist()).isascii():
        texts = texts.str.translate(_SIGNS)
    return _read_numbers(texts) or read_dates(texts) or _read_numbered(texts)


def _all_match(texts: pd.Series, pattern: str) -> bool:
    return re.fullmatch(pattern, texts.iloc[0]) is not None and bool(texts.str.fullmatch(pattern).all())


def _read_numbers(texts: pd.Series) -> Reading | None:
    if _all_match(texts, _NUMBER):
        return Reading(pd.to_numeric(texts).to_numpy())
    thousands, decimal = (
        pd.to_numeric(texts.str.replace(",", point)).to_numpy() if _all_match(texts, pattern) else None
        for pattern, point in ((_THOUSANDS, ""), (_DECIMAL_COMMA, "."))
    )
    if thousands is None:
        return None if decimal is None else Reading(decimal)
    if decimal is None or np.array_equal(thousands.argsort(), decimal.argsort()):
        return Reading(thousands)
    sample = texts[texts.str.contains(",")].iloc[0]
    return Reading(thousands, f"holds {sample!r}, whose comma is taken to part thousands; convert it to numbers")


def _read_numbered(texts: pd.Series) -> Reading | None:
    """One common text around one number that varies, as in "Week 10"; or around a year and a number."""
    parts = [_SIGNED.split(label) for label in texts.tolist()]
    if len({tuple(word.strip().lower().removesuffix("s") for word in part[::2]) for part in parts}) > 1:
        return None
    columns = []
    for place in range(1, len(parts[0]), 2):
        written, before = [part[place] for part in parts], parts[0][place - 1]
        # In "visit-1", "visit-2" the dash only joins. In "Day -1", or in "T-1" beside "T0", it is a sign.
        joined = (place > 1 or before) and not before.endswith(" ") and all(number[0] == "-" for number in written)
        values = pd.to_numeric(pd.Series(written)).to_numpy() * (-1 if joined else 1)
        if values.min() < values.max():
            columns.append(values)
    if len(columns) == 2:
        years, others = sorted(columns, key=lambda values: -values.min())
        if years.min() >= 1000 and years.max() < 3000 and 0 <= others.min() <= others.max() < 1000:
            return Reading(years * 1000 + others, unit=None)
    return Reading(columns[0]) if len(columns) == 1 else None
