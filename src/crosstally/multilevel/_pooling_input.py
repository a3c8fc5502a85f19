"""The units of `empirical_bayes` and `latent_regression`, from arrays, labelled arguments, a result, or a frame."""

import dataclasses
from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_choice, check_limit
from .._core.keys import Units
from .._core.runner import Runner
from .._core.types import By, Codes, Flags, Floats, Index, Indices, Missing, Shape, per_fit
from .._input.arrays import array_names, as_floats, broadcast_batches, flatten_batch, has_labels
from ._pooling_estimates import Estimates, is_by_unit, need_data, pairs_through_data, read_estimates

if TYPE_CHECKING:
    from .._input.formula.absent import Aliasing
    from .._input.formula.census import Census
    from .._input.formula.design import Design
    from .._input.formula.fitted import FittedFormula
    from .._input.frames import Frame
    from .._input.groups import Groups
    from ._pooling_matching import Matched, Matcher

#: With `by`, the fits times the rows of the largest.
MAX_PADDED_UNITS = 500_000_000


@dataclass(frozen=True)
class Formula:
    """What a formula leaves beside its design."""

    design: "Design"
    census: "Census | None"
    #: The columns that tell the fits apart.
    by: tuple[Hashable, ...]

    def aliasing(self, basis: Floats | None, runner: Runner) -> "Aliasing | None":
        from .._input.formula.absent import find_aliasing

        return find_aliasing(self.design, self.census, basis, runner)

    def kept(self, batch: Batch, status: Codes) -> "FittedFormula":
        from .._input.formula.fitted import keep_formula

        return keep_formula(batch, status, self.design.terms, self.census, self.by, None)


@dataclass(frozen=True)
class Samples:
    """Arrays whose leading axes broadcast to the batch. They may be the caller's memory."""

    batch: Batch
    estimates: Floats  # (..., m)
    variances: Floats
    #: The units that each fit was given; the others are padding.
    sizes: Indices | int
    #: The units' labels by position, where all fits share them; or else each fit's own.
    labels: Index | None = None
    members: Units | None = None
    design: Floats | None = None  # (..., m, p); None for an intercept alone
    offset: Floats | None = None  # in the shape of one column of that
    names: tuple[str, ...] = array_names(1)
    formula: Formula | None = None
    #: Codes ``(..., m)`` into the `levels` of ``tau2_by``.
    codes: Indices | None = None
    levels: Index | None = None
    outcome: Floats | None = None  # (..., m)


def flat_rows(array: np.ndarray, shape: Shape) -> Any:
    """`array` ``(..., m)`` as kernels take it: with one row for all fits, or else a row for each."""
    if array.shape[:-1] != shape and any(n != 1 for n in array.shape[:-1]):
        array = np.broadcast_to(array, (*shape, array.shape[-1]))
    return flatten_batch(np.ascontiguousarray(array), 1)


def read_samples(
    estimates: Any,
    variances: Any,
    X: Any,
    data: Any,
    tau2_by: Any,
    by: By,
    missing: Missing,
    runner: Runner,
    outcome: Any = None,
) -> Samples:
    check_choice(missing, "missing", ("drop", "raise"))
    frame = _open(data, missing, runner)
    given = read_estimates(estimates, variances, frame)
    matcher = source = None
    names_columns = any(isinstance(text, str) for text in (X, tau2_by, outcome)) or by is not None
    if frame is None and names_columns:
        frame = _open(_frame_of_keys(given), missing, runner)
    if frame is not None or given.index is not None or has_labels(X, tau2_by, outcome):
        from ._pooling_matching import Matcher

        matcher = Matcher(given, missing, runner)
        source = None if frame is None else matcher.match_data(frame)

    samples = Samples(given.batch, given.y, given.v, given.y.shape[-1], members=given.members)
    if given.members is not None:
        samples = dataclasses.replace(samples, sizes=np.ravel((given.members.codes >= 0).sum(axis=-1)))
    if pairs_through_data(estimates, variances):
        matched, name = _column(variances, "variances", source, matcher)
        samples = dataclasses.replace(samples, variances=matched.on_units(matched.frame.numbers(name, "variances")))
    if X is not None and not isinstance(X, str):
        samples = _with_matrix(samples, X, matcher)
    if tau2_by is not None:
        samples = _with_tau2_by(samples, tau2_by, source, matcher, runner)
    if outcome is not None:
        samples = _with_outcome(samples, outcome, source, matcher)
    if matcher is not None:
        samples = dataclasses.replace(samples, labels=_shown(matcher.index, given.index is not None))
    samples = _broadcast(samples)
    if missing == "raise":
        _refuse_missing(samples)
    if by is not None:
        if source is None:
            raise ValueError("by names columns, so it needs data; arrays are batched by their leading axes")
        samples, source = _grouped(samples, source, by)
    if isinstance(X, str):
        samples = _with_formula(samples, X, need_data(source, X, "X"), runner)
    return samples


