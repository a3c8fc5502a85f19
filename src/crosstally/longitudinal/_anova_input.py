"""Wide arrays and long frames as the subjects-by-measures panels of `repeated_anova`."""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import By, Indices, Missing
from .._input.arrays import as_floats, batch_positions, broadcast_batches, has_labels

if TYPE_CHECKING:
    from .._input.frames import Frame
    from .._input.labels import Labels

#: A fit holds the covariance matrix of its measures.
MAX_MEASURES = 2_000


@dataclass(frozen=True)
class Panels:
    batch: Batch
    #: What the problems of both kernels take.
    arrays: dict[str, Any]
    #: The names of the factors.
    between: tuple[str, ...]
    within: tuple[str, ...]
    #: The level of each factor between subjects that each group stands for, ``(factors, groups)``.
    label_levels: Indices
    #: The number of levels of each factor within subjects, ``(fits, factors)``.
    within_levels: Indices
    #: Subjects per fit, before any is dropped.
    n_seen: Indices
    #: Rows of a frame with a missing value; None where a row is a subject.
    n_dropped: Indices | None = None

    @property
    def invalid(self) -> str:
        return f"{'y' if self.n_dropped is None else 'value'} holds an infinite value"

    def check_measures(self, n_measures: int) -> None:
        check_limit(n_measures, MAX_MEASURES, "y" if self.n_dropped is None else "within", "measures")

    def counts(self, n_subjects: Indices) -> dict[str, Indices]:
        """The result's fields, given the subjects that each fit used."""
        n_incomplete = self.n_seen - n_subjects
        n_dropped = n_incomplete if self.n_dropped is None else self.n_dropped
        return {"n_subjects": n_subjects, "n_incomplete": n_incomplete, "n_dropped": n_dropped}

    def explain(self, n_subjects: Indices, k: int, code: Status) -> str | None:
        n_measures = self.arrays["n_measures"][k]
        if code == Status.SINGULAR:
            if n_measures < math.prod(self.within_levels[k].tolist()):
                return f"a combination of the levels of {' and '.join(self.within)} has no rows"
            return f"a combination of the levels of {' and '.join(self.between)} has no subject with all measures"
        if code != Status.TOO_FEW:
            return None
        if not self.n_seen[k]:
            return "there are no rows" if self.n_dropped is None or not self.n_dropped[k] else "no row is complete"
        if n_measures < 2:
            return "within has one level" if n_measures else "no row is complete"
        if n_subjects[k] == self.n_seen[k] > 1:
            return f"each of the {n_subjects[k]} subjects is a group of its own"
        return f"{n_subjects[k]} of {self.n_seen[k]} subjects have all {n_measures} measures"


def from_array(y: Any, between: Any, missing: Missing, runner: Runner) -> Panels:
    name = getattr(between, "name", None)
    factors = {} if between is None else {name if isinstance(name, str) and name else "between": between}
    if has_labels(y):
        y, factors = _read_wide(y, factors)
    values = as_floats(y, "y", 2)
    n, p = values.shape[-2:]
    if p < 2:
        raise ValueError(f"y must have at least 2 measures along its last axis, but its shape is {values.shape}")
    arms = []
    if factors:
        from .._input.labels import as_labels

        arms = [as_labels(given, "between", runner) for given in factors.values()]
        if (shape := arms[0].codes.shape)[-1:] != (n,):
            raise ValueError(f"between must have a label for each of {n} subjects, not the shape {shape}")
    codes, label_levels = _cross(arms, n)
    if missing == "raise":
        from .._input.frames import refuse_missing

        refuse_missing(np.isnan(values), "y")
        refuse_missing(codes < 0, "between")
    batch = Batch(broadcast_batches({"y": values.shape[:-2], "between": codes.shape[:-1]}))
    n_subjects, n_measures = np.full(batch.size, n, np.int64), np.full(batch.size, p, np.int64)
    arrays = {
        "y": values.reshape(-1),
        "labels": codes.reshape(-1),
        "n_labels": label_levels.shape[1],
        "n_subjects": n_subjects,
        "n_measures": n_measures,
        "y_starts": batch_positions(values.shape[:-2], batch.shape) * (n * p),
        "label_starts": batch_positions(codes.shape[:-1], batch.shape) * n,
    }
    return Panels(batch, arrays, tuple(factors), ("within",), label_levels, n_measures[:, np.newaxis], n_subjects)


