"""The fixed and random parts of a multilevel model, checked and laid out for the kernel."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._core.checks import check_choice, check_integer, check_limit
from .._core.status import warn
from .._core.types import Flags, Floats, FrameLike, Indices, Shape
from .._inference.hypotheses import Restriction, read_constraints
from .._input.arrays import as_floats, broadcast_batches, flatten_batch, has_labels
from ._layout import Layout

STRUCTURES = ("unstructured", "diagonal", "scalar", "compound")

MAX_COEFFICIENTS = 500
MAX_RANDOM_COLUMNS = 200
#: Parameters of omega. An unstructured omega reaches this at 32 random columns.
MAX_VARIANCES = 528

_INTERCEPTS = ("intercept", "(intercept)", "const")
_NO_PART = 1e-10  # of an orthonormal basis

#: Each design column, by its position or its name, with the units' covariates for it.
CovariatesLike: TypeAlias = Mapping[Any, ArrayLike | FrameLike]
CovarianceLike: TypeAlias = Literal["unstructured", "diagonal", "scalar", "compound"] | Sequence[ArrayLike]


@dataclass(frozen=True)
class Structure:
    """Everything in a model but its data."""

    layout: Layout
    #: ``(n_designs, 1 or m, s, t)``, and the batch shape that its first axis stands for.
    design: Floats
    design_batch: Shape
    #: Of each design column: its name, or else its position.
    column_labels: tuple[str | int, ...]
    #: ``(n_sets, m, n_covariates)``, likewise.
    covariates: Floats
    covariates_batch: Shape
    #: The rows for which a frame has no value, ``(n_samples, m, s)``; None if there are none.
    lacking: Flags | None
    #: Per coefficient, its design column, and its covariate or -1.
    terms: Indices
    names: tuple[str, ...]
    restriction: Restriction | None
    random: Indices
    #: One of `STRUCTURES`, or "listed".
    covariance: str
    #: ``(n_variances, k, k)``; None if omega is unstructured.
    matrices: Floats | None

    def common_design(self) -> Floats | None:
        """A copy of the design, if all fits and units have the same and there are no covariates."""
        plain = self.design.shape[:2] == (1, 1) and len(self.terms) == self.design.shape[-1]
        return self.design[0, 0].copy() if plain else None

    @property
    def n_free(self) -> int:
        return len(self.names) if self.restriction is None else self.restriction.n_free

    @property
    def n_variances(self) -> int:
        k = len(self.random)
        return k * (k + 1) // 2 if self.matrices is None else len(self.matrices)

    def count_free(self, among: Flags) -> int:
        """In how many directions the constraints let these coefficients move."""
        if self.restriction is None:
            return int(np.count_nonzero(among))
        return int(np.linalg.matrix_rank(self.restriction.basis[among], _NO_PART)) if self.n_free else 0


class Columns(NamedTuple):
    """A design, or the covariates of one of its columns."""

    values: Floats
    names: tuple[str, ...] | None = None
    #: They come from a frame, where NaN is a missing value and no fault.
    from_frame: bool = False


def read_structure(
    layout: Layout, design: Any, covariates: Any, random: Any, covariance: Any, constraints: Any
) -> Structure:
    matrix = _read_design(design, layout)
    t = matrix.values.shape[-1]
    # The identity's columns are a unit's rows, and answer to their labels.
    known = layout.rows.tolist() if design is None and layout.rows is not None and layout.width == 1 else matrix.names
    known = [name if isinstance(name, str) else None for name in known or [None] * t]
    layout, parts = _read_covariates(covariates, layout, known)
    check_limit(
        t + sum(part.values.shape[-1] for part in parts.values()), MAX_COEFFICIENTS, "covariates", "coefficients"
    )
    values, terms = _join_covariates(parts, layout.m, t)
    names, columns = _name_coefficients(matrix.names, parts, t), _read_random(random, known)
    return Structure(
        layout=layout,
        design=flatten_batch(matrix.values, 3),
        design_batch=matrix.values.shape[:-3],
        column_labels=tuple(j if name is None else name for j, name in enumerate(known)),
        covariates=flatten_batch(values, 2),
        covariates_batch=values.shape[:-2],
        lacking=_lacking_rows(matrix, parts, layout),
        terms=terms,
        names=names,
        restriction=read_constraints(constraints, names),
        random=columns,
        covariance=covariance if isinstance(covariance, str) else "listed",
        matrices=_read_covariance(covariance, [known[j] for j in columns]),
    )


def _read_design(design: Any, layout: Layout) -> Columns:
    m, s, names, labelled = layout.m, layout.s, None, has_labels(design)
    if design is None:
        check_limit(s, MAX_COEFFICIENTS, "design=None, the identity,", "coefficients")
        return Columns(np.eye(s)[np.newaxis])
    if labelled:
        from ._frames import read_design

        design, names = read_design(design, layout)
    _warn_of_listed_frames(design, layout, "design")
    matrix = as_floats(design, "design", 2)
    if matrix.shape[-2] != s or not matrix.shape[-1] or (matrix.ndim > 2 and matrix.shape[-3] not in (1, m)):
        raise ValueError(f"design must have the shape ({s}, t) or (..., {m}, {s}, t), not {matrix.shape}")
    check_limit(matrix.shape[-1], MAX_COEFFICIENTS, "design", "coefficients")
    if matrix.ndim == 2 and not np.isfinite(matrix).all():
        raise ValueError("design must be finite")
    return Columns(matrix if matrix.ndim > 2 else matrix[np.newaxis], names, labelled)


def _read_covariates(covariates: Any, layout: Layout, known: list[str | None]) -> tuple[Layout, dict[int, Columns]]:
    """The covariates by design column, and the layout with any labels that they lend to its units."""
    if not (covariates is None or isinstance(covariates, Mapping)):
        raise TypeError(
            "covariates must map design columns to their covariates, as in {1: frame}, "
            f"not be a {type(covariates).__name__}"
        )
    parts, m = {}, layout.m
    for key, given in (covariates or {}).items():
        column, where = _find_column(key, known, "a key of covariates"), f"covariates[{key!r}]"
        if column in parts:
            raise ValueError(f"covariates names column {column} of the design twice")
        if has_labels(given):
            from ._frames import lend_units, match_units

            layout = lend_units(given, layout)
            found = match_units(given, layout, where)
            part = Columns(found.values, found.names, from_frame=True)
        else:
            part = Columns(_read_covariate_array(given, layout, where))
        if part.values.shape[-2] != m:
            raise ValueError(f"{where} must have a row per unit, ({m}, q) or (..., {m}, q), not {part.values.shape}")
        parts[column] = part
    return layout, parts


def _read_covariate_array(given: Any, layout: Layout, where: str) -> Floats:
    _warn_of_listed_frames(given, layout, where)
    array = as_floats(given, where, 1)
    array = array[:, np.newaxis] if array.ndim == 1 else array
    if array.ndim > 2 or layout.units is None:
        return array
    from ._frames import spread_by_label

    return spread_by_label(array, layout, where)


def _warn_of_listed_frames(given: Any, layout: Layout, argument: str) -> None:
    if layout.units is not None and isinstance(given, list | tuple) and has_labels(*given[:1]):
        warn(
            f"{argument} is a list of frames, which is matched to {layout.argument} by position; "
            "give one frame that holds the units' labels"
        )


def _join_covariates(parts: dict[int, Columns], m: int, t: int) -> tuple[Floats, Indices]:
    """All covariates side by side, ``(..., m, n_covariates)``, and the terms."""
    terms, used = [], 0
    for column in range(t):
        n = parts[column].values.shape[-1] if column in parts else 0
        terms += [(column, -1), *((column, used + i) for i in range(n))]
        used += n
    values = np.empty((m, 0))
    if parts:
        arrays = {column: parts[column].values for column in sorted(parts)}
        batch = broadcast_batches({f"covariates[{column}]": array.shape[:-2] for column, array in arrays.items()})
        spread = [np.broadcast_to(array, batch + array.shape[-2:]) for array in arrays.values()]
        values = np.concatenate(spread, axis=-1, out=np.empty((*batch, m, used)))
    return values, np.array(terms, np.int64)


def _name_coefficients(columns: tuple[str, ...] | None, parts: dict[int, Columns], t: int) -> tuple[str, ...]:
    """A covariate follows its column's name, as in ``arm:age``. What has no name is called x and its place."""
    uses = Counter(name for part in parts.values() for name in part.names or ())
    names: list[str] = []
    for j in range(t):
        column = f"x{len(names)}" if columns is None else columns[j]
        names.append(column)
        part = parts.get(j, Columns(np.empty(0)))
        for i in range(part.values.shape[-1]):
            if part.names is None:
                names.append(f"x{len(names)}")
            else:
                own = part.names[i]
                alone = uses[own] == 1 if columns is None else column.lower() in _INTERCEPTS
                names.append(own if alone else f"{column}:{own}")
    return tuple(names if len(set(names)) == len(names) else (f"x{j}" for j in range(len(names))))