def _open(data: Any, missing: Missing, runner: Runner) -> "Frame | None":
    if data is None:
        return None
    from .._input.frames import Frame

    return Frame(data, missing, runner)


def _frame_of_keys(given: Estimates) -> Any:
    """With no data, the named levels of the units' labels serve as columns."""
    labels = given.index if given.members is None else given.members.labels
    if labels is None or all(name is None for name in labels.names):
        return None
    import pandas as pd

    return pd.DataFrame(index=labels)


def _shown(index: Index | None, of_estimates: bool) -> Index | None:
    """The labels worth showing. Another frame's unnamed whole numbers are only what a filter left of its rows."""
    from .._input.alignment import is_default

    if index is None or is_default(index):
        return None
    return index if of_estimates or index.name is not None or index.dtype.kind not in "iu" else None


def _column(
    given: Any, argument: str, source: "Matched | None", matcher: "Matcher | None"
) -> tuple["Matched", Hashable]:
    """Where a column's name, a Series or a dict by unit has its values."""
    if isinstance(given, str):
        return need_data(source, given, argument), given
    assert matcher is not None
    return matcher.column(given, argument)


def _with_tau2_by(
    samples: Samples, tau2_by: Any, source: "Matched | None", matcher: "Matcher | None", runner: Runner
) -> Samples:
    from .._input.labels import as_labels, batch_labels

    matched = None
    if isinstance(tau2_by, str) or is_by_unit(tau2_by):
        matched, name = _column(tau2_by, "tau2_by", source, matcher)
        labels = matched.frame.labels(name, "tau2_by")
    else:
        if matcher is not None and hasattr(tau2_by, "axes"):
            from .._input.alignment import reorder

            for axis, wanted in enumerate((samples.batch.keys, matcher.index)):
                tau2_by = reorder(tau2_by, wanted, "tau2_by", "estimates", axis=axis, unrelated="warn")
        labels = as_labels(np.asarray(tau2_by) if has_labels(tau2_by) else tau2_by, "tau2_by", runner)
    labels = batch_labels(labels, keep_unused=False)
    codes, m = labels.codes if matched is None else matched.on_units(labels.codes), samples.estimates.shape[-1]
    if codes.shape[-1:] != (m,):
        raise ValueError(f"tau2_by must have a label for each of the {m} units, but its shape is {codes.shape}")
    return dataclasses.replace(samples, codes=codes, levels=labels.levels)


def _with_outcome(samples: Samples, outcome: Any, source: "Matched | None", matcher: "Matcher | None") -> Samples:
    if isinstance(outcome, str) or is_by_unit(outcome):
        matched, name = _column(outcome, "outcome", source, matcher)
        return dataclasses.replace(samples, outcome=matched.on_units(matched.frame.numbers(name, "outcome")))
    if matcher is not None and has_labels(outcome):
        from .._input.alignment import is_default, reorder
        from .._input.wide import as_labelled

        if samples.members is not None:
            raise ValueError("each fit has units of its own, so outcome must be a column of data or a Series by key")
        outcome = as_labelled(outcome, "outcome", label_columns=True)
        for axis, wanted in enumerate((samples.batch.keys, matcher.index)):
            outcome = reorder(outcome, wanted, "outcome", "estimates", axis=axis, unrelated="warn")
        if not samples.batch.shape and outcome.index.is_unique and not is_default(outcome.index):
            samples = dataclasses.replace(samples, batch=Batch((len(outcome),), outcome.index))
    values, m = as_floats(outcome, "outcome"), samples.estimates.shape[-1]
    if values.shape[-1:] != (m,):
        raise ValueError(f"outcome must have the {m} units along its last axis, but its shape is {values.shape}")
    return dataclasses.replace(samples, outcome=values)


def _with_matrix(samples: Samples, X: Any, matcher: "Matcher | None") -> Samples:
    if matcher is not None and has_labels(X) and getattr(X, "ndim", 2) == 2:
        design, names = matcher.design(X)
    else:
        design, names = as_floats(X, "X", 2), None
    if design.shape[-2] != (m := samples.estimates.shape[-1]):
        raise ValueError(f"X must have a row for each of the {m} units, but its shape is {design.shape}")
    return dataclasses.replace(samples, design=design, names=names or array_names(design.shape[-1]))


def _arrays(samples: Samples) -> dict[str, np.ndarray]:
    arrays = {"estimates": samples.estimates, "variances": samples.variances, "tau2_by": samples.codes}
    arrays |= {"X": samples.design, "outcome": samples.outcome}
    return {argument: array for argument, array in arrays.items() if array is not None}


