"""Each fit's rows in order of subject and wave."""

from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from .._core.batch import Batch
from .._core.checks import check_limit
from .._core.records import Record, record, shared
from .._core.runner import Runner
from .._core.types import Codes, Index, Indices
from .._kernels import waves

if TYPE_CHECKING:
    from .._input.observations import Observations

#: Rows of one fit, and distinct subjects of one call.
MAX_ROWS = 2_000_000_000


@record
class Waves(Record):
    """A fit's sorted rows stand in the shared arrays from its start on. Fits with the same labels share them."""

    order: NDArray[np.int32] = shared()  # the row's place among the fit's own
    subject: NDArray[np.int32] = shared()  # a code into `levels`, or -1
    wave: NDArray[np.int32] = shared()  # -1 where the time is missing
    levels: Index = shared()
    starts: Indices
    #: These count dropped rows too.
    n_subjects: Indices
    longest: Indices
    n_waves: Indices


def sort_waves(rows: "Observations", runner: Runner) -> Waves:
    """The waves of a flat batch."""
    groups, time = rows.labels["groups"], rows.labels.get("time")
    assert groups.levels is not None
    most_rows = int(rows.sizes.max(initial=0))
    check_limit(most_rows, MAX_ROWS, "data", "rows in one fit")
    check_limit(len(groups.levels), MAX_ROWS, "groups", "subjects")
    times, time_starts = (None, groups.starts) if time is None else (time.values, time.starts)

    common = rows.terms is None and not (groups.starts.any() or time_starts.any())
    offsets = offsets_of(rows.sizes[:1] if common else rows.sizes)
    n_sorts = len(offsets) - 1
    order, subject, wave = np.empty((3, offsets[-1]), np.int32)
    extent = np.empty((3, n_sorts), np.int64)
    kernel = partial(
        waves.order_chunk,
        groups=groups.values,
        group_starts=groups.starts,
        times=times,
        time_starts=time_starts,
        offsets=offsets,
        most_rows=most_rows,
        order_out=order,
        subject_out=subject,
        wave_out=wave,
        n_subjects_out=extent[0],
        longest_out=extent[1],
        n_waves_out=extent[2],
    )
    cost = 50 + 5 * len(order) / max(n_sorts, 1)
    runner.run(kernel, n_sorts, cost=cost, work=waves.work_size(most_rows), step=1, quiet=True)

    which = np.zeros(rows.batch.size, np.int64) if common else np.arange(n_sorts)
    n_subjects, longest, n_waves = extent.take(which, axis=1)
    return Waves(
        order=order,
        subject=subject,
        wave=wave,
        levels=groups.levels,
        starts=offsets[which],
        n_subjects=n_subjects,
        longest=longest,
        n_waves=n_waves,
    )


def offsets_of(sizes: Indices) -> Indices:
    offsets = np.zeros(len(sizes) + 1, np.int64)
    np.cumsum(sizes, out=offsets[1:])
    return offsets


def refuse_clashes(clash: Codes, batch: Batch, needs: str) -> None:
    if clash.any():
        where = f" in fit {batch.name(int(clash.argmax()))}" if batch.shape else ""
        raise ValueError(f"a subject has two rows with the same time{where}, and {needs} needs one row per wave")
