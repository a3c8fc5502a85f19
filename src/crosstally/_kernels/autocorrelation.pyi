import numpy as np
from numpy.typing import NDArray

from .._core.types import Codes, Floats, Indices

def work_size(longest: int, max_lag: int) -> int: ...
def autocorrelation_chunk(
    work: Floats,
    start: int,
    stop: int,
    *,
    residuals: Floats,
    offsets: Indices,
    order: NDArray[np.int32],
    subject: NDArray[np.int32],
    wave: NDArray[np.int32],
    sorted_starts: Indices,
    longest: int,
    centred: bool,
    estimate_out: Floats,
    code_out: Indices,
    n_out: Indices,
    statistic_out: Floats,
    df_out: Floats,
    clash_out: Codes,
) -> None: ...
