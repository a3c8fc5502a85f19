"""Raking: scaling tables to given margins."""

import math
import sys
from collections.abc import Mapping
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .._core.batch import Batch
from .._core.checks import check_iteration
from .._core.records import record, shared
from .._core.results import Result
from .._core.runner import Runner
from .._core.types import Errors, Flags, Floats, Index, PerFit, PerFitCount, Progress, Shape
from .._input.arrays import as_floats, batch_positions, broadcast_batches
from .._input.tables import TableBatch, as_tables
from .._input.tables_container import Tables, cell_axes
from .._kernels import ipf
from ._design import Axes, design_for, largest_first, read_axes


@record
class RakeResult(Result):
    """Tables scaled to their target margins.

    Attributes
    ----------
    fitted : ndarray of shape (..., *shape)
    gap : float or ndarray
        The largest error in a margin, divided by the total.
    iterations : int or ndarray
    levels : tuple of pandas.Index, or None
        The labels of each axis, if the seed had any.
    """

    fitted: Floats
    gap: PerFit
    iterations: PerFitCount
    levels: tuple[Index, ...] | None = shared()

    _title = "Raked table"
    _row_fields = ("fitted",)

    def _row_axes(self) -> dict[str, Any]:
        return cell_axes(self.levels, self.fitted.shape[len(self.batch_shape) :])


class _Target(NamedTuple):
    name: str
    #: Sorted, and `values` has them in this order after its batch axes.
    axes: Axes
    values: Floats
    keys: Index | None

    @property
    def batch_shape(self) -> Shape:
        return self.values.shape[: self.values.ndim - len(self.axes)]

    def summed_to(self, axes: set[int]) -> Floats:
        return self.values.sum(tuple(i - len(self.axes) for i, axis in enumerate(self.axes) if axis not in axes))


def rake(
    seed: Any,
    targets: Mapping[Any, Any],
    *,
    ndim: int = 2,
    tol: float = 1e-9,
    max_iter: int = 1000,
    errors: Errors = "warn",
    threads: int | None = None,
    progress: Progress = None,
) -> RakeResult:
    """Scale each table to given margins, keeping its odds ratios: iterative proportional fitting.

    Parameters
    ----------
    seed : array_like of shape (..., *shape), Tables or a pandas crosstab
        Non-negative values. A zero stays zero, and so does a cell that `Tables` exclude.
    targets : dict
        From an axis or a tuple of axes, counted within one table, to that margin, with its axes in the
        order written. Leading batch axes broadcast with each other and with the seed's. If the seed has
        labels, a target that is a pandas Series or frame, or `Tables`, is matched to them. A frame
        for one axis has a row per fit, and its index must hold the keys of a keyed seed, in their order.
    ndim : int
        The number of axes of one table. `Tables` bring their own.
    tol : float
        The relative error allowed in a margin. Targets whose totals differ by more contradict each other,
        so rounded or single-precision targets need a larger `tol`.
    max_iter : int

    Returns
    -------
    RakeResult
        ``INFEASIBLE`` where the targets contradict each other or the seed's zeros. ``BOUNDARY`` where
        they are met only by driving further cells to zero, which are then exactly 0. A target of zero
        just empties its cells, and is ``OK``.

    Notes
    -----
    R's ``loglin(start=)`` gives the same table where the status is ``OK``. In the other two cases it
    returns its last iterate.

    Examples
    --------
    >>> ct.rake([[0, 1], [1, 1]], {0: [2, 8], 1: [3, 7]}).fitted.round(6)
    array([[0., 2.],
           [3., 5.]])
    """
    runner = Runner(errors, threads, progress)
    tol, max_iter = check_iteration(tol, max_iter)
    given = as_tables(seed, ndim, argument="seed")
    wanted = _read_targets(targets, given)
    design = design_for(given.shape, tuple(target.axes for target in wanted), raking=True)
    shapes = {target.name: target.batch_shape for target in wanted}
    batch = _common_batch(given.batch, wanted, broadcast_batches({"seed": given.batch.shape, **shapes}))
    own_shape = broadcast_batches(shapes)

    totals = np.empty((*own_shape, design.n_labels))
    for target, start, stop in zip(wanted, design.offsets, design.offsets[1:], strict=False):
        totals[..., start:stop] = target.values.reshape(*target.batch_shape, stop - start)
    seeds = given.counts if given.exclude is None else np.where(given.exclude, 0.0, given.counts)
    cells = math.prod(given.shape)
    fitted, gap, iterations, status = batch.floats(*given.shape), batch.floats(), batch.integers(), batch.statuses()
    kernel = partial(
        ipf.rake_chunk,
        model=design,
        tol=tol,
        max_iter=max_iter,
        seeds=seeds.reshape(-1, cells),
        seed_rows=batch_positions(given.batch.shape, batch.shape),
        targets=totals.reshape(-1, totals.shape[-1]),
        target_rows=batch_positions(own_shape, batch.shape),
        contradictory=_contradictory(wanted, own_shape, tol).reshape(-1).view(np.uint8),
        fitted=fitted.reshape(-1, cells),
        gaps=gap,
        iterations=iterations,
        status=status,
    )
    runner.run(kernel, batch.size, **design.plan("rake"))
    return batch.finish(
        RakeResult,
        runner,
        status,
        invalid="seed or targets holds a negative, infinite or NaN value",
        fitted=fitted,
        gap=gap,
        iterations=iterations,
        levels=given.levels,
    )