def _lacking_rows(design: Columns, parts: dict[int, Columns], layout: Layout) -> Flags | None:
    gaps = [np.isnan(part.values).any(axis=-1, keepdims=True) for part in parts.values() if part.from_frame]
    gaps += [np.isnan(design.values).any(axis=-1)] if design.from_frame else []
    if not any(gap.any() for gap in gaps):
        return None
    lacking = np.zeros((*layout.batch.shape, layout.m, layout.s), bool)
    for gap in gaps:
        lacking |= gap
    return flatten_batch(lacking, 2)


def _find_column(column: Any, known: list[str | None], what: str) -> int:
    if not isinstance(column, str):
        return check_integer(column, what, 0, len(known) - 1)
    if column not in known:
        named = [name for name in known if name is not None]
        choices = f"its columns are {named}" if named else "they have no names, so give a position"
        raise ValueError(f"{what} is {column!r}, which is not a column of the design; {choices}")
    return known.index(column)


def _read_random(random: Any, known: list[str | None]) -> Indices:
    if random is None:
        random = range(len(known))
    elif isinstance(random, str) and random in known:
        random = [random]
    if isinstance(random, str) or not np.iterable(random):
        raise TypeError(f"random must be a list of design columns, not {random!r}")
    columns = [_find_column(column, known, "a column in random") for column in random]
    if len(set(columns)) < len(columns):
        raise ValueError(f"random lists a column twice: {columns}")
    check_limit(len(columns), MAX_RANDOM_COLUMNS, "random", "random columns")
    return np.array(columns, np.int64)


