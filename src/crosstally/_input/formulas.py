"""Formulas, through formulaic. A formula is code: formulaic evaluates what stands in it."""

import functools
import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from .._core.checks import check_limit
from .._core.partition import PARTITION
from .._core.types import Flags, Floats
from .frames import Frame, describe, refuse_missing
from .labels import Labels, as_labels, batch_labels, find_labels

#: Columns of a design matrix. It stops an id or a date that stands in a formula by mistake.
MAX_COLUMNS = 5_000

_NUMBER = re.compile(r"\s*[-+\u2212$\u20ac\u00a3]?\s*[.,]?\d[\d.,' \u00a0]*([eE][-+]?\d+)?\s*%?\s*")


@dataclass(frozen=True)
class Terms:
    """How to make a fit's design from new data."""

    names: tuple[str, ...]
    #: The column behind each term, None for the intercept, where every term is one plain number.
    plain: tuple[str | None, ...] | None
    #: Otherwise formulaic's specification, with the columns that it reads and the levels of the labels among them.
    spec: Any = None
    levels: tuple[tuple[str, pd.Index | None], ...] = ()
    #: The left side, as text.
    response: str | None = None

    def matrix(self, frame: Frame) -> Floats:
        """The design, with NaN in rows that lack a value."""
        if self.plain is not None:
            return _plain_matrix(self.plain, frame)
        columns = {name: _new_column(frame, name, levels) for name, levels in self.levels}
        used, complete = _complete_rows(columns, np.ones(frame.n_rows, bool))
        if not complete.any():
            return np.full((frame.n_rows, len(self.names)), np.nan)
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            return _all_rows(_evaluate(self.spec, used), complete)


@dataclass(frozen=True)
class Design:
    """A formula on all rows of a frame, in their order. A row that lacks a value holds NaN."""

    y: Floats | None
    X: Floats
    terms: Terms


def build_design(
    formula: str, frame: Frame, *, response: bool = True, usable: Callable[[], Flags] | None = None
) -> Design:
    """Evaluate `formula`, which has a left side only if `response`.

    `usable` gives the rows that the call keeps on other grounds. Levels and stateful transforms such as
    ``center`` are taken from the rows kept, over the whole frame.
    """
    left, right = _parse(formula, tuple(frame.columns) if "." in formula else ())
    if (left is not None) != response:
        raise ValueError(f"formula must {'' if response else 'not '}have a response before '~': {formula!r}")
    y, title = None, None if left is None else str(left)
    if left is not None and len(left) == 1 and (lookups := _lookups(left)) and lookups[0] is not None:
        y, left = frame.numbers(lookups[0], "formula"), None

    plain = _lookups(right)
    if left is None and plain is not None and all(_is_number(frame, name) for name in plain if name is not None):
        names = tuple("Intercept" if name is None else name for name in plain)
        return Design(y, _plain_matrix(plain, frame), Terms(names, plain, response=title))

    keep = np.ones(frame.n_rows, bool) if usable is None else usable()
    if y is not None:
        keep = keep & ~np.isnan(y)
    inputs = _variables(right, frame)
    factors = [factor for side in (right, left or ()) for term in side for factor in term.factors]
    declared: dict[str, list[bool]] = {}
    for factor in factors:
        for name in _reads(factor, frame):
            declared.setdefault(name, []).append(_declares_labels(factor, name))
    columns = {
        name: _column(frame, name, labels_only=all(marks), declared=any(marks)) for name, marks in declared.items()
    }
    used, complete = _complete_rows(columns, keep)
    labelled = [name for name in used if isinstance(used[name].dtype, pd.CategoricalDtype)]
    for name in labelled:
        used[name] = _levels_in_use(used[name])
    _check_width(right, used, frame)

    if left is not None:
        outcome = _evaluate(left, used)
        if PARTITION.get() is not None:
            _refuse_learning(outcome.model_spec, labelled)
        outcome = _all_rows(outcome, complete)
        if outcome.shape[1] != 1:
            raise ValueError(f"the response of formula must be one column of numbers: {formula!r}")
        y = outcome[:, 0]
    matrix = _evaluate(right, used)
    if PARTITION.get() is not None:
        _refuse_learning(matrix.model_spec, labelled)
    design = _all_rows(matrix, complete)
    if frame.refuse_missing:
        refuse_missing(np.isnan(design).any(axis=1) | np.isnan(0 if y is None else y), "formula")
    levels = tuple((name, used[name].cat.categories if name in labelled else None) for name in inputs)
    return Design(y, design, Terms(tuple(matrix.model_spec.column_names), None, matrix.model_spec, levels, title))


