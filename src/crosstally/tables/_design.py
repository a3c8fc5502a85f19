"""Log-linear models as the kernels take them: each margin gives each cell a label."""

import math
import re
from collections.abc import Hashable, Iterable, Sequence
from functools import lru_cache
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._core.checks import check_choice, check_limit
from .._core.types import Flags, Shape, TablesLike
from .._kernels import ipf

Axes: TypeAlias = tuple[int, ...]
#: The margins of a hierarchical model, or the name of a symmetric one.
Terms: TypeAlias = tuple[Axes, ...] | str
#: A model as users give it: by name, as a formula, or as margins, each an axis or several by number or name.
ModelLike: TypeAlias = str | Iterable[Hashable | Sequence[Hashable]]
#: "diagonal", a Boolean mask with or without labels, or a list of cells by label.
MaskLike: TypeAlias = TablesLike | set[tuple[Hashable, ...]]

#: The cells of one table times the margins of its model.
MAX_CELL_MARGINS = 200_000_000

SYMMETRIC_MODELS = ("symmetry", "quasi-symmetry", "symmetric-independence")
OFF_DIAGONAL_MODELS = ("quasi-independence", "quasi-equiprobability")
MODELS = ("equiprobability", "independence", "saturated", *SYMMETRIC_MODELS, *OFF_DIAGONAL_MODELS)

_REMEMBERED_SIZE = 100_000  # cells times margins, at 8 bytes each


def read_model(model: ModelLike, shape: Shape, names: Sequence[Hashable] = ()) -> Terms:
    """The terms of a model, with no margin inside another. `names` are those of the axes."""
    if isinstance(model, str):
        if model in MODELS or not (model in names or re.search(r"[~+*:]", model)):
            return _named_terms(check_choice(model, "model", MODELS), shape)
        model = [model] if model in names else _formula_margins(model)
    if not isinstance(model, Iterable):
        raise TypeError(f"model must be a name or a list of margins such as [(0, 1), (2,)], not {model!r}")
    margins = {frozenset(read_axes(margin, len(shape), "model", names)) for margin in model}
    if not margins:
        raise ValueError("model must list at least one margin; [()] is equiprobability")
    return largest_first((tuple(sorted(own)) for own in margins if not any(own < other for other in margins)), shape)


def _formula_margins(formula: str) -> list[list[str]]:
    """The margins of R's ``~ a*b + c``. The model is hierarchical, so ``a:b`` brings in a and b as well."""
    from formulaic import Formula
    from formulaic.errors import FormulaicError

    try:
        terms: Any = Formula(formula.rpartition("~")[2])
        return [[factor.expr for factor in term.factors if factor.expr != "1"] for term in terms]
    except (FormulaicError, AttributeError, SyntaxError) as error:
        raise ValueError(f"model cannot be read as a formula such as 'a*b + c': {str(error).splitlines()[0]}") from None


@lru_cache(maxsize=64)
def _named_terms(model: str, shape: Shape) -> Terms:
    if model in SYMMETRIC_MODELS:
        return model
    if model.endswith("independence"):
        return largest_first(((axis,) for axis in range(len(shape))), shape)
    return (tuple(range(len(shape))) if model == "saturated" else (),)


def read_axes(given: Any, ndim: int, argument: str, names: Sequence[Hashable] = ()) -> Axes:
    """An axis or several, each by its name or by its number within one table."""
    axes = []
    for axis in given if np.iterable(given) and not isinstance(given, str) else (given,):
        if isinstance(axis, Integral) and not isinstance(axis, bool):
            axes.append(int(axis))
        elif isinstance(axis, Hashable) and axis is not None and list(names).count(axis) == 1:
            axes.append(names.index(axis))
        elif isinstance(axis, str) and any(name is not None for name in names):
            raise ValueError(f"{argument} has the axis {axis!r}, which is not one of the tables' axes {list(names)}")
        else:
            raise TypeError(
                f"{argument} must give each margin as an axis number or a tuple of them, not {given!r}; "
                "only labelled tables have names for their axes"
            )
    if not all(-ndim <= axis < ndim for axis in axes):
        raise ValueError(f"{argument} has the margin {given!r}, but one table has {ndim} axes (see ndim)")
    axes = [axis % ndim for axis in axes]
    if len(set(axes)) < len(axes):
        raise ValueError(f"{argument} has the margin {given!r}, which repeats an axis")
    return tuple(axes)


