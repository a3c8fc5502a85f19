"""The terms of a hierarchical log-linear model, coded to sum to zero."""

from collections.abc import Hashable, Sequence
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np

from .._core.batch import Batch
from .._core.records import record, shared
from .._core.results import Result
from .._core.runner import Runner
from .._core.status import Status
from .._core.types import Codes, Floats, Shape
from .._inference.distributions import normal_interval, normal_pvalue
from .._kernels import ipf
from ._design import Axes, read_axes

_BLOCK = 1 << 20  # doubles of covariance factors held at once


@record
class LoglinearTerm(Result):
    """One term of a log-linear model.

    Attributes
    ----------
    estimate, se, statistic, pvalue : ndarray of shape (..., *shape)
        In the shape of the term. `statistic` is z, and `pvalue` is two-sided.
    status : Status, or an array of its codes
        The fit's own, but ``UNDEFINED`` on the boundary, and ``SINGULAR`` where the included cells do
        not identify the terms.
    """

    estimate: Floats
    se: Floats
    statistic: Floats
    pvalue: Floats
    _axes: dict[str, Any] = shared()

    _title = "Log-linear term"

    def confint(self, level: float = 0.95) -> Floats:
        """Normal limits, along a new last axis."""
        return normal_interval(self.estimate, self.se, level)

    def _row_axes(self) -> dict[str, Any]:
        return self._axes

    def _row_columns(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("estimate", "se", "statistic", "pvalue") if self._axes}


class TermDict(dict[Any, LoglinearTerm]):
    """Terms by their sorted axes, which may also be asked for by name."""

    def __init__(self, terms: dict[Axes, LoglinearTerm], ndim: int, names: Sequence[Hashable]) -> None:
        super().__init__(terms)
        self._ndim, self._names = ndim, tuple(names)

    def __missing__(self, key: Any) -> LoglinearTerm:
        try:
            axes = read_axes(key, self._ndim, "parameters", self._names)
        except (TypeError, ValueError):
            raise KeyError(key) from None
        if axes in self:
            return self[axes]
        raise KeyError(f"{key!r}; name its axes in the tables' order" if tuple(sorted(axes)) in self else key)

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


def estimate_terms(
    batch: Batch,
    design: ipf.Model,
    margins: tuple[Axes, ...],
    fitted: Floats,
    exclude: Codes,
    status: np.ndarray,
    axes: dict[str, Any],
) -> dict[Axes, LoglinearTerm]:
    shape = fitted.shape[1:]
    subsets = {term for margin in margins for size in range(len(margin) + 1) for term in combinations(margin, size)}
    terms = sorted(subsets, key=lambda term: (len(term), term))
    estimates, variances = ({term: batch.floats(*_lengths(term, shape)) for term in terms} for _ in range(2))
    status = np.where(status == Status.BOUNDARY, Status.UNDEFINED, status).astype(np.uint8)

    size = max(1, _BLOCK // ((1 + design.n_slots) * design.n_labels))
    for start in range(0, batch.size, size):
        block = slice(start, start + size)
        effects, own_variance, rank = _effects(design, fitted[block], exclude[block] if len(exclude) > 1 else exclude)
        status[block][(status[block] == Status.OK) & (rank < design.rank)] = Status.SINGULAR
        by_margin = np.split(effects, design.offsets[1:-1])
        with np.errstate(invalid="ignore", over="ignore"):  # failed fits hold anything
            for term in terms:
                parts = zip(by_margin, margins, strict=True)
                values = np.asarray(sum(_contrast(part, m, term, shape) for part, m in parts if set(term) <= set(m)))
                variance = _total(values[..., 1:, :] ** 2, -2)
                if set(term) <= set(margins[0]):
                    variance += _contrast(own_variance, margins[0], term, shape, squared=True)
                estimates[term][block] = np.moveaxis(values[..., 0, :], -1, 0)
                variances[term][block] = np.moveaxis(variance, -1, 0)

    def build(term: Axes) -> LoglinearTerm:
        with np.errstate(invalid="ignore", divide="ignore"):
            se = np.sqrt(variances[term])
            z = estimates[term] / se
        own_axes = dict(list(axes.items())[axis] for axis in term)
        return batch.build(
            LoglinearTerm, status, estimate=estimates[term], se=se, statistic=z, pvalue=normal_pvalue(z), _axes=own_axes
        )

    return {term: build(term) for term in terms}


def _effects(design: ipf.Model, fitted: Floats, exclude: Codes) -> tuple[Floats, Floats, Floats]:
    """The labels' effects and the factors of their covariance, with the labels first and the fits last."""
    n = len(fitted)
    effects = np.empty((n, 1 + design.n_slots, design.n_labels))
    own_variance, rank = np.empty((n, design.n_first)), np.empty(n)
    kernel = partial(
        ipf.effects_chunk,
        model=design,
        fitted=fitted.reshape(n, -1),
        exclude=exclude,
        effects=effects,
        own_variance=own_variance,
        rank=rank,
    )
    Runner().run(kernel, n, **design.plan("effects"))
    return np.ascontiguousarray(effects.T), np.ascontiguousarray(own_variance.T), rank


def _contrast(values: Floats, margin: Axes, term: Axes, shape: Shape, *, squared: bool = False) -> Floats:
    """Centre a margin's values along the axes of `term`, and average over its other axes.

    With `squared`, each value's coefficient is squared, which takes independent variances to the contrast's.
    """
    values = values.reshape(_lengths(margin, shape) + values.shape[1:])
    for place in reversed(range(len(margin))):
        n = shape[margin[place]]
        mean = _total(values, place) / (n * n if squared else n)
        if margin[place] not in term:
            values = mean
        elif squared:
            values = values * (1 - 2 / n) + np.expand_dims(mean, place)
        else:
            values = values - np.expand_dims(mean, place)
    return values


def _total(values: Floats, axis: int) -> Floats:
    """A sum in a fixed order; NumPy's own order depends on the number of fits."""
    parts = np.moveaxis(values, axis, 0)
    total = np.zeros(parts.shape[1:])
    for part in parts:
        total += part
    return total


def _lengths(axes: Axes, shape: Shape) -> Shape:
    return tuple(shape[axis] for axis in axes)