def _broadcast(samples: Samples) -> Samples:
    """The batch of all arguments. The keys of the estimates hold only if it is theirs."""
    shape = broadcast_batches({name: a.shape[: -2 if name == "X" else -1] for name, a in _arrays(samples).items()})
    if shape == samples.batch.shape:
        return samples
    if samples.members is None:
        return dataclasses.replace(samples, batch=Batch(shape))
    codes = np.broadcast_to(samples.members.codes, (*shape, samples.estimates.shape[-1]))
    members = Units(codes=per_fit(codes), labels=samples.members.labels)
    return dataclasses.replace(samples, batch=Batch(shape), members=members, sizes=np.ravel((codes >= 0).sum(axis=-1)))


def _refuse_missing(samples: Samples) -> None:
    from .._input.frames import refuse_missing

    for argument, array in _arrays(samples).items():
        absent = array < 0 if argument == "tau2_by" else np.isnan(array)
        if samples.members is not None:
            real = samples.members.codes >= 0
            absent = absent & (real[..., np.newaxis] if argument == "X" else real)
        refuse_missing(absent, argument)


def _grouped(samples: Samples, source: "Matched", by: By) -> tuple[Samples, "Matched"]:
    """A fit per key, filled out with absent units."""
    from ._pooling_matching import Matched, take_units

    if samples.batch.shape or source.rows is not None:
        shape = samples.batch.shape or samples.estimates.shape
        raise ValueError(f"with by, estimates must have one value per row of data, not the batch shape {shape}")
    groups = source.frame.groups(by)
    sizes, rows = np.diff(groups.offsets), _padded_rows(groups)
    fields: dict[str, Any] = {
        name: take_units(array, rows)
        for name in ("estimates", "variances", "codes", "design", "outcome")
        if (array := getattr(samples, name)) is not None
    }
    if (labels := samples.labels) is not None:
        assert groups.batch.keys is not None
        keyed = [name for name in labels.names if name is not None and name in groups.batch.keys.names]
        labels = labels.droplevel(keyed) if len(keyed) < labels.nlevels else None
        fields["members"] = None if labels is None else Units(codes=per_fit(rows), labels=labels)
    samples = dataclasses.replace(samples, batch=groups.batch, sizes=sizes, labels=None, **fields)
    return samples, Matched(source.frame, rows)


def _padded_rows(groups: "Groups") -> Indices:
    sizes = np.diff(groups.offsets)
    longest = int(sizes.max(initial=0))
    check_limit(len(sizes) * longest, MAX_PADDED_UNITS, "by", "units, with each fit padded to the largest")
    rows = np.full((len(sizes), longest), -1)
    rows[np.arange(longest) < sizes[:, np.newaxis]] = np.arange(sizes.sum()) if groups.order is None else groups.order
    return rows


def _with_formula(samples: Samples, text: str, source: "Matched", runner: Runner) -> Samples:
    from .._input.formula.census import FitRows, take_census
    from .._input.formula.design import build_design
    from .._input.formula.variables import Panel

    frame, batch, m = source.frame, samples.batch, samples.estimates.shape[-1]
    present = _present(samples, (*batch.shape, m))
    rows = None if source.rows is None else np.broadcast_to(source.rows, present.shape)
    absent = np.ones(frame.n_rows, bool)
    absent[present.reshape(batch.size, m).any(axis=0) if rows is None else rows[present]] = False
    by = () if batch.keys is None else tuple(batch.keys.names)
    panel = Panel(tuple(name for name in by if rows is not None and frame.holds(name)))
    try:
        design = build_design(text, frame, response=False, absent=absent if absent.any() else None, panel=panel)
    except (TypeError, ValueError) as error:  # these speak of an argument called formula
        advice = "" if frame.columns else "; give data, with a row per unit"
        raise (TypeError if isinstance(error, TypeError) else ValueError)(f"X: {error}{advice}") from None

    starts, sizes = m * np.arange(batch.size), np.full(batch.size, m)
    order = None if rows is None else np.maximum(rows, 0).ravel()
    fit_rows = FitRows(order, starts * (rows is not None), sizes, np.where(present, 0.0, np.nan).ravel(), starts)
    return dataclasses.replace(
        samples,
        design=source.on_units(design.X),
        offset=None if design.offset is None else source.on_units(design.offset),
        names=design.terms.names,
        formula=Formula(design, take_census(design, fit_rows, design.offset, runner), by),
    )


def _present(samples: Samples, shape: Shape) -> Flags:
    present = ~(np.isnan(samples.estimates) | np.isnan(samples.variances))
    if samples.outcome is not None:
        present = present & ~np.isnan(samples.outcome)
    return np.broadcast_to(present if samples.codes is None else present & (samples.codes >= 0), shape)
