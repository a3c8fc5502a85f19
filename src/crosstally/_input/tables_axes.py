"""The labels along one axis of a table, and their union with those of other axes."""

from collections.abc import Hashable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from .._core.status import warn
from .._core.types import Flags
from .alignment import is_default, sample
from .labels import as_labels, find_labels, warn_of_alphabet
from .levels import plain_index
from .tables_container import Scale

_COUNT_THEM = "if it has a row per subject, count the rows first, with ct.tabulate(data, [first, second])"


def is_unlabelled(axis: pd.Index) -> bool:
    """Whether pandas numbered this axis. Categories that the user wrote as 0, 1, 2 are labels."""
    return isinstance(axis, pd.RangeIndex) and is_default(axis)


def read_axis(axis: pd.Index, argument: str, *, screened: bool = False) -> tuple[pd.Index, Scale, Flags]:
    """The labels of a frame's rows or columns that are not missing, their scale, and where they stand.

    `screened` says that these labels have had their warnings.
    """
    if is_unlabelled(axis):
        return axis, Scale(ordered=True), np.ones(len(axis), bool)
    axis = axis.get_level_values(0) if axis.nlevels == 1 else axis  # as `value_counts` of one column makes it
    parts = [plain_index(axis.get_level_values(i)) for i in range(axis.nlevels)]
    # pandas fills the unused levels of a MultiIndex with empty text, so only its first level can be blank.
    missing = np.logical_or.reduce([_is_blank(parts[0]), *(part.isna() for part in parts)])
    labels = plain_index(axis[~missing]) if axis.nlevels > 1 or missing.any() else parts[0]
    if not labels.is_unique:
        raise ValueError(f"{argument} has the label {labels[labels.duplicated()].tolist()[0]!r} twice on one axis")
    if not screened and labels.inferred_type == "string":
        as_labels(labels, argument)  # for its warnings
    if isinstance(axis.dtype, pd.CategoricalDtype):
        categories = plain_index(axis.dtype.categories)
        graded = bool(axis.dtype.ordered)
        return labels, Scale(graded or _rises_or_falls(labels), categories[~_is_blank(categories)], graded), ~missing
    return labels, Scale(_rises_or_falls(labels)), ~missing


def spelled_values(labels: pd.Index) -> pd.Index | None:
    """The numbers or Booleans that texts spell, as in a file's header; None unless all do, and each its own."""
    if labels.inferred_type != "string":
        return None
    folded = labels.str.strip().str.lower()
    values = pd.Index(folded == "true" if folded.isin(["true", "false"]).all() else pd.to_numeric(folded, "coerce"))
    return plain_index(values).rename(labels.name) if values.is_unique and not values.hasnans else None


def unite_axes(
    axes: Sequence[pd.Index], scales: Sequence[Scale], argument: str, *, keep_order: bool = False
) -> tuple[pd.Index, Scale]:
    """The union of the labels, in the order that the user gave them if there is one, and otherwise sorted.

    With `keep_order`, the first axis that has every label sets the order.
    """
    same = all(axis.equals(axes[0]) for axis in axes[1:])
    labels = axes[0] if same else _sorted_union(axes, argument)
    ordered = all(scale.ordered for scale in scales)
    whole = [s for s in scales if s.categories is not None and (find_labels(s.categories, labels) >= 0).all()]
    if whole:
        scale = max(whole, key=lambda scale: (scale.graded, len(scale.categories)))  # type: ignore[arg-type]
        assert scale.categories is not None
        rivals = [own.categories for own in whole if own.graded == scale.graded and own.categories is not None]
        if all(_follows(rival, scale.categories) for rival in rivals):
            if same or (keep_order and not scale.graded and len(axes[0]) == len(labels)):
                return axes[0], scale
            return scale.categories[find_labels(labels, scale.categories) >= 0], scale
    if same:
        return labels, Scale(ordered or any(scale.ordered for scale in scales))
    for axis, scale in zip(axes, scales, strict=True):
        if len(axis) < len(labels):
            continue
        if keep_order:
            return axis, Scale(scale.ordered)
        if ordered and not _has_values(axis) and all(_follows(other, axis) for other in axes):
            return axis, Scale(True)
    return labels, Scale(_rises_or_falls(labels))


def with_grades(labels: pd.Index, scale: Scale) -> pd.Index:
    """The labels, or all the grades of an ordered categorical, in its direction or against it as the labels run."""
    if not scale.graded or scale.categories is None:
        return labels
    falling = len(labels) > 1 and _follows(labels[::-1], scale.categories)
    return (scale.categories[::-1] if falling else scale.categories).rename(labels.name)