def _read_covariance(covariance: Any, names: list[str | None]) -> Floats | None:
    """The matrices whose variances make up omega, unless it is unstructured."""
    k = len(names)
    if not isinstance(covariance, str):
        if isinstance(covariance, list | tuple) and has_labels(*covariance):
            from ._frames import order_matrix

            covariance = [order_matrix(own, names, f"matrix {i} of covariance") for i, own in enumerate(covariance)]
        return _read_matrices(covariance, k)
    if check_choice(covariance, "covariance", STRUCTURES) == "unstructured" or not k:
        check_limit(k * (k + 1) // 2, MAX_VARIANCES, "covariance", "parameters of omega")
        return None if covariance == "unstructured" else np.empty((0, k, k))
    identity = np.eye(k)
    if covariance == "diagonal":
        return identity[:, :, np.newaxis] * identity
    return np.array([identity] if covariance == "scalar" else [np.ones((k, k)), identity])


def _read_matrices(covariance: Any, k: int) -> Floats:
    matrices = as_floats(covariance, "covariance")
    if matrices.ndim != 3 or matrices.shape[1:] != (k, k) or not matrices.size:
        raise ValueError(
            f"covariance must be one of {STRUCTURES} or a list of {k} x {k} matrices, one row per random column, "
            f"but its shape is {matrices.shape}"
        )
    check_limit(len(matrices), MAX_VARIANCES, "covariance", "parameters of omega")
    for i, matrix in enumerate(matrices):
        if not _is_semidefinite(matrix):
            raise ValueError(f"matrix {i} of covariance must be symmetric, positive semi-definite and not zero")
    return (matrices + matrices.swapaxes(1, 2)) / 2


def _is_semidefinite(matrix: Floats) -> bool:
    used = np.diagonal(matrix) > 0
    if not (np.isfinite(matrix).all() and used.any()) or matrix[~used].any() or matrix[:, ~used].any():
        return False
    root = np.sqrt(np.diagonal(matrix)[used])
    scaled = matrix[np.ix_(used, used)] / root / root[:, np.newaxis]
    return bool(np.abs(scaled - scaled.T).max() <= 1e-12 and np.linalg.eigvalsh(scaled)[0] >= -1e-13 * len(root))
