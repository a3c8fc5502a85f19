"""The rows of a regression, from ``(formula, data)`` or from ``(y, X)``, in one layout for kernels."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.batch import Batch
from .._core.checks import check_choice
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import By, Codes, Flags, Floats, Indices, Missing, Shape
from .alignment import column_names, is_default, pair_rows
from .arrays import array_names, as_floats, batch_positions, broadcast_batches, flatten_batch
from .causes import explain_rows
from .frames import Frame, column_list, describe, is_frame, refuse_missing
from .groups import Groups, combine_labels
from .labels import ONE_THREAD, Labels, as_labels
from .levels import CrossedLevels, Levels
from .responses import Responses, named_responses, read_responses
from .times import order_times

if TYPE_CHECKING:
    from .formula.absent import Aliasing
    from .formula.census import Census
    from .formula.design import Design
    from .formula.fitted import FittedFormula
    from .formula.parsing import Formula
    from .formula.terms import Terms


@dataclass(frozen=True)
class Column:
    """Fit k has the rows of `values` from ``starts[k]`` on. Fits that share a column have equal starts.

    A missing value is NaN, or code -1 among labels. `values` may be the caller's memory: never write to it.
    Within a fit, codes rise with their labels; but one label may have another code in each fit.
    """

    values: np.ndarray
    starts: Indices
    levels: Levels | None = None


@dataclass(frozen=True)
class Source:
    """The frame behind some observations."""

    design: "Design"
    census: "Census | None"
    by: tuple[Hashable, ...]
    offset: Hashable | None
    #: How to name each argument in a message.
    titles: Mapping[str, str]


@dataclass(frozen=True)
class Observations:
    """Every input row, incomplete ones too: a kernel drops and counts those."""

    batch: Batch
    sizes: Indices  # rows per fit
    y: Column
    X: Column  # values are (rows, p)
    names: tuple[str, ...]
    numbers: dict[str, Column]
    labels: dict[str, Column]
    #: The length of the frame, or of one array fit.
    n_rows: int
    #: The frame's row behind each row of `X`; None if they are in the same order.
    order: Indices | None = None
    #: The batch shape of ``responses=``. With keys too, the fits run key by key, and response by response within each.
    responses: Shape | None = None
    source: Source | None = None

    @property
    def terms(self) -> "Terms | None":
        return None if self.source is None else self.source.design.terms

    def aliasing(self, basis: Floats | None, runner: Runner) -> "Aliasing | None":
        """What the fits cannot estimate for lack of a level; None if nothing. `basis` is that of the constraints."""
        if self.source is None or self.source.census is None:
            return None
        from .formula.absent import find_aliasing

        return find_aliasing(self.source.design, self.source.census, basis, runner)

    def fitted_formula(self, status: Codes) -> "FittedFormula | None":
        """For the result. Call it once: it takes over the census."""
        if self.source is None:
            return None
        from .formula.fitted import keep_formula

        source = self.source
        return keep_formula(self.batch, status, source.design.terms, source.census, source.by, source.offset)

    def explain(
        self, position: int, status: Status, aliasing: "Aliasing | None" = None, basis: Floats | None = None
    ) -> str | None:
        """The column or term behind a failed fit, where its rows show one."""

        def own(column: Column) -> np.ndarray:
            return column.values[column.starts[position] :][: self.sizes[position]]

        titles = {} if self.source is None else self.source.titles
        columns = {"y": self.y, **self.numbers, **self.labels}
        found = {titles.get(argument, argument): own(column) for argument, column in columns.items()}
        weights = [titles.get(name, name) for name in ("weights", "trials") if name in self.numbers]
        used = None if aliasing is None else aliasing.used[position].view(bool)
        return explain_rows(status, found, weights, own(self.X), self.names, used, basis)


def cross_columns(columns: list[Column]) -> Column:
    """The combinations of some columns of labels that have the same starts."""
    if len(columns) == 1:
        return columns[0]
    parts = tuple(column.levels for column in columns if column.levels is not None)
    codes, members = combine_labels([Labels(column.values, part) for column, part in zip(columns, parts, strict=True)])
    return Column(np.ascontiguousarray(codes), columns[0].starts, CrossedLevels(parts, tuple(members)))


def read_observations(
    formula: Any,
    data: Any,
    *,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
    times: Mapping[str, Any] | None = None,
    doubts: list[str] | None = None,
    subject: str | None = None,
    by: By = None,
    responses: Any = None,
    missing: Missing = "drop",
    runner: Runner = ONE_THREAD,
) -> Observations:
    """Read a response, a design and further columns, each given under its argument's name; None is left out.

    Parameters
    ----------
    data
        May be a `Frame` that the caller has opened.
    numbers
        ``offset(...)`` in a formula goes to "offset", and ``cbind`` to "trials". Each is refused unless that name
        is here, if only with None.
    times
        Like `labels`, among which they come out; but text is ordered by its value.
    doubts
        Takes the warnings about that order, for a call that has no use for it yet.
    subject
        The argument among `labels` that has the subjects, for ``lag``. Their time is the argument "time".
    """
    takes = set(numbers)
    numbers, labels, times = (
        {k: v for k, v in given.items() if v is not None} for given in (numbers, labels, times or {})
    )
    if isinstance(formula, str):
        frame = data if isinstance(data, Frame) else Frame(data, missing, runner)
        return _from_frame(formula, frame, numbers, labels, times, doubts, takes, subject, by, responses)
    if is_frame(formula) and isinstance(data, str):
        raise TypeError("formula comes first, and then data")
    for argument, given in {"by": by, "responses": responses}.items():
        if given is not None:
            raise ValueError(f"{argument} needs a formula and a frame; arrays are batched by their leading axes")
    return _from_arrays(formula, data, numbers, labels, times, doubts, missing, runner)


def _from_frame(
    formula: str,
    frame: Frame,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
    times: Mapping[str, Any],
    doubts: list[str] | None,
    takes: set[str],
    subject: str | None,
    by: By,
    responses: Any,
) -> Observations:
    from .formula.census import FitRows, take_census
    from .formula.design import build_design
    from .formula.variables import Panel, absent_rows, either

    parsed = _parse(formula, frame, numbers, takes, subject, responses)
    groups = frame.groups(by)
    many = None if responses is None else read_responses(responses, frame)
    values = {argument: frame.numbers(name, argument) for argument, name in numbers.items()}
    timed = {argument: frame.times(name, argument, doubts) for argument, name in times.items()}
    coded = {argument: frame.labels_within(name, argument, groups) for argument, name in labels.items()}

    absent = either(absent_rows([*values.values(), *timed.values()]), None if many is None else many.absent())
    absent = either(absent, _in_frame_order(absent_rows(coded.values()), groups))
    weightless = None
    for argument in values.keys() & {"weights", "trials"}:  # such rows are left out, and their levels with them
        weightless = either(weightless, None if values[argument].all() else values[argument] == 0)
    panel = Panel(tuple(column_list(by)), labels.get(subject or ""), {**labels, **times}.get("time"))
    design = build_design(
        parsed, frame, response=many is None, absent=absent, weightless=weightless, sorting=groups.sorting, panel=panel
    )
    if design.offset is not None:
        values["offset"] = design.offset + values["offset"] if "offset" in values else design.offset
    if design.trials is not None:
        values["trials"] = design.trials

    batch, starts, sizes = groups.batch, groups.offsets[:-1], groups.offsets[1:] - groups.offsets[:-1]
    if many is None:
        assert design.y is not None
        y, fit_rows = Column(groups.sort(design.y), starts), FitRows(groups.order, starts, sizes)
    else:
        batch, y = _many(many, groups)
        starts, sizes = (array.repeat(len(many.values)) for array in (starts, sizes))
        fit_rows = FitRows(groups.order, starts, sizes, y.values, y.starts)
    census = take_census(design, fit_rows, values.get("offset"), frame.runner)

    titles = {argument: describe(name, argument) for argument, name in {**numbers, **labels, **times}.items()}
    titles["y"] = "the response" + (f" {parsed.title}" if parsed.title else "")
    titles |= {"offset": "the offset"} if parsed.offsets else {}
    return Observations(
        batch,
        sizes,
        y,
        Column(design.X, starts),
        design.terms.names,
        {argument: Column(groups.sort(array), starts) for argument, array in values.items()},
        {argument: Column(found.codes, starts, found.lazy_levels) for argument, found in coded.items()}
        | {argument: Column(groups.sort_codes(found), starts, found.lazy_levels) for argument, found in timed.items()},
        frame.n_rows,
        groups.order,
        None if many is None else many.shape,
        Source(design, census, panel.by, numbers.get("offset"), titles),
    )


def _parse(
    formula: str, frame: Frame, numbers: Mapping[str, Any], takes: set[str], subject: str | None, responses: Any
) -> "Formula":
    """The formula, if the call can take all that it holds."""
    from .formula.parsing import RandomTermError, parse

    try:
        parsed = parse(
            formula, frame, besides=() if responses is None else tuple(named_responses(responses, frame) or ())
        )
    except RandomTermError as error:
        advice = f"give the subjects as {subject}=, or use" if subject else "use"
        raise ValueError(f"{error}; {advice} variance_components for random intercepts") from None
    if responses is not None and parsed.left:
        raise ValueError(f"with responses, formula must have no left side, as in '~ x': {formula!r}")
    if parsed.offsets and "offset" not in takes:
        raise ValueError(f"formula has {parsed.offsets[0].name}, and this model takes no offset")
    if len(parsed.left) == 2 and "trials" not in takes:
        raise ValueError(
            f"formula has {parsed.title}, and this model takes no trials; for many responses use responses="
        )
    if len(parsed.left) == 2 and "trials" in numbers:
        raise ValueError(f"give either trials or {parsed.title} in formula, not both")
    return parsed


def _in_frame_order(absent: Flags | None, groups: Groups) -> Flags | None:
    """Flags on the sorted rows as flags on the frame's, set also where a row has no key."""
    if groups.places is None or (absent is None and not groups.batch.n_unkeyed):
        return absent
    whole = np.ones(groups.n_rows, bool)
    whole[groups.order] = False if absent is None else absent
    return whole