@functools.lru_cache(maxsize=128)
def _parse(formula: str, columns: tuple[Any, ...]) -> tuple[Any, Any]:
    try:
        context = {"__formulaic_variables_available__": [name for name in columns if isinstance(name, str)]}
        parsed = formulaic.Formula(formula, _context=context)
    except (FormulaicError, SyntaxError) as error:
        raise ValueError(f"formula cannot be read: {error}") from None
    left, right = (parsed.lhs, parsed.rhs) if hasattr(parsed, "lhs") else (None, parsed)
    if not all(isinstance(side, formulaic.SimpleFormula | None) for side in (left, right)):
        raise ValueError(f"formula must have one part on each side of '~': {formula!r}")
    return left, right


def _lookups(side: Any) -> tuple[str | None, ...] | None:
    """The column behind each term, if each is a bare column or the intercept."""
    names: list[str | None] = []
    for term in side:
        factor, *others = term.factors
        if others or not (factor.eval_method.value == "lookup" or factor.expr == "1"):
            return None
        names.append(factor.expr if factor.eval_method.value == "lookup" else None)
    return tuple(names)


def _variables(side: Any, frame: Frame) -> list[str]:
    """The columns that some terms read."""
    return list(dict.fromkeys(name for term in side for factor in term.factors for name in _reads(factor, frame)))


def _reads(factor: Any, frame: Frame) -> list[str]:
    if factor.eval_method.value != "python":
        return [factor.expr] if factor.eval_method.value == "lookup" else []
    token = r"`([^`]+)`|Q\(\s*(['\"])(.+?)\2\s*\)|(['\"]).*?\4|(?<![\w.])([^\W\d][\w.]*)(?![\w.]|\s*(?:\(|=[^=]))"
    names = []
    for match in re.finditer(token, factor.expr):
        if match[1] or match[3]:
            names.append(match[1] or match[3])
        elif match[5]:
            names += [name for name in (match[5], match[5].split(".")[0]) if name in frame.columns][:1]
    # In `x.abs()` the column stands before a call.
    return names + [name for name in re.findall(r"(?<![\w.`])(\w+)\.\w+\(", factor.expr) if name in frame.columns]


def _is_number(frame: Frame, name: str) -> bool:
    column = frame.series(name, "formula")
    if column.dtype.kind in "biuf":
        return True
    kinds = ("boolean", "integer", "floating", "mixed-integer-float", "decimal")
    return not isinstance(column.dtype, pd.CategoricalDtype) and pd.api.types.infer_dtype(column) in kinds


def _plain_matrix(plain: tuple[str | None, ...], frame: Frame) -> Floats:
    matrix = np.empty((frame.n_rows, len(plain)))
    for j, name in enumerate(plain):
        matrix[:, j] = 1 if name is None else frame.numbers(name, "formula")
    return matrix


def _declares_labels(factor: Any, name: str) -> bool:
    """Whether the factor is C(name), with or without a coding."""
    pattern = rf"C\(\s*(Q\(\s*)?[`'\"]?{re.escape(name)}[`'\"]?\s*\)?\s*(,.*)?\)"
    return re.fullmatch(pattern, factor.expr) is not None