def _read_targets(targets: Any, seed: TableBatch) -> list[_Target]:
    if not isinstance(targets, Mapping):
        raise TypeError(
            f"targets must be a dict from an axis or a tuple of axes to a margin, not {type(targets).__name__}"
        )
    if not targets:
        raise ValueError("targets must hold at least one margin")
    found = [_read_target(key, margin, seed) for key, margin in targets.items()]
    order = largest_first({target.axes for target in found}, seed.shape)
    return sorted(found, key=lambda target: order.index(target.axes))


def _read_target(key: Any, margin: Any, seed: TableBatch) -> _Target:
    name, axes = f"targets[{key!r}]", read_axes(key, len(seed.shape), "targets")
    values, lengths = as_floats(margin, name), tuple(seed.shape[axis] for axis in axes)
    labels = _labels(margin)
    n_leading = len(labels) - len(axes)  # labelled axes that belong to the batch
    if seed.levels is not None and n_leading >= 0:
        for place, (axis, own) in enumerate(zip(axes, labels[n_leading:], strict=True)):
            values = _matched(values, place - len(axes), own, seed.levels[axis], name)
    split = values.ndim - len(axes)
    if split < 0 or values.shape[split:] != lengths:
        raise ValueError(f"{name} must end in the shape {lengths}, as that margin of seed does, not {values.shape}")
    values = values.transpose(*range(split), *(split + np.argsort(axes)))
    keys = margin.keys if isinstance(margin, Tables) else None
    if keys is None and seed.batch.keys is not None and n_leading == split > 0 and not _is_numbering(labels[0]):
        keys = labels[0]
    return _Target(name, tuple(sorted(axes)), values, keys)


def _labels(margin: Any) -> list[Index]:
    pandas = sys.modules.get("pandas")
    if pandas is not None and isinstance(margin, pandas.Series | pandas.DataFrame):
        return margin.axes
    return list(margin.levels) if isinstance(margin, Tables) else []


def _is_numbering(index: Index) -> bool:
    """Whether this is pandas' own numbering, which is no label."""
    import pandas as pd

    return isinstance(index, pd.RangeIndex)


def _matched(values: Floats, axis: int, own: Index, levels: Index, name: str) -> Floats:
    """Put one axis of a target in the order of the seed's labels."""
    from .._input.labels import find_labels, plain_index

    if own.is_unique and len(own) == len(levels):
        positions = find_labels(plain_index(own.to_flat_index()), levels)
        if (positions >= 0).all():
            return values.take(positions, axis)
    if _is_numbering(own):
        return values
    raise ValueError(f"{name} has the labels {own.tolist()}, but seed has {levels.tolist()}")


def _common_batch(seed: Batch, targets: list[_Target], shape: Shape) -> Batch:
    """Keys come from any argument that has the whole batch's axes."""
    keyed = [("seed", seed.shape, seed.keys), *((t.name, t.batch_shape, t.keys) for t in targets)]
    found = [
        (name, keys)
        for name, own, keys in keyed
        if keys is not None and len(own) == len(shape) and own[:1] == shape[:1]
    ]
    for name, keys in found[1:]:
        if not keys.equals(found[0][1]):
            raise ValueError(f"{name} and {found[0][0]} have different keys")
    return Batch(shape, found[0][1] if found else None, n_unkeyed=seed.n_unkeyed)


def _contradictory(targets: list[_Target], shape: Shape, tol: float) -> Flags:
    """Where two targets disagree about axes that they share. The kernel compares their totals."""
    found = np.zeros(shape, bool)
    for first, second in combinations(targets, 2):
        common = set(first.axes) & set(second.axes)
        if common:
            with np.errstate(invalid="ignore", over="ignore"):
                mine, last = first.summed_to(common), tuple(range(-len(common), 0))
                found |= np.abs(mine - second.summed_to(common)).max(last) > tol * mine.sum(last)
    return found
