import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices

def work_size(most_rows: int) -> int: ...
def order_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    groups: Indices,
    group_starts: Indices,
    times: Indices | None,
    time_starts: Indices,
    offsets: Indices,
    most_rows: int,
    order_out: NDArray[np.int32],
    subject_out: NDArray[np.int32],
    wave_out: NDArray[np.int32],
    n_subjects_out: Indices,
    longest_out: Indices,
    n_waves_out: Indices,
) -> None: ...