def _column(frame: Frame, name: str, *, labels_only: bool, declared: bool) -> pd.Series:
    """A column as formulaic should see it: numbers, or a categorical."""
    if not labels_only and _is_number(frame, name):
        # Whole numbers stay so under C(), for a name such as C(dose)[T.2].
        whole = declared and frame.series(name, "formula").dtype.kind in "iu"
        return _number_column(frame, name).astype("Int64") if whole else _number_column(frame, name)
    labels = frame.labels(name, "formula")
    if not (labels.categorical or declared):
        sample = [text for text in labels.levels[:: len(labels.levels) // 200 + 1] if isinstance(text, str)]
        numeric = [text for text in sample if _NUMBER.fullmatch(text)]
        if 2 * len(numeric) > len(sample):
            raise TypeError(
                f"{describe(name, 'formula')} holds numbers stored as text, such as {numeric[0]!r}; "
                f"convert them, or write C({name}) if they are labels"
            )
    return pd.Series(pd.Categorical.from_codes(labels.codes, labels.levels, ordered=labels.categorical))


def _number_column(frame: Frame, name: str) -> pd.Series:
    """Doubles, in which no product overflows; Booleans stay so, for terms such as I(a & b)."""
    values = pd.Series(frame.numbers(name, "formula"))
    return values.astype("boolean") if pd.api.types.infer_dtype(frame.series(name, "formula")) == "boolean" else values


def _levels_in_use(column: pd.Series) -> pd.Categorical:
    """`ordered` comes in true for a user's categorical, whose order is kept."""
    coded = Labels(column.cat.codes.to_numpy(np.int64), column.cat.categories, categorical=True)
    labels = batch_labels(
        coded if column.cat.ordered else Labels(coded.without_unused().codes, coded.without_unused().levels),
        keep_unused=False,
    )
    # formulaic needs a level, also where no row is left to fit.
    levels = labels.levels if len(labels.levels) else coded.levels if len(coded.levels) else pd.Index([""])
    return pd.Categorical.from_codes(labels.codes, levels)


def _refuse_learning(spec: Any, labelled: list[str]) -> None:
    """A part of a batch cannot evaluate a term that depends on the whole."""
    learnt = list(spec.transform_state)
    for factor in spec.factor_contrasts:
        if not any(factor.expr == name or _declares_labels(factor, name) for name in labelled):
            learnt.append(factor.expr)
    if learnt:
        raise ValueError(f"the term {learnt[0]} of formula depends on all partitions; compute it as a column first")


def _new_column(frame: Frame, name: str, levels: pd.Index | None) -> pd.Series:
    if levels is None:
        return _number_column(frame, name)
    labels = as_labels(frame.series(name, "formula"), describe(name, "formula")).without_unused()
    positions = find_labels(levels, labels.levels)
    if (positions < 0).any():
        unseen = labels.levels[positions < 0].tolist()[0]
        raise ValueError(f"{describe(name, 'formula')} holds {unseen!r}, a label that the fit did not see")
    return pd.Series(pd.Categorical.from_codes(np.append(positions, -1)[labels.codes], levels))


def _complete_rows(columns: dict[str, pd.Series], keep: Flags) -> tuple[pd.DataFrame, Flags]:
    used = pd.DataFrame(columns, index=pd.RangeIndex(len(keep)))
    complete = keep & used.notna().all(axis=1).to_numpy(bool)
    used = used[complete].reset_index(drop=True)
    masked = {name: dtype.numpy_dtype for name, dtype in used.dtypes.items() if hasattr(dtype, "numpy_dtype")}
    return used.astype(masked), complete


def _check_width(side: Any, used: pd.DataFrame, frame: Frame) -> None:
    """Refuse a design that is too wide before it is made. The count is an upper bound."""
    width = 0
    for term in side:
        count = 1
        for factor in term.factors:
            for name in _reads(factor, frame)[:1]:
                bare = factor.eval_method.value == "lookup" and isinstance(used[name].dtype, pd.CategoricalDtype)
                if bare or _declares_labels(factor, name):
                    count *= max(used[name].nunique(), 1)
        width += count
    check_limit(width, MAX_COLUMNS, "formula", "columns")


def _evaluate(spec: Any, used: pd.DataFrame) -> Any:
    # A transform that has no value in some row, as log(-1), leaves NaN there, and the row is dropped.
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(used, context={}, output="numpy", na_action="ignore")
    except (FormulaicError, formulaic.errors.DataMismatchWarning) as error:
        raise ValueError(f"formula cannot be evaluated: {error}") from None


def _all_rows(matrix: Any, complete: Flags) -> Floats:
    values = np.asarray(matrix, dtype=np.float64)
    if not values.shape[1]:
        return np.empty((len(complete), 0))
    if complete.all():
        return np.ascontiguousarray(values)
    full = np.full((len(complete), values.shape[1]), np.nan)
    full[complete] = values
    return full