def _read_wide(y: Any, factors: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The measures of a frame with a row per subject, and the groups in the order of its rows."""
    from .._input.alignment import reorder
    from .._input.frames import Frame, is_frame
    from .._input.wide import as_labelled, refuse_margins, warn_of_id

    if not is_frame(y):
        return y, factors
    frame = Frame(y)
    if columns := _named_columns(next(iter(factors.values()), None), frame):
        factors = {name: frame.values(name, "between") for name in columns}
        y = {name: frame.values(name, "y") for name in frame.columns if name not in factors}
    else:
        rules: dict[str, Any] = {"axis": -1, "extra": "allow", "unrelated": "warn"}
        factors = {name: reorder(given, frame.index, "between", "y", **rules) for name, given in factors.items()}
    try:
        wide = as_labelled(y, "y")
    except TypeError as error:
        advice = "every column of a wide frame is a measure, and a long one needs value=, subject= and within="
        raise TypeError(f"{error} ({advice})") from None
    values = as_floats(wide, "y", 2)
    refuse_margins(wide, "y")
    warn_of_id(values, wide.columns, "y")
    return values, factors


def _named_columns(between: Any, frame: "Frame") -> list[str]:
    """The columns of a wide frame that `between` names; none if it is the subjects' labels."""
    if isinstance(between, str):
        return [between]
    if not isinstance(between, list | tuple) or not all(isinstance(name, str) for name in between):
        return []
    distinct = len(set(between)) == len(between) != frame.n_rows
    return list(between) if distinct and any(map(frame.holds, between)) else []


def from_frame(
    data: Any, value: Any, subject: Any, within: Any, between: Any, by: By, missing: Missing, runner: Runner
) -> Panels:
    """Average the repeats, and keep the subjects that have every measure that occurs in their fit."""
    from .._input.frames import Frame

    frame = Frame(data, missing, runner)
    between, within = _factor_names(between, within, frame)
    y, who = frame.numbers(value, "value"), frame.labels(subject, "subject")
    when, measure_levels = _cross([frame.labels(name, "within") for name in within], len(y))
    arm, label_levels = _cross([frame.labels(name, "between") for name in between], len(y))
    groups = frame.groups(by)
    n_fits, n_labels = groups.batch.size, measure_levels.shape[1]
    fits = np.zeros(len(y), np.int64) if groups.codes is None else groups.codes

    absent = np.isnan(y) | (who.codes < 0) | (when < 0) | (arm < 0)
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

    _, measure_fit, measure = _pairs(fits[rows], when[rows], n_labels)
    n_measures = np.bincount(measure_fit, minlength=n_fits)
    level_fits = [_pairs(measure_fit, levels[measure], levels.max(initial=0) + 1)[1] for levels in measure_levels]
    within_levels = np.column_stack([np.bincount(own, minlength=n_fits) for own in level_fits])
    cells, cell_subject, _ = _pairs(subjects, when[rows], n_labels)
    means = np.bincount(cells, y[rows]) / np.bincount(cells)
    means[np.isnan(means)] = np.inf  # infinities of both signs: invalid, not missing
    complete = np.bincount(cell_subject, minlength=len(subject_fit)) == np.maximum(n_measures[subject_fit], 1)
    n = np.bincount(subject_fit[complete], minlength=n_fits)
    sizes = n * n_measures
    arrays = {
        "y": means[complete[cell_subject]],
        "labels": subject_arm[complete],
        "n_labels": label_levels.shape[1],
        "n_subjects": n,
        "n_measures": n_measures,
        "y_starts": sizes.cumsum() - sizes,
        "label_starts": n.cumsum() - n,
    }
    names = tuple(map(str, between)), tuple(map(str, within))
    n_seen = np.bincount(subject_fit, minlength=n_fits)
    return Panels(groups.batch, arrays, *names, label_levels, within_levels, n_seen, n_dropped)


def _factor_names(between: Any, within: Any, frame: "Frame") -> tuple[list[Hashable], list[Hashable]]:
    from .._input.frames import column_list

    between, within = (
        [given] if isinstance(given, tuple) and frame.holds(given) else column_list(given)
        for given in (between, within)
    )
    if not within:
        raise ValueError("within must name at least one column")
    if not all(isinstance(name, Hashable) for name in between + within) or len(between) == frame.n_rows > 2:
        raise TypeError("beside a long frame, between and within must be names of its columns, or lists of names")
    for place, name in enumerate(names := between + within):
        if name in names[:place]:
            raise ValueError(f"between and within must name each column once, but {name!r} comes twice")
    return between, within


def _cross(factors: list["Labels"], n: int) -> tuple[Indices, Indices]:
    """Codes of the combinations of levels, in C order, and the level of each factor in each combination."""
    if not factors:
        return np.zeros(n, np.int64), np.zeros((0, 1), np.int64)
    if len(factors) == 1:
        return np.ascontiguousarray(factors[0].codes), np.arange(factors[0].n_levels)[np.newaxis]
    from .._input.groups import combine_labels

    codes, levels = combine_labels(factors)
    return codes, np.array(levels, np.int64)


def _pairs(outer: Indices, inner: Indices, n_inner: int) -> tuple[Indices, Indices, Indices]:
    """Code the pairs that occur, in sorted order, and give the two members of each."""
    import pandas as pd

    from .._input.groups import combine_labels
    from .._input.labels import Labels

    codes, (first, second) = combine_labels(
        [Labels(outer, pd.RangeIndex(outer.max(initial=0) + 1)), Labels(inner, pd.RangeIndex(n_inner))]
    )
    return codes, first, second
