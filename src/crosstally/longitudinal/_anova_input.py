"""Wide arrays and long frames as the subjects-by-measures panels of `repeated_anova`."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.runner import Runner
from .._core.types import By, Indices, Missing
from .._input.arrays import as_floats, batch_positions, broadcast_batches, has_labels
from .._kernels import anova


@dataclass(frozen=True)
class Panels:
    batch: Batch
    problem: anova.Problem
    #: Subjects per fit, before any is dropped.
    n_seen: Indices
    n_measures: Indices
    #: Rows of a frame with a missing value; None where a row is a subject.
    n_dropped: Indices | None = None


def from_array(y: Any, between: Any, missing: Missing, runner: Runner) -> Panels:
    if has_labels(y):
        y, between = _read_wide(y, between)
    values = as_floats(y, "y", 2)
    n, p = values.shape[-2:]
    if p < 2:
        raise ValueError(f"y must have at least 2 measures along its last axis, but its shape is {values.shape}")
    codes, n_labels = np.zeros(n, np.int64), 1
    if between is not None:
        from .._input.labels import as_labels

        labels = as_labels(between, "between", runner)
        codes, n_labels = np.ascontiguousarray(labels.codes), labels.n_levels
        if labels.codes.shape[-1:] != (n,):
            raise ValueError(f"between must have a label for each of {n} subjects, not the shape {labels.codes.shape}")
    if missing == "raise":
        from .._input.frames import refuse_missing

        refuse_missing(np.isnan(values), "y")
        refuse_missing(codes < 0, "between")
    batch = Batch(broadcast_batches({"y": values.shape[:-2], "between": codes.shape[:-1]}))
    n_subjects, n_measures = np.full(batch.size, n, np.int64), np.full(batch.size, p, np.int64)
    problem = anova.Problem(
        y=values.reshape(-1),
        labels=codes.reshape(-1),
        n_labels=n_labels,
        n_subjects=n_subjects,
        n_measures=n_measures,
        y_starts=batch_positions(values.shape[:-2], batch.shape) * (n * p),
        label_starts=batch_positions(codes.shape[:-1], batch.shape) * n,
    )
    return Panels(batch, problem, n_subjects, n_measures)


def _read_wide(y: Any, between: Any) -> tuple[Any, Any]:
    """The measures of a frame with a row per subject, and the groups in the order of its rows."""
    from .._input.alignment import reorder
    from .._input.frames import Frame, is_frame
    from .._input.wide import as_labelled, refuse_margins, warn_of_id

    if not is_frame(y):
        return y, between
    frame = Frame(y)
    if isinstance(between, str):
        groups = frame.values(between, "between")
        y, between = {name: frame.values(name, "y") for name in frame.columns if name != between}, groups
    else:
        between = reorder(between, frame.index, "between", "y", axis=-1, extra="allow", unrelated="warn")
    try:
        wide = as_labelled(y, "y")
    except TypeError as error:
        advice = "every column of a wide frame is a measure, and a long one needs value=, subject= and within="
        raise TypeError(f"{error} ({advice})") from None
    values = as_floats(wide, "y", 2)
    refuse_margins(wide, "y")
    warn_of_id(values, wide.columns, "y")
    return values, between


def from_frame(
    data: Any, value: Any, subject: Any, within: Any, between: Any, by: By, missing: Missing, runner: Runner
) -> Panels:
    """Average the repeats, and keep the subjects that have every measure that occurs in their fit."""
    from .._input.frames import Frame

    frame = Frame(data, missing, runner)
    y, who, when = frame.numbers(value, "value"), frame.labels(subject, "subject"), frame.labels(within, "within")
    arms = None if between is None else frame.labels(between, "between")
    groups = frame.groups(by)
    n_fits, zeros = groups.batch.size, np.zeros(len(y), np.int64)
    fits, arm = zeros if groups.codes is None else groups.codes, zeros if arms is None else arms.codes

    absent = np.isnan(y) | (who.codes < 0) | (when.codes < 0) | (arm < 0)
    n_dropped = np.bincount(fits[absent & (fits >= 0)], minlength=n_fits)
    left_out = absent | (fits < 0)
    rows: Any = ~left_out if left_out.any() else slice(None)
    subjects, subject_fit, subject_label = _pairs(fits, who.codes, who.n_levels)
    subjects, arm = subjects[rows], arm[rows]
    subject_arm = np.zeros(len(subject_fit), np.int64)
    subject_arm[subjects] = arm
    torn = subjects[subject_arm[subjects] != arm]
    if torn.size:
        name = who.levels[subject_label[torn[:1]]].tolist()[0]
        place = f" of {groups.batch.name(subject_fit[torn[0]])}" if groups.batch.shape else ""
        raise ValueError(f"between must be constant within a subject, but subject {name!r}{place} is in two groups")

    n_measures = np.bincount(_pairs(fits[rows], when.codes[rows], when.n_levels)[1], minlength=n_fits)
    cells, cell_subject, _ = _pairs(subjects, when.codes[rows], when.n_levels)
    means = np.bincount(cells, y[rows]) / np.bincount(cells)
    means[np.isnan(means)] = np.inf  # infinities of both signs: invalid, not missing
    complete = np.bincount(cell_subject, minlength=len(subject_fit)) == np.maximum(n_measures[subject_fit], 1)
    n = np.bincount(subject_fit[complete], minlength=n_fits)
    sizes = n * n_measures
    problem = anova.Problem(
        y=means[complete[cell_subject]],
        labels=subject_arm[complete],
        n_labels=1 if arms is None else arms.n_levels,
        n_subjects=n,
        n_measures=n_measures,
        y_starts=sizes.cumsum() - sizes,
        label_starts=n.cumsum() - n,
    )
    return Panels(groups.batch, problem, np.bincount(subject_fit, minlength=n_fits), n_measures, n_dropped)


def _pairs(outer: Indices, inner: Indices, n_inner: int) -> tuple[Indices, Indices, Indices]:
    """Code the pairs that occur, in sorted order, and give the two members of each."""
    import pandas as pd

    from .._input.groups import combine_labels
    from .._input.labels import Labels

    codes, (first, second) = combine_labels(
        [Labels(outer, pd.RangeIndex(outer.max(initial=0) + 1)), Labels(inner, pd.RangeIndex(n_inner))]
    )
    return codes, first, second
