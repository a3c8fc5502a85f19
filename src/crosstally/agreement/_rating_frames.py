"""Ratings from frames: wide ones with a column per rater, and long ones with a row per rating."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .._core.types import Floats, Indices
from .._input.frames import Frame, column_list
from .._input.groups import Groups, combine_labels
from .._input.labels import Labels, as_labels, batch_labels, find_labels
from .._kernels import grouping
from ._layout import Kind, Layout, Ratings, Request, spans_of


def from_wide_frame(data: Any, request: Request, kind: Kind, common_levels: bool) -> Ratings:
    """A row per subject. Every column that is not a key is a rater."""
    frame = Frame(data, request.missing)
    groups = frame.groups(request.by)
    keys = column_list(request.by)
    names = [name for name in frame.columns if name not in keys]
    values: np.ndarray
    levels, ordered = (), True
    if kind == "labels":
        labels = _on_one_scale([frame.labels(name, "ratings") for name in names], frame.n_rows)
        labels = batch_labels(labels, keep_unused=False) if common_levels else labels
        values, levels, ordered = labels.codes.astype(np.int32, order="C"), labels.levels, labels.ordered
    else:
        values = number_columns(frame, names, "ratings")
    layout = Layout(spans_of(groups.offsets), len(names))
    raters = pd.Index(names, tupleize_cols=False)
    return Ratings(groups.batch, layout, groups.sort(values).ravel(), groups.batch.integers(), levels, ordered, raters)


def from_long_frame(data: Any, request: Request, kind: Kind, common_levels: bool) -> Ratings:
    """A row per rating. Nothing here has a place for each subject and rater."""
    frame = Frame(data, request.missing)
    groups = frame.groups(request.by)
    subjects = frame.labels(request.subject, "subject")
    raters = frame.labels(request.rater, "rater").without_unused()
    values: np.ndarray
    absent: Any
    levels, ordered, depth = (), True, 1
    if kind == "labels":
        labels = frame.labels(request.value, "value")
        labels = batch_labels(labels, keep_unused=False) if common_levels else labels
        values, levels, ordered = labels.codes.astype(np.int32), labels.levels, labels.ordered
        absent = values < 0
    else:
        values = number_columns(frame, column_list(request.value) if kind == "vectors" else [request.value], "value")
        absent, depth = np.isnan(values).any(axis=1), values.shape[1]

    # A unit is a subject within a fit. One whose rows are all dropped remains, with no ratings.
    units, offsets = _units(groups, subjects)
    dropped = absent | (raters.codes < 0) | (units < 0)
    fits = np.zeros(np.count_nonzero(dropped), np.int64) if groups.codes is None else groups.codes[dropped]
    n_dropped = np.bincount(fits[fits >= 0], minlength=groups.batch.size).astype(np.int64)
    if fits.size:
        units = np.where(dropped, -1, units)
    order, starts = grouping.sort_rows(units, offsets[-1])
    rater_codes = raters.codes.astype(np.int32)
    if _first_unordered(_take(rater_codes, order), starts) is not None:
        by_rater, _ = grouping.sort_rows(np.ascontiguousarray(raters.codes), len(raters.levels))
        if by_rater is not None:
            order = _take(by_rater, grouping.sort_rows(units[by_rater], offsets[-1])[0])
        repeat = _first_unordered(_take(rater_codes, order), starts)
        if repeat is not None:
            raise ValueError(_name_repeat(repeat if order is None else order[repeat], groups, subjects, raters))
    layout = Layout(spans_of(offsets), len(raters.levels), starts, _take(rater_codes, order))
    flat = _take(values, order).ravel()
    return Ratings(groups.batch, layout, flat, n_dropped, levels, ordered, raters.levels, depth, request.missing)


def number_columns(frame: Frame, names: list[Hashable], argument: str) -> Floats:
    if len(names) == 1:
        return frame.numbers(names[0], argument)[:, np.newaxis]
    values = np.empty((frame.n_rows, len(names)))
    for j, name in enumerate(names):
        values[:, j] = frame.numbers(name, argument)
    return values


def _on_one_scale(columns: list[Labels], n_rows: int) -> Labels:
    """The columns side by side, in the order of a categorical that has all their labels, or else sorted."""
    every = [label for column in columns for label in column.levels.tolist()]
    union = as_labels(np.fromiter(every, object, len(every)), "ratings")
    levels, categorical, ordered = union.levels, False, union.ordered
    scales = [column for column in columns if column.categorical and len(column.levels) == len(levels)]
    if scales:
        scale = max(scales, key=lambda column: column.ordered)
        if all(other.levels.equals(scale.levels) for other in scales if other.ordered):
            levels, categorical, ordered = scale.levels.rename(None), True, scale.ordered
    codes = np.empty((n_rows, len(columns)), np.int64)
    for j, column in enumerate(columns):
        codes[:, j] = np.append(find_labels(levels, column.levels), -1)[column.codes]
    return Labels(codes, levels, categorical, ordered)


def _units(groups: Groups, subjects: Labels) -> tuple[Indices, Indices]:
    """Each row's unit, and each fit's first unit."""
    if groups.codes is None:
        units, (members,) = combine_labels([subjects])
        return units, np.array([0, len(members)], np.int64)
    units, (fits, _) = combine_labels([Labels(groups.codes, pd.RangeIndex(groups.batch.size)), subjects])
    return units, np.searchsorted(fits, np.arange(groups.batch.size + 1)).astype(np.int64)


def _take(values: np.ndarray, order: Indices | None) -> np.ndarray:
    return values if order is None else values.take(order, axis=0)


def _first_unordered(raters: np.ndarray, starts: Indices) -> int | None:
    """The first rating whose rater does not come after that of the subject's previous one."""
    unordered = np.zeros(len(raters) + 1, bool)
    np.less_equal(raters[1:], raters[:-1], out=unordered[1:-1])
    unordered[starts] = False
    return int(unordered.argmax()) if unordered.any() else None


def _name_repeat(row: int, groups: Groups, subjects: Labels, raters: Labels) -> str:
    subject, rater = (labels.levels[[labels.codes[row]]].tolist()[0] for labels in (subjects, raters))
    where = "" if groups.codes is None else f" under the key {groups.batch.name(groups.codes[row])}"
    return (
        f"data has two ratings of subject {subject!r} by rater {rater!r}{where}; keep one, or add to by "
        f"the column that tells them apart (subject is {subjects.levels.name!r} and rater {raters.levels.name!r})"
    )
