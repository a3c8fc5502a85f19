"""The fixed and random parts of a multilevel model, checked and laid out for the kernel."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core.checks import check_choice, check_integer, check_limit
from .._core.types import Floats, Indices, Shape
from .._inference.hypotheses import Restriction, read_constraints
from .._input.arrays import array_names, as_floats, broadcast_batches, flatten_batch

STRUCTURES = ("unstructured", "diagonal", "scalar", "compound")

MAX_COEFFICIENTS = 500
MAX_RANDOM_COLUMNS = 200
#: Parameters of omega. An unstructured omega reaches this at 32 random columns.
MAX_VARIANCES = 528


@dataclass(frozen=True)
class Structure:
    """Everything in a model but its data."""

    #: ``(n_designs, 1 or m, s, t)``, and the batch shape that its first axis stands for.
    design: Floats
    design_batch: Shape
    #: ``(n_sets, m, n_covariates)``, likewise.
    covariates: Floats
    covariates_batch: Shape
    #: Per coefficient, its design column, and its covariate or -1.
    terms: Indices
    names: tuple[str, ...]
    restriction: Restriction | None
    random: Indices
    #: ``(n_variances, k, k)``; None if omega is unstructured.
    matrices: Floats | None

    @property
    def n_free(self) -> int:
        return len(self.names) if self.restriction is None else self.restriction.basis.shape[1]

    @property
    def n_variances(self) -> int:
        k = len(self.random)
        return k * (k + 1) // 2 if self.matrices is None else len(self.matrices)


def read_structure(
    m: int, s: int, design: Any, covariates: Any, random: Any, covariance: Any, constraints: Any
) -> Structure:
    """Check a model for `m` units of `s` rows."""
    matrix = _read_design(design, m, s)
    t = matrix.shape[-1]
    values, terms = _read_covariates(covariates, m, t)
    names = array_names(len(terms))
    columns = _read_random(random, t)
    return Structure(
        design=flatten_batch(matrix, 3),
        design_batch=matrix.shape[:-3],
        covariates=flatten_batch(values, 2),
        covariates_batch=values.shape[:-2],
        terms=terms,
        names=names,
        restriction=read_constraints(constraints, names),
        random=columns,
        matrices=_read_covariance(covariance, len(columns)),
    )


def _read_design(design: Any, m: int, s: int) -> Floats:
    if design is None:
        check_limit(s, MAX_COEFFICIENTS, "design=None, the identity,", "coefficients")
        return np.eye(s)[np.newaxis]
    matrix = as_floats(design, "design", 2)
    if matrix.shape[-2] != s or not matrix.shape[-1] or (matrix.ndim > 2 and matrix.shape[-3] not in (1, m)):
        raise ValueError(f"design must have the shape ({s}, t) or (..., {m}, {s}, t), not {matrix.shape}")
    check_limit(matrix.shape[-1], MAX_COEFFICIENTS, "design", "coefficients")
    if matrix.ndim == 2 and not np.isfinite(matrix).all():
        raise ValueError("design must be finite")
    return matrix if matrix.ndim > 2 else matrix[np.newaxis]


def _read_covariates(covariates: Any, m: int, t: int) -> tuple[Floats, Indices]:
    """All covariates side by side, ``(..., m, n_covariates)``, and the terms."""
    if not (covariates is None or isinstance(covariates, Mapping)):
        raise TypeError(f"covariates must map design columns to arrays, not be a {type(covariates).__name__}")
    arrays = {}
    for column, given in (covariates or {}).items():
        where = f"covariates[{column!r}]"
        array = as_floats(given, where, 1)
        array = array[:, np.newaxis] if array.ndim == 1 else array
        if array.shape[-2] != m:
            raise ValueError(f"{where} must have a row per unit, ({m}, q) or (..., {m}, q), not {np.shape(given)}")
        arrays[check_integer(column, "a key of covariates", 0, t - 1)] = array
    check_limit(t + sum(array.shape[-1] for array in arrays.values()), MAX_COEFFICIENTS, "covariates", "coefficients")

    terms, used = [], 0
    for column in range(t):
        n = arrays[column].shape[-1] if column in arrays else 0
        terms += [(column, -1), *((column, used + i) for i in range(n))]
        used += n
    values = np.empty((m, 0))
    if arrays:
        batch = broadcast_batches({f"covariates[{column}]": array.shape[:-2] for column, array in arrays.items()})
        parts = [np.broadcast_to(arrays[column], batch + arrays[column].shape[-2:]) for column in sorted(arrays)]
        values = np.concatenate(parts, axis=-1, out=np.empty((*batch, m, used)))
    return values, np.array(terms, np.int64)


def _read_random(random: Any, t: int) -> Indices:
    if random is None:
        random = range(t)
    if isinstance(random, str) or not np.iterable(random):
        raise TypeError(f"random must be a list of design columns, not {random!r}")
    columns = [check_integer(column, "a column in random", 0, t - 1) for column in random]
    if len(set(columns)) < len(columns):
        raise ValueError(f"random lists a column twice: {columns}")
    check_limit(len(columns), MAX_RANDOM_COLUMNS, "random", "random columns")
    return np.array(columns, np.int64)


def _read_covariance(covariance: Any, k: int) -> Floats | None:
    """The matrices whose variances make up omega, unless it is unstructured."""
    if not isinstance(covariance, str):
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