def rater_axes(axes: Sequence[pd.Index], argument: str) -> list[pd.Index]:
    """The axes of a square table, each with labels that can be compared with the others'."""
    found = list(axes)
    if any(axis.dtype.kind in "biuf" for axis in axes):
        found = [axis if (values := spelled_values(axis)) is None else values for axis in axes]
    labelled = next((axis for axis in found if not is_unlabelled(axis)), None)
    for i, axis in enumerate(found):
        if labelled is None or not is_unlabelled(axis) or (find_labels(labelled, axis) >= 0).all():
            continue
        if len(axis) == len(labelled):
            found[i] = labelled.rename(None)
        elif (find_labels(axis, labelled) < 0).any():
            raise ValueError(
                f"{argument} must be square, but has {len(axis)} unlabelled entries on one axis against "
                f"{sample(labelled)} on another; {_COUNT_THEM}"
            )
    for first, second in combinations(found, 2):
        if (find_labels(first, second) < 0).all():
            advice = "give both the same labels, or pass an array to pair them by position"
            warn(
                f"the axes of {argument} share no label ({sample(first)} against {sample(second)}), so every count "
                f"is a disagreement; {advice if len(first) == len(second) else _COUNT_THEM}"
            )
            break
    return found


def spread(array: np.ndarray, axes: Sequence[pd.Index], wanted: Sequence[pd.Index]) -> np.ndarray:
    """`array`, whose last axes have the labels `axes`, on the labels `wanted`; cells that it lacks are zero."""
    if all(axis is labels or axis.equals(labels) for axis, labels in zip(axes, wanted, strict=True)):
        return array
    wider = np.zeros((*array.shape[: array.ndim - len(axes)], *map(len, wanted)), array.dtype)
    cells: Any = (..., *np.ix_(*map(find_labels, wanted, axes)))
    wider[cells] = array
    return wider


def axis_order(own: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """For each axis named in `wanted`, its place in `own`. Axes that no name settles keep their order."""
    own, wanted = list(own), list(wanted)
    known = [name for name in wanted if name is not None and own.count(name) == wanted.count(name) == 1]
    rest = iter(i for i, name in enumerate(own) if name not in known)
    return [own.index(name) if name in known else next(rest) for name in wanted]


def check_order(labels: pd.Index, scale: Scale, argument: str, needs: str) -> None:
    """Warn if `needs` would rest on an order of the labels that nobody chose."""
    if scale.ordered:
        return
    if _has_values(labels):
        warn(
            f"the order of the categories matters for {needs}, and {argument} has them out of order: "
            f"{sample(labels, 6)}; sort them"
        )
    elif labels.is_monotonic_increasing or _is_sorted_without_case(labels):
        warn_of_alphabet(labels, argument, needs)


def _is_blank(labels: pd.Index) -> Flags:
    if labels.dtype.kind in "biufmM":
        return np.zeros(len(labels), bool)
    return np.array([isinstance(label, str) and not label.strip() for label in labels.tolist()], bool)


def _has_values(labels: pd.Index) -> bool:
    """Whether the labels are numbers or times, which have an order of their own."""
    return labels.dtype.kind in "biufmM" or labels.inferred_type in ("date", "time", "decimal", "period", "interval")


def _rises_or_falls(labels: pd.Index) -> bool:
    return _has_values(labels) and (labels.is_monotonic_increasing or labels.is_monotonic_decreasing)


def _is_sorted_without_case(labels: pd.Index) -> bool:
    return labels.inferred_type == "string" and labels.str.lower().is_monotonic_increasing


def _follows(axis: pd.Index, scale: pd.Index) -> bool:
    return bool((np.diff(find_labels(scale, axis), prepend=-1) > 0).all())


def _sorted_union(axes: Sequence[pd.Index], argument: str) -> pd.Index:
    """Labels that cannot be sorted, such as 0, 1 and "2+", stay in the order in which they come."""
    every = list(dict.fromkeys(label for axis in axes for label in axis.tolist()))
    values = np.fromiter(every, object, len(every))
    try:
        labels = as_labels(values, argument).levels
    except TypeError:
        return plain_index(values)
    if getattr(labels, "is_overlapping", False):
        return labels.astype(object)  # in which intervals are looked up as they are written
    return labels if len(labels) == len(every) else plain_index(values).sort_values()  # `levels=` named a blank
