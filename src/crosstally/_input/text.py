"""Text as codes, on the threads."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.checks import check_limit
from .._core.runner import Runner
from .._core.types import Codes, Indices
from .._kernels import grouping, text
from .._kernels.text import TextColumn
from .levels import TextLevels
from .pieces import cut_rows, offsets_of

#: Rows in a column of text; its codes have 32 bits.
MAX_TEXT_ROWS = 2_000_000_000

#: So few labels among so many rows are coded for the whole column, which is then the quicker way.
_FEW_LABELS, _SAMPLE = 100, 4096

#: Up to here, the calls to the runner would cost more than the coding.
_SHORT_COLUMN = 20_000

# Nanoseconds a row or a label, for the runner.
_CODING, _DEALING, _RENUMBERING, _SCREENING = 8, 4, 1, 15


class CodedText(NamedTuple):
    codes: np.ndarray
    levels: TextLevels
    #: Group k has the levels [firsts[k], firsts[k + 1]), which are sorted.
    firsts: Indices
    #: It is known that `screen` would mark no label.
    clean: bool = False


def code_text(column: TextColumn, runner: Runner) -> CodedText:
    """Codes into the sorted distinct strings. Each thread codes a piece, and then their labels are coded in turn."""
    if len(column) <= _SHORT_COLUMN:
        codes, data, offsets, clean = text.code_column(column)
        return CodedText(codes, TextLevels(data, offsets), np.array([0, len(offsets) - 1], np.int64), clean)
    check_limit(len(column), MAX_TEXT_ROWS, "data", "rows of text")
    cuts = cut_rows(len(column), runner)
    pieces = _code(partial(text.code_chunk, column=column, cuts=cuts, sort=len(cuts) == 2), cuts, runner)
    if len(cuts) == 2:
        return pieces
    found = text.from_packed(pieces.levels.data, pieces.levels.offsets)
    every = np.array([0, len(found)], np.int64)
    whole = _code(partial(text.code_chunk, column=found, cuts=every, sort=True), every, runner)
    kernel = partial(grouping.renumber_chunk, codes=pieces.codes, cuts=cuts, firsts=pieces.firsts, table=whole.codes)
    runner.run(kernel, len(cuts) - 1, cost=_RENUMBERING * int(cuts[1]), step=1, quiet=True)
    return whole._replace(codes=pieces.codes)


def has_few_labels(column: TextColumn) -> bool:
    """Whether the first rows suggest that one table of all the labels would stay in the cache."""
    cuts = np.array([0, min(len(column), _SAMPLE)], np.int64)
    sample = _code(partial(text.code_chunk, column=column, cuts=cuts, sort=False), cuts, Runner(threads=1))
    return len(sample.levels) <= _FEW_LABELS


def code_text_within(column: TextColumn, groups: np.ndarray | None, offsets: Indices, runner: Runner) -> CodedText:
    """Codes for the rows in the order of their groups, each group with levels of its own.

    A group's few labels stay in the cache, where a table of all of them would not. `groups` has each row's, or
    is None if the rows stand in that order already.
    """
    check_limit(len(column), MAX_TEXT_ROWS, "data", "rows of text")
    if groups is None:
        own = _code(partial(text.code_chunk, column=column, cuts=offsets, sort=True), offsets, runner)
    else:
        dealt, begins, ends = _deal(column, groups, len(offsets) - 1, runner)
        own = _code(
            partial(text.code_dealt_chunk, dealt=dealt, begins=begins, ends=ends, offsets=offsets), offsets, runner
        )
        del dealt
    codes, n_groups = np.empty(len(own.codes), np.int64), len(offsets) - 1
    kernel = partial(grouping.shift_chunk, codes=own.codes, offsets=offsets, firsts=own.firsts, out=codes)
    runner.run(kernel, n_groups, cost=_RENUMBERING * len(codes) / max(n_groups, 1), step=1, quiet=True)
    return own._replace(codes=codes)


def screen(levels: TextLevels, firsts: Indices, runner: Runner) -> Codes:
    """Not 0 for each label that may be blank, a word for a missing value, or like another of its group."""
    marks, n_groups = np.empty(len(levels), np.uint8), len(firsts) - 1
    kernel = partial(text.screen_chunk, data=levels.data, offsets=levels.offsets, firsts=firsts, marks=marks)
    runner.run(kernel, n_groups, cost=_SCREENING * len(marks) / max(n_groups, 1), step=1, quiet=True)
    return marks


def _deal(column: TextColumn, groups: np.ndarray, n_groups: int, runner: Runner) -> tuple[Codes, Indices, Indices]:
    """The strings group by group, and where the run of each piece in each group begins and ends."""
    cuts = cut_rows(len(column), runner, 4 * n_groups)
    cursors = np.full((len(cuts) - 1, n_groups + 1), text.SPARE_BYTES, np.int64)
    kernel = partial(text.deal_chunk, column=column, groups=groups, cuts=cuts, cursors=cursors)
    runner.run(partial(kernel, dealt=None), len(cursors), cost=_DEALING * int(cuts[1]), step=1, quiet=True)
    edges = offsets_of(cursors.T.ravel())
    cursors[:] = edges[:-1].reshape(cursors.T.shape).T
    dealt, begins = np.empty(edges[-1], np.uint8), cursors.copy()
    runner.run(partial(kernel, dealt=dealt), len(cursors), cost=_DEALING * int(cuts[1]), step=1, quiet=True)
    return dealt, begins, cursors


def _code(kernel: Callable[..., None], offsets: Indices, runner: Runner) -> CodedText:
    n_groups, n_rows = len(offsets) - 1, int(offsets[-1])
    codes: NDArray[np.int32] = np.empty(n_rows, np.int32)
    n_labels = np.empty(n_groups, np.int64)
    found: dict[int, tuple[Codes, Indices]] = {}
    kernel = partial(kernel, codes=codes, n_labels=n_labels, found=found)
    runner.run(kernel, n_groups, cost=_CODING * n_rows / max(n_groups, 1), step=1, quiet=True)
    levels = TextLevels(*text.join_packed([found[start] for start in sorted(found)]))
    return CodedText(codes, levels, offsets_of(n_labels))
