"""Ratings from frames: wide ones with a column per rater, and long ones with a row per rating."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Floats, Indices
from .._input.columns import as_text, holds_numbers
from .._input.frames import Frame, column_list
from .._input.groups import Groups, combine_labels
from .._input.labels import Labels, batch_labels, unite_labels
from .._input.levels import label_at
from .._input.pieces import sort_rows, take_rows
from .._input.whole_numbers import code_whole_numbers
from .._input.wide import refuse_margins, warn_of_id
from ._layout import Kind, Layout, Ratings, Request, spans_of
from ._rating_checks import describe_header_row, refuse_text_beside_numbers, warn_of_long_frame, warn_of_stray_labels

#: The rows of a wide frame in which to look for a column that is no rater.
_MOST_CHECKED = 5_000
#: The first rows of a long frame, which tell whether a subject's ratings stand together.
_FIRST_ROWS = 256


def from_wide_frame(frame: Frame, request: Request, kind: Kind, common_levels: bool) -> Ratings:
    """A row per subject. Every column that is neither a key nor the subject is a rater."""
    groups = frame.groups(request.by)
    others = [*column_list(request.by), *([] if request.subject is None else [request.subject])]
    names = [name for name in frame.columns if name not in others]
    if request.subject is not None:
        _refuse_repeated_subjects(frame, groups, request.subject)
    if len(frame.columns) == 1:
        _refuse_unsplit_column(frame)
    try:
        numbers = _number_columns(frame, names, "ratings") if kind != "labels" or _all_numbers(frame, names) else None
        labels = _common_labels(frame, names, numbers) if kind == "labels" else None
    except TypeError:
        refuse_text_beside_numbers(frame, names)
        raise
    _check_raters(frame, groups, names, numbers, labels)

    layout, raters = Layout(spans_of(groups.offsets), len(names)), pd.Index(names, tupleize_cols=False)
    if labels is None:
        assert numbers is not None
        return Ratings(groups.batch, layout, groups.sort(numbers).ravel(), groups.batch.integers(), rater_names=raters)
    labels = batch_labels(labels, keep_unused=False) if common_levels else labels
    codes = groups.sort(labels.compact).ravel()
    return Ratings(
        groups.batch,
        layout,
        codes.astype(np.int32, copy=False),
        groups.batch.integers(),
        labels.levels,
        labels.alphabetical,
        raters,
    )


def from_long_frame(frame: Frame, request: Request, kind: Kind, common_levels: bool) -> Ratings:
    """A row per rating. Nothing here has a place for each subject and rater."""
    roles = [request.subject, request.rater, *(column_list(request.value) if kind == "vectors" else [request.value])]
    groups = frame.groups(request.by)
    # A unit is a subject within a fit. One whose rows are all dropped remains, with no ratings.
    units, offsets = _units(frame, groups, request.subject)
    raters = frame.labels(request.rater, "rater").without_unused()
    values: np.ndarray
    absent: np.ndarray
    levels, alphabetical, depth = pd.RangeIndex(0), False, 1
    if kind == "labels":
        labels = frame.labels(request.value, "value")
        labels = batch_labels(labels, keep_unused=False) if common_levels else labels
        values, levels, alphabetical = labels.compact.astype(np.int32), labels.levels, labels.alphabetical
        absent = values < 0
    else:
        values = _number_columns(frame, roles[2:], "value")
        absent, depth = np.asarray(np.isnan(values).any(axis=1)), values.shape[1]
    if twice := [name for name in roles if roles.count(name) > 1]:
        raise ValueError(f"subject, rater and value must be different columns, but {twice[0]!r} stands twice")

    dropped = absent | (raters.compact < 0) | (units < 0)
    fits = np.zeros(np.count_nonzero(dropped), np.int64) if groups.compact is None else groups.compact[dropped]
    n_dropped = np.bincount(fits[fits >= 0], minlength=groups.batch.size).astype(np.int64)
    if fits.size:
        units = np.where(dropped, -1, units)
    order, starts, rater_codes = _sort_ratings(frame, units, int(offsets[-1]), raters)
    if (repeat := _first_unordered(rater_codes, starts)) is not None:
        raise ValueError(_name_repeat(repeat if order is None else order[repeat], frame, groups, request))
    layout = Layout(spans_of(offsets), raters.n_levels, starts, rater_codes)
    flat = take_rows(values.ravel() if depth == 1 else values, order, frame.runner).ravel()
    return Ratings(
        groups.batch, layout, flat, n_dropped, levels, alphabetical, raters.levels, depth, request.missing, roles[2:]
    )


def _all_numbers(frame: Frame, names: list[Hashable]) -> bool:
    return all(holds_numbers(frame.values(name, "ratings")) for name in names)


def _number_columns(frame: Frame, names: list[Hashable], argument: str) -> Floats:
    if len(names) == 1:
        return frame.numbers(names[0], argument)[:, np.newaxis]
    values = np.empty((frame.n_rows, len(names)))
    for j, name in enumerate(names):
        values[:, j] = frame.numbers(name, argument)
    return values


def _common_labels(frame: Frame, names: list[Hashable], numbers: Floats | None) -> Labels:
    """The columns side by side. `numbers` holds them too, if they are all numbers."""
    if numbers is not None and (coded := code_whole_numbers(numbers, frame.runner)) is not None:
        kinds = {frame.values(name, "ratings").dtype.kind for name in names}  # type: ignore[union-attr]
        dtype = bool if kinds == {"b"} else np.int64 if kinds <= set("biu") else np.float64
        return Labels(coded.codes, pd.Index(coded.levels.astype(dtype)), ordered=True)
    columns = unite_labels([frame.labels(name, "ratings") for name in names], "ratings")
    codes = np.empty((frame.n_rows, len(names)), np.int32)
    for j, column in enumerate(columns):
        codes[:, j] = column.compact
    return Labels(codes, columns[0].levels, columns[0].categorical, columns[0].ordered)


def _check_raters(
    frame: Frame, groups: Groups, names: list[Hashable], numbers: Floats | None, labels: Labels | None
) -> None:
    """Look for columns that are no raters. An id may start again under each key, so this looks at the largest fit."""
    if not groups.batch.size:
        return
    fit = int(np.diff(groups.offsets).argmax())
    start, stop = groups.offsets[fit : fit + 2]
    stop = min(stop, start + _MOST_CHECKED)
    rows = slice(start, stop) if groups.order is None else groups.order[start:stop]
    if numbers is None:
        assert labels is not None
        if header := describe_header_row(frame, names):
            warn(header)
        warn_of_stray_labels(labels.compact[rows], labels.levels, names)
        return
    refuse_margins(pd.DataFrame(numbers, frame.index, pd.Index(names, tupleize_cols=False), copy=False), "ratings")
    warn_of_id(numbers[rows], names, "ratings")
    warn_of_long_frame(numbers[rows], names)


def _refuse_unsplit_column(frame: Frame) -> None:
    """One column whose name holds a separator is a file that was not split."""
    (name,) = frame.columns
    words = re.findall(r"[^;\t,|\"]+", name) if isinstance(name, str) else []
    if len(words) > 1 and as_text(frame.values(name, "ratings")) is not None:
        raise ValueError(f"ratings has the one column {name!r}{frame.hint(words[0].strip())}")


def _refuse_repeated_subjects(frame: Frame, groups: Groups, subject: Hashable) -> None:
    units, offsets = _units(frame, groups, subject)
    if np.count_nonzero(units >= 0) > offsets[-1]:
        row = int(np.argmax(units == np.bincount(units[units >= 0]).argmax()))
        labels = frame.labels(subject, "subject")
        raise TypeError(
            f"subject {label_at(labels.lazy_levels, labels.compact[row])!r} has several rows: a long frame needs "
            "subject, rater and value, but rater and value is not given"
        )


def _units(frame: Frame, groups: Groups, subject: Hashable) -> tuple[Indices, Indices]:
    """Each row's unit, and each fit's first unit."""
    if groups.compact is None:
        units, (members,) = combine_labels([frame.labels(subject, "subject")])
        return units, np.array([0, len(members)], np.int64)
    keys = Labels(groups.compact, pd.RangeIndex(groups.batch.size))
    units, (fits, _) = combine_labels([keys, _subjects_within(frame, groups, subject)])
    return units, np.searchsorted(fits, np.arange(groups.batch.size + 1)).astype(np.int64)


def _subjects_within(frame: Frame, groups: Groups, subject: Hashable) -> Labels:
    """Codes that count from 0 in each fit, so that crossing them with the fits leaves few gaps."""
    codes = frame.labels_within(subject, "subject", groups).codes
    if not len(codes):
        return frame.labels(subject, "subject")
    # As unsigned numbers, missing codes come last.
    least = np.minimum.reduceat(codes.view(np.uint64), groups.offsets[:-1]).view(np.int64)
    local = np.where(codes < 0, -1, codes - np.repeat(least, np.diff(groups.offsets)))
    by_row = local
    if groups.order is not None:
        by_row = np.full(frame.n_rows, -1, np.int64)
        by_row[groups.order] = local
    return Labels(by_row, pd.RangeIndex(int(local.max()) + 1))


def _sort_ratings(
    frame: Frame, units: Indices, n_units: int, raters: Labels
) -> tuple[Indices | None, Indices, np.ndarray]:
    """The rows by unit and then by rater, where each unit starts among them, and their raters."""
    runner, codes = frame.runner, raters.compact.astype(np.int32)
    first = units[:_FIRST_ROWS]
    if 4 * np.count_nonzero(first[1:] == first[:-1]) > len(first):  # one sort may then be enough
        order, starts = sort_rows(units, n_units, runner)
        if _first_unordered(taken := take_rows(codes, order, runner), starts) is None:
            return order, starts, taken
    by_rater, _ = sort_rows(codes, raters.n_levels, runner)
    order, starts = sort_rows(take_rows(units, by_rater, runner), n_units, runner)
    order = order if by_rater is None else take_rows(by_rater, order, runner)
    return order, starts, take_rows(codes, order, runner)


def _first_unordered(raters: np.ndarray, starts: Indices) -> int | None:
    """The first rating whose rater does not come after that of the subject's previous one."""
    unordered = np.zeros(len(raters) + 1, bool)
    np.less_equal(raters[1:], raters[:-1], out=unordered[1:-1])
    unordered[starts] = False
    return int(unordered.argmax()) if unordered.any() else None


def _name_repeat(row: int, frame: Frame, groups: Groups, request: Request) -> str:
    columns = frame.labels(request.subject, "subject"), frame.labels(request.rater, "rater")
    subject, rater = (label_at(labels.lazy_levels, labels.compact[row]) for labels in columns)
    where = "" if groups.compact is None else f" under the key {groups.batch.name(groups.compact[row])}"
    return (
        f"data has two ratings of subject {subject!r} by rater {rater!r}{where}; keep one, or add to by "
        f"the column that tells them apart (subject is {request.subject!r} and rater {request.rater!r})"
    )