def _many(many: Responses, groups: Groups) -> tuple[Batch, Column]:
    values = many.values if groups.order is None else many.values.take(groups.order, axis=1)
    n_responses, n_rows = values.shape
    y = Column(values.reshape(-1), np.add.outer(groups.offsets[:-1], n_rows * np.arange(n_responses)).ravel())
    if groups.batch.keys is None:
        return Batch(many.shape, many.keys), y
    if len(many.shape) > 1:
        raise ValueError(f"with by, responses must have the shape (fits, rows), not {(*many.shape, groups.n_rows)}")
    if not many.shape:
        return groups.batch, y
    own = pd.RangeIndex(n_responses, name="response") if many.keys is None else many.keys
    outer, inner = groups.batch.keys.repeat(n_responses), own.take(np.tile(np.arange(n_responses), groups.batch.size))
    keys = pd.MultiIndex.from_arrays([side.get_level_values(i) for side in (outer, inner) for i in range(side.nlevels)])
    return Batch((len(keys),), keys, n_unkeyed=groups.batch.n_unkeyed), y


def _from_arrays(
    y: Any,
    X: Any,
    numbers: Mapping[str, Any],
    labels: Mapping[str, Any],
    times: Mapping[str, Any],
    doubts: list[str] | None,
    missing: Missing,
    runner: Runner,
) -> Observations:
    for argument, name in {**numbers, **labels, **times}.items():
        if isinstance(name, str):
            raise TypeError(f"with (y, X) arrays, {argument} must be an array, not the name {name!r}")
    given = pair_rows({"y": y, "X": X, **numbers, **labels, **times}, axes={"X": 0})
    response = as_floats(given["y"], "y", 1)
    n = response.shape[-1]
    design = np.ones((n, 1)) if X is None else as_floats(given["X"], "X", 2)
    if design.shape[-2] != n:
        raise ValueError(f"X must have a row for each of y's {n} values, but its shape is {design.shape}")
    coded = {argument: as_labels(given[argument], argument, runner) for argument in (*labels, *times)}
    coded |= {argument: order_times(coded[argument], argument, doubts) for argument in times}
    arrays: dict[str, np.ndarray] = {"y": response, **{argument: found.codes for argument, found in coded.items()}}
    for argument in numbers:
        array = as_floats(given[argument], argument)
        arrays[argument] = np.full(n, array) if array.ndim == 0 else array
    for argument, array in arrays.items():
        if array.shape[-1:] != (n,):
            raise ValueError(f"{argument} must have y's {n} values along its last axis, but its shape is {array.shape}")
    if check_choice(missing, "missing", ("drop", "raise")) == "raise":
        for argument, array in {**arrays, "X": design}.items():
            refuse_missing(array < 0 if argument in coded else np.isnan(array), argument)
    shape = broadcast_batches({**{name: a.shape[:-1] for name, a in arrays.items()}, "X": design.shape[:-2]})
    keyed = isinstance(y, pd.DataFrame) and shape == y.shape[:1] and y.index.is_unique and not is_default(y.index)
    batch = Batch(shape, y.index if keyed else None)

    def starts(own: Shape) -> Indices:
        return batch_positions(own, batch.shape) * n

    def column(argument: str, levels: Levels | None = None) -> Column:
        return Column(np.ascontiguousarray(arrays[argument]).reshape(-1), starts(arrays[argument].shape[:-1]), levels)

    return Observations(
        batch,
        np.full(batch.size, n, np.int64),
        column("y"),
        Column(flatten_batch(design, 1), starts(design.shape[:-2])),
        column_names(X) or array_names(design.shape[-1]),
        {argument: column(argument) for argument in numbers},
        {argument: column(argument, found.lazy_levels) for argument, found in coded.items()},
        n,
    )