def largest_first(margins: Iterable[Axes], shape: Shape) -> tuple[Axes, ...]:
    """The kernels eliminate the first margin at no cost, so it should be the largest."""
    return tuple(sorted(margins, key=lambda margin: (-math.prod(shape[axis] for axis in margin), margin)))


def design_for(shape: Shape, terms: Terms, *, raking: bool = False) -> ipf.Model:
    """Margins must come in the order of `largest_first`, each with its axes sorted."""
    n_margins = len(shape) + 1 if isinstance(terms, str) else len(terms)
    size = math.prod(shape) * n_margins
    check_limit(size, MAX_CELL_MARGINS, "targets" if raking else "model", "cells times margins")
    return (_remembered if size <= _REMEMBERED_SIZE else _build)(shape, terms, raking)


def mask_rows(mask: Flags | None, shape: Shape) -> NDArray[np.uint8]:
    """A mask with a leading axis, or None, as the kernels read it."""
    cells = math.prod(shape)
    return np.zeros((1, cells), np.uint8) if mask is None else mask.reshape(-1, cells).view(np.uint8)


def _build(shape: Shape, terms: Terms, raking: bool) -> ipf.Model:
    if isinstance(terms, str):
        codes, independent = _symmetric_margins(shape, terms)
    else:
        codes, independent = _hierarchical_margins(shape, terms)
    offsets = np.cumsum([0, *map(len, independent)], dtype=np.int64)
    chosen = np.concatenate(independent)
    if len(codes) > 2 and not raking:  # two margins need no matrix of the parameters
        check_limit(int(chosen.sum()), ipf.MAX_PARAMETERS, "model", "parameters")

    labels = np.empty((*shape, len(codes)), np.int32)
    for margin, code in enumerate(codes):
        labels[..., margin] = code + offsets[min(margin, len(independent) - 1)]
    return ipf.Model(
        labels=labels.reshape(math.prod(shape), -1),
        offsets=offsets,
        independent=chosen,
        n_tied=len(shape) if terms == "symmetric-independence" else 1,
        grid=shape if len(shape) == 2 and set(terms) == {(0,), (1,)} else None,
        raking=raking,
    )


_remembered = lru_cache(maxsize=32)(_build)


def _hierarchical_margins(shape: Shape, margins: Sequence[Axes]) -> tuple[list[Any], list[Flags]]:
    """Each margin's label in every cell, and which of its labels add to the span of the margins before it.

    A label adds to it unless the axes on which it is not the first category all lie in one earlier margin.
    """
    index = np.indices(shape, np.int32, sparse=True)
    codes, independent = [], []
    earlier: list[int] = []
    for margin in margins:
        code, off_first = np.zeros((), np.int32), np.zeros((), np.int64)
        for axis in margin:
            code = code * shape[axis] + index[axis]
            off_first = off_first + (index[axis] > 0) * np.int64(1 << axis)
        own = sum(1 << axis for axis in margin)
        new = np.ones(off_first.size, bool)
        for outside in {own & ~other for other in earlier}:
            new &= (off_first.ravel() & outside) != 0
        codes.append(code)
        independent.append(new)
        earlier.append(own)
    return codes, independent


def _symmetric_margins(shape: Shape, model: str) -> tuple[list[Any], list[Flags]]:
    index = np.indices(shape, np.int32, sparse=True)
    past_first = np.arange(shape[0]) > 0
    if model == "symmetric-independence":
        return [0, *index], [np.ones(1, bool), past_first]
    in_order = np.ravel_multi_index(tuple(np.sort(np.broadcast_arrays(*index), axis=0)), shape)
    leads = in_order.ravel() == np.arange(in_order.size)
    # The last axis's margin follows from the others and the symmetric totals.
    axes = index[:-1] if model == "quasi-symmetry" else ()
    return [(np.cumsum(leads) - 1)[in_order], *axes], [np.ones(leads.sum(), bool), *[past_first] * len(axes)]
