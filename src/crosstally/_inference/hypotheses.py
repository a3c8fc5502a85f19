"""Linear hypotheses and constraints on coefficients: L coef = b."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from .._core.status import warn
from .._core.types import Floats, Hypothesis
from .._input.arrays import as_floats

_RANK_TOL = 1e-10


@dataclass(frozen=True)
class Restriction:
    """The coefficients that constraints allow: ``origin + basis @ free``.

    A kernel fits the design ``X @ basis`` with the offset ``X @ origin``. The basis is orthonormal,
    and holds an exact unit vector for each coefficient that no constraint names.
    """

    origin: Floats  # (p,)
    basis: Floats  # (p, n_free); n_free may be 0

    @property
    def n_free(self) -> int:
        return self.basis.shape[1]

    def reduce(self, design: Floats) -> tuple[Floats, Floats]:
        """The design of the free coefficients and the offset, for a design ``(..., n, p)``.

        A row with a NaN is NaN throughout, offset included, so it stays missing. Any other row with an
        infinity is infinite throughout, so it stays invalid, where the products would have made it NaN.
        """
        with np.errstate(invalid="ignore", over="ignore"):
            # einsum, unlike BLAS, gives a row the same bits wherever it stands.
            reduced = np.einsum("...j,jk->...k", design, self.basis, order="C")
            offset = np.einsum("...j,j->...", design, self.origin, order="C")
        spoilt = ~np.isfinite(offset)  # even 0 times an infinity is NaN
        if spoilt.any():
            offset[spoilt] = np.where(np.isnan(design[spoilt]).any(axis=-1), np.nan, np.inf)
            reduced[spoilt] = offset[spoilt][:, np.newaxis]
        return reduced, offset

    def expand_coef(self, free: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):  # a failed fit may hold anything
            return self.origin + np.einsum("...k,jk->...j", free, self.basis, order="C")

    def expand_cov(self, free: Floats) -> Floats:
        """For a covariance, or a derivative of one, with any leading axes."""
        half = np.einsum("...kl,jl->...jk", free, self.basis, order="C")
        return np.einsum("ik,...jk->...ij", self.basis, half, order="C")


def read_constraints(constraints: Hypothesis | None, names: Sequence[str]) -> Restriction | None:
    if constraints is None:
        return None
    matrix, values = read_hypothesis(constraints, names, "constraints")
    named = np.flatnonzero(matrix.any(axis=0))
    untouched = np.setdiff1d(np.arange(len(names)), named)
    origin = np.zeros(len(names))
    basis = np.zeros((len(names), len(names) - len(matrix)))
    basis[untouched, np.arange(len(untouched))] = 1
    if len(matrix):
        q, r = np.linalg.qr(matrix[:, named].T, mode="complete")
        origin[named] = q[:, : len(matrix)] @ np.linalg.solve(r[: len(matrix)].T, values)
        basis[named, len(untouched) :] = q[:, len(matrix) :]
        # A coefficient that the constraints fix has a variance of exactly 0.
        basis[np.abs(basis).max(axis=1, initial=0) < 1e-14] = 0
    return Restriction(origin, basis)


def read_hypothesis(hypothesis: Hypothesis, names: Sequence[str], argument: str) -> tuple[Floats, Floats]:
    """L and b, from a matrix, a pair or text. Rows that follow from the others are removed."""
    return _independent_rows(*_read_rows(hypothesis, names, argument), argument)


def read_contrasts(hypothesis: Hypothesis, names: Sequence[str]) -> tuple[Floats, Floats, tuple[str, ...]]:
    """L and b with every row as given, and a name for each: its label in a frame, or else the row written out."""
    matrix, values = _read_rows(hypothesis, names, "hypothesis")
    given = hypothesis[0] if isinstance(hypothesis, tuple | list) and hypothesis else hypothesis
    index = getattr(given, "index", None) if hasattr(given, "columns") else None
    if index is not None and all(isinstance(label, str) for label in index):
        return matrix, values, tuple(index)
    return matrix, values, tuple(_write_out(row, value, names) for row, value in zip(matrix, values, strict=True))


def _read_rows(hypothesis: Any, names: Sequence[str], argument: str) -> tuple[Floats, Floats]:
    if isinstance(hypothesis, list | tuple) and hypothesis and all(isinstance(item, str) for item in hypothesis):
        hypothesis = ", ".join(hypothesis)
    if isinstance(hypothesis, str):
        hypothesis = _parse(hypothesis, names, argument)
    given, target = hypothesis if _is_pair(hypothesis, len(names)) else (hypothesis, 0.0)
    matrix, values = _read_matrix(given, names, argument), as_floats(_in_row_order(target, given), argument)
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise ValueError(f"{argument} must have {len(names)} columns, one per coefficient, not shape {matrix.shape}")
    if values.ndim > 1 or values.size not in (1, len(matrix)):
        raise ValueError(f"{argument} has {len(matrix)} rows, but its right-hand side has shape {values.shape}")
    if not (np.isfinite(matrix).all() and np.isfinite(values).all()):
        raise ValueError(f"{argument} must be finite")
    return matrix, np.broadcast_to(values, len(matrix))


def _read_matrix(given: Any, names: Sequence[str], argument: str) -> Floats:
    """Where L has labels (a frame's columns, a Series' index or a dict's keys), they say which coefficient is meant."""
    if isinstance(given, list | tuple) and given and all(hasattr(row, "keys") for row in given):
        return np.vstack([_read_matrix(row, names, argument) for row in given])
    labels = list(given.keys() if hasattr(given, "keys") else getattr(given, "columns", ()))
    if not isinstance(given, Mapping) and not any(isinstance(label, str) for label in labels):
        return np.atleast_2d(as_floats(given, argument))
    positions = _positions(names)
    if not isinstance(given, Mapping) and len(labels) == len(names) and not positions.keys() & set(labels):
        warn(
            f"no label of {argument}, such as {labels[0]!r}, is among the coefficients {list(names)}; positions decide"
        )
        return np.atleast_2d(as_floats(given, argument))
    for label in labels:
        if label not in positions or labels.count(label) > 1:
            raise ValueError(f"{argument} names {label!r}, which is not once among the coefficients {list(names)}")
    columns = np.broadcast_arrays(*(np.atleast_1d(as_floats(given[label], argument)) for label in labels))
    matrix = np.zeros((len(columns[0]) if columns else 0, len(names)))
    for label, column in zip(labels, columns, strict=True):
        matrix[:, positions[label]] += column
    return matrix


def _in_row_order(target: Any, matrix: Any) -> Any:
    """A right-hand side that is a Series with the labels of a frame's rows is matched to them."""
    labelled = hasattr(target, "reindex") and hasattr(matrix, "columns") and hasattr(matrix, "index")
    if labelled and target.index.is_unique and set(target.index) == set(matrix.index):
        return target.reindex(matrix.index)
    return target


def _positions(names: Sequence[str]) -> dict[str, int]:
    """Each coefficient's place, by its name. ``x0, x1, ...`` count places, unless one is the name of another place."""
    own = {name: i for i, name in enumerate(names)}
    misplaced = any(re.fullmatch(r"x\d+", name) and name != f"x{i}" for name, i in own.items())
    return own if misplaced else {f"x{i}": i for i in own.values()} | own


def _write_out(row: Floats, value: float, names: Sequence[str]) -> str:
    terms = [(w, name if abs(w) == 1 else f"{abs(w):g} * {name}") for w, name in zip(row, names, strict=True) if w]
    terms += [(-value, f"{abs(value):g}")] if value else []
    text = " ".join(f"{'-' if weight < 0 else '+'} {term}" for weight, term in terms)
    return text.removeprefix("+ ") or "0"


def _is_pair(hypothesis: Any, p: int) -> bool:
    if not isinstance(hypothesis, tuple | list) or len(hypothesis) != 2:
        return False
    if isinstance(hypothesis[0], Mapping):
        return not isinstance(hypothesis[1], Mapping)
    if all(hasattr(item, "keys") and np.ndim(item) == 1 for item in hypothesis):
        return False
    first, second = (np.asarray(item, dtype=object) for item in hypothesis)
    return first.ndim == 2 or (first.ndim == 1 and second.shape != (p,))


def _independent_rows(matrix: Floats, values: Floats, argument: str) -> tuple[Floats, Floats]:
    # Columns are scaled first, so that the rank does not depend on the covariates' units.
    scale = np.abs(matrix).max(axis=0, initial=0)
    scaled = matrix / np.where(scale > 0, scale, 1)
    kept: list[int] = []
    for i, row in enumerate(scaled):
        mix = np.linalg.lstsq(scaled[kept].T, row, rcond=None)[0] if kept else np.zeros(0)
        if np.linalg.norm(row - mix @ scaled[kept]) > _RANK_TOL * np.linalg.norm(row):
            kept.append(i)
        elif abs(values[i] - mix @ values[kept]) > 1e-8 * np.abs(values[[*kept, i]]).max():
            raise ValueError(f"the rows of {argument} contradict each other")
    return matrix[kept], values[kept]


def _parse(text: str, names: Sequence[str], argument: str) -> tuple[Floats, Floats]:
    from formulaic.errors import FormulaicError
    from formulaic.utils.constraints import LinearConstraints

    # formulaic would split a name such as "a:b[T.1]", and trips on a sign after "=" or ",".
    aliases = {name: f"v{i}" for name, i in _positions(names).items()}
    # A name is found whatever the spaces in it, since a formula respaces some calls and keeps others as typed.
    unspaced = {"".join(name.split()): name for name in aliases}
    spelt = (re.findall(r"\w+|\S", name) for name in sorted(aliases, key=lambda name: -len("".join(name.split()))))
    by_length = "|".join(r"\s*".join(map(re.escape, parts)) for parts in spelt if parts) or "(?!)"
    token = rf"`([^`]*)`|(?<![\w.])({by_length})(?![\w.\[(:])|(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|([^-+*/=,()\s]+)"

    def rename(match: re.Match[str]) -> str:
        if match[3] is not None:
            return np.format_float_positional(float(match[0]), trim="0")
        name = match[1] or match[2] or match[5]
        name = name if name in aliases else unspaced.get("".join(name.split()), name)
        if name not in aliases:
            raise ValueError(f"{argument} names {name!r}, which is not among the coefficients {list(names)}")
        return aliases[name]

    # A chain, a = b = 0, is an equation for each link.
    chains = (part.split("=") for part in re.sub(token, rename, text).split(","))
    links = [link for sides in chains for link in (map("=".join, pairwise(sides)) if len(sides) > 1 else sides)]
    plain = re.sub(r"(^|[=,(])\s*([-+])", r"\1 0 \2 ", ",".join(links))
    try:
        parsed = LinearConstraints.from_spec(plain, variable_names=[f"v{i}" for i in range(len(names))])
    except (FormulaicError, KeyError, RuntimeError, ValueError, ZeroDivisionError) as error:
        raise ValueError(f"{argument} is not a list of linear equations: {text!r}") from error
    return parsed.constraint_matrix, parsed.constraint_values
