"""Passes over all the rows of a column, shared among the threads."""

from functools import partial

import numpy as np

from .._core.runner import Runner
from .._core.types import Indices
from .._kernels import grouping

#: Rows that pay for a thread, and for joining its answer to the others'.
_LEAST_PIECE = 100_000

# Nanoseconds a row, for the runner.
_COUNTING, _PLACING, _TAKING = 1, 4, 3


def offsets_of(sizes: Indices) -> Indices:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    sizes.cumsum(out=offsets[1:])
    return offsets


def cut_rows(n_rows: int, runner: Runner, per_piece: int = 0) -> Indices:
    """Where each thread's piece starts, then the end. Each piece costs the memory of `per_piece` rows."""
    n_pieces = min(runner.threads, n_rows // max(_LEAST_PIECE, per_piece))
    return np.arange(n_pieces + 1) * n_rows // n_pieces if n_pieces > 1 else np.array([0, n_rows], np.int64)


def sort_rows(codes: np.ndarray, n_groups: int, runner: Runner) -> tuple[Indices | None, Indices]:
    """A stable counting sort: the rows in order (None if they are already), and each group's offset.

    Rows with the code -1 are left out.
    """
    offsets = grouping.sorted_offsets(codes, n_groups)
    if offsets is not None:
        return None, offsets
    cuts = cut_rows(len(codes), runner, n_groups)
    n_pieces, piece = len(cuts) - 1, int(cuts[1])
    counts = np.zeros((n_pieces, n_groups + 1), np.int64)
    count = partial(grouping.count_chunk, codes=codes, cuts=cuts, counts=counts)
    runner.run(count, n_pieces, cost=_COUNTING * piece, step=1, quiet=True)
    offsets = grouping.start_cursors(counts)
    order = np.empty(offsets[-1], np.int64)
    place = partial(grouping.place_chunk, codes=codes, cuts=cuts, cursors=counts, order=order)
    runner.run(place, n_pieces, cost=_PLACING * piece, step=1, quiet=True)
    return order, offsets


def take_rows(values: np.ndarray, order: Indices | None, runner: Runner, *, widen: bool = False) -> np.ndarray:
    """``values[order]``, contiguous; `values` itself if `order` is None. `widen` makes 32-bit codes 64-bit ones."""
    widened = widen and values.dtype == np.int32
    if order is None and not widened:
        return np.ascontiguousarray(values)
    if values.ndim != 1 or not (widened or values.dtype in (np.int64, np.float64)):
        taken = values if order is None else values.take(order, axis=0)
        return taken.astype(np.int64) if widened else taken
    out = np.empty(len(values if order is None else order), np.int64 if widened else values.dtype)
    source = np.ascontiguousarray(values)
    source = source if widened else source.view(np.int64)
    kernel = partial(grouping.take_chunk, values=source, order=order, out=out.view(np.int64))
    runner.run(kernel, len(out), cost=_TAKING, quiet=True)
    return out
